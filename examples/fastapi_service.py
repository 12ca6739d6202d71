"""The shop of docs/services.md: FastAPI, async SQLAlchemy and a cache. `make service` runs it.

    curl localhost:8000/products/tea
    curl -X PUT 'localhost:8000/products/tea?cents=450'
    curl --json '{"words": ["te"]}' localhost:8000/search
    curl localhost:8000/stats

It needs the extra `service`.
"""

import argparse
import tempfile
from contextlib import asynccontextmanager
from typing import Annotated

import uvicorn
from fastapi import Depends, FastAPI, HTTPException
from pydantic import BaseModel
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, create_async_engine

import olecache
from olecache import keys, olecar_cache


class Search(BaseModel):
    words: list[str]
    limit: int = 10


def create_app(engine: AsyncEngine) -> FastAPI:
    async def open_session():
        async with AsyncSession(engine) as session:
            yield session

    Session = Annotated[AsyncSession, Depends(open_session)]

    @asynccontextmanager
    async def lifespan(_app):
        async with engine.begin() as connection:
            await connection.execute(text("CREATE TABLE products (name PRIMARY KEY, cents)"))
            await connection.execute(text("INSERT INTO products VALUES ('tea', 300)"))
        yield
        await get_product.cache_close()
        await search_products.cache_close()
        await engine.dispose()

    app = FastAPI(lifespan=lifespan)

    @app.get("/products/{name}")
    @olecar_cache("20 MB", ttl=300, ignore=["session"])
    async def get_product(name: str, session: Session) -> dict:
        query = text("SELECT cents FROM products WHERE name = :name")
        if (cents := (await session.execute(query, {"name": name})).scalar()) is None:
            raise HTTPException(404)
        return {"name": name, "cents": cents}

    @app.post("/search")
    @olecar_cache("50 MB", ttl=60, key=keys.frozen, tags=lambda **_: ["search"], ignore=["session"])
    async def search_products(query: Search, session: Session) -> list[str]:
        names = (await session.execute(text("SELECT name FROM products ORDER BY name"))).scalars()
        return [name for name in names if all(word in name for word in query.words)][: query.limit]

    @app.put("/products/{name}")
    async def set_price(name: str, cents: int, session: Session) -> None:
        query = text("REPLACE INTO products VALUES (:name, :cents)")
        await session.execute(query, {"name": name, "cents": cents})
        await session.commit()  # First, or a load could store the old price again.
        await get_product.cache_ainvalidate(name)
        await olecache.ainvalidate_tag("search")

    @app.get("/stats")
    async def get_stats() -> dict:
        return {
            "product": get_product.cache_info()._asdict(),
            "search": search_products.cache_info()._asdict(),
        }

    return app


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--port", type=int, default=8000)
    port = parser.parse_args().port
    with tempfile.TemporaryDirectory() as directory:
        print(f"try: curl localhost:{port}/products/tea", flush=True)
        uvicorn.run(
            create_app(create_async_engine(f"sqlite+aiosqlite:///{directory}/shop.db")), port=port
        )


if __name__ == "__main__":
    main()

"""An aiohttp service in which 200 simultaneous requests for one price reach the backend once."""

import asyncio

from aiohttp import ClientSession, TCPConnector, web

from olecache import olecar_cache

REQUESTS = 200


class Backend:
    """A slow backend, which responds only after all requests have arrived."""

    def __init__(self) -> None:
        self.calls = 0
        self.may_respond = asyncio.Event()

    async def get_price(self, item: str) -> int:
        self.calls += 1
        await self.may_respond.wait()
        return 100 * len(item)


def make_app(backend: Backend) -> web.Application:
    get_price = olecar_cache(maxsize=1000, ttl=60)(backend.get_price)
    request_count = 0

    async def handle_request(request: web.Request) -> web.Response:
        nonlocal request_count
        request_count += 1
        if request_count == REQUESTS:
            backend.may_respond.set()
        return web.json_response(await get_price(request.match_info["item"]))

    app = web.Application()
    app.router.add_get("/price/{item}", handle_request)
    app.on_cleanup.append(lambda _: get_price.cache_close())
    return app


async def main() -> None:
    backend = Backend()
    runner = web.AppRunner(make_app(backend))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, backlog=REQUESTS).start()
    url = f"http://127.0.0.1:{runner.addresses[0][1]}/price/tea"
    async with ClientSession(connector=TCPConnector(limit=0)) as session:

        async def request_price() -> int:
            async with session.get(url) as response:
                return await response.json()

        prices = await asyncio.gather(*(request_price() for _ in range(REQUESTS)))
    await runner.cleanup()
    print(f"{prices.count(300)} responses, {backend.calls} call to the backend")


if __name__ == "__main__":
    asyncio.run(main())

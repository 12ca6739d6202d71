"""A price service with four workers that share one cache. `make shared-service` runs it.

    curl localhost:8000/price/tea            slow once, and then fast from every worker
    curl -d 450 localhost:8000/price/tea     every worker has the new price
    curl localhost:8000/metrics

It needs gunicorn and prometheus-client, and for --redis also redis.
"""

import argparse
import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from gunicorn.app.base import BaseApplication

from olecache import invalidate_tag, metrics, olecar_cache
from olecache.shared import Tier


class SlowDatabase:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.run_query("CREATE TABLE prices (product PRIMARY KEY, cents)")

    def run_query(self, sql: str, *values: object) -> list[tuple[int]]:
        time.sleep(0.3)
        with closing(sqlite3.connect(self.path)) as connection, connection:
            return connection.execute(sql, values).fetchall()


def make_app(database: SlowDatabase, tier: Tier):
    # The library chooses its mode when it is imported, and `main` has set the directory by now.
    from prometheus_client import CollectorRegistry, make_wsgi_app, multiprocess

    @olecar_cache(1000, ttl=60, shared=tier, name="price", tags=lambda product: [product])
    def get_price(product: str) -> str:
        rows = database.run_query("SELECT cents FROM prices WHERE product = ?", product)
        return f"{rows[0][0] if rows else 100} cents, loaded by worker {os.getpid()}"

    @olecar_cache(1000, ttl=60, shared=tier, name="page")
    def render_page(product: str) -> str:  # It inherits the tag of the price that it uses.
        return f"{get_price(product)}, for {product}"

    get_price.cache_clear()  # the database was recreated
    render_page.cache_clear()
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # aggregates the workers' metrics
    metrics.publish()

    def handle_request(request, start_response):
        route, _, product = request["PATH_INFO"][1:].partition("/")
        status, text = "200 OK", "changed"
        if route == "metrics":
            return make_wsgi_app(registry)(request, start_response)
        if route != "price" or not product:
            status, text = "404 Not Found", "try /price/tea or /metrics"
        elif request["REQUEST_METHOD"] != "POST":
            text = f"{render_page(product)}, served by worker {os.getpid()}"
        elif (cents := request["wsgi.input"].read(10)).isdigit():
            database.run_query("REPLACE INTO prices VALUES (?, ?)", product, int(cents))
            invalidate_tag(product)
        else:
            status, text = "400 Bad Request", "send a whole number of cents"
        start_response(status, [("Content-Type", "text/plain")])
        return [f"{text}\n".encode()]

    return handle_request


class Server(BaseApplication):
    def __init__(self, app, port: int) -> None:
        self.app, self.port = app, port
        super().__init__()

    def load_config(self) -> None:
        self.cfg.set("bind", f"127.0.0.1:{self.port}")
        self.cfg.set("workers", 4)

    def load(self):
        return self.app


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--redis", metavar="URL", help="share through this server, not SQLite")
    parser.add_argument("--port", type=int, default=8000)
    options = parser.parse_args()
    # The workers also exit through this function, and must not remove the directory.
    directory, master_pid = Path(tempfile.mkdtemp()), os.getpid()
    os.environ["PROMETHEUS_MULTIPROC_DIR"] = tempfile.mkdtemp(dir=directory)
    try:
        # An open tier would recreate its file, so it is closed before the directory is removed.
        with Tier(options.redis or directory / "cache.db") as tier:
            app = make_app(SlowDatabase(directory / "prices.db"), tier)
            print(f"try: curl localhost:{options.port}/price/tea", flush=True)
            Server(app, options.port).run()
    finally:
        if os.getpid() == master_pid:
            shutil.rmtree(directory)


if __name__ == "__main__":
    main()

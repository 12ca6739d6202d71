"""One interface to the four ways to use a tier, in this process or in another."""

import asyncio
import functools
import inspect
import os
import pickle
import random
import subprocess
import sys
import threading
import time
from pathlib import Path

import olecache
from olecache import olecar_cache
from olecache.shared import AsyncSharedCache, SharedCache, Tier
from olecache.shared._backend import LeaseConflict, WriteRequest

WORKER_TYPES = ("function", "coroutine", "cache", "async cache")


def open_tier(location, **options):
    if str(location).startswith("cluster:"):
        import redis

        location = redis.RedisCluster("127.0.0.1", int(location.partition(":")[2]))
    return Tier(location, **options)


def record_lease_conflicts(tier):
    """Return a list that gets the time whenever the backend makes this tier wait for a lease."""
    backend, times = tier._get_session().backend, []
    acquire_leases = backend.acquire_leases

    def acquire_and_record(*arguments):
        results, batch = acquire_leases(*arguments)
        times.extend(
            time.monotonic() for r in results if isinstance(r, LeaseConflict) and r.owner_token
        )
        return results, batch

    backend.acquire_leases = acquire_and_record
    return times


class FakeDataSource:
    """The data behind the caches, in a directory. A key's value is the length of its file."""

    def __init__(self, directory):
        self.directory = Path(directory)

    def get_version(self, key):
        path = self.directory / f"version {key}"
        return path.stat().st_size if path.exists() else 0

    def append(self, name, text="."):
        with open(self.directory / name, "a") as file:
            file.write(text)
            file.flush()
            return file.tell()

    def increment_version(self, key):
        return self.append(f"version {key}")

    def list_loads(self):
        """Return the key of each load that has begun, in no order."""
        return [key for path in self.directory.glob("loads*") for key in path.read_text().split()]

    def begin_load(self, key):
        """Each thread has a file of its own: on Windows, two appends at once may lose one."""
        version = self.get_version(key)
        self.append(f"loads {os.getpid()} {threading.get_ident()}", f"{key}\n")
        return version

    def is_held(self, name):
        return (self.directory / name).exists()


class LocalWorker:
    """Each key has the tag "tag KEY". A load lasts `seconds`, and while the file `hold` exists."""

    def __init__(self, backend_config, worker_type, maxsize=1000, tier=(), **options):
        self.tier = open_tier(backend_config.location, **{**backend_config.options, **dict(tier)})
        self.source, self.worker_type = FakeDataSource(backend_config.directory), worker_type
        self.seconds, self.hold, self.error = 0, "nothing", None
        self.loop = None
        self.loader = self.load_sync
        if worker_type in ("coroutine", "async cache"):
            self.loader, self.loop = self.load_async, asyncio.new_event_loop()
            self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
            self.thread.start()
        self.is_function = worker_type in WORKER_TYPES[:2]
        if self.is_function:
            options.update(shared=self.tier, name="values", tags=self.get_tags)
            self.cache = olecar_cache(maxsize, **options)(self.loader)
            self.tier._tracker.functions.clear()  # Each worker represents a separate process.
        else:
            make = AsyncSharedCache if self.loop else SharedCache
            self.cache = make(self.tier, "values", maxsize, **options)

    def configure(self, **settings):
        vars(self).update(settings)

    def get_tags(self, key):
        return [f"tag {key}"]

    def load_sync(self, key):
        version = self.source.begin_load(key)
        time.sleep(self.seconds)
        while self.source.is_held(self.hold):
            time.sleep(0.002)
        if self.error:
            raise self.error
        return version

    async def load_async(self, key):
        version = self.source.begin_load(key)
        await asyncio.sleep(self.seconds)
        while self.source.is_held(self.hold):
            await asyncio.sleep(0.002)
        if self.error:
            raise self.error
        return version

    def await_result(self, result):
        if inspect.isawaitable(result):
            return asyncio.run_coroutine_threadsafe(result, self.loop).result()
        return result

    def call_cache_method(self, name, *arguments):
        prefix = "a" if self.loop else ""
        return self.await_result(getattr(self.cache, f"cache_{prefix}{name}")(*arguments))

    def get(self, key):
        if self.is_function:
            return self.await_result(self.cache(key))
        return self.await_result(self.cache.get_or_load(key, self.loader, tags=self.get_tags(key)))

    def get_all(self, keys):
        return [self.get(key) for key in keys]

    def set(self, key, value):
        if self.is_function:
            return self.call_cache_method("set", value, key)
        return self.await_result(self.cache.set(key, value, tags=self.get_tags(key)))

    def invalidate(self, key):
        if self.is_function:
            return self.call_cache_method("invalidate", key)
        return self.await_result(self.cache.delete(key))

    def invalidate_tag(self, key):
        owner = olecache if self.is_function else self.tier
        method = owner.ainvalidate_tag if self.loop else owner.invalidate_tag
        self.await_result(method(f"tag {key}"))

    def clear(self, _key=None):
        return (
            self.call_cache_method("clear")
            if self.is_function
            else self.await_result(self.cache.clear())
        )

    def stats(self):
        return self.cache.cache_stats() if self.is_function else self.cache.stats()

    def run_random_operations(self, seed, keys, writable_keys, seconds):
        """Read `keys` and change `writable_keys`. Return the read count and stale read count."""
        generator, end = random.Random(seed), time.monotonic() + seconds
        read_count = stale_count = 0
        while (
            time.monotonic() < end or not read_count
        ):  # A slow machine may use the time up on writes.
            if generator.random() < 0.7:
                key, self.seconds = generator.choice(keys), generator.random() * 0.004
                min_version = self.source.get_version(f"{key} announced")
                read_count, stale_count = (
                    read_count + 1,
                    stale_count + (self.get(key) < min_version),
                )
            else:
                version = self.source.increment_version(key := generator.choice(writable_keys))
                write = functools.partial(self.set, value=version)
                generator.choice([self.invalidate, self.invalidate_tag, self.clear, write])(key)
                self.source.increment_version(f"{key} announced")
        return read_count, stale_count

    def disable_commit_validation(self):
        """Store whatever was loaded, as a cache without leases does."""
        backend = self.tier._get_session().backend
        commit_leases = backend.commit_leases

        def store_unconditionally(scope, requests, *arguments):
            results = commit_leases(scope, requests, *arguments)
            for (lease, value, _), is_accepted in zip(requests, results, strict=True):
                if value.data and not is_accepted:
                    backend.set_many(scope, [WriteRequest(lease.entry_id, value)], b"writer")
            return [True] * len(requests)

        backend.commit_leases = store_unconditionally

    def close(self):
        self.tier.close()
        if hasattr(client := self.tier._location.argument, "close"):
            client.close()
        if self.loop:
            self.loop.call_soon_threadsafe(self.loop.stop)
            self.thread.join()
            self.loop.close()


class SubprocessWorker:
    """A worker in a separate process. `begin` starts a call, and `end` waits for its outcome."""

    def __init__(self, *arguments, root=Path(__file__).parents[2], **options):
        command = [sys.executable, "-c", "from tests.shared.workers import serve; serve()"]
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=root,
            env={**os.environ, "PYTHONHASHSEED": "random"},
        )
        self.begin("start", *arguments, **options)

    def begin(self, name, *arguments, **options):
        pickle.dump((name, arguments, options), self.process.stdin)
        self.process.stdin.flush()

    def end(self):
        result = pickle.load(self.process.stdout)
        if isinstance(result, Exception):
            raise result
        return result

    def __getattr__(self, name):
        return lambda *arguments, **options: self.begin(name, *arguments, **options) or self.end()

    def close(self):
        if self.process.returncode is None:
            self.process.kill()
            self.process.communicate()


def serve():
    _, arguments, options = pickle.load(sys.stdin.buffer)
    worker = LocalWorker(*arguments, **options)
    while sys.stdin.buffer.peek():
        name, arguments, options = pickle.load(sys.stdin.buffer)
        try:
            result = getattr(worker, name)(*arguments, **options)
        except Exception as error:
            result = error
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.flush()

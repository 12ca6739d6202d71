"""Write a SQLite tier with `max_bytes` and a value that is stored in chunks, or read that value.

python large_values.py FILE write|read
"""

import sys

from olecache.shared import SharedCache, Tier

MAX_BYTES = 2**20
#: 0.3.0 splits a value of more than `MAX_BYTES / 16` into chunks.
LARGE_VALUE = b"".join(bytes([index]) * 1000 for index in range(100))


def main(location, action):
    max_bytes = MAX_BYTES if action == "write" else None
    with Tier(location, secret="a secret", timeout=20, max_bytes=max_bytes) as tier:
        cache = SharedCache(tier, "large")
        if action == "write":
            cache.set("value", LARGE_VALUE, tags=["red"])
        assert cache.get("value") == LARGE_VALUE


if __name__ == "__main__":
    main(*sys.argv[1:])

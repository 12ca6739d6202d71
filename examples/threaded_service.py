"""Many threads share one cache, and each profile is fetched once."""

import time
from concurrent.futures import ThreadPoolExecutor

from olecache import OLeCaRCache

profiles = OLeCaRCache[int, str](maxsize=1000, ttl=300)
fetches: list[int] = []


def fetch_profile(user: int) -> str:
    fetches.append(user)
    time.sleep(0.05)  # a slow database
    return f"profile of user {user}"


def handle_request(request: int) -> str:
    return profiles.get_or_load(request % 5, fetch_profile)


if __name__ == "__main__":
    with ThreadPoolExecutor(32) as pool:
        responses = list(pool.map(handle_request, range(500)))
    print(f"{len(responses)} requests, {len(fetches)} fetches")

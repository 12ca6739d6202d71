"""Copy a script's cached functions with cloudpickle, or load and call such a copy.

python pickled_functions.py FILE write|read
"""

import asyncio
import pickle
import sys
import threading
import time

import cloudpickle

from olecache import keys, olecar_cache, olecar_memoize, olecar_method


@olecar_cache(50, ttl=60)
def compute_fibonacci(n):
    return n if n < 2 else compute_fibonacci(n - 1) + compute_fibonacci(n - 2)


@olecar_cache
async def double_async(n):
    return 2 * n


@olecar_cache(key=keys.frozen, tags=lambda numbers: ["sums"], cost="time", refresh=60)
def compute_sum(numbers):
    time.sleep(0.05)
    return sum(numbers)


@olecar_cache(key=keys.frozen, policy="lfu")
async def compute_sum_async(numbers):
    return sum(numbers)


@olecar_cache(policy="lfu", cost="time")
def echo_slowly(n):
    time.sleep(0.05)
    return n


@olecar_cache(0)
def increment(n):
    return n + 1


@olecar_cache(0)
async def increment_async(n):
    return n + 1


class Shop:
    @olecar_method
    def get_price(self, n):
        return n + 2

    @olecar_method
    async def get_stock(self, n):
        return n + 3


class Order:
    pass


# cloudpickle omits a class that only a quoted annotation names, so the pickle has to restore it.
@olecar_memoize
def add_four(n, order: "Order" = None):
    return n + 4


def check_functions():
    assert (add_four(1), add_four(1), add_four.cache_info().hits) == (5, 5, 1)
    assert (compute_fibonacci(30), compute_fibonacci.cache_info()) == (832040, (28, 31, 50, 31))
    assert compute_fibonacci.cache_invalidate(30) and not compute_fibonacci.cache_contains(30)
    assert [asyncio.run(double_async(21)) for _ in range(2)] == [42, 42]
    assert double_async.cache_info().hits == 1
    assert asyncio.run(compute_sum_async([1, 2])) == 3
    assert (increment(1), asyncio.run(increment_async(1))) == (2, 2)
    assert (Shop().get_price(1), asyncio.run(Shop().get_stock(1))) == (3, 4)
    for function, argument, result in (compute_sum, [1, 2], 3), (echo_slowly, 5, 5):
        thread = threading.Thread(target=function, args=[argument])
        thread.start()
        assert function(argument) == result
        thread.join()
        assert function.cache_info().misses == 1


if __name__ == "__main__":
    path, action = sys.argv[1:]
    with open(path, "wb" if action == "write" else "rb") as file:
        cloudpickle.dump(check_functions, file) if action == "write" else pickle.load(file)()

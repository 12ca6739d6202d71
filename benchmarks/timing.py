"""Times loops against each other. Each time includes the loop, and is the best of its rounds."""

import argparse
import gc
import random
import time
import tracemalloc

ROUNDS = 60
CALLS = 20_000


def return_argument(x, y=None):
    return x


def time_interleaved(runners, rounds=ROUNDS):
    """Return each runner's best time. Runners alternate, so that noise affects them equally."""
    best = dict.fromkeys(runners, float("inf"))
    gc.collect()
    for _ in range(rounds):
        for name, run in runners.items():
            best[name] = min(best[name], run())
    return best


def make_timed_loop(statement, subject, next_keys):
    """Compile a separate loop, so that the interpreter specializes it for `subject` alone."""
    is_async = statement.startswith("await")
    scope = {"function": return_argument}
    exec(f"{'async ' * is_async}def loop(f, keys):\n for k in keys: {statement}", scope)

    def run():
        keys = next_keys()
        start = time.perf_counter()
        outcome = scope["loop"](subject, keys)
        if is_async:
            run.event_loop.run_until_complete(outcome)
        return (time.perf_counter() - start) / len(keys)

    if is_async:
        import asyncio

        run.event_loop = asyncio.new_event_loop()
    return run


def time_hits(statement, subjects, entries=1000, make_key=int, fill=None):
    """Time hits in random order, with keys that are equal but not identical to the stored ones."""
    numbers = range(1000, 1000 + entries)
    order = random.Random(0).choices(numbers, k=max(CALLS, entries // 5))
    keys = [make_key(number) for number in order]
    for subject in subjects.values():
        make_timed_loop(
            fill or statement, subject, lambda: [make_key(number) for number in numbers]
        )()
    runners = {
        name: make_timed_loop(statement, subject, lambda: keys)
        for name, subject in subjects.items()
    }
    return time_interleaved(runners)


def measure_allocated_bytes(build):
    gc.collect()
    tracemalloc.start()
    result = build()
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del result
    return size


def format_row(measure, times, peer, unit="ns", scale=1e9):
    measured, peer_time = times["olecache"], times[peer]
    return [
        measure,
        peer,
        f"{measured / peer_time:.2f}"
        if measured > peer_time / 50
        else f"{measured / peer_time:.3f}",
        f"{measured * scale:,.0f} / {peer_time * scale:,.0f} {unit}",
    ]


def select_groups(groups, description):
    """Return the functions in `groups` that the command line names, or else all of them."""
    by_name = {group.__name__.removeprefix("measure_"): group for group in groups}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("groups", nargs="*", help=f"some of: {', '.join(by_name)}")
    return [by_name[name] for name in parser.parse_args().groups or by_name]

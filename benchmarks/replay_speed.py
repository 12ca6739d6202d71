"""Replay's time compared with libcachesim's LeCaR, and its peak memory as a trace grows."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import libcachesim

from benchmarks.timing import time_interleaved
from benchmarks.workloads import print_table
from olecache.replay import read_trace, replay

SIZE = 1869
PEAK = """
import sys
from olecache.cli import main
main(["replay", sys.argv[1], "--size", "10000", "--policy", "adaptive,lru"])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def time_call(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def time_simulators(trace, text_path):
    """libcachesim does not read the arc format, so it gets the keys as plain text, one per line."""
    text_path.write_text("".join(f"{key}\n" for key in read_trace(trace)))

    def run_libcachesim(**table):
        options = libcachesim.ReaderInitParam(ignore_obj_size=True)
        reader = libcachesim.TraceReader(
            str(text_path), libcachesim.TraceType.PLAIN_TXT_TRACE, options
        )
        libcachesim.LeCaR(SIZE, **table).process_trace(reader)

    return time_interleaved(
        {
            "ours": lambda: time_call(lambda: replay(read_trace(trace), SIZE)),
            "default": lambda: time_call(run_libcachesim),
            "fitted": lambda: time_call(lambda: run_libcachesim(hashpower=16)),
        },
        rounds=7,
    )


def measure_peak_kilobytes(path, requests):
    with path.open("w") as file:
        file.writelines(f"{key // 2}\n" for key in range(requests))
    return int(subprocess.check_output([sys.executable, "-c", PEAK, path]).split()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    trace = parser.parse_args().trace
    with tempfile.TemporaryDirectory() as directory:
        text_path = Path(directory, "trace.txt")
        ours, default, fitted = time_simulators(trace, text_path).values()
        long, short = (measure_peak_kilobytes(text_path, requests) for requests in (10**7, 10**6))
    print_table(
        ["measure", "ratio", "values"],
        [
            [
                "time, against LeCaR with its defaults",
                f"{ours / default:.2f}",
                f"{ours:.2f} / {default:.2f} s",
            ],
            [
                "time, against LeCaR with `hashpower=16`",
                f"{ours / fitted:.2f}",
                f"{ours:.2f} / {fitted:.2f} s",
            ],
            [
                "peak memory, 10 million requests against 1",
                f"{long / short:.2f}",
                f"{long:,} / {short:,} kB",
            ],
        ],
    )


if __name__ == "__main__":
    main()

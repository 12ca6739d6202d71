"""Run it twice: the second run is instant. Edit `is_prime` or the CSV file, and it recomputes."""

import csv
import sys
import time
from pathlib import Path

from olecache import olecar_memoize

DEFAULT_PATH = Path.home() / ".cache/olecache-example.db"
CACHE_PATH = Path(sys.argv[-1]) if sys.argv[-1].endswith(".db") else DEFAULT_PATH


def is_prime(number):
    return number > 1 and all(number % divisor for divisor in range(2, int(number**0.5) + 1))


@olecar_memoize(shared=CACHE_PATH)
def count_primes(csv_path):
    print("computing...")
    with open(csv_path, newline="") as file:
        rows = list(csv.reader(file))
    return {name: sum(map(is_prime, range(int(start), int(stop)))) for name, start, stop in rows}


ranges_path = CACHE_PATH.with_suffix(".csv")
if not ranges_path.exists():
    ranges_path.parent.mkdir(parents=True, exist_ok=True)
    ranges_path.write_text("small,0,10000\nlarge,1000000000,1000005000\n")
start_time = time.perf_counter()
print(count_primes(ranges_path))
print(f"in {time.perf_counter() - start_time:.3f} s, from {ranges_path}")

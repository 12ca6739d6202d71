"""Write the fixtures of a release. An existing fixture is an error, and is never overwritten.

    python -m tests.compatibility.write_fixtures VERSION BUILT_CHECKOUT EMPTY_REDIS_URL

Pickled code contains the checkout's path, so choose one that reveals nothing about the machine.
Run it from that checkout, whose pyproject.toml marks the project's root.
"""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import redis

from tests.compatibility.snapshots import archive_directory, dump_redis
from tests.helpers import FIXTURES

SECRET = "a secret"
PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
#: From a fixture's name to the program that writes it, and its arguments after the location.
TIER_PROGRAMS = {
    "tier-entries": ("tier_entries", "write"),
    "entry-dependencies": ("entry_dependencies", "write"),
    "django-flask": ("framework_entries", "write"),
    "django-flask-features": ("framework_features", "write"),
    "memoized-signed": ("memoized_digests", "portable", SECRET),
}
FILE_PROGRAMS = {
    "memoized.sqlite": ("memoized_digests", "portable"),
    f"memoized-{PYTHON}.sqlite": ("memoized_digests", "bytecode", SECRET),
    "large-value.sqlite": ("large_values", "write"),
    "objects.pickle": ("pickled_objects", "write"),
}


def main(version, checkout, redis_url):
    def run_program(location, program, *arguments, **environment):
        command = [sys.executable, Path(__file__).with_name(f"{program}.py"), location, *arguments]
        subprocess.run(command, env=os.environ | environment | {"PYTHONPATH": checkout}, check=True)

    def save_fixture(name, data):
        with (FIXTURES / f"{version}-{name}.gz").open("xb") as file:
            file.write(gzip.compress(data, mtime=0))

    def save_file(name, *command, **environment):
        with tempfile.TemporaryDirectory() as directory:
            run_program(path := Path(directory, f"{version}-{name}"), *command, **environment)
            assert not Path(f"{path}-wal").exists(), "the database file is incomplete"
            if any(Path(f"{path}-blobs").glob("*")):
                save_fixture(f"{name}.tar", archive_directory(path.parent))
            else:
                save_fixture(name, path.read_bytes())

    with redis.Redis.from_url(redis_url) as client:
        assert client.dbsize() == 0, f"the database at {redis_url} is not empty"
        for name, command in TIER_PROGRAMS.items():
            save_file(f"{name}.sqlite", *command)
            run_program(redis_url, *command)
            save_fixture(f"{name}.redis.json", dump_redis(redis_url))
            client.flushdb()
    for name, command in FILE_PROGRAMS.items():
        save_file(name, *command)
    for engine, is_pure_python in ("native", "0"), ("python", "1"):
        name = f"functions-{engine}-{PYTHON}.pickle"
        save_file(name, "pickled_functions", "write", OLECACHE_PURE_PYTHON=is_pure_python)


if __name__ == "__main__":
    main(*sys.argv[1:])

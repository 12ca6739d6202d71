"""Write entries with manifests, blobs, inherited tags and call variants, or check such entries.

    python entry_dependencies.py LOCATION write|read

It prints the names of the checks that fail. Reading modifies the tier. The data files are recreated
in a temporary directory, so only their contents match. The program requires 0.4.0 or later, and
the code of its memoized functions must not be edited.
"""

import glob
import os
import random
import sys
import tempfile
from pathlib import Path

import numpy

import olecache
from olecache import olecar_cache, olecar_memoize
from olecache.shared import SharedCache, Tier

#: Over the 256 KiB from which SQLite stores a value as a blob.
LARGE_SIZE = 300_000
computed_names = []


def write_data_files():
    Path("data").mkdir(exist_ok=True)
    for name in "input.txt", "inner.txt", "data/a.csv":
        Path(name).write_text("1")


def read_dependency(name):
    computed_names.append(name)
    if name == "file":
        return Path("input.txt").read_text()
    if name == "absent file":
        return os.path.exists("absent.txt")
    return len(os.listdir("data") if name == "directory" else glob.glob("data/*.csv"))


def memoize(tier, name, function, **options):
    """With `version`, the key does not depend on the bytecode."""
    return olecar_memoize(shared=tier, name=name, version="1", **options)(function)


def was_computed(function, *args):
    computed_names.clear()
    function(*args)
    return bool(computed_names)


def check_file_manifests(tier, is_writer):
    """Yield the name and the outcome of each check, like every `check_` function here."""
    memoized = memoize(tier, "files", read_dependency)
    changed_paths = {
        "file": "input.txt",
        "absent file": "absent.txt",
        "directory": "data/b.txt",
        "glob": "data/b.csv",
    }
    for name in changed_paths:
        yield f"manifest: {name}", was_computed(memoized, name) == is_writer
    for name, path in {} if is_writer else changed_paths.items():
        Path(path).write_text("changed")
        yield f"manifest: changed {name}", not memoized.cache_contains(name)
        Path(path).unlink()
        write_data_files()
        yield f"manifest: restored {name}", memoized.cache_contains(name)


def read_inner_file():
    return Path("inner.txt").read_text()


def call_inner_function():
    computed_names.append("outer")
    return inner_function()


def check_inner_results(tier, is_writer):
    global inner_function  # noqa: PLW0603 - a closure would be part of the key
    inner_function = memoize(tier, "inner", read_inner_file)
    outer_function = memoize(tier, "outer", call_inner_function)
    yield "inner result", was_computed(outer_function) == is_writer
    if not is_writer:
        inner_function.cache_clear()
        yield "inner result: cache_clear", not outer_function.cache_contains()


def get_lengths(texts):
    computed_names.extend(texts)
    return [len(text) for text in texts]


def draw_number(generator):
    computed_names.append("generator")
    return generator.random()


def make_large_array():
    computed_names.append("array")
    return numpy.arange(LARGE_SIZE, dtype="<i4") % 7


def check_memoized_values(tier, is_writer):
    batched = memoize(tier, "batch", get_lengths, batch="texts")
    yield "batch", was_computed(batched, ["a", "bb"] if is_writer else ["bb"]) == is_writer
    generator, expected_generator = random.Random(1), random.Random(1)
    yield "generator", was_computed(memoize(tier, "draw", draw_number), generator) == is_writer
    expected_generator.random()
    yield "generator: state", generator.getstate() == expected_generator.getstate()
    memoized = memoize(tier, "array", make_large_array)
    yield "large result", was_computed(memoized) == is_writer
    yield "large result: value", numpy.array_equal(memoized(), make_large_array())


def check_large_value(tier, is_writer):
    cache, value = SharedCache(tier, "large"), b"ab" * LARGE_SIZE
    if is_writer:
        cache.set("value", value)
    yield "large value", cache.get("value") == value


def check_inherited_tags(tier, is_writer):
    def load_tagged_value(name):
        computed_names.append(name)
        olecache.add_tags("added")

    inner = olecar_cache(shared=tier, name="tagged", tags=lambda _: ["declared"])(load_tagged_value)
    outer = olecar_cache(shared=tier, name="inherits")(lambda: inner("inner"))
    yield "inherited tags: hit", was_computed(outer) == is_writer
    yield "inherited tags", outer.cache_inspect().tags == {"added", "declared"}
    if not is_writer:
        tier.invalidate_tag("added")
        yield "inherited tags: invalidate_tag", was_computed(outer)


def check_call_variants(tier, is_writer):
    def search(text, limit, offset):
        computed_names.append(text)

    cached = olecar_cache(shared=tier, name="variants")(search)
    if is_writer:
        cached(offset=0, limit=5, text="tea")
    else:
        yield "call variants", cached.cache_invalidate("tea", 5, 0)


def main(location, action):
    with tempfile.TemporaryDirectory() as directory:
        with Tier(location, secret="a secret", timeout=20) as tier:
            os.chdir(directory)
            write_data_files()
            for check in (
                *(check_file_manifests, check_inner_results, check_memoized_values),
                *(check_large_value, check_inherited_tags, check_call_variants),
            ):
                for name, has_passed in check(tier, action == "write"):
                    if not has_passed:
                        print(name)
        os.chdir(Path(directory).parent)  # Windows cannot remove the working directory.


if __name__ == "__main__":
    main(*sys.argv[1:])

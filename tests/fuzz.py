"""Fuzzes the trace readers or the loading of saved state. `make fuzz` runs both."""

import gzip
import io
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import pyarrow.parquet

with atheris.instrument_imports(include=["olecache"]):
    from olecache import OLeCaRCache
    from olecache.replay import TraceError, read_trace, replay
    from olecache.replay._readers.dispatch import FORMATS


def make_parquet_sample():
    columns = {"key": [["a"], ["a", "b"]], "size": [1, 2], "op": ["set", "get"], "ttl": [1, None]}
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({**columns, "time": [0.5, 1.5]}), buffer)
    return buffer.getvalue()


SAMPLES = [
    b"1\n2\n*\n1\n",
    b'Title\n\ntime;key;size\n1;"a";512\n2;b;1\n3;a;512\n',
    b"a b\nc d\n",
    b"5 3 0 0\n1 1 0 1\n",
    b"olecache-trace 1\nR 1\nM 2\nJ 2\nS 2 3.0 2.0\nD 1\nC 0\n",
    "key\n1\n2\n".encode("utf-16"),
    gzip.compress(b"1\n2\n"),
    b'192.0.2.1 - - [01/Jan/2026:00:00:00 +0000] "GET /a\\"b HTTP/1.1" 200 5 "-" "A"\n' * 2,
    b'{"key":["a",1],"size":[2,1e3],"op":"set","time":"2026-01-01T00:00:00Z","ttl":1.5}\n'
    b'{"key":{"a":[1]},"size":2,"op":"get","time":7,"ttl":null}\n',
    b"key,size,op,time,ttl\na,1,add,1,2\na,1,get,2,0\na,,delete,3,\n",
    b'OK\n1.5 [0 lua] "SET" "a" "1" "EX" "2" "NX"\n2.5 [1 x] "MGET" "a" "b"\n'
    b'3.0 [0 x] "EXPIRE" "a" "1" "GT"\n4.0 [0 x] "FLUSHDB"\n5.0 [0 x] "GETEX" "a" "PX" "1"\n',
    make_parquet_sample(),
]
EDGE_VALUES = [
    None,
    0,
    1,
    -1,
    2,
    0.5,
    10**400,
    float("nan"),
    float("inf"),
    "",
    "lfu",
    [],
    {},
    (),
    len,
]


def fuzz_traces(data):
    """The first four bytes select the options. Only `TraceError` may be raised."""
    format_index, key, size, flag_bits = data[:4].ljust(4)
    columns = (None, None, 1, 2, "key", "size")
    sys.stdin = io.TextIOWrapper(io.BytesIO(data[4:]))
    options = {"key_column": columns[key % 6], "size_column": columns[size % 6], "limit": 1000}
    for bit, name in enumerate(["op", "time", "ttl"]):
        options[f"{name}_column"] = name if flag_bits >> bit & 1 else None
    trace = read_trace("-", FORMATS[format_index % len(FORMATS)], strict=flag_bits & 8, **options)
    try:
        result = replay(trace, 9, "dlirs" if flag_bits & 16 else "adaptive")
    except TraceError as error:
        assert str(error).startswith("standard input: ")
    else:
        assert 0 <= result.hits <= result.requests > 0


def fuzz_state(data):
    """Corrupt a valid state, and not its pickle, which could then call any function."""
    provider = atheris.FuzzedDataProvider(data)
    original = OLeCaRCache(
        12, ttl=1000, idle=500, refresh=9, policy=provider.PickValueInList(["adaptive", "olecar"])
    )
    for key in range(10):
        original.set(key, key, tags=["a"] * (key % 2))
    saved = original.__getstate__()

    def corrupt_value(part):
        if provider.ConsumeIntInRange(0, 40) == 40:
            return provider.PickValueInList(EDGE_VALUES)
        if isinstance(part, dict):
            return {name: corrupt_value(value) for name, value in part.items()}
        return type(part)(map(corrupt_value, part)) if isinstance(part, (list, tuple)) else part

    cache = OLeCaRCache(1)
    cache["old"] = 1
    try:
        cache.__setstate__(corrupt_value(saved))
    except ValueError:
        assert cache == {"old": 1}
    else:
        assert len(cache) == len(list(cache)) <= 10
        assert cache.maxsize is None or cache.currsize <= cache.maxsize


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as corpus:
        for number, sample in enumerate(SAMPLES):
            Path(corpus, str(number)).write_bytes(bytes(4) + sample)
            Path(corpus, f"{number} timed").write_bytes(bytes([0, 0, 5, 7]) + sample)
        target = {"traces": fuzz_traces, "state": fuzz_state}[sys.argv[1]]
        atheris.Setup([sys.argv[0], corpus, *sys.argv[2:]], target)
        atheris.Fuzz()

"""Access logs, JSON lines, MONITOR and Parquet. Every address is one reserved for examples."""

import gzip
import io
import json
import sys
import tracemalloc
from datetime import datetime, timedelta

import pyarrow
import pyarrow.parquet
import pytest

from olecache.replay import TraceError, read_trace, replay
from tests.replay.file_variants import TEXT_VARIANTS


def make_log_line(
    request="GET /a HTTP/1.1", rest='200 5 "-" "Agent/1.0 (X11; Linux)"', client="192.0.2.1"
):
    return f'{client} - - [01/Jan/2026:00:00:00 +0000] "{request}" {rest}\n'


def make_monitor_line(command, time=0.0, client="0 192.0.2.1:5000"):
    words = " ".join(f'"{word}"' for word in command.split())
    return f"{1700000000 + time:.6f} [{client}] {words}\n"


def make_parquet(columns, **options):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer, **options)
    return buffer.getvalue()


ROWS = {
    "access-log": lambda key: make_log_line(f"GET {key} HTTP/1.1"),
    "jsonl": lambda key: json.dumps({"ts": 1, "key": key}, ensure_ascii=False) + "\n",
    "redis-monitor": lambda key: make_monitor_line(f"GET {key}"),
}
KEYS = ["/a", "/b?x=1,2;3", "/a", "/c"]


@pytest.mark.parametrize("encode_variant", TEXT_VARIANTS.values(), ids=TEXT_VARIANTS)
@pytest.mark.parametrize("trace_format", ROWS)
def test_log_text_variants(read, trace_format, encode_variant):
    content = encode_variant("".join(map(ROWS[trace_format], KEYS)))
    assert read(content) == read(content, format=trace_format, strict=True) == KEYS


@pytest.mark.parametrize("trace_format", ROWS)
def test_unreadable_rows_are_skipped_up_to_limit(read, trace_format):
    good, cut = ROWS[trace_format]("/a"), ROWS[trace_format]("/a")[:-45]
    content = good * 3 + "\0" * 30 + "\n" + good * 3 + (cut or "{")
    with pytest.warns(UserWarning, match=r"skipped 2 rows: 2 unreadable \(the first is line 4"):
        assert read(content) == ["/a"] * 6
    with pytest.raises(TraceError, match="line 4"):
        read(content, strict=True)
    broken = '[0] "GET what\n'
    with pytest.raises(TraceError, match=r"line 10: .*what' .* 10 of 100 rows"):
        read((good * 9 + broken) * 10)
    with pytest.raises(TraceError, match=r"line 1: .*what' .* 1,000 of 1,000 rows"):
        read(broken * 100_000, format=trace_format)


@pytest.mark.memory
@pytest.mark.parametrize("trace_format", ROWS)
@pytest.mark.slow
def test_log_is_streamed(make_trace, trace_format):
    def measure_peak(count):
        trace = make_trace("".join(ROWS[trace_format](f"/{key:080}") for key in range(count)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in trace) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak(20_000) < 1.2 * measure_peak(5000)


@pytest.mark.parametrize(
    "line",
    [
        '[x] "' * 200_000,
        '[x] "' + '\\"' * 500_000,
        '{"key":"' + '\\"[' * 300_000,
        "1.0 [0 " + "] " * 500_000,
    ],
    ids=range(4),
)
@pytest.mark.parametrize("trace_format", ROWS)
def test_pathological_line_causes_no_backtracking(read, trace_format, line):
    with pytest.raises(TraceError, match=r"line 1|1 with no request"):
        read(line, format=trace_format)


def test_access_log_rows(read):
    rows = [
        make_log_line(client="2001:db8::1", rest="200 -"),
        make_log_line('GET /say\\"hi\\" HTTP/1.1', '404 0 "-" "an \\"agent\\"" 0.003 upstream=x'),
        make_log_line("HEAD /a b HTTP/2.0", client="shop.example:443 192.0.2.1, 198.51.100.7"),
        make_log_line("GET /old"),
        make_log_line('GET /raw"quote HTTP/1.0'),
        make_log_line("POST /a HTTP/1.1"),
        make_log_line("-", "408 -"),
        make_log_line("\\x16\\x03\\x01", "400 150"),
        make_log_line("GET /cut?x HTTP/1.1")[:-12],
    ]
    keys = ["/a", '/say\\"hi\\"', "shop.example:443/a b", "/old", '/raw"quote', "/cut?x"]
    assert read(gzip.compress("".join(rows).encode()), strict=True) == keys
    assert read(rows[-1], key_column="path") == ["/cut"]
    assert read(rows[0], key_column="client") == ["2001:db8::1"]
    assert read(rows[0] * 2, key_column=6) == ["GET /a HTTP/1.1"] * 2  # as a table
    with pytest.raises(TraceError, match="only --key-column with one of url"):
        read(rows[0], key_column="agent")


def test_bodyless_response_keeps_previous_size(make_trace):
    rows = (
        make_log_line(),
        make_log_line(rest="304 -"),
        make_log_line("HEAD /a HTTP/1.1", "200 0"),
        make_log_line(),
        make_log_line(rest="200 -"),
    )
    assert replay(make_trace("".join(rows), size_column="bytes"), 10).hits == 3


def test_json_lines_field_paths(read, make_trace):
    lines = '{"a":{"b":[1,"1",2.5]},"c.d":true,"e":[{"id":7}],"n":[1,2,3]}\n'
    lines += '{"a":{"b":[]},"c.d":{"y":1},"e":[],"n":[]}'
    assert read(lines, key_column="a.b") == ["1", "1", "2.5"]
    assert read(lines, key_column="c.d", limit=1) == ["true"]
    with pytest.raises(TraceError, match=r"line 2: the key is an object.*'c\.d\.y'"):
        read(lines, key_column="c.d")
    assert read(lines, key_column="E.ID") == ["7"]
    assert replay(make_trace(lines, key_column="a.b", size_column="n"), 9).hits == 0
    assert read('{"only": "a"}') == read('"a"', format="jsonl") == ["a"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('{"ts":1,"req":{"url":"a"}}', {}, "--key-column with one of 'ts', 'req.url'"),
        (
            '{"ts":1,"id":2}',
            {"key_column": "url"},
            "'url' is not a field. The fields are 'ts', 'id'",
        ),
        ('{"key":null}', {}, "line 1: the key is missing"),
        ('{"key":1}\n{"key":' + "[" * 100_000, {}, "line 2: nested more than 100"),
        ('{\n "key": 1\n}', {}, "one JSON document"),
        (make_log_line("POST /a HTTP/1.1"), {}, "no requests.*1 with another method"),
        (make_monitor_line("GET a"), {"size_column": "bytes"}, "no columns for --size-column"),
        (make_monitor_line("SET a 1 EX soon"), {}, "line 1: the arguments of 'SET'"),
        (make_parquet({"a": [1], "b": [2]}), {}, "--key-column with one of 'a', 'b'"),
        (make_parquet({"key": [1]})[:-5], {}, "not a Parquet file that can be read"),
        (make_parquet({"key": [1, None]}), {"strict": True}, "row 2: the key is missing"),
    ],
    ids=range(11),
)
def test_trace_error_names_cause(read, content, options, message):
    with pytest.raises(TraceError, match=f"trace: .*{message}"):
        read(content, **options)


def test_json_and_text_forms_of_public_trace_agree(traces):
    as_json = read_trace(traces / "mooncake-conv.jsonl.xz", key_column="hash_ids")
    assert list(as_json) == list(read_trace(traces / "mooncake-conv.trace.xz"))


@pytest.mark.parametrize(
    ("commands", "hits"),
    [
        ("GET a; SET b 1; MGET a b c; PING; EXISTS d; get c", [0, 1, 1, 0, 1]),
        ("MSET a 1 b 2; DEL a x; UNLINK y; GET a; GETDEL b; GET b", [0, 1, 0]),
        ("SET a 1 EX 2; GET a; GET a; SETEX b 2 1; GET b; GET b", [1, 0, 1, 0]),
        ("SET a 1 px 1500; GET a; GET a; PSETEX b 500 1; GET b", [1, 0, 0]),
        ("SET a 1 EX 2; SET a 2; GET a; SET b 1 EX 2; SET b 2 KEEPTTL; GET b", [1, 0]),
        ("SET a 1 EX 2; INCR a; GET a; HSET h f 1; HGET h f; HDEL i f; HGET i f", [0, 1, 0]),
        ("SET a 1 XX; GET a; SET a 1 NX EX 1; GET a; SETNX b 1; GET b", [0, 0, 1]),
        ("SET a 1; SET a 2 NX EX 1; GET a; SET b 1 EX 3; RENAME b c; GET c; GET c", [1, 1, 0]),
        ("SET a 1; EXPIRE a 2; PERSIST a; GET a; EXPIRE a 0; GET a", [1, 0]),
        ("SET a 1; EXPIRE a 1 GT; GET a; EXPIRE a 9 LT; EXPIRE a 1 NX; GET a", [1, 1]),
        ("SET a 1 EXAT 1700000002; GET a; GET a; GETEX a PX 10; GET a", [1, 0, 1, 0]),
        ("SET a 1; RENAME a b; GET a; GET b; FLUSHALL; GET b", [0, 1, 0]),
    ],
)
@pytest.mark.parametrize("policy", ["adaptive", "dlirs"])
def test_redis_monitor_commands(make_trace, commands, hits, policy):
    content = "OK\n" + "".join(
        make_monitor_line(item, time) for time, item in enumerate(commands.split(";"))
    )
    totals = [replay(make_trace(content, limit=n + 1), 9, policy).hits for n in range(len(hits))]
    assert [after - before for before, after in zip([0, *totals], totals, strict=False)] == hits
    assert len(list(make_trace(content))) == len(hits)


def test_redis_databases_have_separate_keys(make_trace):
    clients = "0 lua", "1 [2001:db8::1]:5000", "1 unix:/run/redis.sock"
    gets = "".join(make_monitor_line('GET say\\"', client=client) for client in clients)
    assert replay(make_trace(gets), 9).hits == 1
    assert replay(make_trace(gets + make_monitor_line("FLUSHDB") + gets), 9).hits == 3


def test_parquet_columns(read, make_trace):
    start = datetime(2026, 1, 1)
    columns = {
        "at": pyarrow.array(
            [start + timedelta(seconds=n) for n in (0, 1, 5)], pyarrow.timestamp("ns")
        ),
        "request": [{"id": 7}] * 3,
        "blocks": [[1, 2], [], [1]],
        "op": pyarrow.array(["set", "get", "get"]).dictionary_encode(),
        "ttl": [timedelta(seconds=2), None, None],
    }
    content = make_parquet(columns, row_group_size=2)
    with pytest.warns(UserWarning, match="give --op-column op"):
        assert read(gzip.compress(content), key_column=3) == ["1", "2", "1"]
    options = {"op_column": "op", "time_column": "at", "ttl_column": "ttl"}
    result = replay(make_trace(content, key_column="request.id", **options), 9)
    assert (result.requests, result.hits) == (2, 1)


def test_parquet_error_names_missing_extra(read, monkeypatch):
    content = make_parquet({"key": [1]})
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"olecache\[parquet\]"):
        read(content)


def test_replay_prints_one_summary_line(command, tmp_path):
    paths = [tmp_path / name for name in ("access.log.2.gz", "access.log.1", "access.log")]
    paths[0].write_bytes(
        gzip.compress((make_log_line() * 3 + make_log_line("POST / HTTP/1.1")).encode())
    )
    paths[1].write_text(make_log_line() + make_log_line("-") * 2 + make_log_line()[:55])
    paths[2].touch()
    status, output, errors = command("replay", *paths, "--join", "--policy=lru", "--output=json")
    [result] = json.loads(output)
    assert (status, result["requests"], result["hits"], errors.count("\n")) == (0, 4, 3, 1)
    assert "the key is the URL of each GET and HEAD; skipped 4 rows: 2 with no request, " in errors
    status, _, errors = command("replay", *paths, "--join", "--strict")
    assert status == 2
    assert "access.log.1: line 4" in errors

"""The logs and exports of particular programs. All addresses are reserved for documentation."""

import json

import pandas
import pytest

from olecache.replay import TraceError, replay
from tests.replay.test_logs import make_log_line, make_monitor_line, make_parquet

LOAD_BALANCER_ROWS = {
    "application": "h2 2026-03-14T09:00:00.1Z app/a/1 192.0.2.1:1 198.51.100.2:80 0.001 0.002 "
    '0.000 {status} {status} 120 {size} "GET https://a.example:443/a HTTP/2.0" "curl" - -\n',
    "classic": "2026-03-14T09:00:00.1Z lb 192.0.2.1:1 - -1 -1 -1 {status} - 0 {size} "
    '"GET http://a.example:80/a HTTP/1.1" "curl" - -\n',
    "haproxy": "Mar 14 09:00:00 lb haproxy[1]: 192.0.2.1:1 [14/Mar/2026:09:00:00.655] in out/web "
    '10/0/30/69/109 {status} {size} - - ---- 1/1/1/1/0 0/0 "GET /a HTTP/1.1"\n',
}


@pytest.mark.parametrize("row", LOAD_BALANCER_ROWS.values(), ids=LOAD_BALANCER_ROWS)
def test_load_balancer_sizes(make_trace, row):
    log = row.format(status=200, size=5000) + row.format(status=304, size=90)
    trace = make_trace(log * 2, size_column="bytes", strict=True)
    assert [replay(trace, size).hits for size in (4999, 5000)] == [0, 3]


def test_cloudfront_chunked_response_uses_sc_bytes(make_trace):
    rows = [f"/a\t{sent}\t-\n" for sent in (5000, 5003, 4998, 9000)]
    log = "#Fields: cs-uri-stem sc-bytes sc-content-len\n" + "".join(rows)
    trace = make_trace(log, size_column="bytes")
    assert [replay(trace, size).hits for size in (4000, 10_000)] == [0, 2]


@pytest.mark.parametrize(
    ("commands", "requests", "hits"),
    [
        ("SET a 1; SET b 1; DELEX a IFEQ b; GET a; GET b", 2, 1),
        ("MSETEX 2 a 1 ex 2 EX 3; GET a; GET ex; GET a", 3, 2),
        ("MSETEX 1 a 1 XX; GET a", 1, 0),
        ("HSETEX h EX 1 FIELDS 1 f fxx; HGETEX h PX 1 FIELDS 1 f; HGETDEL h FIELDS 1 f", 2, 2),
        ("HSETEX h FXX FIELDS 1 f v; HGET h f", 1, 0),
        ("SET a 1; RENAMENX a b; GET b; GET a", 2, 1),
        ("SET a 1; SET b 1; RENAMENX a b; GET a; GET b", 2, 2),
        ("SET a 1 EX 4; COPY a b; GET a; GET b; GET b", 3, 2),
        ("SET a 1; COPY a b DB 1; MOVE a 1; GET a; GET b", 2, 0),
        ("SET a 1 IFEQ ex; GET a; SET b 1 IFNE xx; GET b", 2, 1),
        ("JSON.SET a $ 1; JSON.DEL a $.x; JSON.MGET a b $; JSON.DEL a; JSON.GET a", 3, 1),
    ],
)
def test_recent_redis_commands(make_trace, commands, requests, hits):
    lines = (make_monitor_line(command, time) for time, command in enumerate(commands.split(";")))
    result = replay(make_trace("".join(lines), strict=True), 9)
    assert (result.requests, result.hits) == (requests, hits)


@pytest.mark.parametrize("serialize", [lambda rows: "\n".join(map(json.dumps, rows)), json.dumps])
def test_list_of_objects_is_one_key(make_trace, serialize):
    rows = [
        {"model": "m", "messages": [{"content": "Be brief."}, {"content": f"question {number}"}]}
        for number in (1, 2, 3, 1)
    ]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    for content in serialize(rows), make_parquet(columns):
        result = replay(make_trace(content, key_column="messages"), 9)
        assert (result.requests, result.hits) == (4, 1)
        with pytest.raises(TraceError, match=r"one of 'model', 'messages'$"):
            list(make_trace(content))


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "values"])
@pytest.mark.parametrize("key_column", [None, "url", 1])
def test_pandas_table_on_one_line_is_rejected(read, orient, key_column):
    frame = pandas.DataFrame({"url": ["/a", "/b"], "request": ["GET /a HTTP/1.1"] * 2})
    with pytest.raises(TraceError, match=r"whole table.*lines=True"):
        read(frame.to_json(orient=orient), key_column=key_column)


@pytest.mark.parametrize("first_line", ["checkpoint starting", "statement: COMMIT;"])
def test_syslog_error_or_warning_names_pattern(command, make_trace, first_line):
    messages = [first_line] * 11 + [f"statement: SELECT {number % 5};" for number in range(900)]
    log = "".join(f"Mar 14 09:00:00 db postgres[1]: LOG:  {message}\n" for message in messages)
    assert "--pattern" in command("replay", make_trace(log).path, "--policy=lru")[2]


def test_log_may_start_with_nuls(read):
    with pytest.warns(UserWarning, match="1 unreadable"):
        assert read("\0" * 4096 + make_log_line() * 9) == ["/a"] * 8

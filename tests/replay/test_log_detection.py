"""Detection of logs without a dedicated reader. All addresses are reserved for documentation."""

import json

import pyarrow
import pytest

from olecache.replay import TraceError, replay
from olecache.replay._baselines.libcachesim_runner import is_libcachesim_installed
from tests.replay.test_logs import make_log_line, make_monitor_line, make_parquet

KEYS = ["/a", "/b?x=1;2", "/a"]
SERVERS = {
    "uvicorn": 'INFO:     192.0.2.1:5000 - "{} {} HTTP/1.1" 200 OK',
    "coloured": '192.0.2.1 - - [01/Jan/2026 00:00:00] "\x1b[36m{} {} HTTP/1.1\x1b[0m" 304 -',
    "last in the line": 'Jan  1 00:00:00 lb[1]: 192.0.2.1:5000 [01/Jan/2026] 0/0 "{} {} HTTP/2.0"',
    "without quotes": "2026-01-01T00:00:00Z|192.0.2.1|{} {} HTTP/1.1|200",
    "inside JSON": '{{"log": "192.0.2.1 - - [0] \\"{} {} HTTP/1.1\\" 200 5\\n", "stream": "out"}}',
}


@pytest.mark.parametrize("row", SERVERS.values(), ids=SERVERS)
def test_request_line_is_found_anywhere_in_line(read, command, make_trace, row):
    noise = '{"log": "Saved", "stream": "out"}\n' if row.startswith("{{") else "Saved, at last\n"
    rows = [*(row.format("GET", key) for key in KEYS), row.format("POST", "/a")]
    content = "".join(f"{noise * 9}{item}\n" for item in rows)
    assert read(content) == KEYS
    assert read(content, key_column="client") == ["192.0.2.1"] * 3
    errors = command("replay", make_trace(content).path, "--policy", "lru")[2]
    assert "the URL of each GET and HEAD; skipped 37 rows: 36 with no request, 1 with" in errors


def test_table_with_request_lines_is_read_as_table(read):
    assert read("url,request\n1,GET /a HTTP/1.1\n", key_column="url") == ["1"]
    assert read('{"key": 1, "request": "GET /a HTTP/1.1"}') == ["1"]


def test_virtual_host_is_part_of_key(read):
    content = make_log_line(client="a.example:443 192.0.2.1") + make_log_line(
        client="b.example 192.0.2.2"
    )
    assert read(content + make_log_line(client="c.example")) == [
        "a.example:443/a",
        "b.example/a",
        "/a",
    ]
    assert read(content, key_column="client") == ["192.0.2.1", "192.0.2.2"]


def test_w3c_fields_header_may_change(read, make_trace):
    content = (
        "#Version: 1.0\n#Fields: date cs-method cs-uri-stem cs-uri-query sc-bytes\n"
        "2026-01-01 GET /a - 5\n2026-01-01 POST /a - 5\n2026-01-01 GET /b x=1;2 5\n"
        "#Fields: sc-bytes cs(User-Agent) cs-uri-stem\n6\tcurl agent\t/a\n"
    )
    assert read(content) == read(content, format="w3c") == KEYS
    assert read("\x1b[1m" + content.replace("/a", "/a\x1b[0m")) == KEYS
    assert read(content, key_column="path") == ["/a", "/b", "/a"]
    assert replay(make_trace(content, size_column="bytes"), 99).hits == 0
    with pytest.raises(TraceError, match=r"line 2: no field holds 'client'.*cs-method"):
        read(content, key_column="client")


def test_unknown_log_warns_and_omits_recommendation(read, command, make_trace):
    content = "".join(f"10:00:00 fetched {'the item ' * (n % 3)}id={n % 5}\n" for n in range(99))
    path = make_trace(content + "done\n").path
    _status, output, errors = command("replay", path, "--policy", "lru,adaptive")
    assert ("'10:00:00 fetched id=0'" in errors, "--pattern" in errors, "Use " in output) == (
        1,
        1,
        0,
    )
    _status, output, errors = command(
        "replay", path, "--policy", "lru,lfu", "--pattern", r"id=(.+)"
    )
    assert ("1 with no match" in errors, "94.9%" in output, "Use " in output) == (1, 1, 1)
    assert read("\x1b[1mid=7\x1b[0m\n", pattern=r"id=(\S+)") == ["7"]
    for pattern, cause in ("id", "needs a group"), ("(", "not a regular expression"):
        assert cause in command("replay", path, "--pattern", pattern)[2]


def test_method_column_selects_get_and_head(read):
    methods, urls = ["GET", "POST", "HEAD"], ["/a", "/login", "/b"]
    pairs = list(zip(methods, urls, strict=True))
    for content in [
        "".join(json.dumps({"m": method, "key": url}) + "\n" for method, url in pairs),
        "m,key\n" + "".join(f"{method},{url}\n" for method, url in pairs),
        make_parquet({"m": methods, "key": urls}),
    ]:
        assert read(content) == read(content, op_column="m") == ["/a", "/b"]


def test_json_keys_are_stripped_like_csv(read):
    with pytest.warns(UserWarning, match="the key is empty"):
        assert read('{"key": " a "}\n{"key": ""}\n{"key": "a"}') == ["a", "a"]


def test_empty_field_in_first_row_does_not_hide_header(read):
    assert read("when,what,size\nnoon,a,\n" + "noon,b,5\n" * 3, key_column=2) == list("abbb")


@pytest.mark.parametrize("escape", ["\\x00", '\\"', "\\\\", 'a\\"'])
def test_large_monitor_value_is_truncated(read, escape):
    large = make_monitor_line(f"SET b {escape * 700_001} EX 1")
    assert read(make_monitor_line("GET a") + large + make_monitor_line("GET b"), strict=True) == [
        "a",
        "b",
    ]


def test_parquet_reads_only_selected_fields(read):
    times = pyarrow.array([10**18 + 1], pyarrow.timestamp("ns"))
    struct = pyarrow.StructArray.from_arrays([pyarrow.array(["/a"]), times], ["url", "at"])
    pairs = pyarrow.array([[("url", "/b")]], pyarrow.map_(pyarrow.string(), pyarrow.string()))
    content = make_parquet({"r": struct, "m": pairs, "op": [b"get"]})
    assert read(content, key_column="r.url", time_column="r.at", op_column="op") == ["/a"]
    assert read(content, key_column="m.url") == ["/b"]


def test_default_sizes_start_at_16(command, make_trace):
    output = command("replay", make_trace("a\nb\na\n").path, "--policy", "lru", "--output", "json")[
        1
    ]
    assert [item["size"] for item in json.loads(output)] == [16]


def test_peer_rejecting_large_objects_has_no_result(command, make_trace):
    if not is_libcachesim_installed():
        pytest.skip("needs the extra peers")
    path = make_trace("key,size\n" + "a,50\nb,50\n" * 9).path
    flags = "--size-column", "size", "--size", "1000", "--policy", "lru,lirs,s3fifo"
    _status, output, errors = command("replay", path, *flags)
    assert (output.count("missing"), "lirs at size 1000" in errors, "over 1%" in errors) == (
        1,
        1,
        1,
    )

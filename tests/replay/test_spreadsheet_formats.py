"""The same requests in every format, and the irregularities of spreadsheet exports."""

import asyncio
import io
import json
import random
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta, timezone

import pytest

from olecache import olecar_cache
from olecache.cli import main
from olecache.replay import _runner, read_trace, record, replay
from tests.helpers import slow_in_python

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped")

START = datetime(2026, 1, 2, 10, tzinfo=timezone.utc)
NAMES = ("time", "method", "url", "status", "bytes")


def generate_requests(count=1500):
    rng, now = random.Random(0), START
    for _ in range(count):
        now += timedelta(seconds=rng.randrange(3))
        page = int(rng.paretovariate(0.4)) % 200
        method = rng.choice(["GET"] * 8 + ["HEAD", "POST"])
        status = rng.choice([200] * 5 + [304])
        has_body = method != "HEAD" and status == 200
        size = 1000 + 10 * page if has_body else rng.choice([0, None])
        yield now, method, None if rng.random() < 0.02 else f"/p{page}", status, size


def to_access_log(rows):
    return "".join(
        f"192.0.2.1 - - [{time:%d/%b/%Y:%H:%M:%S %z}] "
        + (f'"{method} {url} HTTP/1.1"' if url else '"-"')
        + f" {status} {size or '-'}\n"
        for time, method, url, status, size in rows
    )


def to_w3c(rows):
    return "#Fields: date time cs-method cs-uri-stem sc-status sc-bytes\n" + "".join(
        f"{time:%Y-%m-%d %H:%M:%S} {method} {url or '-'} {status} {size or '-'}\n"
        for time, method, url, status, size in rows
    )


def to_records(rows):
    return [dict(zip(NAMES, (time.isoformat(), *rest), strict=True)) for time, *rest in rows]


def to_csv(rows):
    lines = [NAMES, *(record.values() for record in to_records(rows))]
    return "".join(",".join("" if c is None else str(c) for c in line) + "\n" for line in lines)


def to_parquet(rows):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.Table.from_pylist(to_records(rows)), file := io.BytesIO())
    return file.getvalue()


def to_zip(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._log", "not a log")
        for name, text in files.items():
            archive.writestr(name, text)
    return file.getvalue()


WRITERS = {
    "w3c": to_w3c,
    "jsonl": lambda rows: "".join(json.dumps(row) + "\n" for row in to_records(rows)),
    "array": lambda rows: json.dumps(to_records(rows), indent=1),
    "csv": to_csv,
    "spreadsheet": lambda rows: to_csv(rows).replace("GET", "get").replace(",304,", ",3.04E+02,"),
    "parquet": to_parquet,
    "zip": lambda rows: to_zip(log=to_access_log(rows)),
}


@pytest.fixture
def run_replay(make_trace, capsys):
    """Run `olecache replay` on some content, and return what it prints."""

    def run_replay(content, *flags, status=0):
        assert main(["replay", make_trace(content).path, *flags]) == status
        return capsys.readouterr()

    return run_replay


@pytest.fixture
def get_results(run_replay):
    def get_results(content, *flags):
        records = json.loads(run_replay(content, *flags, "--output", "json").out)
        return [{name: row[name] for name in row if name != "trace"} for row in records]

    return get_results


@pytest.mark.parametrize("trace_format", WRITERS)
@pytest.mark.parametrize(
    "flags", ["--size 20", "--size 30kB --size-column bytes", "--size 20 --ttl 30,5m"]
)
@slow_in_python
def test_all_formats_give_same_results(get_results, trace_format, flags):
    flags = [*flags.split(), "--key-column", "url", "--policy", "adaptive,lru"]
    expected = get_results(to_access_log(generate_requests()), *flags)
    assert get_results(WRITERS[trace_format](generate_requests()), *flags) == expected
    assert all(0 < row["hits"] < row["requests"] for row in expected)


@pytest.mark.parametrize("policy", ["adaptive", "lru", "lfu"])
@slow_in_python
def test_ttl_matches_live_cache(get_results, clock, policy):
    rows = list(generate_requests(6000))
    results = get_results(to_access_log(rows), "--size", "24", "--ttl", "20,5m", "--policy", policy)
    for ttl, result in zip([20, 300], results, strict=True):
        clock.now = 0
        live = olecar_cache(24, ttl=ttl, timer=clock, policy=policy)(str)
        for time, method, url, _, _ in rows:
            clock.now = time.timestamp()
            if url and method != "POST":
                live(url)
        assert (result["ttl"], result["hits"]) == (ttl, live.cache_info().hits)


def test_target_search_needs_few_passes(get_results, run_replay, monkeypatch):
    log, passes, run = to_access_log(generate_requests()), [], _runner.run_simulations
    monkeypatch.setattr(
        _runner, "run_simulations", lambda *a, **k: passes.append(1) or run(*a, **k)
    )
    flags = ["--size-column", "bytes", "--policy", "lru"]
    [results] = get_results(log, "--target", "70%", *flags)
    assert len(passes) < 12
    [smaller] = get_results(log, "--size", str(int(results["size"] / 1.05)), *flags)
    assert smaller["hit_ratio"] < 0.7 <= results["hit_ratio"]
    assert " kB " in run_replay(log, "--target", "70%", *flags).out
    [best] = get_results(log, "--size", "1GB", *flags)
    assert get_results(log, "--target", "100%", *flags) == [best | {"size": None}]
    assert f"at most {best['hit_ratio']:.1%}" in run_replay(log, "--target", "100%", *flags).out


def test_size_recommendation(run_replay):
    keys = "".join(f"{n % 50}\n" for n in range(1000))
    assert "Beyond 60 entries little is gained" in run_replay(keys, "--size", "10,60,500").out
    assert "still rises at 60 entries" in run_replay(keys, "--size", "10,60").out


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a\nb\n", "--ttl 60", "needs times"),
        ("key,n\na,1\nb,2\n", "--ttl 60", "give --time-column"),
        ("a\nb\n", "--size 64MB", "give --size-column"),
        ("t,key\n01/02/2026,a\n", "--time-column t", "cannot be told apart"),
        ('{"key":{"0":"a","1":"b"},"n":{"0":1,"1":2}}', "", "whole table"),
        ('[{"key": 1}, {"key": 2}', "", "truncated"),
        (to_zip(one="a", two="b"), "", "holds 'one', 'two'"),
        (to_zip(one="a" * 2**21), "", "line 1: longer than"),
        (to_zip(one="a\n" * 100)[:-30], "", "damaged"),
    ],
    ids=range(9),
)
def test_unusable_input_error_names_cause(run_replay, content, flags, message):
    assert message in run_replay(content, *flags.split(), status=2).err


def test_zip_is_read_from_pipe():
    arguments = [sys.executable, "-m", "olecache", "replay", "-", "--policy", "lru"]
    process = subprocess.run(
        arguments, input=to_zip(keys="a\nb\na\n"), capture_output=True, check=True
    )
    assert b"over 3 requests" in process.stdout


@pytest.mark.parametrize(
    "trace_format",
    [
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y %H:%M",
        "%d/%b/%Y:%H:%M:%S %z",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y",
        "%b %d, %Y @ %H:%M:%S.000",
    ],
)
def test_timestamp_formats(get_results, trace_format):
    times = [START + timedelta(days=days) for days in (0, 1, 3, 20)]
    table = "at;key\n" + "".join(f"{time.strftime(trace_format)};a\n" for time in times)
    results = get_results(
        table, "--time-column", "at", "--ttl", "1h,2d,4d", "--size=1", "--policy=lru"
    )
    assert [row["hits"] for row in results] == [0, 1, 2]


@pytest.mark.parametrize("size", ['"1,980"', "1 980", "1'980", "1\xa0980", "", "NULL"])
def test_size_formats(make_trace, size):
    trace = make_trace(f"key,size\na,1980\na,{size}\na,1980\n", size_column="size")
    assert replay(trace, 2000).hits == 2


def test_units_and_totals_rows_are_skipped(make_trace):
    table = "key,size\npage,bytes\n" + "a,5\nb,7\n" * 10 + ",3\nTotal,123\n"
    with pytest.warns(UserWarning, match="3 rows: 2 of totals or units, 1 with no key"):
        assert list(make_trace(table, size_column="size")) == ["a", "b"] * 10
    assert list(make_trace("key,n\ntotal,1\na,2\ntotal,3\n")) == ["total", "a", "total"]


def test_key_column_accepts_multiple_columns(read):
    pairs = [("a", "1"), ("a", "2"), ("a", "1")]
    table = "package,version\n" + "".join(f"{name},{version}\n" for name, version in pairs)
    lines = "".join(json.dumps({"package": p, "version": int(v)}) + "\n" for p, v in pairs)
    assert read(table, key_column="package,version") == read(table, key_column="1,2") == pairs
    assert read(lines, key_column="package,version") == pairs
    assert read('"a,b";a;b\nx;1;2\ny;3;4\n', key_column="a,b") == ["x", "y"]


def test_out_of_order_and_size_change_warnings(run_replay):
    grouped = "".join(
        f"{step * 9 + page},{page},{step}\n" for page in range(9) for step in range(9)
    )
    stderr = run_replay(
        "t,key,n\n" + grouped, "--time-column=t", "--size-column=n", "--size=99"
    ).err
    assert "79% of the rows are out of order" in stderr
    assert "whose size had changed" in stderr


def test_vendor_log_formats(read, make_trace):
    row = '192.0.2.1 - - [02/Jan/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200 5\n'
    error = '2026/01/02 10:00:00 [warn] 29#29: *1 slow, request: "GET /a HTTP/1.1", host: "shop"\n'
    assert read(error + row * 2) == ["/a", "/a"]
    sites = '#Fields: cs-host cs-uri cs(x)\none /a "W/""1"", 2"\ntwo\t/a -\n'
    assert read(sites) == ["one/a", "two/a"]
    zeek = "#separator \\x09\n#fields\tts\tquery\n1.5\ta\n2.5\tb\n#close\tnow\n"
    assert read(zeek, key_column="query") == read(zeek, key_column=2) == ["a", "b"]
    envoy = '[2026-04-15T20:17:00.310Z] "GET /a HTTP/1.1" 200 - 0 5000 9 8 "-"\n' * 2
    assert [replay(make_trace(envoy, size_column="bytes"), n).hits for n in (4999, 5000)] == [0, 1]
    balancer = 'h2 2026-07-02T22:23:00Z lb 2001:db8::7:2800 10.0.0.1:80 200 "GET /a HTTP/2"\n'
    in_json = '{"t": "06/Feb/2026:10:00:10 +0000", "ip": "192.0.2.1", "r": "GET /a HTTP/2"}\n'
    assert read(balancer, key_column="client") == ["2001:db8::7"]
    assert read(in_json, key_column="client") == ["192.0.2.1"]


@pytest.mark.parametrize("write", ["replace", "cas", "append", "prepend"])
def test_conditional_write_skips_absent_key(make_trace, write):
    table = f"key,op\na,{write}\na,get\nb,set\nb,{write}\nb,get\n"
    assert replay(make_trace(table, op_column="op"), 10).hits == 1


async def test_recorded_miss_has_size_of_loaded_value(tmp_path, get_results):
    @olecar_cache(5000, getsizeof=len)
    async def render_page(number):
        await asyncio.sleep(0)
        return bytes(100)

    with record(render_page, tmp_path / "calls"):
        for _ in range(2):
            await asyncio.gather(*map(render_page, range(20)))
    results = get_results((tmp_path / "calls").read_bytes(), "--size=100%", "--policy=lru,belady")
    assert [(row["size"], row["hits"]) for row in results] == [(2000, 20)] * 2


def test_long_keys_with_common_prefix_are_distinct(get_results):
    keys = "".join("x" * 5000 + f"{n % 3}\n" for n in range(9))
    assert get_results(keys, "--size=3", "--policy=lru")[0]["hits"] == 6


@pytest.mark.parametrize("pattern", [r"(\d{99999999999})", "(" * 2000], ids=["count", "depth"])
def test_invalid_pattern_is_rejected(pattern):
    with pytest.raises(ValueError, match="not a regular expression"):
        read_trace("log", pattern=pattern)

"""`--time-unit`, date formats, and the named groups of `--pattern`."""

import json
import pickle
from datetime import datetime, timedelta, timezone

import pyarrow
import pytest

from olecache.replay import TraceError, read_trace, replay
from olecache.replay._readers.timestamps import TimestampParser
from tests.replay.test_logs import make_parquet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: Seconds from the start. A TTL of five minutes gives two hits.
OFFSETS = (0, 100, 299, 300, 700)
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def make_table(times):
    return "time;key\n" + "".join(f"{time};a\n" for time in times)


@pytest.fixture
def count_hits(command, make_trace):
    """A function that returns LRU's hits, or the error message."""

    def count_hits(content, *flags):
        status, output, errors = command(
            "replay", make_trace(content).path, "--size=99", "--policy=lru", "--output=json", *flags
        )
        return errors if status else json.loads(output)[0]["hits"]

    return count_hits


@pytest.mark.parametrize("unit", TICKS)
@pytest.mark.parametrize("start", [0, 86_400, 200_000_000])
def test_relative_times_require_time_unit(count_hits, unit, start):
    table = make_table((start + offset) * TICKS[unit] for offset in OFFSETS)
    assert "--time-unit" in count_hits(table, "--ttl=5m")
    assert "--time-unit" in count_hits(table, "--ttl=300,300s")
    for ttl in "5m", "300":
        assert count_hits(table, f"--ttl={ttl}", f"--time-unit={unit}") == 2


@pytest.mark.parametrize("unit", TICKS)
def test_unit_of_unix_time_is_inferred(count_hits, unit):
    table = make_table((1_767_000_000 + offset) * TICKS[unit] for offset in OFFSETS)
    assert count_hits(table, "--ttl=5m") == 2


def test_time_unit_d_reads_spreadsheet_serial_dates(count_hits):
    table = make_table(f"{46_000.1 + offset / 86_400:.10f}" for offset in OFFSETS)
    assert "--time-unit" in count_hits(table, "--ttl=5m")
    assert count_hits(table, "--ttl=5m", "--time-unit=d") == 2


def test_unitless_ttl_uses_unit_of_clock_and_warns(command, make_trace):
    path = make_trace(make_table(1000 * offset for offset in OFFSETS)).path
    _, output, errors = command("replay", path, "--ttl=300000", "--policy=lru", "--output=json")
    assert (json.loads(output)[0]["hits"], "--time-unit" in errors) == (2, True)


def test_format_with_defined_unit_needs_no_time_unit(count_hits):
    times = pyarrow.array([1000 * offset for offset in OFFSETS], pyarrow.timestamp("ms"))
    content = make_parquet({"time": times, "key": ["a"] * len(OFFSETS)})
    assert count_hits(content, "--ttl=5m") == count_hits(content, "--ttl=5m", "--time-unit=ms") == 2
    zeek_log = "#fields\tts\turi\n" + "".join(f"{offset}.0\t/a\n" for offset in OFFSETS)
    assert count_hits(zeek_log, "--ttl=5m") == 2


def test_read_trace_time_unit_makes_ttl_column_seconds(make_trace):
    table = "time,key,ttl\n" + "".join(f"{1000 * offset},a,300\n" for offset in OFFSETS)
    columns = {"time_column": "time", "ttl_column": "ttl"}
    assert replay(make_trace(table, **columns), 9).hits == 0
    trace = make_trace(table, time_unit="ms", **columns)
    assert replay(pickle.loads(pickle.dumps(trace)), 9).hits == 2
    with pytest.raises(ValueError, match="time_unit must be one of s, ms"):
        read_trace("trace", time_unit="minutes")


@pytest.mark.parametrize(
    "date_format",
    ["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d.%m.%y", "%d-%b-%y", "%A, %B %d, %Y", "%b %d"],
)
@pytest.mark.parametrize("start", [datetime(2026, 3, 13), datetime(2026, 12, 29)])
def test_date_format_is_inferred(count_hits, date_format, start):
    dates = [start + timedelta(days=days) for days in (0, 1, 2, 3, 4, 9)]
    table = make_table(f"{date:{date_format}} 9:30" for date in dates)
    assert count_hits(table, "--ttl=3d") == 3


@pytest.mark.parametrize(
    "text",
    [
        "2026-09-20T14:05:06.25Z",
        "2026-09-20T15:05:06.250000000+01",
        "2026-09-20 09:05:06,25 -0500",
        "2026/9/20 14:05:06.25 UTC",
        "20/Sep/2026:19:35:06.25 +05:30",
        "Sun, 20 Sept 2026 15:05:06.25 GMT+0100",
        "9/20/2026 2:05:06.25 pm",
        "9/20/26 3:05:06.25 PM +01:00",
    ],
)
def test_parse_timestamp_applies_fraction_and_offset(text):
    expected = datetime(2026, 9, 20, 14, 5, 6, 250_000, timezone.utc).timestamp()
    assert TimestampParser().parse_timestamp(text) == expected


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/26", "02/02/26"], "the day and the month"),
        (["26/03/13"] * 600 + ["26/03/14"], "the day and the year"),
        (["13/03/2026", "03/14/2026"], "same format"),
    ],
)
def test_ambiguous_or_mixed_dates_are_rejected(count_hits, times, message):
    assert message in count_hits(make_table(times), "--ttl=1d")


def test_joined_files_have_separate_date_formats(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for path, date in zip(paths, ["Jan 30 2026", "31/01/2026", "01/02/2026"], strict=True):
        path.write_text(f"time;key;ttl\n{date};a;200000\n")
    assert replay(read_trace(paths, time_column="time", ttl_column="ttl"), 9).hits == 2


def test_pattern_named_groups(count_hits, make_trace):
    times = (datetime(2026, 3, 14) + timedelta(seconds=offset) for offset in OFFSETS)
    log = "starting\n" + "".join(f"{time:%b %d %X} db: 60 bytes for id=7\n" for time in times)
    pattern = r"(?P<time>.{15}) (db): (?P<size>\d+) bytes for id=(?P<key>\d+)"
    assert count_hits(log, "--pattern", pattern, "--ttl=5m") == 2
    assert [count_hits(log, "--pattern", pattern, f"--size={n}B") for n in (59, 60)] == [0, 4]
    assert list(make_trace(log, pattern=r"(?P<size>\d+) bytes for id=(\d+)")) == ["7"] * 5
    assert "(?P<time>" in count_hits(log, r"--pattern=id=(\d+)", "--ttl=5m")
    assert "(?P<size>" in count_hits(log, r"--pattern=id=(\d+)", "--size=1MB")
    with pytest.raises(TraceError, match="takes no --op-column"):
        list(make_trace(log, pattern=pattern, op_column="op"))

import csv
import gzip
import json
import os
import re
import signal
import subprocess
import sys
import xml.etree.ElementTree as ElementTree

import pytest

from olecache.cli._replay_report import recommend_policy
from olecache.replay import Result, replay
from olecache.replay._baselines import libcachesim_runner
from tests.helpers import ROOT, TEST_TIMEOUT, make_skewed_keys, slow_in_python

KEYS = make_skewed_keys(5000, 800)
TEXT = "".join(f"{key}\n" for key in KEYS)
PROGRAM = [sys.executable, "-m", "olecache", "replay"]


@pytest.fixture
def trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "libcachesim", None)  # as if it were not installed
    (tmp_path / "trace.txt").write_text(TEXT)
    return "trace.txt"


@slow_in_python
def test_demo_beats_lru(command):
    status, output, _ = command("demo")
    adaptive, lru = (int(n.replace(",", "")) for n in re.findall(r"([\d,]+) times", output))
    assert status == 0
    assert adaptive < lru
    assert re.search(r"lru +lfu +reuse", output)


def test_replay_defaults_end_with_recommendation(command, trace):
    status, output, errors = command("replay", trace)
    assert (status, errors) == (0, "")
    assert re.search(r"size +adaptive +lru +belady", output)
    assert re.fullmatch(r"Use adaptive: .* saves [\d,]+ of LRU's .*\.", output.splitlines()[-1])


def test_recommend_policy_ignores_belady_and_missing_results():
    def make_results(**hits):
        return [Result(policy, 10, 100, count) for policy, count in hits.items()]

    assert recommend_policy(make_results(adaptive=50, lru=50, belady=90, arc=None)).startswith(
        "Use lru"
    )
    assert "Use arc" in recommend_policy(make_results(adaptive=60, lru=50, arc=75))
    assert "25 of LRU's 50 misses (50.0%)" in recommend_policy(make_results(lru=50, arc=75))
    assert recommend_policy(make_results(adaptive=50)) is None


def test_output_json_has_record_per_trace_size_and_policy(command, trace):
    flags = ["--size", "50,10%", "--policy", "LRU,adaptive", "--seed", 3, "--limit", 4000]
    output = command("replay", trace, trace, *flags, "--output", "json")[1]
    expected = [
        {"trace": trace, "policy": policy, "size": size, "requests": 4000}
        | {"hits": hits, "hit_ratio": hits / 4000}
        for size in (50, round(len(set(KEYS[:4000])) / 10))
        for policy in ("lru", "adaptive")
        for hits in [replay(KEYS[:4000], size, policy, seed=3).hits]
    ]
    assert json.loads(output) == expected * 2


def test_missing_result_is_not_printed_as_zero(command, trace, monkeypatch):
    monkeypatch.setattr(libcachesim_runner, "is_libcachesim_installed", lambda: True)
    monkeypatch.setattr(libcachesim_runner.LibcachesimRunner, "_run_worker", lambda *_: [])
    arguments = ["replay", trace, "--size", 5, "--policy", "S3-FIFO", "--output"]
    assert command(*arguments, "table")[1].split()[-1] == "missing"
    assert command(*arguments, "csv")[1].endswith("s3fifo,5,5000,,\n")
    _, output, errors = command(*arguments, "json")
    assert json.loads(output)[0]["hit_ratio"] is None
    assert errors == "olecache: libcachesim gave no result for s3fifo at size 5\n"


@pytest.mark.slow
def test_file_name_is_escaped_in_output(command, trace):
    name, shown = "=1+$x^$<b>\x1b[2J,.txt", r"=1+$x^$<b>\x1b[2J,.txt"
    if os.name == "nt":  # which allows fewer characters in a name
        name, shown = "=1+$x^$&\x9b2J,.txt", r"=1+$x^$&\x9b2J,.txt"
    os.rename(trace, name)
    table = command("replay", name, "--plot", "plot.svg")[1]
    assert table.startswith(f"{shown}: ")
    assert ElementTree.parse("plot.svg").getroot().tag.endswith("svg")
    rows = list(csv.DictReader(command("replay", name, "--output", "csv")[1].splitlines()))
    assert rows[0]["trace"] == f"'{shown}"


@pytest.mark.parametrize("flags", [[], ["--policy", "belady", "--size", "9"]])
@pytest.mark.slow
def test_plot_writes_png(command, trace, tmp_path, flags):
    assert command("replay", trace, trace, *flags, "--plot", "plot.png")[0] == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.txt"], "absent.txt: cannot be read: No such file"),
        (["."], ": cannot be read"),
        (["trace.txt", "--size", "0"], "--size"),
        (["trace.txt", "--size", "1,000"], "commas separate sizes"),
        (["trace.txt", "--size", "nan%"], "--size"),
        (["trace.txt", "--policy", "best"], "unknown policy 'best'"),
        (["trace.txt", "--policy", "arc"], "olecache[peers]"),
        (["trace.txt", "--key-column", "0"], "--key-column"),
        (["trace.txt", "--format", "arc"], "trace.txt: line 1: an arc row"),
        (["trace.txt", "--plot", "plot.pdf"], ".png or .svg"),
        (["trace.txt", "--plot", "absent/plot.png"], "does not exist"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, trace, arguments, message):
    status, output, errors = command("replay", *arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_missing_extra_error_names_extra(command, trace, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.setitem(sys.modules, "backports.zstd", None)
    monkeypatch.setitem(sys.modules, "compression.zstd", None)
    (tmp_path / "trace.zst").write_bytes(b"\x28\xb5\x2f\xfd")
    for arguments in ([trace, "--plot", "plot.png"], ["trace.zst"]):
        status, _, errors = command("replay", *arguments)
        assert (status, "olecache[replay]" in errors) == (2, True)


def test_replay_reads_stdin():
    process = subprocess.run(
        [*PROGRAM, "-", "--size", "10%", "--policy", "lru", "--output", "json"],
        input=gzip.compress(TEXT.encode()),
        capture_output=True,
        check=True,
        cwd=ROOT,
    )
    [result] = json.loads(process.stdout)
    assert result["hits"] == replay(KEYS, round(len(set(KEYS)) / 10), "lru").hits


posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


def start_replay(**options):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    arguments = [*PROGRAM, "-", "--size", "9", "--policy", "lru"]
    return subprocess.Popen(arguments, cwd=ROOT, **{**pipes, **options})


@posix_only
def test_broken_pipe_exits_silently():
    with start_replay() as process:
        process.stdout.close()
        process.stdin.write(TEXT.encode())
        process.stdin.close()
        assert (process.wait(TEST_TIMEOUT), process.stderr.read()) == (141, b"")


@posix_only
@pytest.mark.slow
def test_sigint_exits_silently():
    with start_replay(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        process.stdin.write(TEXT.encode() * 100)  # exceeds the pipe buffer, so it is reading
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=TEST_TIMEOUT) == (b"", b"")
        assert process.returncode == 130


@posix_only
def test_progress_bar_on_terminal():
    import fcntl
    import struct
    import termios

    screen, terminal = os.openpty()
    try:
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
        with start_replay(stderr=terminal) as process:
            assert b"lru" in process.communicate(TEXT.encode(), TEST_TIMEOUT)[0]
        os.set_blocking(screen, False)
        assert b"replaying" in os.read(screen, 4096)
    finally:
        os.close(screen)
        os.close(terminal)

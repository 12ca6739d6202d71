import csv
import json
from statistics import fmean

import pytest

import olecache
from benchmarks.workloads import compute_misses_avoided, list_workloads, make_size_sweep
from olecache.replay import read_trace, replay
from tests.helpers import native_only

#: The Python engine replays only the short traces. `test_engines_agree` compares the two engines.
MAX_REQUESTS = 2_000_000 if olecache.ENGINE == "native" else 30_000
#: The published hit ratios have six decimals, and some are exact ties in rounding.
ROUNDING_TOLERANCE = 5.001e-7


@pytest.fixture(scope="module")
def workloads(traces):
    """Each row of the published hit ratios whose trace is short enough, with its keys."""
    with (traces / "hit-ratios.csv").open() as file:
        rows = list(csv.DictReader(file))
    keys = {
        name: list(read_trace(traces / name, trace_format, limit=min(MAX_REQUESTS + 1, 2_000_000)))
        for name, trace_format in {(row["file"], row["format"]) for row in rows}
    }
    return [(row, keys[row["file"]]) for row in rows if len(keys[row["file"]]) <= MAX_REQUESTS]


def select_short_workloads(workloads):
    return [(row, keys) for row, keys in workloads if len(keys) <= 30_000]


def compute_hit_ratio(row, keys, policy):
    return replay(keys, int(row["size"]), policy).hit_ratio


def test_lru_matches_published_hit_ratios(workloads):
    for row, keys in workloads:
        assert compute_hit_ratio(row, keys, "lru") == pytest.approx(
            float(row["lru"]), abs=ROUNDING_TOLERANCE
        )


def test_belady_matches_published_hit_ratios(workloads):
    for row, keys in select_short_workloads(workloads):
        assert compute_hit_ratio(row, keys, "belady") == pytest.approx(
            float(row["belady"]), abs=ROUNDING_TOLERANCE
        )


def test_adaptive_beats_lru_on_average_and_is_never_far_below(workloads):
    shares = []
    for row, keys in workloads:
        if row["kind"] == "real":
            ours, lru = compute_hit_ratio(row, keys, "adaptive"), float(row["lru"])
            assert ours >= lru - 0.005, row
            shares.append(compute_misses_avoided(ours, lru))
    assert fmean(shares) >= 0.095


@pytest.mark.parametrize(("policy", "tolerance"), [("olecar", 0.003), ("lecar", 0.015)])
def test_paper_policies_match_published_hit_ratios(workloads, policy, tolerance):
    differences = [
        compute_hit_ratio(row, keys, policy) - float(row[policy])
        for row, keys in select_short_workloads(workloads)
    ]
    assert abs(fmean(differences)) <= tolerance


@native_only
def test_adaptive_is_never_far_below_lru_in_size_sweep(traces):
    for workload in make_size_sweep(list_workloads(traces)):
        assert replay(workload.keys, workload.size).hit_ratio >= (
            replay(workload.keys, workload.size, "lru").hit_ratio - 0.008
        ), workload


def test_lru_matches_hits_published_with_lecar(traces):
    assert replay(read_trace(traces / "lecar-tiny.txt"), 4, "lru").hits == 181


@native_only  # too slow on the Python engine
def test_replay_command_on_oltp_trace(traces, command):
    arguments = ["--size", 1869, "--policy", "adaptive,lru", "--output", "json"]
    adaptive, lru = json.loads(command("replay", traces / "OLTP.lis.zst", *arguments)[1])
    assert adaptive["hit_ratio"] >= 0.47
    assert lru["hit_ratio"] == pytest.approx(0.416403, abs=1e-6)


@native_only  # too slow on the Python engine
@pytest.mark.parametrize(
    ("listing", "min_share"), [("hit-ratios.csv", 0.110), ("applications.csv", 0.126)]
)
def test_share_of_lru_misses_avoided(traces, listing, min_share):
    shares = [
        compute_misses_avoided(
            replay(workload.keys, workload.size).hit_ratio, workload.published["lru"]
        )
        for workload in list_workloads(traces)
        if workload.is_real and workload.listing == listing
    ]
    assert fmean(shares) >= min_share

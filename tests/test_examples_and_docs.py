import re
import shlex

import pytest

from tests.helpers import ROOT, make_skewed_keys, run_python

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
RUN_FILE = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"


def find_code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("expensive_function", "1229 primes"),
        ("threaded_service", "500 requests, 5 fetches"),
        ("web_service", "200 responses, 1 call"),
    ],
)
def test_example_prints_expected_output(name, expected):
    assert expected in run_python(RUN_FILE, ROOT / "examples" / f"{name}.py")


@pytest.mark.slow
def test_third_expert_example_learns_weights(tmp_path):
    output = run_python(RUN_FILE, ROOT / "examples/third_expert.py", tmp_path / "plot.png")
    assert float(re.search(r"weight is (\d\.\d+)", output)[1]) > 0.8
    assert (tmp_path / "plot.png").exists()


def test_memoized_example_computes_only_on_first_run(tmp_path):
    arguments = RUN_FILE, ROOT / "examples/memoized_report.py", tmp_path / "cache.db"
    assert ["computing" in run_python(*arguments) for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if find_code_blocks(p, "python")], ids=lambda p: p.name
)
def test_python_snippets_run_in_order(page, tmp_path):
    source = "\n".join(["import os, sys; os.chdir(sys.argv[1])", *find_code_blocks(page, "python")])
    assert run_python(source + "\nprint('ran')", tmp_path).endswith("ran")


@pytest.mark.slow
def test_documented_replay_commands_succeed(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = make_skewed_keys(2000, 500)
    (tmp_path / "keys.txt").write_text("".join(f"{key}\n" for key in keys))
    (tmp_path / "access.csv").write_text("url,bytes\n" + "".join(f"/{k},{k + 1}\n" for k in keys))
    row = '192.0.2.1 - - [01/Jan/2026:00:00:00 +0000] "GET /{0} HTTP/1.1" 200 {0}\n'
    for name in "access.log", "access.log.1":
        (tmp_path / name).write_text("".join(row.format(key + 1) for key in keys))
    lines = [
        line
        for page in PAGES
        for block in find_code_blocks(page, "sh")
        for line in block.splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("olecache replay")
    ]
    assert commands
    for arguments in commands:
        assert command(*arguments)[0] == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []

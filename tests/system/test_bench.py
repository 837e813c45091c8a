"""That the benchmarks run and compare like with like. How fast anything is does not count here."""

import json

import pytest

from bidtree.scripts.bench import live

from support import commands
from support.commands import write_tree
from support.trees import tree


def test_small_benchmarks_run_and_store_their_figures(tmp_path):
    arguments = "kernel", "round", "memory", "spawn", "--tree", write_tree(tmp_path, tree())
    done = commands.bidtree("bench", *arguments, "--share", 0.005, "--repeats", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    stored = json.loads((tmp_path / "bench.json").read_text())
    assert list(stored["suites"]) == ["kernel", "round", "memory", "spawn", "trees"]
    words, time_ratio, memory = stored["suites"]["spawn"]
    assert words.startswith("9 processes")
    assert min(time_ratio["value"], memory["value"]) > 0
    run, solve, ratio = stored["suites"]["trees"]
    assert set(run) == {"instance", "contender", "seconds", "peak_mb", "objective", "rounds"}
    assert set(ratio) == {"measure", "value", "least", "most"}
    assert (run["contender"], solve["contender"]) == ("run", "solve")
    assert [run["objective"], solve["objective"]] == pytest.approx([0.69, 0.69], rel=1e-3)


def test_the_oven_says_so_if_there_is_no_broker(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "mosquitto", lambda: None)
    done = commands.invoke("bench", "oven", "--out", tmp_path / "bench.json")
    assert (done.exit_code, "mosquitto is not installed" in done.output) == (0, True)

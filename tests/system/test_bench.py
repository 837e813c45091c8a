"""That the benchmarks run and compare like with like. Their figures are not judged here."""

import json

import pytest

import bidtree
from bidtree.scripts.bench import suites

from support import commands
from support.commands import write_tree
from support.trees import tree


def test_small_benchmarks_run_and_store_their_figures(tmp_path):
    arguments = "kernel", "round", "memory", "--tree", write_tree(tmp_path, tree())
    done = commands.bidtree("bench", *arguments, "--share", 0.005, "--repeats", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    stored = json.loads((tmp_path / "bench.json").read_text())
    assert list(stored["suites"]) == ["kernel", "round", "memory", "trees"]
    run, solve, ratio = stored["suites"]["trees"]
    assert run["objective"] == pytest.approx(0.69, rel=1e-3)
    assert ratio["value"] == run["seconds"] / solve["seconds"]


def timing(seconds, objective=1.0):
    return suites.Timing("instance", "contender", seconds, 1.0, objective)


def test_objectives_that_differ_stop_a_comparison():
    with pytest.raises(bidtree.RunError, match="the objectives differ"):
        list(suites._race({"run": timing(1), "peer": timing(1, 1.001)}, "instance", 1e-4))


def test_losses_are_reported_with_the_size_at_which_the_lead_begins():
    races = {size: {"run": timing(2), "peer": timing(size / 100)} for size in (10, 100, 1000)}
    assert list(suites._lead(races, "peer")) == [
        "run is behind at 100, and ahead of peer from 1,000"
    ]

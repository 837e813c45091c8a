"""What the benchmarks make of their timings, which are given here and not measured."""

import json

import pytest

import bidtree
from bidtree.scripts.bench import runner, suites


def timing(seconds, objective=1.0):
    return suites.Timing("instance", "contender", seconds, 1.0, objective)


class Canned(suites.Bench):
    """`run` takes 2 s and 100 MB at any size, and `solve` ever more."""

    def own(self, instance, command, tree, *options):
        homes = int(instance.split()[0].replace(",", ""))
        if command == "run":
            return suites.Timing(instance, command, 2.0, 100.0, 12.5, rounds=9)
        return suites.Timing(instance, command, homes / 125, homes / 10, 12.5)


def test_a_suite_prints_and_stores_its_figures_and_ratios(tmp_path, capsys):
    bench, out = Canned(tmp_path, share=1, within_s=1, repeats=1), tmp_path / "bench.json"
    runner.run_suites(bench, ["solve"], {"cores": "2"}, out)
    printed = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert printed[-7:-2] == [
        "4,000 homes run 2.00 s 100 MB objective 12.500 9 rounds",
        "4,000 homes solve 32.00 s 400 MB objective 12.500",
        "run is behind at 100, and ahead of solve from 400",
        "time of solve / run, 4,000 homes: 16.00",
        "memory of run / solve, 4,000 homes: 0.25",
    ]
    assert json.loads(out.read_text())["suites"]["solve"][-2] == {
        "measure": "time of solve / run, 4,000 homes",
        "value": 16,
        "least": None,
        "most": None,
    }


def test_objectives_that_differ_stop_a_comparison():
    with pytest.raises(bidtree.RunError, match="the objectives differ"):
        list(suites.agreed({"run": timing(1), "peer": timing(1, 1.001)}, "instance", 1e-4))


def test_losses_are_reported_with_the_size_at_which_the_lead_begins():
    races = {size: {"run": timing(2), "peer": timing(size / 100)} for size in (10, 100, 1000)}
    assert list(suites._lead(races, "peer")) == [
        "run is behind at 100, and ahead of peer from 1,000"
    ]

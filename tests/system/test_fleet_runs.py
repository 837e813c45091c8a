"""Fleets as real processes, with schedules that stream to disk."""

import csv
import json
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest
import yaml

import bidtree

from support import commands
from support.commands import result_in, write_tree
from support.fleets import MIXED, town
from support.trees import home


def test_a_single_home_bids_without_numba_and_a_fleet_with_it():
    code = """
import json, sys, bidtree
from bidtree.agents.hosted.packing import prepare
for node in bidtree.from_dict(json.loads(sys.argv[1])).root.children:
    prepare(node)
    print("numba" in sys.modules)
"""
    content = town(500)
    content["tree"]["children"].insert(0, home("alone"))
    assert subprocess.check_output([sys.executable, "-c", code, json.dumps(content)]).split() == [
        b"False",
        b"True",
    ]


def rows_in(folder):
    loads_kw = defaultdict(list)
    with (folder / "schedules.csv").open() as file:
        for row in csv.DictReader(file):
            loads_kw[row["home"], row["device"]].append(float(row["kw"]))
    return loads_kw


def test_run_solve_and_expand_agree_on_a_fleet_under_a_limit(tmp_path):
    path = write_tree(tmp_path, town(70, limit_kw=150, **MIXED))
    assert "70 more homes in fleets" in commands.bidtree("check", path).stdout
    expanded = yaml.safe_load(commands.bidtree("expand", path).stdout)
    homes = expanded["tree"]["children"][0]["children"]
    optimum = bidtree.solve(bidtree.load(path))
    assert bidtree.solve(bidtree.from_dict(expanded)).objective == pytest.approx(optimum.objective)

    result = bidtree.run(bidtree.load(path), tmp_path)
    assert result.status == "optimal"
    assert result.lower_bound <= optimum.objective <= result.objective + 1e-6
    assert list(result.nodes) == list(optimum.nodes) == ["central", "town"]
    assert (result.nodes["town"].role, result.nodes["central"].homes) == ("fleet", 70)
    assert result.load_kw.max() == pytest.approx(150, abs=1e-3)
    assert 0 <= result.nodes["town"].regret <= result.objective - result.lower_bound + 1e-9
    rows = rows_in(tmp_path)
    assert list(rows) == [(each["name"], d["name"]) for each in homes for d in each["devices"]]
    assert np.sum(list(rows.values()), axis=0) == pytest.approx(result.load_kw, abs=1e-6)
    for each in homes:
        for device in each["devices"]:
            if device["type"] == "ev":
                assert sum(rows[each["name"], "ev"]) == pytest.approx(device["energy_kwh"])
    sample = result.schedules[-1]
    assert sample.kw == pytest.approx(rows[sample.home, sample.device], abs=1e-9)


def test_schedules_none_leaves_no_earlier_schedules_beside_the_new_result(tmp_path):
    path = write_tree(tmp_path, town(20))
    optimum = bidtree.solve(bidtree.load(path), tmp_path)
    done = commands.bidtree("run", path, "--out", tmp_path, "--schedules", "none")
    assert (done.returncode, (tmp_path / "schedules.csv").exists()) == (0, False)
    assert result_in(tmp_path)["objective"] == pytest.approx(optimum.objective, rel=1e-4)


def test_a_fleet_killed_midway_has_its_schedules_worked_out_from_its_journal(tmp_path):
    content = town(20)
    content["market"] = {"round_timeout_s": 2}
    content["tree"]["children"][0]["faults"] = [{"action": "kill", "round": 3}]
    result = bidtree.run(bidtree.from_dict(content), tmp_path)
    assert (result.status, result.nodes["town"].difference_kwh) == ("degraded", 0)
    assert np.sum(list(rows_in(tmp_path).values()), axis=0) == pytest.approx(result.load_kw)

"""Each command once, as a process. `make test-lowest` runs this on the oldest libraries allowed."""

import json

import pytest

from support import commands
from support.commands import result_in, write_tree
from support.paths import EXAMPLES
from support.trees import tree


@pytest.fixture
def bidtree(tmp_path):
    def succeed(*arguments):
        done = commands.bidtree(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return succeed


def test_init_check_run_solve_and_report(bidtree, tmp_path):
    bidtree("init")
    assert "OK: " in bidtree("check", "tree.yaml")
    for command in ("run", "solve"):
        bidtree(command, "tree.yaml", "--out", command)
    cleared, solved = result_in(tmp_path / "run"), result_in(tmp_path / "solve")
    assert cleared["status"] == solved["status"] == "optimal"
    assert cleared["objective"] == pytest.approx(solved["objective"], rel=1e-3)
    (tmp_path / "run/report.html").unlink()
    bidtree("report", "run")
    assert "Optimal plan" in (tmp_path / "run/report.html").read_text("utf-8")


def test_a_fleet_bids_through_the_compiled_kernel(bidtree, tmp_path):
    content = tree({"name": "town", "fleet": {"homes": 200}}, hours=24, market={"gap": 1e-2})
    bidtree("run", write_tree(tmp_path, content))
    assert result_in(tmp_path / "results")["status"] == "optimal"


def test_solve_reads_files_and_switches_devices(bidtree, tmp_path):
    bidtree("solve", EXAMPLES / "reference/one-home-on-off.yaml")
    assert result_in(tmp_path / "results")["status"] == "optimal"


def test_deploy_and_replay(bidtree, tmp_path):
    bidtree("deploy", EXAMPLES / "week.yaml", "--out", "bundles")
    assert "No plan has been confirmed" in bidtree("status", "bundles/elm-1")
    bidtree("replay", EXAMPLES / "week.yaml", "--days", 1, "--out", "day")
    assert json.loads((tmp_path / "day/replay.json").read_text())["format"] == 1
    assert ",elm-2,dishwasher," in (tmp_path / "day/schedules.csv").read_text()


def test_experiment(bidtree, tmp_path):
    write_tree(tmp_path, tree())
    design = {"version": 1, "tree": "tree.yaml", "repeats": 1, "grid": {"delay_ms": [0, 5]}}
    bidtree("experiment", write_tree(tmp_path, design, "delay.yaml"), "--out", "runs")
    assert (tmp_path / "runs/runs.csv").read_text().count(",optimal,") == 2

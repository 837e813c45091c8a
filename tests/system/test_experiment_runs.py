"""Experiments that are run: their files, their page, and carrying on after a stop."""

import csv
import json
import re
import shutil
import signal

import pytest

from bidtree.scripts.experiment.run_log import run_log_in

from support.browser import chromium
from support.commands import started
from support.experiments import SMALL, experiment, write_experiment
from support.paths import PROJECT


def rows(folder, name="runs.csv"):
    with (folder / "out" / name).open(newline="") as file:
        return list(csv.DictReader(file))


SWEEP = {"repeats": 2, "seed": 7, "fixed": {"method": "paper"}, "grid": {"delay_ms": [0, 20]}}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    done = experiment(write_experiment(folder, **SWEEP))
    assert done.exit_code == 0, done.output
    return folder, done


@pytest.fixture
def folder(swept, tmp_path):
    return shutil.copytree(swept[0], tmp_path / "copy")


def test_each_run_is_a_row_beside_its_floor(swept):
    folder, done = swept
    runs = rows(folder)
    assert [(row["delay_ms"], row["repeat"], row["seed"]) for row in runs] == [
        ("0", "1", "7"),
        ("0", "2", "8"),
        ("20", "1", "7"),
        ("20", "2", "8"),
    ]
    assert {(row["method"], row["rounds"], row["processes"]) for row in runs} == {
        ("paper", "3", "2")
    }
    assert [float(row["round_floor_ms"]) for row in runs] == [0, 0, 40, 40]
    assert [float(row["floor_s"]) for row in runs] == [0, 0, 0.16, 0.16]
    assert all(float(row["seconds"]) >= float(row["floor_s"]) for row in runs)
    assert all(row[key] for row in runs for key in ("bidtree", "python", "cpu", "cores"))
    links = [row for row in rows(folder, "levels.csv") if row["level"] == "1"]
    assert [float(row["wire_ms"]) >= 40 for row in links][2:] == [True, True]
    assert all(0 < float(row["payload_bytes_per_link"]) < 1000 for row in links)

    added_ms = sum(float(row["round_ms"]) * (row["delay_ms"] == "20" or -1) / 2 for row in runs)
    assert f"{added_ms:.1f} ({added_ms / 40:.2f}x)" in done.stdout


def test_every_column_is_documented(swept):
    manual = (PROJECT / "docs/reference/experiments.md").read_text()
    for name in ("runs.csv", "levels.csv"):
        assert [key for key in rows(swept[0], name)[0] if f"`{key}`" not in manual] == []


def test_the_page_is_drawn_offline(swept):
    path = swept[0] / "out" / "experiment.html"
    with chromium() as browser:
        browser.open(path, width=360)
        charts = browser.charts()
        assert {"Time to clear", "Time of a round", "Rounds"} <= set(charts)
        assert all(
            chart["coloured"] > 100 and "delay_ms" in chart["words"] for chart in charts.values()
        )
        assert "4 of 4 runs" in browser.text("header")
        assert (browser.console(), browser.requests()) == ([], [path.as_uri()])
        assert not browser.scrolls_sideways()


def test_an_extended_experiment_makes_only_the_new_runs(folder):
    log = folder / "out" / "runs.jsonl"
    before = log.read_bytes() + b'{"format": 1, "finger'
    log.write_bytes(before)
    done = experiment(
        write_experiment(folder, **SWEEP | {"repeats": 1, "grid": {"delay_ms": ["20.0", 1]}})
    )
    assert "line 5 of" in done.stderr
    assert "1 run to make; 1 done earlier; 3 in runs.jsonl with another tree or seed" in done.stderr
    assert log.read_bytes().startswith(before)
    assert json.loads(log.read_text().splitlines()[-1])["settings"]["delay_ms"] == "1"
    assert [row["delay_ms"] for row in rows(folder)] == ["20.0", "1"]


def test_a_changed_tree_is_not_taken_for_done(folder):
    changed = SMALL | {"supply": {"sources": [{"quadratic_cost": 0.7}]}}
    objective = rows(folder)[0]["objective"]
    keys = SWEEP | {"repeats": 1, "grid": {"delay_ms": [0]}}
    assert (
        "1 run to make; 4 in runs.jsonl"
        in experiment(write_experiment(folder, changed, **keys)).stderr
    )
    assert rows(folder)[0]["objective"] != objective


def test_a_failed_run_is_recorded_and_tried_again_and_the_rest_go_on(tmp_path):
    grid = {"nodes.central.faults": [[{"action": "kill", "round": 1}], None]}
    path = write_experiment(tmp_path, repeats=1, fixed={"method": "paper"}, grid=grid)
    done = experiment(path)
    assert (done.exit_code, "1 of 2 runs failed" in done.stderr) == (1, True)
    failed, sound = rows(tmp_path)
    assert (failed["status"], failed["seconds"], sound["rounds"]) == ("failed", "", "3")
    assert "the root, was killed" in failed["error"]
    assert "1 run to make; 1 done earlier" in experiment(path).stderr


def test_ctrl_c_keeps_the_finished_runs(tmp_path):
    fixed = {"method": "paper", "round_timeout_s": 100}
    path = write_experiment(tmp_path, repeats=1, fixed=fixed, grid={"delay_ms": [0, 300, 30_000]})
    with started("experiment", path, "--out", tmp_path / "out") as process:
        while not re.match("1/3", line := process.stderr.readline()):
            assert line
        process.send_signal(signal.SIGINT)
        printed, _ = process.communicate()
    assert process.returncode == 130
    assert "Unfinished, with 2 runs to go" in printed
    assert [row["delay_ms"] for row in rows(tmp_path)] == ["0"]
    assert len((tmp_path / "out" / "runs.jsonl").read_text().splitlines()) == 1


def test_a_folder_that_is_in_use_or_newer_is_left_alone(folder):
    with run_log_in(folder / "out"):
        done = experiment(folder / "trial.yaml")
    assert (done.exit_code, "another experiment is running" in done.stderr) == (2, True)
    (folder / "out" / "runs.jsonl").write_text('{"format": 2}\n')
    done = experiment(folder / "trial.yaml")
    assert (done.exit_code, "needs a newer bidtree" in done.stderr) == (2, True)
    assert len(rows(folder)) == 4

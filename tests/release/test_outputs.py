"""The folders that a release's `run`, `solve`, `replay` and `experiment` wrote."""

import json
import re
from collections import defaultdict

import numpy as np
import pytest

import bidtree

from release.comparing import csv_rows, key_paths, lost


def series_in(schedules):
    """By home, device and column."""
    series = defaultdict(list)
    for row in csv_rows(schedules):
        for column in list(row)[3:]:
            if row[column]:
                series[row["home"], row["device"], column].append(float(row[column]))
    return series


@pytest.mark.parametrize("plan", ["everything", "defaults", "troubled"])
def test_the_report_is_rebuilt_with_every_series(release, command, tmp_path, plan):
    folder = release.copy(f"plans/{plan}", tmp_path)
    result = release.json(f"plans/{plan}/result.json")
    command("report", folder)
    page = (folder / "report.html").read_text()
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert data["edges"][:-1] == [time[:16] + time[19:] for time in result["times"]]

    wanted = series_in(folder / "schedules.csv")
    wanted["load"], wanted["price"] = result["load_kw"], result["price_per_kwh"]
    wanted["uncoordinated"] = result["uncoordinated"]["load_kw"]
    for name, node in result["nodes"].items():
        wanted[name, "price"] = node["price_per_kwh"]
        if node["role"] in ("feeder", "fleet"):
            wanted[name, "load"] = node["load_kw"]
    drawn = np.array([each for each in data["series"] if len(each) == len(result["times"])], float)
    for name, values in wanted.items():
        assert np.isclose(drawn, values, rtol=1e-4, atol=1e-4).all(axis=1).any(), name
    for warning in result["warnings"]:
        assert warning.rpartition("'")[2] in page


def test_solve_still_writes_every_key_and_column(release, tmp_path):
    bidtree.solve(bidtree.load(release.inputs / "defaults.yaml"), tmp_path)
    then, now = release.json("plans/defaults/result.json"), (tmp_path / "result.json").read_text()
    assert key_paths(then) - key_paths(json.loads(now)) == set()
    same = ("format", "status", "method", "currency", "step_minutes", "times")
    assert lost({key: then[key] for key in same}, json.loads(now)) == []
    assert_same_layout(release.stored / "plans/defaults/schedules.csv", tmp_path / "schedules.csv")


def assert_same_layout(then, now):
    old, new = csv_rows(then), csv_rows(now)
    assert list(new[0])[: len(old[0])] == list(old[0])
    assert [list(row.values())[:3] for row in new] == [list(row.values())[:3] for row in old]


def test_replay_still_writes_every_key_and_column(release, command, tmp_path):
    folder, then = tmp_path, release.json("replay/replay.json")
    options = "--days", 1, "--every-minutes", 480, "--out", folder
    command("replay", release.inputs / "rolling.yaml", *options)
    now = json.loads((folder / "replay.json").read_text())
    assert key_paths(then) - key_paths(now) == set()
    same = ("format", "currency", "times", "step_minutes", "wholesale_per_kwh", "warm")
    assert lost({key: then[key] for key in same}, now) == []
    old, new = then["controls"]["no_control"], now["controls"]["no_control"]
    # The peak was that of the slots' means, which hid the true one.
    assert old.pop("peak_kw") == pytest.approx(max(new["load_kw"]))
    assert lost(old, new) == []
    assert_same_layout(release.stored / "replay/schedules.csv", folder / "schedules.csv")


def test_replayed_schedules_are_read_back_as_input(release):
    then, schedules = release.json("replay/replay.json"), release.stored / "replay/schedules.csv"
    loads = [
        {"type": "load", "kw": {"file": str(schedules), "column": "kw", "where": {"device": name}}}
        for name in dict.fromkeys(row["device"] for row in csv_rows(schedules))
    ]
    content = {
        "horizon": {"start": then["times"][0], "hours": len(then["times"])},
        "supply": {"sources": [{"min_kw": -100}]},
        "tree": {"name": "central", "children": [{"name": "home", "devices": loads}]},
    }
    load_kw = bidtree.solve(bidtree.from_dict(content)).load_kw
    assert load_kw == pytest.approx(then["controls"]["bidtree"]["load_kw"], abs=1e-6)


def test_an_experiment_resumes_without_making_a_run_again(release, command, tmp_path):
    folder, then = release.copy("experiment", tmp_path), release.stored / "experiment"
    tables = ("runs.csv", "levels.csv")
    for table in tables:
        (folder / table).unlink()
    done = command("experiment", release.inputs / "experiment.yaml", "--out", folder)
    assert "0 runs to make; 4 done earlier." in done.stderr
    assert (folder / "runs.jsonl").read_bytes() == (then / "runs.jsonl").read_bytes()
    for table in tables:
        assert lost(csv_rows(then / table), csv_rows(folder / table)) == []
    assert "nested" in (folder / "experiment.html").read_text()

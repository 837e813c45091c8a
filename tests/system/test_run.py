"""`bidtree run` over real processes and sockets."""

import csv
import json
import os
import signal
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_limits

import bidtree
from bidtree.topology.launch import launcher

from support import commands
from support.audit import Audit
from support.commands import (
    node_processes,
    prepared_process,
    result_in,
    started,
    still_running,
    write_tree,
)
from support.simulation import clear
from support.trees import feeder, home, random_device, random_tree, street, tree

# With a second a round and dozens of rounds to go, the run lasts until the test ends it.
ENDLESS = {"method": "paper", "gap": 1e-9, "round_timeout_s": 60}


def endless(tmp_path):
    content = tree(street(2, link={"delay_ms": 500}), hours=96, market=ENDLESS)
    return started("run", write_tree(tmp_path, content), "--out", tmp_path / "out")


def after_first_round(process):
    assert process.stderr.readline().startswith("round 1  gap ")
    nodes = node_processes(process.pid)
    assert sorted(nodes) == ["central", "street", "street-0", "street-1"]
    return nodes


def load_in_schedules(folder):
    load_kw = defaultdict(float)
    with (folder / "schedules.csv").open() as file:
        for row in csv.DictReader(file):
            load_kw[row["time"]] += float(row["kw"])
    return load_kw


def test_a_run_writes_results_logs_and_a_summary(tmp_path):
    content = tree(street(2), street(2, "packed", pack=True), home("alone"))
    done = commands.bidtree("run", write_tree(tmp_path, content), "--out", tmp_path / "out")
    assert done.returncode == 0
    assert all(line.startswith("round ") for line in done.stderr.splitlines())
    for words in ("Optimal", "uncoordinated", "generation cost", "payment", "peak-to-average"):
        assert words in done.stdout

    out, result = tmp_path / "out", result_in(tmp_path / "out")
    assert sorted(path.name for path in out.iterdir() if path.suffix != ".html") == [
        "logs",
        "result.json",
        "schedules.csv",
    ]
    assert (result["format"], result["status"], result["method"]) == (1, "optimal", "nested")
    assert result["times"][0] == "2025-01-15T12:00:00+00:00"
    assert len(result["history"]) == result["rounds"]
    assert load_in_schedules(out) == pytest.approx(
        dict(zip(result["times"], result["load_kw"], strict=True)), abs=1e-8
    )
    nodes = result["nodes"]
    assert nodes["packed-0"]["pid"] == nodes["packed"]["pid"] != nodes["central"]["pid"]
    assert not any(psutil.pid_exists(node["pid"]) for node in nodes.values())
    assert all(node["confirmed"] and not node["silent_rounds"] for node in nodes.values())
    logs = {path.stem: path.read_text().splitlines() for path in (out / "logs").iterdir()}
    assert sorted(logs) == ["alone", "central", "packed", "street", "street-0", "street-1"]
    assert all(json.loads(line)["node"] == name for name in logs for line in logs[name])


def test_processes_give_the_same_plan_as_the_simulation():
    content = random_tree(7, depth=3, homes=4)
    result = bidtree.run(bidtree.from_dict(content))
    Audit(content).check(result)
    assert result.objective == pytest.approx(clear(content).objective, rel=1e-12)


@pytest.mark.parametrize("method", ["paper", "nested"])
def test_a_feeders_bytes_per_round_do_not_depend_on_its_homes(method):
    content = tree(street(3, "few"), street(300, "very-many", pack=True))
    nodes = bidtree.run(bidtree.from_dict(content), method=method, max_rounds=3).nodes
    few, many = nodes["few"], nodes["very-many"]
    assert few.bytes_up_per_round == many.bytes_up_per_round > 8 * 4
    assert few.bytes_down_per_round == many.bytes_down_per_round > 8 * 4


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_writes_the_best_plan_so_far(tmp_path, number):
    with endless(tmp_path) as process:
        nodes = after_first_round(process)
        process.send_signal(number)
        process.send_signal(number)  # as `timeout` does, through the process group
        assert "Interrupted, with the best plan so far" in process.communicate()[0]
    assert process.returncode == 130
    assert not still_running(nodes.values())
    assert result_in(tmp_path / "out")["status"] == "interrupted"
    assert sum(load_in_schedules(tmp_path / "out").values()) == pytest.approx(4 + 5)


@pytest.mark.parametrize("victim", ["launcher", "central", "prepared", "launcher prepared"])
def test_a_kill_leaves_no_process_and_the_earlier_result(tmp_path, victim):
    bidtree.solve(bidtree.from_dict(tree()), tmp_path / "out")
    earlier = (tmp_path / "out" / "result.json").read_bytes()
    with endless(tmp_path) as process:
        nodes = after_first_round(process)
        nodes["prepared"] = prepared_process(process.pid)
        nodes["street-0"].suspend()  # it cannot end itself
        for name in victim.split():
            with suppress(psutil.NoSuchProcess):
                (nodes | {"launcher": process})[name].kill()
        errors = process.communicate()[1]
    assert not still_running(nodes.values())
    assert (tmp_path / "out" / "result.json").read_bytes() == earlier
    if victim == "prepared":
        assert process.returncode == 1
        assert "error: the process that starts the nodes was killed by signal 9" in errors
    if victim == "central":
        assert process.returncode == 1
        assert "error: node 'central', the root, was killed by signal 9" in errors
        assert (tmp_path / "out" / "logs-failed" / "central.jsonl").exists()

    bidtree.solve(bidtree.from_dict(tree()), tmp_path / "out")
    assert not list((tmp_path / "out").glob(".*"))


def run_with_fault(out, victim, timeout_s, **fault):
    content = tree(street(2), home("other"), hours=12, market={"round_timeout_s": timeout_s})
    branch = content["tree"]["children"][0]
    nodes = {"central": content["tree"], "street": branch, "street-1": branch["children"][1]}
    nodes[victim]["faults"] = [fault]
    checked = bidtree.from_dict(content)
    result = bidtree.run(checked, out, method="paper", gap=1e-6)
    assert "scripted fault" in (out / "logs" / f"{victim}.jsonl").read_text()
    Audit(content).check(result)
    assert not any(node.difference_kwh for node in result.nodes.values())
    assert result.objective == pytest.approx(result.history[-1].objective)
    assert result.lower_bound <= bidtree.solve(checked).objective + 1e-9
    assert not any(psutil.pid_exists(node.pid) for node in result.nodes.values())
    return result


@pytest.mark.parametrize(
    ("victim", "action"), [("street-1", "kill"), ("street", "kill"), ("street-1", "pause")]
)
def test_a_node_lost_midway_still_gets_its_schedules(tmp_path, victim, action):
    result = run_with_fault(tmp_path, victim, 2, action=action, round=4)
    assert result.status == "degraded"
    assert result.nodes[victim].silent_rounds > 0
    assert not result.nodes[victim].confirmed
    assert any(f"node '{victim}' was silent" in warning for warning in result.warnings)


def test_a_home_killed_as_its_award_arrives_gets_it_from_its_journal(tmp_path):
    result = run_with_fault(tmp_path, "street-1", 30, action="kill")
    assert (result.status, result.nodes["street-1"].confirmed) == ("degraded", False)
    assert result.relative_gap <= 1e-6


def test_a_home_killed_before_its_first_bid_is_reported_with_its_difference():
    lost = home("lost", fallback_kw=1, faults=[{"action": "kill", "round": 1}])
    content = tree(home("here"), lost, market={"round_timeout_s": 2})
    result = bidtree.run(bidtree.from_dict(content))
    Audit(content).check(result)
    assert (result.status, result.lower_bound, result.relative_gap) == ("degraded", None, None)
    assert result.nodes["lost"].difference_kwh == pytest.approx(3 + 1 + 1 + 1)


@pytest.mark.parametrize(
    ("victim", "action"),
    [
        ("street-1", "restart"),
        ("street", "restart"),
        ("central", "restart"),
        ("street", "pause"),
        ("street-1", "partition"),
    ],
)
def test_a_fault_that_ends_leaves_the_optimum_in_reach(tmp_path, victim, action):
    result = run_with_fault(tmp_path, victim, 60, action=action, round=4, seconds=0.2)
    assert result.status == "optimal"
    assert result.seconds > 0.2 or victim == "central"


def test_runs_at_once_do_not_collide_even_in_one_folder(tmp_path):
    checked = bidtree.from_dict(tree(street(2)))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: bidtree.run(checked, tmp_path), range(3)))
    assert {result.status for result in results} == {"optimal"}
    assert {result.objective for result in results} == {result_in(tmp_path)["objective"]}


def test_only_the_logs_of_nodes_are_replaced(tmp_path):
    bidtree.run(bidtree.from_dict(tree()), tmp_path)
    (tmp_path / "logs" / "mine.jsonl").write_text('{"event": "mine"}\n')
    bidtree.solve(bidtree.from_dict(tree()), tmp_path)
    assert [path.name for path in (tmp_path / "logs").iterdir()] == ["mine.jsonl"]


def test_a_root_that_stalls_ends_the_run(monkeypatch):
    monkeypatch.setattr(launcher, "ROOT_GRACE_S", 1.0)
    content = tree(
        street(1, link={"delay_ms": 50}), hours=96, market=ENDLESS | {"round_timeout_s": 1}
    )

    def stop_the_root(_):
        node_processes(os.getpid())["central"].suspend()

    with pytest.raises(bidtree.RunError, match="the root, has stalled"):
        bidtree.run(bidtree.from_dict(content), on_round=stop_the_root)


def test_a_journal_replays_in_a_launcher_with_more_threads():
    rng = np.random.default_rng(0)
    homes = [home(f"h{n}", random_device(rng, "battery", 144, 1 / 6)) for n in range(13)]
    lost = feeder("lost", *homes, pack=True, import_limit_kw=9, faults=[{"action": "kill"}])
    content = tree(lost, hours=24, step_minutes=10, market={"max_rounds": 5})
    with threadpool_limits(2):
        replayed = bidtree.run(bidtree.from_dict(content)).nodes["lost"]
    assert (replayed.confirmed, replayed.difference_kwh) == (False, 0)


def test_an_unusable_output_folder_is_refused_before_anything_starts(tmp_path):
    (tmp_path / "out").write_text("mine")
    done = commands.bidtree("run", write_tree(tmp_path, tree()), "--out", tmp_path / "out")
    assert (done.returncode, (tmp_path / "out").read_text()) == (2, "mine")
    assert "cannot be the output folder: it is a file" in done.stderr


def test_init_never_overwrites(tmp_path):
    assert commands.bidtree("init", cwd=tmp_path).returncode == 0
    (tmp_path / "tree.yaml").write_text("mine")
    done = commands.bidtree("init", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "tree.yaml").read_text()) == (2, "mine")

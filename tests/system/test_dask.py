"""The Dask launcher, on a cluster of this test's own that is bound to loopback."""

import json
import subprocess
import sys

import psutil
import pytest

import bidtree

from support import commands
from support.commands import node_processes, still_running, write_tree
from support.trees import feeder, home, tree

pytest.importorskip("distributed", reason="the extra `dask` is not installed")

CLUSTER = """
import json, os, sys
from distributed import Client, LocalCluster

if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        with Client(cluster) as client:
            pids = client.run(os.getpid).values()
        print(json.dumps([cluster.scheduler_address, *pids]), flush=True)
        sys.stdin.read()
"""


@pytest.fixture
def cluster(tmp_path):
    (tmp_path / "cluster.py").write_text(CLUSTER)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "cluster.py"], cwd=tmp_path, **pipes) as process:
        address, *pids = json.loads(process.stdout.readline())
        yield address, [psutil.Process(pid) for pid in pids]


def region(delay_ms):
    fleets = [{"name": name, "fleet": {"homes": 20, "seed": n}} for n, name in enumerate("ab")]
    content = tree(feeder("grid", *fleets, import_limit_kw=60), home("villa"), hours=24)
    # Dask may try a dead worker for 30 s before it reports the loss; the root must wait longer.
    return content | {"link": {"delay_ms": delay_ms}, "market": {"round_timeout_s": 60}}


def test_a_tree_clears_on_the_workers_and_survives_the_loss_of_one(cluster, tmp_path):
    address, workers = cluster
    checked = bidtree.from_dict(region(delay_ms=50))
    seen = []

    def lose_a_worker(round_):
        if round_.round == 2 and not seen:
            seen.append([worker.children(recursive=True) for worker in workers])
            spare = next(w for w in workers if "central" not in node_processes(w.pid))
            spare.kill()

    result = bidtree.run(checked, tmp_path, scheduler=address, on_round=lose_a_worker)
    assert sorted(map(len, seen[0])) == [1 + 2, 1 + 3]  # each has a prepared process
    assert result.status == "optimal"
    assert any("was lost with the Dask worker" in warning for warning in result.warnings)
    optimum = bidtree.solve(checked).objective
    assert result.lower_bound <= optimum <= result.objective <= optimum * (1 + 1e-4)
    assert len((tmp_path / "schedules.csv").read_text().splitlines()) == 1 + 24 * (2 * 20 * 3 + 1)
    assert len(list((tmp_path / "logs").iterdir())) == 5
    assert '"curve": true' in (tmp_path / "logs" / "grid.jsonl").read_text()
    assert not still_running([process for each in seen[0] for process in each])
    assert not any(psutil.pid_exists(node.pid) for node in result.nodes.values())


@pytest.mark.parametrize("options", [["--launcher", "dask"], ["--scheduler", "tcp://127.0.0.1:1"]])
def test_the_two_options_go_together(tmp_path, options):
    done = commands.bidtree("run", write_tree(tmp_path, tree()), *options, cwd=tmp_path)
    assert (done.returncode, "go together" in done.stderr) == (2, True)

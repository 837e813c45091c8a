"""What nodes share with the prepared process, and what they do not."""

import gc
import json
import os
from contextlib import closing

import psutil
import pytest

import bidtree
from bidtree.topology.launch.channel import Assignment
from bidtree.topology.launch.forker import Forker
from bidtree.topology.launch.processes import Processes, Queued, Started
from bidtree.topology.results.folders import Folders

from support import commands, plugins
from support.commands import node_processes, prepared_process, write_tree
from support.trees import home, street, tree

PLUGIN = """
import json, os, sys
from dataclasses import dataclass
import numpy as np
from bidtree.agents.devices.load import Load

with open(f"imported-{os.getpid()}", "w") as file:
    json.dump(np.random.random(), file)
if "doomed" in open("/proc/self/cmdline").read().split("\\0"):
    ENDING

@dataclass(frozen=True, kw_only=True, eq=False)
class Mine(Load):
    pass
"""


def run_with_plugin(folder, names, ending="pass"):
    (folder / "mine.py").write_text(PLUGIN.replace("ENDING", ending))
    plugins.register(folder, {"mine": "mine:Mine"})
    path = write_tree(folder, tree(*(home(name, {"type": "mine", "kw": 1}) for name in names)))
    return commands.bidtree("run", path, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})


def seen_in_the_first_round(content, look):
    seen = []
    result = bidtree.run(
        bidtree.from_dict(content), on_round=lambda _: seen or seen.append(look()), max_rounds=2
    )
    return result, seen[0]


def test_each_process_shows_its_own_name_and_gives_its_own_pid():
    names = ["a", "two words", "\N{HOUSE BUILDING}" * 200]
    result, nodes = seen_in_the_first_round(
        tree(*map(home, names)), lambda: node_processes(os.getpid())
    )
    assert {name: each.pid for name, each in nodes.items()} == {
        name: result.nodes[name].pid for name in ("central", *names)
    }


def test_numba_is_loaded_once_and_only_for_nodes_that_need_it():
    def look():
        prepared = prepared_process(os.getpid())
        processes = node_processes(os.getpid()) | {"prepared": prepared}
        places = {
            name: [m.addr for m in each.memory_maps(grouped=False) if "llvmlite" in m.path]
            for name, each in processes.items()
        }
        return places, prepared.num_threads(), prepared.net_connections("inet")

    fleet = {"name": "fleet", "fleet": {"homes": 100}}
    content = tree(fleet, street(100, "pack", pack=True), home("alone"), hours=24)
    _, (places, threads, connections) = seen_in_the_first_round(content, look)
    assert places["prepared"] == places["fleet"] == places["pack"] != []
    assert places["alone"] == places["central"] == []
    assert (threads, connections) == (1, [])


def test_a_run_leaves_no_descriptor_or_child_in_its_caller():
    checked, caller = bidtree.from_dict(tree(street(2))), psutil.Process()
    gc.collect()  # or what earlier tests left may be closed during the run
    before = caller.num_fds(), caller.children()
    bidtree.run(checked)
    assert (caller.num_fds(), caller.children()) == before


def test_waiting_for_the_prepared_process_counts_as_progress(tmp_path):
    checked, forker = bidtree.from_dict(tree()), Forker()
    with closing(forker):
        processes = Processes(forker, Folders(tmp_path).make())
        # By its pid: just after its start, a process has no command line to be found by.
        (prepared := psutil.Process(forker._process.pid)).suspend()
        root = checked.root.own_part()
        processes.spawn(Assignment(root, checked.market, checked.supply, False, None, None, {}))
        assert [list(processes.events(0)) for _ in range(2)] == [[("central", Queued())]] * 2
        prepared.resume()
        name, event = next(processes.events(60))
        assert (name, event) == ("central", Started(prepared.children()[0].pid))
        processes.close(())


def test_a_plugin_is_imported_after_the_fork_and_draws_its_own_random_numbers(tmp_path):
    assert run_with_plugin(tmp_path, ["a", "b"]).returncode == 0
    nodes = commands.result_in(tmp_path / "results")["nodes"]
    draws = {json.loads((tmp_path / f"imported-{nodes[n]['pid']}").read_text()) for n in "ab"}
    assert len(draws) == 2
    assert len(list(tmp_path.glob("imported-*"))) == 3  # the launcher reads the tree


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("print('no pump', file=sys.stderr); sys.exit(7)", "status 7: no pump"),
        ("sys.exit('no pump')", "status 1: no pump"),
        ("raise OSError('no pump')", "status 1: OSError: no pump"),
    ],
)
def test_a_node_that_exits_is_reported_with_its_status(tmp_path, ending, words):
    done = run_with_plugin(tmp_path, ["a", "doomed"], ending)
    assert done.returncode == 1
    assert f"error: node 'doomed' stopped with {words}" in done.stderr

"""Deployed nodes that are killed, stopped and cut off, at each stage of a clearing."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import bidtree

from support import commands
from support.commands import write_tree
from support.deployment import Field, loopback_host
from support.trees import feeder, home, tree

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's networking")

NODES = ("central", "lane", "a", "b")
CARS_KWH = {"a": 9, "b": 14}

# A device without load that holds its home, and so the whole tree, while the test listens.
GATE = """
import os, socket
from bidtree import Bid, Device

def wait(stage):
    with socket.socket(socket.AF_UNIX) as connection:
        if connection.connect_ex(os.environ["GATES"] + "/" + stage) == 0:
            try:
                connection.recv(1)
            except ConnectionError:
                pass

class Gate(Device):
    def bid(self, price_per_kwh):
        wait("bid")
        return Bid(0 * price_per_kwh, 0)

    def follow(self, award):
        wait("award")
        return super().follow(award)
"""


def town(root_host, lane_host, *extra):
    a, b = (
        home(name, {"type": "ev", "max_kw": 4, "energy_kwh": kwh}) for name, kwh in CARS_KWH.items()
    )
    a["devices"] += extra
    lane = feeder("lane", a, b, address=f"{lane_host}:7712", import_limit_kw=3)
    sources = [{"price_per_kwh": [0.1 + 0.003 * n for n in range(12)], "quadratic_cost": 0.01}]
    market = {"round_timeout_s": 3}
    return tree(lane, hours=12, address=f"{root_host}:7710", market=market, sources=sources)


OPTIMUM = bidtree.solve(bidtree.from_dict(town("a", "b"))).objective


@contextmanager
def gated_field(folder, root_host, lane_host, prefixes=None):
    (folder / "gate.py").write_text(GATE)
    (folder / "gate-1.dist-info").mkdir()
    (folder / "gate-1.dist-info/METADATA").write_text("Name: gate\nVersion: 1\n")
    (folder / "gate-1.dist-info/entry_points.txt").write_text("[bidtree.devices]\ngate = gate:Gate")
    with tempfile.TemporaryDirectory() as gates:
        environment = {"PYTHONPATH": str(folder), "GATES": gates}
        path = write_tree(folder, town(root_host, lane_host, {"type": "gate"}))
        done = commands.bidtree("deploy", path, "--out", folder, env=os.environ | environment)
        assert done.returncode == 0, done.stderr
        with Field(folder, environment, prefixes) as field:
            field.gates = Path(gates)
            yield field


@contextmanager
def held_at(field, stage, begin):
    """Start a clearing, and hold it in its third round or between award and acknowledgement."""
    with socket.socket(socket.AF_UNIX) as gate:
        gate.settimeout(120)
        gate.bind(str(field.gates / stage))
        gate.listen()
        begin()
        for _ in range(2 * 6 if stage == "bid" else 0):  # six bids a round
            gate.accept()[0].close()
        with gate.accept()[0]:
            (field.gates / stage).unlink()
            yield


def check_the_plan(field, earlier_session=0):
    field.until(lambda: (field.plan("central") or {"session": 0})["session"] > earlier_session)
    plan = field.agreed(CARS_KWH)
    assert plan["objective"] == pytest.approx(OPTIMUM, rel=1e-4)
    assert plan["lower_bound"] <= OPTIMUM + 1e-9
    assert max(plan["load_kw"]) <= 3 + 1e-4
    for name, kwh in CARS_KWH.items():
        load_kw = field.plan(name)["schedules"][0]["kw"]
        assert sum(load_kw) == pytest.approx(kwh)
        assert -1e-9 <= min(load_kw) <= max(load_kw) <= 4 + 1e-9
    assert not [line for name in NODES for line in field.logs[name] if "text" in line]
    return plan["session"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["kill", "stop"])
@pytest.mark.parametrize("victim", ["a", "lane", "central"])
def test_a_node_struck_at_each_stage_comes_back_to_one_plan(tmp_path, victim, number):
    host, parent = loopback_host(), {"a": "lane", "lane": "central"}.get(victim)
    with gated_field(tmp_path, host, host) as field:

        def strike():
            if number == signal.SIGKILL:
                field.kill(victim)
            else:
                field.processes[victim].send_signal(number)

        def restore():
            if number == signal.SIGKILL:
                field.start(victim)
            else:
                field.processes[victim].send_signal(signal.SIGCONT)

        def clear_again():
            field.kill("central")
            field.start("central")

        field.start(victim)
        field.logged(victim, "started")
        strike()
        field.start(*(name for name in NODES if name != victim))
        field.logged("central" if parent else "lane", "round" if parent else "started")
        restore()
        session = check_the_plan(field)

        for stage in ("bid", "award"):
            with held_at(field, stage, clear_again):
                strike()
            if parent:
                # The root gets on without it.
                field.logged(
                    "central",
                    "round" if stage == "bid" else "cleared",
                    **({"round": 3} if stage == "bid" else {}),
                )
            assert field.plan(victim)["session"] == session  # the last confirmed plan stands
            restore()
            session = check_the_plan(field, session)


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@contextmanager
def hosts():
    """A namespace for each node, joined by a cable from each child to its parent and no more."""
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    spaces = {name: f"bidtree-{os.getpid()}-{name}" for name in NODES}
    with ExitStack() as stack:
        for space in spaces.values():
            try:
                ip("netns", "add", space)
            except subprocess.CalledProcessError as error:
                pytest.skip(f"cannot make a network namespace: {error.stderr.decode()}")
            stack.callback(ip, "netns", "delete", space)
        for net, (child, parent) in enumerate((("lane", "central"), ("a", "lane"), ("b", "lane"))):
            peer = "peer", "name", f"to-{child}", "netns", spaces[parent]
            ip("-n", spaces[child], "link", "add", "uplink", "type", "veth", *peer)
            for end, (name, device) in enumerate(((parent, f"to-{child}"), (child, "uplink")), 1):
                ip("-n", spaces[name], "address", "add", f"10.77.{net}.{end}/24", "dev", device)
                ip("-n", spaces[name], "link", "set", device, "up")
        ip("-n", spaces["b"], "route", "add", "10.77.1.1", "via", "10.77.2.1")
        yield spaces


def test_across_network_namespaces_a_cut_link_heals_and_the_optimum_is_reached(tmp_path):
    with hosts() as spaces:
        prefixes = {name: ["ip", "netns", "exec", space] for name, space in spaces.items()}
        with gated_field(tmp_path, "10.77.0.1", "10.77.1.1", prefixes) as field:
            # The root waits only 3 s, and would clear without a node that is slower to start.
            field.start(*NODES[1:])
            for name in NODES[1:]:
                field.logged(name, "started")
            with held_at(field, "bid", lambda: field.start("central")):
                ip("-n", spaces["lane"], "link", "set", "to-b", "down")
            field.logged("central", "cleared", status="degraded")
            assert field.plan("central")["attendance"]["b"]["confirmed"] is False
            ip("-n", spaces["lane"], "link", "set", "to-b", "up")
            check_the_plan(field)

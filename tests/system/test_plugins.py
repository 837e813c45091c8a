"""Devices of a user's own that break the interface. test_packaging installs one that works."""

import os

import pytest

from support import commands
from support.commands import result_in, write_tree
from support.deployment import Field, loopback_host
from support.plugins import register
from support.trees import home, tree

MODULE = """
from dataclasses import dataclass
from bidtree import Bid, Controller, Device

@dataclass(frozen=True, kw_only=True, eq=False)
class Plain(Device):
    def bid(self, price_per_kwh):
        print("chatter")
        price_per_kwh -= 1
        return Bid([2] * len(price_per_kwh), 3)

class Short(Device):
    def bid(self, price_per_kwh):
        return Bid([1], 0)

class Raises(Device):
    def bid(self, price_per_kwh):
        raise ValueError("no sensor")

class Strays(Plain):
    def follow(self, award):
        raise KeyError("speed")

class Wild(Plain):
    pass

class WildController(Controller, controls=Wild):
    def setpoint_kw(self, now):
        return float("nan")
"""
REPLAY = "replay --days 1 --every-minutes 240"
TYPES = {name.lower(): f"mine:{name}" for name in ("Plain", "Short", "Raises", "Strays", "Wild")}


@pytest.fixture
def with_device(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    register(tmp_path, TYPES | {"absent": "nowhere:Device"})

    def call(command, kind):
        path = write_tree(tmp_path, tree(home("home", {"type": kind})))
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return commands.bidtree(*command.split(), path, "--out", tmp_path / "out", env=environment)

    return call


def test_a_bid_method_is_all_that_run_needs(with_device, tmp_path):
    done = with_device("run", "plain")
    assert "chatter" not in done.stdout
    assert result_in(tmp_path / "out")["objective"] == pytest.approx(4 * (0.2 + 0.04) - 3)


@pytest.mark.parametrize(
    ("command", "kind", "status", "message"),
    [
        ("solve", "plain", 2, "device 'plain': its type has no `constrain` method"),
        ("run", "short", 1, "device 'short' must bid a finite benefit, and a finite load in each"),
        ("run", "raises", 1, "device 'raises' raised ValueError: no sensor"),
        ("run", "strays", 1, "device 'strays' raised KeyError: 'speed'"),
        (REPLAY, "raises", 1, "node 'home', device 'raises' raised ValueError: no sensor"),
        (REPLAY, "wild", 1, "node 'home', device 'wild' must give a finite setpoint, not nan"),
        ("run", "absent", 2, "the plug-in for 'absent' cannot be loaded"),
    ],
)
def test_a_faulty_device_is_named(with_device, command, kind, status, message):
    done = with_device(command, kind)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert message in done.stderr


def test_a_deployed_home_ends_with_its_faulty_controllers_name(with_device, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    content = tree(home("home", {"type": "wild"}), address=f"{loopback_host()}:7710")
    with Field(tmp_path / "bundles", {"PYTHONPATH": str(tmp_path)}) as field:
        field.deploy(content | {"schedule": {"every_minutes": 60}})
        field.start("home")
        assert field.processes["home"].wait(120) == 1
    message = "error: node 'home', device 'wild' must give a finite setpoint, not nan\n"
    assert [each["text"] for each in field.logs["home"] if "text" in each] == [message]

"""Devices of a user's own that break the interface. test_packaging installs one that works."""

import os
import textwrap

import pytest

from support import commands
from support.commands import result_in, write_tree
from support.trees import home, tree

MODULE = """
from dataclasses import dataclass
from bidtree import Bid, Device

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
"""
ENTRY_POINTS = """
    [bidtree.devices]
    plain = mine:Plain
    short = mine:Short
    raises = mine:Raises
    absent = nowhere:Device
"""


@pytest.fixture
def with_device(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info" / "entry_points.txt").write_text(textwrap.dedent(ENTRY_POINTS))

    def call(command, kind):
        path = write_tree(tmp_path, tree(home("home", {"type": kind})))
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return commands.bidtree(command, path, "--out", tmp_path / "out", env=environment)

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
        ("run", "absent", 2, "the plug-in for 'absent' cannot be loaded"),
    ],
)
def test_a_faulty_device_is_named(with_device, command, kind, status, message):
    done = with_device(command, kind)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert message in done.stderr

"""What a deployed home writes to its journal, on a clock that the test sets."""

import io
from contextlib import closing
from types import SimpleNamespace

import pytest

import bidtree
from bidtree.agents.operation.mqtt.sensors import Sensors
from bidtree.agents.runtime.agent import Environment
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.service import codec_for
from bidtree.protocol.tally import Tally
from bidtree.topology.deployment.box import Box
from bidtree.topology.deployment.bundle import load_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.deployment.operation import Operation
from bidtree.topology.launch.logs import json_log

from support.operation import BATTERY, at
from support.trees import home, tree


class Home:
    """A battery rests without a plan, so its readings never change a setpoint."""

    def __init__(self, bundle, journal):
        self.bundle, self.journal, self.now_s, self.payloads = bundle, journal, at("12:00"), []

    def start(self):
        tally = Tally(json_log(io.StringIO(), "a"), lambda: self.now_s)
        environment = Environment(lambda: self.now_s, None, None, self.journal, tally, None)
        box = Box(wall_clock=lambda: self.now_s, bridge=self.bridge)
        self.running = Operation(self.bundle, self.bundle.timetable, environment, box)
        self.after(0)

    def bridge(self, household, *_):
        self.household, sensors = household, Sensors(household, household.node.mqtt, pytest.fail)

        def exchange():
            while self.payloads:
                sensors.hear(("battery", "level"), self.payloads.pop(), retained=False)

        idle = dict.fromkeys(["publish", "close"], lambda: None)
        return SimpleNamespace(sensors=sensors, exchange=exchange, wakeup=0, state="", **idle)

    def after(self, seconds, *levels_kwh):
        self.now_s += seconds
        self.payloads += [str(each).encode() for each in levels_kwh]
        self.running.advance(agent=None)

    def written_kwh(self):
        return self.journal.recall("rolling")["homes"]["a"]["states"]["battery"]["level"]


@pytest.fixture
def box(tmp_path):
    content = tree(home("a", BATTERY, mqtt="localhost"), hours=24, address="127.0.0.1:7710")
    deploy(bidtree.from_dict(content | {"schedule": {"every_minutes": 60}}), tmp_path)
    bundle = load_bundle(tmp_path / "a")
    with closing(Journal(None, codec_for(bundle.node.horizon))) as journal:
        box = Home(bundle, journal)
        box.start()
        yield box


def test_frequent_readings_are_written_every_five_minutes(box):
    written_kwh = set()
    for n in range(100):
        box.after(5, n / 100)
        written_kwh.add(box.written_kwh())
    assert written_kwh == {0, 0.6}
    box.after(120)
    assert box.written_kwh() == 0.99


def test_a_stop_keeps_the_last_reading_and_no_half_made_step(box):
    box.after(5, 1)
    box.after(5, 2)
    box.household.states["battery"]["level"] = 7
    box.running.close()
    box.start()
    assert box.household.controllers["battery"].level == 2

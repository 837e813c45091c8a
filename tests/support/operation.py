"""Homes through time: with readings, under `replay`, and on a clock that the test sets."""

import csv
import json
import sys
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import pytest

import bidtree
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt.sensors import Sensors
from bidtree.agents.settings.broker import Broker
from bidtree.scripts.cli.replay_output import run_replay

from support.commands import write_tree
from support.trees import home, tree

needs_loopback_range = pytest.mark.skipif(
    sys.platform != "linux", reason="needs all of 127.0.0.0/8"
)

CAR = {"type": "ev", "max_kw": 4, "energy_kwh": 10, "arrive": "18:00", "depart": "07:00"}
TANK = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "draw_l_per_h": 5}
BATTERY = {"type": "battery", "capacity_kwh": 8, "max_kw": 3}


def at(clock, day=15):
    return datetime.fromisoformat(f"2025-01-{day}T{clock}").replace(tzinfo=UTC).timestamp()


def household(name="elm-1", **settings):
    content = tree(home(name, CAR, TANK, BATTERY, **settings), hours=24)
    return Household(bidtree.from_dict(content).root.children[0], at("12:00"))


class Sensed:
    def __init__(self, own=None):
        self.home, self.warned = own or household(), []
        self.sensors = Sensors(self.home, Broker(host="localhost"), self.warned.append)

    def say(self, topic, payload, retained=False):
        self.sensors.hear(tuple(topic.split("/")), payload.encode(), retained)

    def charged_kwh(self, until_s):
        spans = []
        own = self.home
        own.on_span = lambda a_s, b_s: spans.append(own.setpoints_kw["ev"] * (b_s - a_s))
        own.run_to(until_s)
        self.sensors.expire()
        return sum(spans) / 3600


def replayed(folder, content, days, every_minutes, warm=True):
    """`replay.json`, and the rows of `schedules.csv` by home and device."""
    path = write_tree(folder, content) if isinstance(content, dict) else content
    run_replay(path, days, every_minutes, warm, folder / "out")
    rows = defaultdict(list)
    with (folder / "out/schedules.csv").open() as file:
        for row in csv.DictReader(file):
            row["time"], row["kw"] = datetime.fromisoformat(row["time"]), float(row["kw"])
            rows[row["home"], row["device"]].append(row)
    return json.loads((folder / "out/replay.json").read_text()), rows


class WallClock:
    """The time of day for processes that are started with its `environment`."""

    def __init__(self, folder, *import_paths):
        self._file = folder / "now"
        paths = Path(__file__).parent / "wall_clock", *import_paths
        self.environment = {
            "PYTHONPATH": ":".join(map(str, paths)),
            "WALL_CLOCK_FILE": str(self._file),
        }
        self._now_s, self._passed_s = None, 0.0

    def set(self, *when):
        """Let time pass until then."""
        self._passed_s += at(*when) - (self._now_s or at(*when))
        self.step(*when)

    def step(self, *when):
        self._now_s = at(*when)
        self._file.with_name("next").write_text(f"{self._now_s} {self._passed_s}")
        self._file.with_name("next").replace(self._file)

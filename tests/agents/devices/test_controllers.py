"""Controllers of a user's own: the manual's examples, their readings, and faulty ones."""

import io
import json
import re
import sys
from abc import ABC
from dataclasses import dataclass, replace

import numpy as np
import pytest
import yaml

import bidtree
from bidtree import Bid, Controller, Device, Label, Reading
from bidtree.agents.devices.checks import DeviceError
from bidtree.agents.devices.registry import BUILT_IN
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt.payloads import read_payload
from bidtree.scripts.report.plan import write_report

from support.operation import TANK, Sensed, at, replayed
from support.paths import PROJECT
from support.plugins import WITH_STATE, register, register_well_pump, types_in
from support.simulation import clear
from support.trees import home, tree

GUIDE = (PROJECT / "docs/guides/own-devices.md").read_text()
PUMP = {"type": "well_pump", "max_kw": 2, "litres_per_kwh": 1000, "tank_l": 5000}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL)


def household_of(*devices, **settings):
    node = bidtree.from_dict(tree(home("farm", *devices, **settings))).root.children[0]
    return Household(node, at("12:00"))


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder on the path, whose modules are forgotten afterwards."""
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


@pytest.fixture
def well_pump(site):
    register_well_pump(site)


def test_the_guides_sauna_clears_as_it_says(site):
    (site / "my_package.py").write_text(blocks("python")[0])
    register(site, types_in(*blocks("toml")))
    result = clear(yaml.safe_load(*blocks("yaml")))
    assert result.status == "optimal"
    assert result.schedules[0].kw == pytest.approx([6, 0, 4], abs=0.01)
    assert "draws 6, 0 and 4 kW" in GUIDE


def test_the_guides_pump_is_the_example_and_clears_under_a_limit(well_pump):
    assert (WITH_STATE / "well_pump.py").read_text().endswith("\n\n".join(blocks("python")[1:]))
    sources = [{"price_per_kwh": [0.3, 0.1, 0.4, 0.2]}]
    result = clear(
        tree(home("farm", PUMP | {"initial_l": 1000}, import_limit_kw=1.5), sources=sources)
    )
    assert result.status == "optimal"
    assert result.schedules[0].kw == pytest.approx([1, 1.5, 0, 1.5], abs=0.01)


def test_state_carries_over_under_replay_and_its_labels_are_in_the_report(well_pump, tmp_path):
    result, rows = replayed(tmp_path, WITH_STATE / "tree.yaml", 2, None)
    own = rows["farm", "well_pump"]
    assert [row["time"].hour for row in own if row["kw"] > 0.01] == [2, 2, 3]
    # The second night replaces the first day's use, which only the state knows of.
    assert [sum(row["kw"] for row in day) for day in (own[:24], own[24:])] == pytest.approx([1, 3])
    water_l = [float(own[hour]["water_l"]) for hour in (0, 7, 23, 31, 47)]
    assert water_l == pytest.approx([4000, 5000, 2000, 5000, 2000], abs=1)
    assert result["controls"]["bidtree"]["water_short_l"] == 0
    report = (tmp_path / "out/report.html").read_text()
    assert "Water short (l)" in report
    assert "Water in the tank" in report


def test_a_total_of_its_own_is_summed_over_the_homes(well_pump, tmp_path):
    weak = PUMP | {"max_kw": 0.1, "use_l_per_h": 150}
    result, _ = replayed(tmp_path, tree(home("a", weak), home("b", weak)), 1, 240)
    assert result["controls"]["bidtree"]["water_short_l"] == pytest.approx(2 * 24 * 50, rel=1e-3)


@pytest.mark.parametrize("payload", ["1500", "1.5 m3", "30 %"])
def test_a_reading_corrects_the_state_which_a_restart_keeps(well_pump, payload):
    sensed = Sensed(household_of(PUMP))
    sensed.say("well_pump/level", payload)
    sensed.say("well_pump/level", "5001")
    assert ["not between 0 and 5000" in warning for warning in sensed.warned] == [True]
    restarted = Household(
        sensed.home.node, at("12:00"), json.loads(json.dumps(sensed.home.saved()))
    )
    assert restarted.controllers["well_pump"].levels() == {"water_l": pytest.approx(1500)}


def test_without_a_plan_it_gets_what_fixed_loads_leave_wherever_they_are_listed(well_pump):
    household = household_of(PUMP, {"type": "load", "kw": 2.5}, import_limit_kw=3)
    household.decide()
    assert household.setpoints_kw == {"well_pump": 0.5, "load": 2.5}


@pytest.mark.parametrize(
    ("reading", "payload", "value"),
    [
        (Reading("lid", kind="flag", synonyms={"open": "on"}), "Open", 1),
        (Reading("away", kind="flag", synonyms={"Not_Home": "on"}), "not_home", 1),
        (Reading("people", synonyms={"none": 0}), "None", 0),
        (Reading("lid", kind="flag"), "false", 0),
        (Reading("ready_by", kind="time"), "07:00", at("07:00", 16)),
        (Reading("co2", "ppm"), "800 ppm", 800),
        (Reading("humidity", "%"), "40 %", 40),
        (Reading("people"), "3", 3),
        (Reading("humidity", "%"), "40 mm", "does not convert to %"),
        (Reading("people"), "3 kW", "does not convert to a plain number"),
        (Reading("lid", kind="flag"), "plugged", "expected on or off"),
    ],
)
def test_a_payload_is_read_as_its_reading_declares(reading, payload, value):
    arguments = payload.encode(), reading, household_of().node.horizon, at("12:00")
    if isinstance(value, str):
        with pytest.raises(ValueError, match=value):
            read_payload(*arguments)
    else:
        assert read_payload(*arguments) == (value, None)


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        *((name, "number", "is reserved") for name in ("setpoint", "power")),
        *((name, "number", "only letters") for name in ("a/b", "#", "")),
        ("door", "bool", "'flag' or 'time', not 'bool'"),
    ],
)
def test_a_reading_that_cannot_work_is_refused(name, kind, message):
    with pytest.raises(ValueError, match=message):
        Reading(name, kind=kind)


def test_only_a_base_may_control_nothing():
    class Base(Controller, ABC):
        pass

    for base, keywords in ((Controller, {}), (Base, {}), (Controller, {"controls": "Mine"})):
        with pytest.raises(TypeError, match="Idle needs `controls=`"):
            type("Idle", (base,), {}, **keywords)


@pytest.fixture
def controlled_by(monkeypatch):
    """Makes the type `mine`, whose controller has these members."""

    def make(**members):
        @dataclass(frozen=True, kw_only=True, eq=False)
        class Mine(Device):
            # A device's own names are its author's to choose.
            readings: float = bidtree.number("", default=1.0)
            controller: float = bidtree.number("", default=1.0)

            def bid(self, price_per_kwh):
                return Bid(np.full(len(price_per_kwh), 2.0), 0.0)

        if members:
            type("MineController", (Controller,), members, controls=Mine)
        monkeypatch.setitem(BUILT_IN, "mine", Mine)
        return {"type": "mine"}

    return make


def test_only_a_device_with_a_controller_is_held_to_the_headroom(controlled_by):
    for members, kw in (({}, 2), ({"readings": ()}, 1.5)):
        household = household_of(controlled_by(**members), import_limit_kw=1.5)
        household.run_to(at("13:00"))
        assert household.setpoints_kw == {"mine": kw}


def keeping(**values):
    return {"advance": lambda self, *_: self.state.update(values)}


def test_a_total_is_taken_only_from_the_devices_that_declare_it(controlled_by, tmp_path):
    mine = controlled_by(total_labels=[Label("level", "Level")], **keeping(level=7.0, runs=[1]))
    result, _ = replayed(tmp_path, tree(home("farm", mine, TANK), hours=12), 1, 720)
    assert (result["controls"]["bidtree"]["level"], result["controls"]["bidtree"]["runs"]) == (7, 0)


def broken(*_):
    raise KeyError("pressure")


RAISED = r"raised KeyError: 'pressure' \(.*test_controllers.py, line \d+\)"


@pytest.mark.parametrize(
    ("members", "message"),
    [
        *(
            (keeping(fine=1, odd=value), "has a state that cannot be stored: its key 'odd' holds")
            for value in ({1, 2}, np.float32(1), np.True_, float("nan"), {1: 2}, (1, 2))
        ),
        (keeping(type="deep"), "has a state that cannot be stored: its key `type`"),
        ({"advance": lambda self, *_: setattr(self, "state", {})}, "raised .*self.state would be"),
        ({"advance": lambda self, *_: setattr(self, "e", 1)}, r"raised .*self.e would .*\(.*test_"),
        ({"levels": lambda _: {"kw": 1.0}}, "cannot name a level 'kw'"),
        ({"levels": lambda _: {"e": None}}, "must give a finite level 'e', not None"),
        ({"levels": lambda _: {"e": np.nan}}, "must give a finite level 'e', not nan"),
        ({"setpoint_kw": lambda *_: float("inf")}, "must give a finite setpoint, not inf"),
        ({"setpoint_kw": lambda *_: None}, "must give a finite setpoint, not None"),
        ({"planned": lambda *_: None}, "must be planned as a device"),
        ({"planned": lambda self, _: replace(self.device, name="b")}, "must be planned as"),
        ({"advance": lambda self, *_: self.count("n", "x")}, "raised TypeError"),
        *(({name: broken}, RAISED) for name in ("planned", "setpoint_kw", "advance", "levels")),
    ],
)
def test_a_faulty_controller_is_named(controlled_by, tmp_path, members, message):
    content = tree(home("farm", controlled_by(**members)), hours=12)
    with pytest.raises(DeviceError, match=f"^node 'farm', device 'mine' {message}"):
        replayed(tmp_path, content, 1, 720)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"level_labels": Label("e", "Heat")}, "MineController.level_labels must be a list"),
        ({"total_labels": Label("e", "Heat")}, "total_labels must be a list"),
        ({"level_labels": property(lambda _: [])}, "must be an attribute of the class"),
        ({"readings": lambda _: []}, "readings needs @property"),
        ({"readings": ["level"]}, "readings must be a list"),
        ({"readings": property(broken)}, RAISED),
        ({"readings": property(lambda _: [Reading("power")])}, "is reserved.*test_controllers.py"),
        ({"levels": property(lambda _: {})}, "levels must be a method"),
        ({"slot": lambda *_: "night"}, "slot hides a member of Controller"),
    ],
)
def test_a_static_mistake_is_bad_input(controlled_by, members, message):
    with pytest.raises(bidtree.InputError, match=message):
        household_of(controlled_by(**members))


def test_a_total_cannot_take_a_key_that_replay_already_has(controlled_by, tmp_path):
    result, _ = replayed(tmp_path, tree(home("farm", TANK), hours=12), 1, 720)
    for key in ("since_s", *result["controls"]["bidtree"]):
        with pytest.raises(bidtree.InputError, match=f"reserved key '{key}'"):
            household_of(controlled_by(total_labels=[Label(key, "Mine")]))


def test_each_device_keeps_its_own_label_for_a_shared_column(controlled_by, monkeypatch, tmp_path):
    label = Label("temperature_c", "freezer air", "°C")
    mine = controlled_by(level_labels=[label], levels=lambda _: {label.key: -18.0})
    kind = BUILT_IN["mine"]
    monkeypatch.setattr(
        kind, "follow", lambda _, a: bidtree.Schedule(a.load_kw, 0.0, {label.key: a.load_kw})
    )
    content = tree(home("farm", mine, TANK), hours=12)
    replayed(tmp_path, content, 1, 720)
    page = (tmp_path / "out/report.html").read_text()
    assert ("Freezer air" in page, "Temperature" in page) == (True, True)
    write_report(clear(content), file := io.StringIO())
    assert "mine: freezer air" in file.getvalue()
    assert "water_heater: temperature" in file.getvalue()


@pytest.mark.parametrize("method", ["measure", "lapse"])
def test_a_controller_that_fails_on_a_reading_is_named(controlled_by, method):
    sensed = Sensed(household_of(controlled_by(readings=[Reading("people")], **{method: broken})))

    def hear_and_wait():
        sensed.say("mine/people", "3")
        sensed.home.run_to(at("13:00"))
        sensed.sensors.expire()

    with pytest.raises(DeviceError, match=f"^node 'farm', device 'mine' {RAISED}"):
        hear_and_wait()

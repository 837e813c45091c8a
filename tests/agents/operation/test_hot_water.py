"""Tanks from day to day: hygiene, and elements that are only on or off."""

import json
import subprocess
import sys
from itertools import groupby, pairwise

import numpy as np
import pytest
import yaml

import bidtree
from bidtree.agents.devices.controller import Plan
from bidtree.agents.operation.connection import OWN
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt.topics import Topics

from support.commands import invoke, write_tree
from support.day import house
from support.hygiene import NIGHT_PRICES, SHOWERED
from support.operation import Sensed, at, replayed
from support.paths import public_data
from support.trees import feeder, home, tree

HOUR_S, DAY_S, NOON_S = 3600, 86_400, at("12:00")
TANK = "water_heater"
ON_OFF = SHOWERED | {"min_run_minutes": 10}
NIGHT = [{"price_per_kwh": NIGHT_PRICES}]


class Watched:
    """A home on its own, with each span of its tank's setpoint and each slot that ends hot."""

    def __init__(self, tank, *others, saved=None, step_minutes=60, **settings):
        content = tree(home("h", tank, *others, **settings), hours=24, step_minutes=step_minutes)
        node = bidtree.from_dict(content).root.children[0]
        self.home = own = Household(node, NOON_S, saved and json.loads(json.dumps(saved)))
        self.spans, self.hot_h, own.on_span = [], [], self._note

    def _note(self, from_s, to_s):
        own = self.home
        self.spans.append((to_s - from_s, own.setpoints_kw[TANK], sum(own.setpoints_kw.values())))
        if to_s % HOUR_S == 0 and own.controllers[TANK].level > 60 - 1e-6:
            self.hot_h.append((to_s - NOON_S) / HOUR_S)

    def until(self, hours):
        self.home.run_to(NOON_S + hours * HOUR_S)
        return self

    def follow(self, **kw):
        step_s = self.home.node.horizon.step_s
        prices = [0.1] * len(kw[TANK])
        self.home.adopt(Plan(NOON_S, step_s, NOON_S + DAY_S, kw, prices))

    def due_in_days(self):
        own = self.home
        own.run_to(own.at_s + 1)
        return (own.controllers[TANK]._hygiene(own.at_s).due_s - own.at_s) / DAY_S

    def drawn_kwh(self):
        return sum(seconds * kw for seconds, kw, _ in self.spans) / HOUR_S

    def held_minutes(self):
        """Of each run and each rest, but the first and the last."""
        runs = groupby(self.spans, key=lambda span: span[1])
        return [sum(span[0] for span in run) / 60 for _, run in runs][1:-1]


def hygienic(tank=SHOWERED, **hygiene):
    return tank | {"hygiene": hygiene}


def reached(result):
    return [time[5:16] for time in result["hygiene"][0]["reached"]]


@pytest.mark.parametrize("shared", [False, True])
def test_a_tank_that_would_stay_lukewarm_gets_hot_once_a_week(tmp_path, shared):
    content = tree(home("h", dict(SHOWERED)), hours=24, sources=[{"price_per_kwh": 0.2}])
    if shared:
        content = yaml.safe_load(public_data("faults/trees/lukewarm-tank.yaml").read_text())
    content["tree"]["children"][0]["devices"][0]["hygiene"] = {"temperature_c": 60, "every_days": 7}
    path = write_tree(tmp_path, content)
    done = invoke("replay", path, "--days", 8, "--every-minutes", 720, "--out", tmp_path)
    # Just before the shower, since that heat is not lost.
    day = 21 if shared else 22
    assert f"'h', water_heater rose to 60 °C at 2025-01-{day} 07:00.\n" in done.output
    assert "warning" not in done.output


@pytest.mark.parametrize(
    ("tank", "every_days", "days"),
    [(SHOWERED, 1, [16, 17, 18]), (ON_OFF | {"max_c": 60}, 2, [17])],
)
def test_each_cycle_is_made_once_at_the_end_of_the_cheap_hours(tmp_path, tank, every_days, days):
    content = tree(home("h", hygienic(tank, every_days=every_days)), hours=24, sources=NIGHT)
    result, _ = replayed(tmp_path, content, 3, 360 if every_days == 1 else 180)
    assert reached(result) == [f"01-{day}T05:00" for day in days]
    assert result["controls"]["bidtree"]["hygiene_late_h"] == 0


def test_a_surprise_does_not_keep_a_tank_from_a_cycle_at_its_maximum(tmp_path):
    tank = hygienic(last_days_ago=6.5) | {"max_c": 60, "actual": {"draw_l_per_h": 2}}
    result, _ = replayed(tmp_path, tree(home("h", tank), hours=24, sources=NIGHT), 1, 1440)
    assert reached(result)[0] <= "01-16T00:00"
    assert result["perfect_foresight"]


@pytest.mark.parametrize("tank", [SHOWERED, ON_OFF])
def test_without_a_plan_it_gets_hot_once_in_each_period(tank):
    own = Watched(hygienic(tank, every_days=2)).until(100)
    assert own.hot_h[0] >= 46
    assert [later for earlier, later in pairwise([0, *own.hot_h]) if later > earlier + 2] == [
        48,
        96,
    ]
    assert not own.home.warnings()


def test_it_starts_sooner_under_a_small_fuse():
    own = Watched(hygienic(last_days_ago=6.5), import_limit_kw=0.3).until(12)
    assert own.hot_h == [12]
    assert max(total_kw for *_, total_kw in own.spans) <= 0.3


def test_a_plan_without_the_cycle_does_not_postpone_it():
    own = Watched(hygienic(last_days_ago=6.5))
    own.follow(water_heater=[0.0] * 24)
    assert own.until(11).drawn_kwh() == 0
    assert own.until(11.5).home.reasons[TANK] == "hygiene"
    assert own.until(13).hot_h == [12]


def test_a_cycle_that_the_fuse_prevents_is_reported_ahead_and_counted():
    own = Watched(hygienic(last_days_ago=6.5), import_limit_kw=0.1)
    for hours in (1, 15):
        warning = own.until(hours).home.warnings()[TANK]
        assert "too little to reach 60 °C for hygiene by 2025-01-16 00:00" in warning
    assert own.home.states[TANK]["hygiene_late_h"] == pytest.approx(3)


def test_the_warning_of_a_cycle_ends_when_the_tank_is_hot():
    own = Watched(hygienic(last_days_ago=6.5), import_limit_kw=0.1).until(1)
    sensed = Sensed(own.home)
    assert "for hygiene" in own.home.warnings()[TANK]
    own.home.enter_clearing(1)
    sensed.say(f"{TANK}/temperature", "64")
    assert TANK not in own.until(1.001).home.warnings()


def test_a_cycle_does_not_count_while_setpoints_cannot_reach_the_tank():
    own = Watched(hygienic(last_days_ago=6.9))
    own.home.reachable = False
    assert own.until(5).due_in_days() < 0
    own.home.reachable = True
    assert own.until(6).hot_h == [6]


def test_a_reading_counts_as_a_cycle():
    own = Watched(hygienic(last_days_ago=6)).until(2)
    own.home.measure((TANK, "temperature"), 61)
    assert own.due_in_days() == pytest.approx(7, abs=1e-3)


def test_the_model_counts_only_once_the_sensor_is_silent():
    own = Watched(hygienic(last_days_ago=6.9))
    for hours in range(5):
        own.until(hours).home.measure((TANK, "temperature"), 57)
    assert "for hygiene" in own.until(4.5).home.warnings()[TANK]
    own.home.lapse((TANK, "temperature"))
    assert own.until(5).due_in_days() == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize(
    ("steps_days", "due_in_days"),
    [
        ([2], 2),
        ([-3], 4),
        ([3650, -3650], 4),
        ([-20_000, 20_000], 4),
        ([-20_000, 20_002], 2),  # it booted without a clock, after two days off
        ([30], 1),
    ],
)
def test_no_step_of_the_clock_postpones_or_repeats_a_cycle(steps_days, due_in_days):
    own = Watched(hygienic(last_days_ago=2)).until(24)
    for days in steps_days:
        own.home.step_clock(own.home.at_s + days * DAY_S)
    assert own.due_in_days() == pytest.approx(due_in_days, abs=1e-3)


def test_restarts_do_not_renew_the_grace_of_an_overdue_cycle():
    tank = hygienic(last_days_ago=30)
    own = Watched(tank).until(12)
    own = Watched(tank, saved=own.home.saved())
    own.home.resume(NOON_S + 14 * HOUR_S)
    assert own.until(25).hot_h == [24]


def test_a_state_from_before_these_settings_carries_on():
    saved = Watched(SHOWERED).until(5).home.saved()
    own = Watched(hygienic(ON_OFF, every_days=1), saved=saved)
    own.home.resume(NOON_S + 6 * HOUR_S)
    assert own.until(30).hot_h[-1] == 30


def test_a_box_remembers_its_cycle_and_switches_its_element(day):
    tank = hygienic(ON_OFF | {"draw_l_per_h": 0, "final_c": 50}, last_days_ago=6.9)
    live = day(house("a", tank))
    switched = set()
    live.watchers.append(lambda _: switched.add(live.published("a").get(f"{TANK}/switch")))
    live.run_to("14:10")
    assert switched >= {"ON", "OFF"}
    live.watchers.clear()
    before = dict(live.connection("a").states[TANK]["hygiene"])
    live.kill("a")
    live.run_to("15:00")
    live.start("a")
    live.run_to("15:01")
    assert before["hot_s"] > NOON_S
    assert live.connection("a").states[TANK]["hygiene"]["hot_s"] == before["hot_s"]


@pytest.mark.parametrize("seed", range(8))
def test_an_element_follows_its_plan_in_whole_runs(seed):
    rng = np.random.default_rng(seed)
    step_minutes, run_minutes = [(60, 10), (15, 10), (5, 20), (15, 15)][seed % 4]
    planned_kw = rng.uniform(0, 3, 48) ** 2 / 3 * (rng.random(48) < 0.8)
    tank = ON_OFF | {"volume_l": 5000, "min_run_minutes": run_minutes}
    own, step_h = Watched(tank, step_minutes=step_minutes), step_minutes / 60
    own.follow(water_heater=planned_kw.tolist())
    for slot, planned_kwh in enumerate(np.cumsum(planned_kw[:-1]) * step_h, 1):
        assert abs(own.until(slot * step_h).drawn_kwh() - planned_kwh) <= 1.5 * 3 * run_minutes / 60
    assert {kw for _, kw, _ in own.spans} == {0, 3}
    assert min(own.held_minutes()) >= run_minutes - 1e-3


def test_a_slots_energy_is_exact_where_runs_allow_and_crumbs_add_up():
    own = Watched(ON_OFF)
    own.follow(water_heater=[1.2, 0.1, 0.1, 0.1, 0.1, 0.1, 0])
    drawn_kwh = [own.until(hours).drawn_kwh() for hours in range(1, 7)]
    assert drawn_kwh == pytest.approx([1.2, 1.2, 1.2, 1.7, 1.7, 1.7])


def test_an_element_stops_at_the_tanks_maximum():
    own = Watched(ON_OFF | {"initial_c": 65})
    own.follow(water_heater=[3.0] * 4)
    assert own.until(1).home.controllers[TANK].level == pytest.approx(70)
    assert own.until(4).drawn_kwh() < 1.3


def test_an_element_runs_only_where_its_whole_power_fits_the_fuse():
    load = {"type": "load", "kw": {"12:00": 2, "13:00": 0.5}}
    own = Watched(ON_OFF, load, import_limit_kw=4)
    own.follow(water_heater=[1.0, 1.0], load=[2.0, 0.5])
    assert own.until(1).drawn_kwh() == 0
    assert own.until(2).drawn_kwh() == pytest.approx(2)
    assert max(total_kw for *_, total_kw in own.spans) == 3.5


def test_a_cap_that_moves_on_as_a_slot_begins_does_not_make_it_flicker():
    own = Watched(ON_OFF, import_limit_kw=4)
    own.follow(water_heater=[0.0, 1.0])
    own.until(1 + 1 / HOUR_S).home.measure((OWN, "import_limit"), 2)
    assert own.until(1.1).drawn_kwh() == 0
    own.home.measure((OWN, "import_limit"), 4)
    assert own.until(2).drawn_kwh() == pytest.approx(1)


def test_a_run_is_not_cut_short_for_a_car_in_a_hurry():
    car = {"type": "ev", "max_kw": 4, "energy_kwh": 8, "arrive": "12:03", "depart": "13:00"}
    own = Watched(car, ON_OFF, import_limit_kw=4)
    own.follow(water_heater=[1.0, 0.0], ev=[3.0, 0.0])
    assert own.until(1).held_minutes() == pytest.approx([10])


def test_the_last_bit_of_a_cycle_is_a_whole_run():
    own = Watched(hygienic(ON_OFF, last_days_ago=6.95) | {"initial_c": 59.9, "max_c": 60})
    assert own.until(1).drawn_kwh() == pytest.approx(0.5)


def test_elements_take_turns_under_a_streets_limit(tmp_path):
    tank = hygienic(ON_OFF, last_days_ago=6)
    street = feeder("street", *(home(f"h{n}", tank) for n in range(3)), import_limit_kw=4)
    result, _ = replayed(tmp_path, tree(street, hours=24, sources=NIGHT), 1, 1440)
    own = result["controls"]["bidtree"]
    assert (own["peak_kw"], own["hygiene_late_h"]) == (3, 0)
    assert all(each["reached"] for each in result["hygiene"])


@pytest.mark.parametrize("tank", [SHOWERED, ON_OFF])
def test_home_assistant_discovers_the_switch_of_an_on_off_element(tank):
    own = Watched(tank, mqtt={"host": "127.0.0.1"}).home
    found = Topics(own, own.node.mqtt, "EUR").discovery()
    topics = [json.loads(text)["state_topic"] for at, text in found.items() if "/binary_" in at]
    assert topics == ["bidtree/h/water_heater/switch"] * (tank is ON_OFF)


def test_other_homes_load_none_of_this():
    code = (
        "import sys, bidtree.agents.devices.registry;"
        "print([name for name in sys.modules if 'hygiene' in name or 'relay' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"

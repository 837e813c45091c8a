"""A car's stay, under readings in any order, departures that pass, restarts and wrong clocks."""

import json
import random

import pytest

import bidtree
from bidtree.agents.devices.stays import BREAK_S, TRIP_S
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.states import bidding

from support.operation import Sensed, at
from support.trees import home, tree

ROUTINE = {"type": "ev", "max_kw": 4, "energy_kwh": 12, "arrive": "18:00", "depart": "07:00"}
NO_ROUTINE = {"type": "ev", "max_kw": 4, "sessions": []}
# A percent is half a kWh at the meter, so this routine needs 12 kWh too.
BATTERY = {"capacity_kwh": 45, "target_percent": 80, "min_percent": 30}
IN_PERCENT = ROUTINE | BATTERY | {"energy_kwh": None, "arrival_percent": 56}
REPEAT_S, HOUR_S, DAY_S = 1800, 3600, 86_400


class Garage(Sensed):
    """Without a plan a car is charged at once, so what it is offered is what it is owed."""

    def __init__(self, car, clock="12:00"):
        self.node = bidtree.from_dict(tree(home("a", car), hours=24)).root.children[0]
        super().__init__(Household(self.node, at(clock)))
        self.car, self.repeated = car, {}

    def tell(self, **readings):
        self.repeated |= readings
        for reading, payload in readings.items():
            self.say(f"ev/{reading}", str(payload))

    def offered_kwh(self, seconds):
        """Meanwhile the readings are repeated just before they go stale."""
        kwh, end_s = 0.0, self.home.at_s + seconds
        while self.home.at_s < end_s:
            kwh += self.charged_kwh(min(self.home.at_s + REPEAT_S, end_s))
            self.tell(**self.repeated)
        return kwh

    def restart(self, after_s):
        now_s, saved = self.home.at_s + after_s, json.loads(json.dumps(self.home.saved()))
        super().__init__(Household(self.node, now_s, saved))
        self.home.resume(now_s)
        self.sensors.expire()
        self.tell(**self.repeated)

    def step_clock(self, seconds):
        self.home.step_clock(self.home.at_s + seconds)
        self.sensors.expire()
        self.tell(**self.repeated)

    def planned(self):
        """Each stay in the next 24 hours: when it is to be full, and its energy."""
        horizon, at_s = self.node.horizon, self.home.at_s
        content = tree(home("a", self.car), hours=24)
        content["horizon"]["start"] = horizon.shifted(horizon.shift_at(at_s)).start.isoformat()
        node = bidtree.from_dict(content).root.children[0]
        stays = bidding(node, self.home.outlook(at_s)).devices[0].sessions
        return [(f"{each.depart:%d %H:%M}", round(each.energy_kwh, 2)) for each in stays]


@pytest.mark.parametrize("car", [ROUTINE, NO_ROUTINE], ids=["routine", "none"])
@pytest.mark.parametrize("need", [{"energy_needed": 14}, {}], ids=["told", "plug only"])
@pytest.mark.parametrize(
    "seconds", [DAY_S, -DAY_S, 5 * HOUR_S, -5 * HOUR_S, 12 * HOUR_S, -55 * 365 * DAY_S, 40]
)
def test_a_clock_that_is_wrong_for_a_moment_changes_nothing(car, need, seconds):
    own = Garage(car, "22:00")
    own.tell(plugged="on", **need)
    own.offered_kwh(HOUR_S)
    before = own.planned()
    own.step_clock(seconds)
    own.step_clock(-seconds)
    assert own.planned() == before


def test_a_step_after_a_power_cut_credits_nothing():
    own = Garage(ROUTINE, "23:20")
    own.tell(plugged="on", energy_needed=14)
    own.home.decide()
    own.step_clock(4 * HOUR_S + 40 * 60)
    assert own.home.states["ev"]["visit"][1:] == [at("07:00", 16), 14]


def test_a_start_a_day_ahead_does_not_move_the_departure():
    own = Garage(ROUTINE, "22:00")
    own.tell(plugged="on", energy_needed=14)
    own.offered_kwh(HOUR_S)
    own.restart(DAY_S)
    own.step_clock(-DAY_S)
    assert own.planned()[0] == ("16 06:45", 10)


def test_a_need_outlives_its_departure():
    own = Garage(NO_ROUTINE | {"max_kw": 11}, "06:50")
    own.home.enter_clearing(5)
    own.tell(plugged="on", energy_needed=30, departure="07:00")
    own.home.enter_clearing(6)
    assert own.offered_kwh(600) == pytest.approx(11 / 6)
    assert (own.planned(), own.home.asks_after) == ([("16 06:45", 28.17)], 6)
    assert own.offered_kwh(3 * DAY_S) == pytest.approx(30 - 11 / 6)


def test_a_car_that_is_left_plugged_in_is_here_and_needs_what_it_says():
    own = Garage(ROUTINE, "00:00")
    own.tell(plugged="on", energy_needed=0)
    assert (own.offered_kwh(8 * HOUR_S), own.planned()) == (0, [])
    own.tell(energy_needed=20)
    assert own.planned() == [("16 06:45", 20)]
    assert own.offered_kwh(5 * HOUR_S) == pytest.approx(20)


def test_a_car_that_leaves_a_little_late_is_expected_back_as_usual():
    own = Garage(ROUTINE, "18:00")
    own.tell(plugged="on")
    assert own.offered_kwh(13.5 * HOUR_S) == pytest.approx(12)
    own.tell(plugged="off")
    assert own.planned() == [("17 06:45", 12)]


@pytest.mark.parametrize(("down_s", "kwh"), [(TRIP_S, 0), (TRIP_S + 2 * HOUR_S, 9), (2 * DAY_S, 9)])
def test_a_car_that_nobody_saw_for_long_after_its_departure_may_have_been_away(down_s, kwh):
    own = Garage(ROUTINE, "18:00")
    own.tell(plugged="on", energy_needed=9)
    assert own.offered_kwh(12 * HOUR_S) == pytest.approx(9)
    own.restart(down_s)
    assert own.offered_kwh(10 * HOUR_S) == pytest.approx(kwh)


def test_an_owner_who_asks_for_less_does_not_make_the_car_seem_slow():
    own = Garage(NO_ROUTINE)
    own.tell(plugged="on", energy_needed=12)
    own.offered_kwh(2 * HOUR_S)
    own.tell(energy_needed=10)
    assert own.offered_kwh(9 * HOUR_S) == pytest.approx(10)


def test_a_level_counts_once_the_car_is_here():
    own = Garage(IN_PERCENT)
    own.tell(plugged="off", level=80)
    assert own.planned() == [("16 06:45", 12)]
    own.tell(level="40 %")
    own.tell(plugged="on")
    assert own.planned() == [("16 06:45", 20)]


def test_a_target_moves_the_routines_need_only_if_that_has_a_target():
    with_target, without = Garage(IN_PERCENT), Garage(ROUTINE | {"capacity_kwh": 45})
    for own in (with_target, without):
        own.tell(target=70)
    assert [own.planned()[0][1] for own in (with_target, without)] == [7, 12]


def test_a_need_in_kwh_outranks_a_level_and_a_target():
    own = Garage(IN_PERCENT, "18:00")
    own.tell(plugged="on", level=20, energy_needed=5)
    own.offered_kwh(HOUR_S)
    own.tell(target=100)
    assert own.offered_kwh(9 * HOUR_S) == pytest.approx(1)


def test_wishes_that_are_not_repeated_hold_for_their_stay_only():
    own = Garage(IN_PERCENT, "18:00")
    own.say("ev/target", "100")
    own.say("ev/charge_now", "on")
    assert own.offered_kwh(3 * HOUR_S) == pytest.approx(12)
    assert own.home.reasons["ev"] == "charge now"
    assert own.offered_kwh(16 * HOUR_S) == pytest.approx(10)
    # The broker hands over the retained switch again, long after the car has left.
    own.say("ev/charge_now", "on", retained=True)
    assert own.offered_kwh(5.5 * HOUR_S) == pytest.approx(2)
    assert own.home.reasons["ev"] == "local"
    assert own.offered_kwh(12 * HOUR_S) == pytest.approx(10)


def test_charge_now_brings_the_routine_forward_for_a_car_without_a_plug_sensor():
    own = Garage(ROUTINE)
    own.tell(charge_now="on")
    assert (own.offered_kwh(3 * HOUR_S), own.offered_kwh(20 * HOUR_S)) == pytest.approx((12, 0))


def test_whole_percents_that_come_late_do_not_make_the_car_seem_slow():
    own, charged_kwh = Garage(NO_ROUTINE | {"capacity_kwh": 90}), 0.0
    own.tell(plugged="on", level=10)
    for minutes in [2, 27, 2, 29, 1, 28] * 3:
        charged_kwh += own.offered_kwh(60 * minutes)
        own.tell(level=10 + int(charged_kwh))
        assert own.home.controllers["ev"].uptake_kw(4) == 4


@pytest.mark.parametrize("seed", range(60))
def test_no_need_is_lost_and_none_is_charged_twice(seed):
    """The owner's figure is set by hand, counts down, or is missing, so the routine's stands.
    It is a need, or a level with a target."""
    rng = random.Random(seed)
    sender, in_percent = rng.choice(["hand", "countdown", "plug only"]), seed % 2
    cars = [IN_PERCENT, NO_ROUTINE | BATTERY] if in_percent else [ROUTINE, NO_ROUTINE]
    own = Garage(cars[0] if sender == "plug only" else rng.choice(cars))
    owed_kwh, target = 0.0, 80

    def figure(kwh):
        return {"level": target - 2 * kwh} if in_percent else {"energy_needed": max(kwh, 0)}

    def tell(**readings):
        own.tell(**dict(rng.sample(sorted(readings.items()), len(readings))))

    def wait(seconds):
        nonlocal owed_kwh
        for span_s in [REPEAT_S] * int(seconds // REPEAT_S) + [seconds % REPEAT_S]:
            kwh = own.offered_kwh(span_s)
            # Whatever is owed is offered at full power, and nothing else.
            due_kwh = min(max(owed_kwh, 0), 4 * span_s / HOUR_S)
            due_kwh *= own.repeated["plugged"] == "on"
            assert kwh == pytest.approx(due_kwh, abs=1e-3)
            owed_kwh -= kwh
            if sender == "countdown":
                own.tell(**{name: f"{value:.9f}" for name, value in figure(owed_kwh).items()})

    def ask(kwh, **others):
        nonlocal owed_kwh
        owed_kwh = kwh
        tell(**figure(kwh), **others)

    def come_home():
        nonlocal owed_kwh
        if sender == "plug only":
            owed_kwh = (target - 56) / 2
            tell(plugged="on")
        else:
            # A figure that is set by hand may well be the same as yesterday's.
            ask(rng.choice([8, 25]), plugged="on")

    owed_kwh = 12
    tell(plugged="on") if sender == "plug only" else ask(30, plugged="on")
    for _ in range(14):
        changes = ["departure", "need", "target", "target", "switch", "move", "trip", "restart"]
        match rng.choice(["wait", "wait", "wait", "clock", *changes]):
            case "wait":
                wait(rng.choice([5, 700, 2 * HOUR_S, 9 * HOUR_S]))
            case "departure" if sender != "plug only":
                tell(departure=f"{rng.randrange(24):02}:{rng.choice([0, 25]):02}")
            case "target" if in_percent:
                before, target = target, rng.choice([50, 65, 80, 100])
                owed_kwh += (target - before) / 2
                tell(target=target)
            case "switch":
                tell(charge_now=rng.choice(["on", "off"]))
            case "need" if sender != "plug only" and not in_percent:
                # Two lower figures would be the countdown of a slow car.
                ask(round(float(own.repeated["energy_needed"]) + rng.uniform(1, 9), 3))
            case "move":
                tell(plugged="off")
                wait(rng.uniform(0, BREAK_S))
                tell(plugged="on")
            case "trip":
                tell(plugged="off")
                # Long enough for the routine to expect an empty car too.
                wait(DAY_S if sender == "plug only" else BREAK_S + rng.uniform(1, 6) * HOUR_S)
                come_home()
            case "restart":
                own.restart(rng.choice([2, 900, TRIP_S - 1]))
            case "clock":
                seconds = rng.choice([-1, 1]) * rng.choice([60, 5 * HOUR_S, DAY_S])
                own.step_clock(seconds)
                own.step_clock(-seconds)
    wait(max(owed_kwh, 0) / 4 * HOUR_S + HOUR_S)

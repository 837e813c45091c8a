"""Cars in their owners' terms: percentages, a minimum, "charge now" and amperes."""

import json
import random
from datetime import timedelta

import jsonschema
import numpy as np
import pytest
import yaml

import bidtree
from bidtree.agents.devices.controller import Plan
from bidtree.agents.hosted.packing import fits
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt.topics import Topics
from bidtree.agents.operation.states import bidding
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.treefile.schema import tree_schema

from support.checks import check_can_be_followed
from support.commands import invoke, write_tree
from support.deployment import town
from support.operation import Sensed, at, replayed
from support.properties import check_bounds
from support.simulation import clear
from support.trees import START, feeder, home, tree

# A percent is half a kWh at the meter.
BATTERY = {"type": "ev", "capacity_kwh": 45, "target_percent": 50}
LOW = BATTERY | {"max_kw": 4, "arrival_percent": 20, "min_percent": 32}
"""It needs 15 kWh, and 6 of them at once."""
NIGHTS = {"arrive": "18:00", "depart": "07:00"}
WALLBOX = {"type": "ev", "max_amps": 16, "phases": 3}
CHEAP_AT_NIGHT = [{"price_per_kwh": {"06:00": 0.3, "00:00": 0.1}}]


def falling(*homes, **options):
    return tree(*homes, hours=6, sources=[{"price_per_kwh": [6, 5, 4, 3, 2, 1]}], **options)


def device_of(car):
    return bidtree.from_dict(tree(home("a", car), hours=24)).root.children[0].devices[0]


class Planned(Sensed):
    """A home whose plan gives its car these hourly means from noon on."""

    def __init__(self, car, planned_kw, **settings):
        content = tree(home("a", car, mqtt="localhost", **settings), hours=len(planned_kw))
        super().__init__(Household(bidtree.from_dict(content).root.children[0], at("12:00")))
        prices = [0.1] * len(planned_kw)
        self.home.adopt(Plan(at("12:00"), 3600, at("12:00", 16), {"ev": planned_kw}, prices))
        self.topics = Topics(self.home, self.home.node.mqtt, "EUR")

    def published(self, until_s):
        """Each setpoint with its amperes and hours."""
        spans = []

        def note(from_s, to_s):
            amps = int(self.topics.states()["bidtree/a/ev/current"])
            spans.append((self.home.setpoints_kw["ev"], amps, (to_s - from_s) / 3600))

        self.home.on_span = note
        self.home.run_to(until_s)
        return spans


def test_percentages_become_energy_at_the_meter():
    car = {"type": "ev", "max_kw": 11, "capacity_kwh": 60, "efficiency": 0.8}
    assert device_of(car | {"arrival_percent": "60 %"}).energy_kwh == pytest.approx(30)
    shares = device_of(car | {"arrival_percent": 0.2, "target_percent": 0.8})
    assert list(shares.warnings()) == ["target_percent is only 0.8 %; for 80 %, write that number"]
    stays = [
        {"arrive": f"2025-01-15T{hour}:00", "depart": f"2025-01-15T{hour + 2}:00"} | need
        for hour, need in {
            12: {"arrival_percent": 60},
            14: {"arrival_percent": 60, "target_percent": 64},
            16: {"arrival_percent": 90},
            18: {"energy_kwh": 7},
        }.items()
    ]
    needs = device_of(car | {"target_percent": 80, "sessions": stays}).needs
    assert [need.energy_kwh for need in needs] == pytest.approx([15, 3, 0, 7])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("max_kw: 4, arrival_percent: 20", "arrival_percent: needs capacity_kwh"),
        ("max_kw: 4, energy_kwh: 9, min_percent: 20", "min_percent: needs capacity_kwh"),
        (
            "max_kw: 4, sessions: [{arrive: 2025-01-15, depart: 2025-01-16, arrival_percent: 5}]",
            "a percentage needs the car's capacity_kwh",
        ),
        ("max_kw: 4, capacity_kwh: 50, energy_kwh: 9, arrival_percent: 20", "not both"),
        ("max_kw: 4, capacity_kwh: 50, arrival_percent: 120", "at most 100"),
        (
            "max_kw: 4, capacity_kwh: 50, energy_kwh: 9, min_percent: 90, target_percent: 80",
            "at most target_percent (80)",
        ),
        (
            "max_kw: 4, capacity_kwh: 50, min_percent: 40, sessions: [{arrive: 2025-01-15, "
            "depart: 2025-01-16, arrival_percent: 5, target_percent: 30}]",
            "at most target_percent (30)",
        ),
        ("energy_kwh: 9, max_kw: 4, max_amps: 16, phases: 1", "either max_kw or max_amps"),
        ("energy_kwh: 9, max_kw: 4, min_kw: 2, min_amps: 6, phases: 1", "either min_kw or min_a"),
        ("energy_kwh: 9, max_amps: 16", "max_amps: needs phases"),
        ("energy_kwh: 9, max_amps: 16, phases: 3, volts: 400", "at most 350"),
        ("energy_kwh: 9, max_amps: 5, phases: 1", "max_amps: its least current is 6 A"),
    ],
)
def test_a_bad_car_is_refused_with_its_line(tmp_path, keys, cause):
    head = "supply: {sources: [{}]}\ntree:\n  name: c\n  children:\n  - name: a\n    devices:\n"
    (tmp_path / "t.yaml").write_text(f"{head}    - {{type: ev, {keys}}}\n")
    done = invoke("check", tmp_path / "t.yaml")
    assert (done.exit_code, done.stderr.count("t.yaml, line 7")) == (2, 1)
    assert cause in done.stderr


def test_a_percentage_without_a_battery_size_is_not_used_as_a_reading():
    sensed = Sensed()
    sensed.say("ev/level", "10")
    assert "needs the car's capacity_kwh" in sensed.warned[0]
    assert sensed.charged_kwh(at("07:00", 16)) == pytest.approx(10)


def test_fuses_in_amperes_are_limits_in_kw():
    fleet = {"name": "f", "fleet": {"homes": 1, "fuse_amps": 40, "phases": 1, "volts": 240}}
    fused = home("a", import_limit_amps=25, export_limit_amps=16, phases=3)
    a, f = bidtree.from_dict(tree(fused, fleet)).root.children
    assert [a.import_limit_kw[0], a.export_limit_kw[0], f.fleet.fuse_kw[0]] == [17.25, 11.04, 9.6]
    with pytest.raises(bidtree.InputError, match="either import_limit_kw or import_limit_amps"):
        bidtree.from_dict(tree(fused | {"import_limit_kw": 17}))


def test_templates_and_actual_may_use_other_terms_and_all_is_written_out(tmp_path):
    own = {"type": "ev", "max_amps": 10, "phases": 1, "arrival_percent": 30}
    own["actual"] = {"max_kw": 2, "energy_kwh": 3}
    content = falling(home("a", own, template="t", import_limit_amps=8, phases=1))
    car = BATTERY | {"max_kw": 11, "energy_kwh": 1, "min_percent": 34}
    content["templates"] = {"t": {"import_limit_kw": 17, "devices": [car]}}
    expanded = yaml.safe_load(invoke("expand", write_tree(tmp_path, content)).stdout)
    (written,) = expanded["tree"]["children"]
    (car,) = written["devices"]
    assert [written["import_limit_kw"][0], car["max_kw"][0], car["min_kw"]] == [1.84, 2.3, 1.38]
    assert (car["energy_kwh"], car["actual"]["energy_kwh"]) == pytest.approx((10, 3))
    for each in (content, expanded):
        jsonschema.validate(each, tree_schema())
    assert clear(expanded).load_kw.tolist() == clear(content).load_kw.tolist()


def test_a_bundle_keeps_what_readings_and_amperes_need(tmp_path):
    car = LOW | NIGHTS | WALLBOX
    del car["max_kw"]
    content = town(home("a", car, import_limit_amps=10, phases=3)) | {"horizon": {"hours": 24}}
    deploy(bidtree.from_dict(content | {"schedule": {"every_minutes": 60}}), tmp_path)
    (car,) = read_bundle(tmp_path / "a", 36).node.devices
    assert (car.kw_per_amp, car.battery, car.target_percent) == (0.69, (45, 0.9, 32), 50)
    assert car.at_once_kw[5:8] == pytest.approx([0, 6, 0])


@pytest.mark.parametrize("plan", [clear, lambda each: bidtree.solve(bidtree.from_dict(each))])
@pytest.mark.parametrize(
    ("homes", "load_kw"),
    [
        ([home("a", LOW)], [4, 2, 0, 1, 4, 4]),
        ([home("a", LOW, {"type": "load", "kw": 1}, import_limit_kw=4)], [4, 4, 1, 4, 4, 4]),
        ([feeder("f", home("a", LOW), home("b", LOW), import_limit_kw=6)], [6, 6, 0, 6, 6, 6]),
    ],
    ids=["free", "fuse", "feeder"],
)
def test_a_plan_charges_the_minimum_as_fast_as_the_limits_allow(plan, homes, load_kw):
    result = plan(falling(*homes, market={"penalty_per_kwh": 100, "gap": 1e-7}))
    assert result.load_kw == pytest.approx(load_kw, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_run_agrees_with_solve_on_cars_below_their_minimum(seed):
    rng = random.Random(seed)

    def random_home(n):
        arrive = START + timedelta(minutes=rng.randrange(-60, 200))
        stay = {"arrive": arrive, "depart": arrive + timedelta(minutes=rng.randrange(240, 600))}
        car = LOW | stay | {"max_kw": rng.uniform(4, 11), "arrival_percent": rng.uniform(10, 40)}
        load = {"type": "load", "kw": [rng.uniform(0, 2) for _ in range(16)]}
        return home(f"h{n}", car | {"min_kw": 1.4 * on_off}, load, import_limit_kw=9)

    on_off, packed = seed % 4 == 3, seed % 4 == 1
    homes = map(random_home, range(5 if packed else 2))
    street = feeder("f", *homes, import_limit_kw=30 if packed else 14, pack=packed)
    sources = [{"price_per_kwh": [rng.random() for _ in range(16)]}]
    checked = bidtree.from_dict(tree(street, hours=8, step_minutes=30, sources=sources))
    result, optimum = clear(checked), bidtree.solve(checked)
    assert fits(checked.root.children[0]) != on_off
    check_can_be_followed(checked, result)
    if on_off:
        assert result.lower_bound - 1e-5 <= optimum.objective <= result.objective + 1e-5
    else:
        assert result.status == "optimal"
        check_bounds(result, optimum)


def test_the_minimum_is_charged_before_the_plan_and_within_the_fuse():
    own = Planned(LOW, [0, 0, 0, 0, 3, 3, 3, 3, 3, 0], import_limit_kw=3)
    assert own.charged_kwh(at("13:30")) == pytest.approx(4.5)
    assert own.home.reasons["ev"] == "limit"
    assert own.charged_kwh(at("16:00")) == pytest.approx(1.5)
    assert own.charged_kwh(at("22:00")) == pytest.approx(9)


def test_charge_now_overrides_the_plan_asks_for_another_and_bids_for_it():
    own = Planned({"type": "ev", "max_kw": 4, "energy_kwh": 9}, [0, 0, 0, 3, 3, 3, 0])
    own.home.enter_clearing(3)
    own.say("ev/charge_now", "on")
    (car,) = bidding(own.home.node, own.home.outlook(at("12:00"))).devices
    assert car.bid(-np.arange(7.0)).load_kw == pytest.approx([4, 4, 1, 0, 0, 0, 0])
    assert (own.charged_kwh(at("12:15")), own.home.asks_after) == (pytest.approx(1), 3)
    own.say("ev/charge_now", "off")
    assert own.charged_kwh(at("15:00")) == 0
    assert own.charged_kwh(at("19:00")) == pytest.approx(8)


@pytest.mark.parametrize("once_seen_away", [False, True])
def test_unplugging_ends_a_stay_that_charge_now_began(once_seen_away):
    own = Planned(BATTERY | {"max_kw": 4, "sessions": []}, [0] * 7)
    if once_seen_away:
        own.say("ev/plugged", "off")
        own.charged_kwh(at("13:00"))
    own.say("ev/level", "10")
    own.say("ev/charge_now", "on")
    assert own.charged_kwh(own.home.at_s + 900) == pytest.approx(1)
    own.say("ev/plugged", "off")
    assert own.charged_kwh(at("15:00")) == 0
    (car,) = bidding(own.home.node, own.home.outlook(at("15:00"))).devices
    assert (car.needs, own.charged_kwh(at("19:00"))) == ([], 0)


def test_a_target_that_is_sent_as_a_share_is_not_used():
    own = Planned(LOW, [3] * 7)
    own.say("ev/target", "0.8")
    assert "for 80 %, send that number" in own.warned[0]
    assert own.charged_kwh(at("19:00")) == pytest.approx(15)


@pytest.mark.parametrize("plan", [clear, bidtree.solve])
def test_a_plan_counts_on_whole_amperes_at_most(plan):
    car = {"type": "ev", "max_kw": 11, "phases": 3, "energy_kwh": 43}
    result = plan(bidtree.from_dict(tree(home("a", car), hours=4)))
    assert result.load_kw == pytest.approx([10.35] * 4)
    assert result.unmet_kwh == pytest.approx(1.6)


@pytest.mark.parametrize(("planned_kw", "setpoint_kw"), [([0.5] * 60, 0.5), ([0.5] + [0] * 59, 0)])
def test_a_real_car_starts_for_a_run_of_crumbs_but_not_for_one(planned_kw, setpoint_kw):
    car = {"type": "ev", "max_kw": 4, "energy_kwh": sum(planned_kw) / 60}
    node = bidtree.from_dict(tree(home("a", car), hours=1, step_minutes=1)).root.children[0]
    own = Household(node, at("12:00"), lag_s=10)
    own.adopt(Plan(at("12:00"), 60, at("13:00"), {"ev": planned_kw}, [0.1] * 60))
    own.run_to(at("12:00") + 1)
    assert own.setpoints_kw["ev"] == pytest.approx(setpoint_kw)


@pytest.mark.parametrize("days", [{}, {"days": "sun"}])
@pytest.mark.parametrize(
    ("arrive", "depart", "kwh"), [("02:30", "03:15", 1), ("01:00", "02:30", 4)]
)
def test_a_skipped_clock_time_is_the_moment_of_the_change(tmp_path, days, arrive, depart, kwh):
    car = {"type": "ev", "max_kw": 4, "energy_kwh": 9, "arrive": arrive, "depart": depart} | days
    content = tree(home("a", car))
    content["horizon"] = {"start": "2025-03-29T12:00", "timezone": "Europe/Oslo", "hours": 24}
    assert bidtree.solve(bidtree.from_dict(content)).unmet_kwh == pytest.approx(9 - kwh)
    _, rows = replayed(tmp_path, content, days=1, every_minutes=720)
    assert sum(row["kw"] for row in rows["a", "ev"]) == pytest.approx(kwh)


def test_a_car_bids_for_no_more_at_once_than_its_cap_has_granted():
    own = Planned({"type": "ev", "max_kw": 4, "energy_kwh": 7.5}, [0] * 7)
    own.home.hold(np.full((2, 8), 2.0), at("12:00"))
    own.say("ev/charge_now", "on")
    assert own.charged_kwh(at("12:45")) == pytest.approx(1.5)
    (car,) = bidding(own.home.node, own.home.outlook(at("13:00"))).devices
    assert car.at_once_kw == pytest.approx([0, 2, 2, 1.5, 0, 0, 0])


def test_a_plan_between_two_amperes_is_followed_without_a_stop():
    own = Planned(WALLBOX | {"energy_kwh": 20}, [0.69 * 7.25, 0.69 * 3, 8, 8])
    spans = [
        (amps, round(hours, 6)) for _, amps, hours in own.published(at("14:00")) if hours > 0.01
    ]
    assert spans[-4:] == [(8, pytest.approx(0.25, abs=0.01)), (7, 0.75), (6, 0.5), (0, 0.5)]
    config = own.topics.discovery()["homeassistant/sensor/bidtree_a/ev_current/config"]
    assert json.loads(config)["device_class"] == "current"


@pytest.mark.parametrize("seed", range(12))
def test_the_published_amperes_keep_the_limit_and_deliver_what_is_credited(seed):
    rng = random.Random(seed)
    phases = rng.choice([1, 3])
    step_kw, charger = 0.23 * phases, rng.choice([{"max_amps": 16}, {"max_kw": 3.66 * phases}])
    car = {"type": "ev", "phases": phases, "energy_kwh": 40 * step_kw, "depart": "22:00"} | charger
    limits_kw = [rng.uniform(4, 17) * step_kw for _ in range(6)] + [12.9 * step_kw] * 4
    own = Planned(car, [rng.uniform(0, kw) / 2 for kw in limits_kw], import_limit_kw=limits_kw)
    total_kwh = 0.0
    for hour, limit_kw in enumerate(limits_kw, 13):
        own.say("ev/charge_now", rng.choice(["on", "off", "off"]))
        for kw, amps, hours in own.published(at(f"{hour}:00")):
            assert amps == 0 or 6 <= amps <= limit_kw / step_kw
            assert kw == pytest.approx(amps * step_kw)
            total_kwh += amps * step_kw * hours
    assert total_kwh == pytest.approx(40 * step_kw)


def test_replayed_cars_reach_their_minimum_at_once_and_keep_a_shared_limit(tmp_path):
    """The second arrives emptier than foreseen: with 20 kWh to go, and 11 of them at once."""
    car = BATTERY | WALLBOX | NIGHTS | {"arrival_percent": 20, "min_percent": 32}
    homes = home("a", car), home("b", car | {"actual": {"arrival_percent": 10}})
    content = tree(feeder("f", *homes, import_limit_kw=14), hours=24, sources=CHEAP_AT_NIGHT)
    summary, rows = replayed(tmp_path, content, 1, 360)
    for name, at_once_kwh, all_kwh in (("a", 6, 15), ("b", 11, 20)):
        kw = [row["kw"] for row in rows[name, "ev"]]
        assert [sum(kw[:8]), sum(kw[:12]), sum(kw)] == pytest.approx(
            [at_once_kwh, at_once_kwh, all_kwh], abs=0.05
        )
    assert summary["controls"]["bidtree"]["overload_kwh"] == 0

"""Schedules, state from clearing to clearing, rolling bundles and `replay`."""

import json
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import bidtree
from bidtree.agents.devices.controller import Plan
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.states import bidding
from bidtree.agents.runtime.service import codec_for
from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.protocol.codec import RejectedError
from bidtree.protocol.messages import Bid, Prices
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.treefile.loader import RollingFile, load_to_deploy

from support.commands import write_tree
from support.operation import replayed
from support.simulation import Simulation
from support.trees import feeder, home, tree

BERLIN = ZoneInfo("Europe/Berlin")
NOON_S = datetime(2025, 1, 15, 12, tzinfo=UTC).timestamp()
CAR = {"type": "ev", "max_kw": 4, "energy_kwh": 10, "arrive": "18:20", "depart": "07:00"}
WASHER = {"type": "appliance", "kw": 2, "minutes": 90, "earliest": "20:00", "latest": "06:00"}
TANK = {
    "type": "water_heater",
    "volume_l": 200,
    "max_kw": 3,
    "draw_l_per_h": {"06:00": 60, "08:00": 2},
}
PRICES = [{"price_per_kwh": {"01:00": 0.05, "04:00": 0.2, "22:00": 0.1}, "quadratic_cost": 0.001}]


def by_night(rows):
    nights = defaultdict(list)
    for row in rows:
        nights[(row["time"].replace(tzinfo=None) - timedelta(hours=12)).date()].append(row)
    return list(nights.values())


@pytest.mark.parametrize(("start", "slots"), [("2025-03-28", 71), ("2025-10-24", 73)])
@pytest.mark.parametrize(("hours", "every_minutes"), [(24, 1440), (5, 240), (36, 660)])
def test_each_need_is_met_once_across_a_clock_change(tmp_path, start, slots, hours, every_minutes):
    homes = home("a", CAR, WASHER), home("b", CAR | {"min_kw": 1.4})
    content = tree(feeder("lane", *homes, import_limit_kw=7), sources=PRICES, market={"gap": 1e-2})
    content["horizon"] = {"start": f"{start}T12:00", "timezone": "Europe/Berlin", "hours": hours}
    result, rows = replayed(tmp_path, content, 3, every_minutes)
    assert len(result["times"]) == slots
    for name in "ab":
        nights = by_night(rows[name, "ev"])
        assert [sum(row["kw"] for row in night) for night in nights] == pytest.approx([10] * 3)
        assert not any(row["kw"] for row in rows[name, "ev"] if 7 <= row["time"].hour < 18)
    for night in by_night(rows["a", "appliance"]):
        on = [n for n, row in enumerate(night) if row["kw"]]
        assert ([night[n]["kw"] for n in on], on[1] - on[0]) == ([2, 1], 1)
        assert not any(6 <= night[n]["time"].hour < 20 for n in on)
    for totals in result["controls"].values():
        assert (totals["runs"], totals["missed_runs"], totals["unmet_kwh"]) == (3, 0, 0)
    assert result["controls"]["bidtree"]["overload_kwh"] == 0


def test_what_cannot_fit_is_reported_and_a_stay_under_way_needs_its_share(tmp_path):
    short = {"arrive": "2025-01-16T09:00", "depart": "2025-01-16T10:30", "energy_kwh": 9}
    begun = {"arrive": "2025-01-15T08:00", "depart": "2025-01-15T16:00", "energy_kwh": 8}
    later = WASHER | {"earliest": "2025-01-16T20:00", "latest": "2025-01-16T23:00"}
    content = tree(home("a", {"type": "ev", "max_kw": 4, "sessions": [begun, short]}, later))
    result, rows = replayed(tmp_path, content, 2, 180)
    assert sum(row["kw"] for row in rows["a", "ev"]) == pytest.approx(4 + 6)
    assert result["controls"]["bidtree"]["unmet_kwh"] == pytest.approx(3)
    assert result["controls"]["bidtree"]["runs"] == 1


def test_stores_carry_over_by_the_equations_of_their_bids(tmp_path):
    pump = {"type": "heat_pump", "max_kw": 3, "outdoor_c": 2, "loss_kw_per_c": 0.2}
    battery = {"type": "battery", "capacity_kwh": 8, "max_kw": 3}
    devices = TANK | {"max_kw": 0.2}, pump | {"capacity_kwh_per_c": 6}, battery, CAR
    content = tree(home("a", *devices), hours=12, sources=PRICES)
    result, rows = replayed(tmp_path, content, 2, 300)
    content["horizon"]["hours"] = 48
    for device in bidtree.from_dict(content).root.children[0].devices[:3]:
        own = rows["a", device.name]
        ((column, levels),) = device.follow(Bid(np.array([r["kw"] for r in own]), 0)).states.items()
        assert [float(row[column]) for row in own] == pytest.approx(levels, abs=1e-3)
        assert np.ptp(levels) > 1
    assert result["controls"]["bidtree"]["shortfall_kwh"] > 0


def test_a_file_that_ends_leaves_the_last_plan_standing(tmp_path):
    (tmp_path / "prices.txt").write_text("0.1\n0.2\n" * 12)
    series = {"file": "prices.txt", "start": "2025-01-15T12:00", "step_minutes": 60}
    content = tree(home("a", CAR), hours=12, sources=[{"price_per_kwh": series}])
    result, rows = replayed(tmp_path, content, 1, 360)
    assert len(result["clearings"]) == 3
    assert "the last plan stood: 1" in result["warnings"][0]
    assert sum(row["kw"] for row in rows["a", "ev"]) == pytest.approx(10)
    content["horizon"]["hours"] = 18
    result, rows = replayed(tmp_path, content, 1, 1080)
    assert (len(result["clearings"]), len(result["times"])) == (1, 24)
    assert sum(row["kw"] for row in rows["a", "ev"]) == pytest.approx(10)
    with pytest.raises(bidtree.InputError, match="the file covers"):
        replayed(tmp_path, content, 2, 360)


def test_a_fleet_and_a_large_pack_roll_home_by_home(tmp_path):
    content = tree({"name": "town", "fleet": {"homes": 30}}, hours=8, market={"gap": 0.1})
    result, rows = replayed(tmp_path, content, 1, 480)
    assert len({name for name, _ in rows}) == 30
    assert result["controls"]["bidtree"]["unmet_kwh"] == 0
    assert result["controls"]["bidtree"]["energy_kwh"] > 300


def house(*devices, **settings):
    return bidtree.from_dict(tree(home("a", *devices, **settings), hours=12)).root.children[0]


def trace(household, hours):
    """Each span's hours from noon, and its setpoints."""
    spans = []

    def note(from_s, to_s):
        spans.append(((from_s - NOON_S) / 3600, (to_s - from_s) / 3600, household.setpoints_kw))

    household.on_span = note
    household.run_to(NOON_S + 3600 * hours)
    return spans


def energy_kwh(spans, device):
    return sum(hours * kw[device] for _, hours, kw in spans)


def test_a_home_cut_off_follows_its_plan_and_then_keeps_its_own_limit():
    node = house(CAR, TANK, WASHER, {"type": "load", "kw": 0.5}, import_limit_kw=4)
    household = Household(node, NOON_S)
    idle = [0.0] * 12
    kw = {"ev": [*idle[:11], 3.0], "water_heater": idle, "appliance": idle, "load": [0.5] * 12}
    household.adopt(Plan(NOON_S, 3600, NOON_S + 3600, kw, idle))
    planned = trace(household, 12)
    assert [(at_h, kw["ev"]) for at_h, _, kw in planned if kw["ev"]] == [(11, 3)]
    assert energy_kwh(planned, "water_heater") == 0
    alone = trace(household, 24)
    assert household.control == "local"
    assert max(sum(kw.values()) for _, _, kw in alone) == pytest.approx(4)
    assert (energy_kwh(alone, "ev"), energy_kwh(alone, "appliance")) == pytest.approx((7, 3))
    assert household.controllers["water_heater"].level == pytest.approx(55)


def test_a_restart_or_a_new_plan_repeats_nothing():
    node = house(CAR, WASHER)
    before = Household(node, NOON_S)
    trace(before, 8.5)
    after = Household(node, NOON_S + 8.5 * 3600, json.loads(json.dumps(before.saved())))
    car, rest = bidding(node, after.outlook(after.at_s)).devices
    assert rest.kw.sum() == pytest.approx(3)  # the run under way, and no other
    assert car.sessions[0].energy_kwh < 10 - 4 * (2 + 10 / 60)
    eager = {"ev": [4.0] * 12, "appliance": [2.0] * 12}
    after.adopt(Plan(NOON_S + 8 * 3600, 3600, NOON_S + 20 * 3600, eager, [0.0] * 12))
    spans = trace(after, 24)
    assert energy_kwh(spans, "ev") == pytest.approx(10 - 4 * (2 + 10 / 60))
    assert energy_kwh(spans, "appliance") == pytest.approx(2)


def test_nothing_counts_as_done_while_the_devices_are_out_of_reach():
    household = Household(house(CAR, WASHER), NOON_S)
    household.reachable = False
    trace(household, 13)
    household.reachable = True
    household.reconsider()
    spans = trace(household, 24)
    assert (energy_kwh(spans, "ev"), energy_kwh(spans, "appliance")) == pytest.approx((10, 3))


def test_a_plan_that_leaves_a_job_out_does_not_put_it_past_its_window():
    household, idle = Household(house(WASHER), NOON_S), [0.0] * 24
    household.adopt(Plan(NOON_S, 3600, NOON_S + 3600, {"appliance": idle}, idle))
    assert {int(at_h) for at_h, _, kw in trace(household, 24) if kw["appliance"]} == {16, 17}


@pytest.mark.parametrize(
    ("start", "clock_h", "expected"),
    [
        (datetime(2025, 3, 29, 13), 13, ["03-30 13:00", "03-31 13:00"]),
        (datetime(2025, 10, 25, 13), 13, ["10-26 12:00", "10-26 13:00"]),
        (datetime(2025, 3, 29, 12), 2, ["03-30 03:00", "03-31 02:00"]),
    ],
)
def test_a_daily_clearing_keeps_to_the_local_clock_and_leaves_no_gap(start, clock_h, expected):
    horizon, times = Horizon(start.replace(tzinfo=BERLIN), 24), []
    for _ in expected:
        due_s = Timetable(daily_at=Clock(3600 * clock_h)).next_s(horizon, horizon.start.timestamp())
        horizon = horizon.shifted(horizon.shift_at(due_s))
        times.append(f"{horizon.start:%m-%d %H:%M}")
    assert times == expected


def test_only_a_rolling_node_follows_a_shift():
    first = Horizon(datetime(2025, 1, 15, tzinfo=UTC), 2)
    payload = codec_for(first.shifted(9)).encode(Prices(1, 1, np.zeros(2), (0, 0), shift=-3))
    assert codec_for(first.shifted(0)).decode(payload).shift == -3
    with pytest.raises(RejectedError, match="wrong_horizon"):
        codec_for(first).decode(payload)


def test_a_home_whose_input_is_broken_keeps_its_plan_while_the_others_clear():
    checked = bidtree.from_dict(tree(feeder("lane", home("a", fallback_kw=1), home("b"))))
    with Simulation(checked) as simulation:
        simulation.start()
        simulation.run(until=simulation.cleared)
        first, broken = simulation.root.outcome.session, simulation.agents["a"]
        broken.environment = replace(broken.environment, node_for=lambda *_: None)
        simulation.root.clear(first + 1, within_s=1)
        simulation.run(until=simulation.cleared)
        sessions = [simulation.journals[name].confirmed().ack.session for name in "ab"]
        assert sessions == [first, first + 1]
        assert not simulation.root.outcome.ack.absences["a"].confirmed


def test_a_bundle_rolls_as_its_tree_does_and_holds_no_neighbours_data(tmp_path):
    times = [datetime(2025, 1, 15, 12) + timedelta(minutes=30 * n) for n in range(100)]
    rows = [f"{time:%d.%m.%Y %H:%M};{1000 + n},5;77{n},25\n" for n, time in enumerate(times)]
    (tmp_path / "meters.csv").write_text("time;a [W];b [W]\n" + "".join(rows))
    (tmp_path / "log.csv").write_text(
        "who,in,out,kWh\na,2025-01-15 13:00,2025-01-15 15:00,3\n"
        "b,2025-01-16 13:00,2025-01-16 19:00,9.876\na,2025-01-16 18:00,2025-01-16 22:00,5\n"
    )

    def devices(name):
        load = {"type": "load", "kw": {"file": "meters.csv", "column": name}}
        log = {"file": "log.csv", "where": {"who": name}}
        return load, {"type": "ev", "max_kw": [1, 2, 3, 4], "sessions": log}, TANK

    # Its map equals the default in the first horizon, and still has to be written out.
    night = {"00:00": float("inf"), "17:00": 3}
    homes = home("a", *devices("a"), import_limit_kw=night), home("b", *devices("b"))
    content = tree(*homes, address="localhost:7710") | {"schedule": {"every_minutes": 60}}
    path = write_tree(tmp_path, content)
    deploy(load_to_deploy(path), tmp_path / "out")
    for name, holds in (("a", False), ("central", False), ("b", True)):
        files = [each for each in (tmp_path / "out" / name).rglob("*") if each.is_file()]
        text = "".join(each.read_text() for each in files)
        assert ("9.876" in text, "7.71025" in text) == (holds, holds)

    whole, own = RollingFile(path).at(29).root.children[0], read_bundle(tmp_path / "out/a", 29).node
    assert own.import_limit_kw.tolist() == [3] * 4
    assert own.devices[1].max_kw.tolist() == [2, 3, 4, 1]
    price = np.array([0.3, 0.1, 0.2, 0.4])
    for first, second in zip(whole.devices, own.devices, strict=True):
        assert second.bid(price).load_kw == pytest.approx(first.bid(price).load_kw)
    with pytest.raises(bidtree.InputError, match="the file covers"):
        read_bundle(tmp_path / "out/a", 500)
    (tmp_path / "out/a/data/series-1.csv").unlink()
    assert read_bundle(tmp_path / "out/a").timetable.every_minutes == 60


@pytest.mark.parametrize(
    ("top", "own", "message"),
    [
        ({"schedule": {}}, {}, "give either every_minutes or daily_at"),
        ({"schedule": {"daily_at": "13:00"}}, {}, "need a horizon at least that long"),
        ({"schedule": {"daily_at": "2025-01-15T13:00"}}, {}, "without a date"),
        ({}, {"mqtt": "localhost"}, "mqtt needs a schedule"),
        ({}, {"mqtt": "mqtt://localhost:1883"}, "only a name or an IP address"),
        ({}, {"mqtt": {"host": "localhost", "ca_file": "ca.pem"}}, "without tls"),
    ],
)
def test_mistakes_in_the_new_settings_are_explained(tmp_path, top, own, message):
    content = tree(home("a", **own), address="localhost:7710") | top
    with pytest.raises(bidtree.InputError, match=message):
        deploy(bidtree.from_dict(content), tmp_path)

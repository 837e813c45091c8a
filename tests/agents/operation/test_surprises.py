"""Limits hold, and needs are met, when a day goes otherwise than planned."""

import pytest

from bidtree.agents.operation.allowance import BURST, HOME_EVERY_S
from bidtree.agents.operation.device_power import REST_S
from bidtree.agents.operation.meter import HOLD_S
from bidtree.protocol.messages import Caps, Demand

from support.bad_days import play_days
from support.day import CAR, DAILY, HOUSE, HUNGRY, NOW_CHEAP, Day, house, street
from support.live_tree import MQTT, seldom_keep_alive
from support.trees import tree
from support.watch import REACTION_S


@pytest.mark.parametrize("cut_off", [False, True])
def test_two_cars_that_need_more_than_usual_take_it_in_the_cheap_hours(day, cut_off):
    car = CAR | {"actual": {"energy_kwh": 18}}
    live = day(house("a", car), house("b", car), import_limit_kw=11)
    live.run_to("17:00")
    if cut_off:
        live.kill("central")
    live.run_to("08:00")
    assert live.peak_kw("central") <= 11 + 1e-6
    assert live.kwh("central", live.elapsed_s("00:00"), live.elapsed_s("05:00")) == pytest.approx(
        36, abs=0.05
    )
    assert live.unmet_kwh() < 0.05


def test_the_market_plans_around_a_home_that_is_cut_off(day):
    a, b = (house(name, CAR | {"max_kw": 7, "energy_kwh": 20}) for name in "ab")
    live = day(a, b, import_limit_kw=7, schedule={"every_minutes": 240})
    live.run_to("13:00")
    live.partition("a")
    live.run_to("23:01")
    held_kw, plan = live.connection("a").cap_kw[0], live.connection("b").plan
    later_kw = plan.kw["ev"][plan.slot(live.start_s + live.now_s) :]
    assert max(held_kw[:8] + later_kw[:8]) <= 7 + 1e-6
    live.run_to("08:00")
    assert live.peak_kw("central") <= 7 + 1e-6
    assert live.unmet_kwh() < 0.05


@pytest.mark.parametrize(
    ("given", "expected_kw"), [({}, [3, 3, 3]), ({"failsafe_kw": 2}, [2, 3, 3])]
)
def test_homes_fall_back_on_their_failsafes_while_their_feeder_is_down(day, given, expected_kw):
    car = CAR | {"max_kw": 7.2}
    homes = house("a", car, **given), house("b", car), house("c", car)
    live = day(street(*homes, import_limit_kw=9), days=2)
    live.run_to("13:00")
    live.kill("street")
    live.run_to(live.elapsed_s("18:30", day=1))
    assert [live.kw(name) for name in "abc"] == pytest.approx(expected_kw)
    assert (live.published("b")["cap"], live.published("b")["ev/reason"]) == ("3.000", "cap")
    live.run_to(live.elapsed_s("08:00", day=1))
    assert live.peak_kw("street") <= 9 + 1e-6
    assert live.unmet_kwh() < 0.05


def test_a_home_that_has_never_heard_of_a_cap_keeps_its_failsafe_and_warns(day):
    live = day(house("a", HUNGRY), house("b", HUNGRY), import_limit_kw=10)
    live.kill("central")
    live.run_to(60)
    assert (live.kw("a"), live.kw("b")) == (5, 5)
    short = live.published("a")["warning"]
    assert short == "ev gets 20.0 kWh too little to be full by 20:00."


def test_two_chargers_with_a_minimum_share_one_circuit(day):
    cars = [
        CAR | {"min_kw": 4.14, "energy_kwh": kwh, "arrive": "12:00", "depart": "16:00"}
        for kwh in (10.5, 0.5)
    ]
    sources = [{"price_per_kwh": {"12:00": 0.3, "13:00": 0.1, "14:00": 0.3}}]
    live = day(
        house("a", *cars, import_limit_kw=11),
        sources=sources,
        step_minutes=15,
        hours=4,
        schedule={"every_minutes": 240},
    )
    powers_kw = set()
    live.watchers.append(lambda _: powers_kw.update(live.homes["a"].drawn_kw.values()))
    live.run_to("15:59")
    assert live.peak_kw("a") <= 11 + 1e-6
    assert min(powers_kw - {0}) >= 4.14 - 1e-6
    assert live.kwh("a", 3600, 7200) > 10.8
    assert live.kwh("a") == pytest.approx(11, abs=0.03)


def test_a_house_that_draws_more_is_covered_by_its_battery_and_leaves_the_car_the_rest(day):
    sources = [
        {"price_per_kwh": {"12:00": 0.4, "13:00": 0.1, "15:00": 0.3}},
        {"price_per_kwh": 0.05, "min_kw": -20, "max_kw": 0},
    ]
    car = CAR | {"min_kw": 4.14, "energy_kwh": 20, "arrive": "13:00", "depart": "23:00"}
    devices = (
        HOUSE | {"actual": {"kw": 4}},
        {"type": "battery", "capacity_kwh": 10, "max_kw": 5},
        car,
    )
    live = day(
        house("a", *devices, import_limit_kw=11),
        sources=sources,
        metered="a",
        hours=12,
        schedule={"every_minutes": 60},
    )
    live.run_to(60)
    assert (live.kw("a", "battery"), live.published("a")["battery/reason"]) == (
        pytest.approx(-4),
        "meter",
    )
    live.switch("a", -1.5)
    live.run_to(62)
    assert live.load_kw("a") == pytest.approx(0, abs=1e-6)
    live.switch("a", 0)
    live.run_to("13:10")
    assert 4.14 <= live.kw("a") <= 7
    live.run_to("23:30")
    assert live.peak_kw("a") <= 11 + 1e-6
    assert live.unmet_kwh() < 0.05


def test_a_tank_and_a_room_that_read_cold_are_heated_at_once_until_they_are_warm(day):
    tank = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "draw_l_per_h": 3}
    pump = {
        "type": "heat_pump",
        "max_kw": 3,
        "outdoor_c": 5,
        "loss_kw_per_c": 0.15,
        "capacity_kwh_per_c": 10,
    }
    live = day(house("a", tank, pump))
    live.run_to("18:00")
    assert live.load_kw("a") == pytest.approx(0, abs=1e-3)
    live.say("a", "water_heater/temperature", 25)
    live.say("a", "heat_pump/temperature", 15)
    live.run_to("18:01")
    assert (live.kw("a", "water_heater"), live.kw("a", "heat_pump")) == (3, 3)
    live.run_to("20:30")
    assert live.connection("a").controllers["water_heater"].level >= 45 - 0.1
    assert live.kw("a", "water_heater") < 0.5


@pytest.mark.parametrize(
    ("sensor", "share", "ceiling_kw", "in_time"),
    [
        ("ev/energy_needed", 2 / 3, 11, True),
        ("ev/power", 2 / 3, 11, True),
        ("ev/power", 1, 7.4, True),
        # A countdown shows a ceiling only once the plan goes above it.
        ("ev/energy_needed", 1, 7.4, False),
    ],
)
def test_a_slow_car_is_planned_at_what_it_takes(day, sensor, share, ceiling_kw, in_time):
    sources = [{"price_per_kwh": {"12:00": 0.3, "16:00": 0.1, "18:00": 0.3}}]
    live = day(
        house("a", {"type": "ev", "max_kw": 11, "sessions": []}),
        sources=sources,
        hours=8,
        schedule={"every_minutes": 60},
    )
    own, left_kwh = live.connection("a"), 22.0
    for topic, payload in (("plugged", "on"), ("departure", "18:00"), ("energy_needed", 22)):
        live.say("a", f"ev/{topic}", payload)
    for minute in range(1, 361):
        live.run_to(60 * minute)
        kw = min(share * own.setpoints_kw["ev"], ceiling_kw) * (left_kwh > 0)
        live.say("a", sensor, kw if sensor == "ev/power" else round(left_kwh, 1))
        left_kwh = max(left_kwh - kw / 60, 0)
        if minute == 260:
            assert ("too little" in live.published("a")["warning"]) != in_time
    assert left_kwh < (0.3 if in_time else 4.6)
    assert max(own.plans[0].kw["ev"]) < 8


def test_a_need_that_no_cap_can_meet_is_reported_when_the_car_says_it(day):
    live = day(street(house("a", CAR), import_limit_kw=2))
    live.run_to("18:00")
    assert live.published("a")["warning"] == "None"
    live.say("a", "ev/energy_needed", 40)
    live.run_to(live.now_s + 20)
    assert live.published("a")["warning"] == "ev gets 14.0 kWh too little to be full by 07:00."
    assert live.published("street")["warning"] == "Needs below it fall 14.0 kWh short."
    # It stands while the next plan is awaited.
    live.say("a", "ev/energy_needed", 45)
    live.run_to(live.now_s + 1)
    assert live.published("a")["warning"] == "ev gets 14.0 kWh too little to be full by 07:00."
    live.run_to(live.now_s + 20)
    assert live.published("a")["warning"] == "ev gets 19.0 kWh too little to be full by 07:00."
    live.run_to("08:00")
    assert live.peak_kw("street") <= 2 + 1e-6


def test_a_load_typed_in_watts_takes_only_its_own_limit_from_the_neighbours(day):
    pump = {
        "type": "heat_pump",
        "max_kw": 3,
        "outdoor_c": 0,
        "loss_kw_per_c": 0.15,
        "capacity_kwh_per_c": 8,
    }
    typo = house("typo", {"type": "load", "kw": 500}, import_limit_kw=14)
    live = day(street(house("a", pump), house("b", pump), typo, import_limit_kw=18))
    live.run_to("11:00")
    for name in "ab":
        assert live.homes[name].states["heat_pump"]["discomfort_c_hours"] < 0.05
    assert max(kw["a"] + kw["b"] for at_s, _, kw in live.spans if at_s > 1) <= 4 + 1e-6
    assert "486.00 kW over the limit" in live.published("typo")["warning"]


def charging_street(day, metered, **car):
    homes = house("a", HUNGRY | car), house("b", HOUSE)
    live = day(street(*homes, import_limit_kw=11), sources=NOW_CHEAP, metered=metered)
    live.run_to(100)
    assert live.kw("a") == pytest.approx(10.5)
    return live


@pytest.mark.parametrize("metered", [["b"], ["street"], ["a", "b", "street"]], ids="+".join)
def test_an_oven_lowers_the_neighbours_charger_which_returns_only_after_a_while(day, metered):
    live = charging_street(day, metered)
    live.switch("b", 3)
    live.run_to(101)
    assert live.load_kw("street") <= 11 + 1e-6
    # Its thermostat clicks, and the charger takes no notice.
    for at_s in range(110, 400, 20):
        live.run_to(at_s)
        live.switch("b", 3 * (at_s // 20 % 2))
        assert live.kw("a") == pytest.approx(7.5)
    assert live.changes("a", since_s=105) == 0
    live.switch("b", 0)
    live.run_to(400 + HOLD_S + 15)
    assert live.kw("a") == pytest.approx(10.5)


def test_a_charger_that_a_cap_has_stopped_rests(day):
    live = charging_street(day, ["b"], min_kw=4.14)
    live.switch("b", 8)
    live.run_to(101)
    assert live.kw("a") == 0
    live.switch("b", 0)
    live.run_to(99 + REST_S)
    assert (live.kw("a"), live.published("a")["ev/reason"]) == (0, "resting")
    live.run_to(102 + REST_S)
    assert live.kw("a") == pytest.approx(10.5)


def test_a_resting_charger_leaves_its_share_and_a_newcomer_waits_its_turn(day):
    car = HUNGRY | {"min_kw": 4.14}
    homes = house("a", car | {"arrive": "12:02"}), house("b", car), house("c", HOUSE)
    live = day(street(*homes, import_limit_kw=11), sources=NOW_CHEAP, metered=["c"])
    live.run_to("12:04")
    assert (live.kw("a"), live.kw("b")) == pytest.approx((0, 10.5))
    assert live.changes("b", since_s=5) == 0
    live.switch("c", 8)
    live.run_to(live.now_s + 5)
    live.switch("c", 0)
    live.run_to(live.now_s + HOLD_S + 5)
    assert (live.kw("a"), live.published("b")["ev/reason"]) == (pytest.approx(10.5), "resting")


def test_a_battery_takes_up_export_that_cannot_be_curtailed_or_else_the_home_warns(day):
    panels = {"type": "pv", "available_kw": 2, "curtailable": False, "actual": {"available_kw": 6}}
    battery = {"type": "battery", "capacity_kwh": 40, "max_kw": 5}
    homes = (
        house(n, *own, export_limit_kw=3) for n, own in (("a", [panels, battery]), ("b", [panels]))
    )
    live = day(*homes, sources=[{"price_per_kwh": 0.1, "min_kw": -50}], metered="ab")
    live.run_to(100)
    assert (live.load_kw("a"), live.published("a")["warning"]) == (pytest.approx(-3), "None")
    assert (
        live.published("b")["warning"] == "Export that cannot be trimmed is 3.00 kW over the limit."
    )


@pytest.mark.parametrize("takes_kw", [10.97, 4.5, 0.5])
@pytest.mark.parametrize("limited", ["a", "street"])
def test_panels_count_only_on_what_a_car_takes_of_its_setpoint(day, takes_kw, limited):
    car = HUNGRY | {"energy_kwh": 88, "actual": {"max_kw": takes_kw}}
    panels, limits = {"type": "pv", "available_kw": 20}, {limited: {"export_limit_kw": 3}}
    live = day(
        street(house("a", car, panels, **limits.get("a", {})), **limits.get("street", {})),
        sources=[{"price_per_kwh": 0.1, "min_kw": -50}],
        metered="a",
    )
    live.run_to(3600)
    assert live.kw("a") == pytest.approx(takes_kw)
    loads_kw = [kw["street"] for at_s, s, kw in live.spans if at_s + s > REACTION_S and s > 1e-4]
    assert -3 - 1e-6 < min(loads_kw) <= loads_kw[-1] < -2.9


def test_a_late_car_keeps_its_place_in_the_plan(day):
    live = day(house("a", CAR | {"actual": {"arrive": "23:30"}}), schedule={"every_minutes": 60})
    live.run_to("20:30")
    assert (live.kw("a"), sum(live.connection("a").plan.kw["ev"][:11])) == pytest.approx((0, 12))


def test_a_charger_that_starts_is_not_taken_for_other_load_by_its_feeders_meter(day):
    live = day(
        street(house("a", HUNGRY | {"arrive": "12:10"}), import_limit_kw=11),
        sources=NOW_CHEAP,
        metered=["street"],
    )
    live.run_to("12:30")
    assert (live.kw("a"), live.changes("a", since_s=0)) == (pytest.approx(11), 1)


def test_a_stale_meter_gives_way_to_the_model_with_a_margin(day):
    own = house("a", HUNGRY, HOUSE, import_limit_kw=11, mqtt=MQTT | {"meter_stale_minutes": 2})
    live = day(own, sources=NOW_CHEAP)
    live.run_to(20)
    live.say("a", "meter", "11000 W")
    live.run_to(100)
    live.say("a", "meter", "unavailable")
    live.run_to(101)
    assert (live.kw("a"), live.published("a")["metered"]) == (pytest.approx(10.5), "11.000")
    live.say("a", "meter", 13)
    live.run_to(700)
    assert (live.kw("a"), live.published("a")["metered"]) == (pytest.approx(7.5), "None")
    live.run_to(3800)
    assert live.kw("a") == pytest.approx(9.5, abs=0.11)
    assert "with a margin of 1 kW" in live.published("a")["warning"]


@pytest.mark.parametrize("where", ["central", "street", "a"])
def test_a_limit_from_outside_holds_at_once_and_across_a_restart_until_it_is_lifted(day, where):
    live = charging_street(day, [], energy_kwh=20)
    live.say(where, "import_limit", 4.5)
    live.run_to(101)
    assert live.load_kw(where) == pytest.approx(4.5)
    live.run_to(200)
    assert max(live.connection("a").plan.kw["ev"]) <= 4.5 + 1e-6
    live.kill(where)
    live.start(where)
    live.say(where, "import_limit", "unavailable")
    live.run_to(400)
    assert live.peak_kw(where, since_s=101) == pytest.approx(4.5)
    live.say(where, "import_limit", 99)
    live.run_to(700)
    assert live.load_kw("street") == pytest.approx(11)
    live.say(where, "import_limit", "none")
    live.run_to(701)
    assert live.connection(where).outside_kw == [None, None]


def test_an_export_limit_from_outside_curtails_the_panels(day):
    homes = (house(name, {"type": "pv", "available_kw": 6}, HOUSE) for name in "ab")
    live = day(street(*homes), sources=[{"price_per_kwh": 0.1, "min_kw": -50}])
    live.run_to(60)
    assert live.load_kw("street") == pytest.approx(-11)
    live.say("street", "export_limit", "4 kW")
    live.run_to(61)
    assert live.load_kw("street") == pytest.approx(-4)


def test_a_first_plan_and_a_car_that_arrives_take_effect_in_the_middle_of_a_slot(
    tmp_path, monkeypatch
):
    seldom_keep_alive(monkeypatch)
    content = tree(
        house("a", {"type": "ev", "max_kw": 4, "sessions": []}), hours=24, sources=NOW_CHEAP
    )
    with Day(tmp_path, content | {"schedule": DAILY}) as live:
        live.run_to("12:20")
        live.begin().run_to(live.now_s + 2)
        assert live.connection("a").control == "plan"
        live.run_to("12:30")
        for topic, payload in (("plugged", "on"), ("energy_needed", 3), ("departure", "20:00")):
            live.say("a", f"ev/{topic}", payload)
        live.run_to(live.now_s + 2)
        assert live.connection("a").plan.kw["ev"][:3] == pytest.approx([2, 1, 0], abs=0.01)
        assert live.connection("a").setpoints_kw["ev"] == pytest.approx(4, abs=0.01)


def test_a_car_is_full_a_quarter_of_an_hour_before_it_leaves(day):
    sources = [{"price_per_kwh": {"12:00": 0.3, "14:00": 0.1}}]
    car = CAR | {"max_kw": 4, "energy_kwh": 4, "arrive": "12:00", "depart": "15:00"}
    live = day(house("a", car), house("b", car | {"margin_minutes": 0}), sources=sources)
    live.run_to("15:00")
    assert [live.kwh(name, to_s=live.elapsed_s("14:45")) for name in "ab"] == pytest.approx(
        [4, 3], abs=0.01
    )


def test_one_home_cannot_keep_the_tree_clearing(day):
    live = day(street(house("a", CAR), house("b", CAR)))
    sessions = set()
    live.watchers.append(lambda _: sessions.add(live.root.outcome and live.root.outcome.session))
    for at_s in range(60, 7200, 60):
        live.run_to(at_s)
        live.say("a", "ev/energy_needed", 10 + at_s % 120 / 6)
    asked = len(sessions - {None}) - 1
    assert BURST < asked <= BURST + 7200 / HOME_EVERY_S
    live.say("b", "ev/energy_needed", 30)
    live.run_to(7150)
    assert sum(live.connection("b").plan.kw["ev"]) == pytest.approx(30)


def test_traffic_on_a_link_does_not_grow_with_the_homes_below_it(day):
    def up_and_down(homes):
        names = [f"h{n}" for n in range(homes)]
        below = street(*(house(name, HOUSE) for name in names))
        live = day(
            below,
            import_limit_kw=5 * homes,
            metered=names,
            hours=4,
            schedule={"every_minutes": 240},
        )
        live.run_to(20)
        live.keeps_sent = True
        for n in range(1, 101):
            live.run_to(20 + n / 20)
            live.switch(names[n % homes], n / 10)
        sent = live.sent["street", "central"] + live.sent["central", "street"]
        sizes = [len(live.codec.encode(m)) for _, m in sent if isinstance(m, Caps | Demand)]
        return len(sizes), max(sizes)

    (few, few_bytes), (many, many_bytes) = up_and_down(2), up_and_down(12)
    assert few_bytes == many_bytes
    # Five seconds: a demand and a cap each quarter of a second, and the receipts.
    assert 10 < few <= 63 >= many


@pytest.mark.parametrize("seed", range(1000, 1004))
def test_limits_hold_at_every_instant_of_some_bad_days(tmp_path, monkeypatch, seed):
    assert play_days(tmp_path, monkeypatch, seed, days=3)["days"] == 3

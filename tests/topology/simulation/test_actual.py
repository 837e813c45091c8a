"""`replay` of devices that differ from their forecast."""

import numpy as np
import pytest

from support.operation import TANK, replayed
from support.trees import feeder, home, tree

NIGHT = [{"price_per_kwh": {"00:00": 0.1, "05:00": 0.25, "17:00": 0.45, "21:00": 0.25}}]
CAR = {"type": "ev", "max_kw": 11, "energy_kwh": 12, "arrive": "18:00", "depart": "07:00"}


def loads_kw(rows, *key):
    return np.array([row["kw"] for row in rows[key]])


def test_a_cars_need_is_learnt_when_it_arrives_and_clears_a_daily_tree_again(tmp_path):
    car = CAR | {"actual": {"energy_kwh": 18, "arrive": "19:40"}}
    content = tree(home("a", car), home("b", car), hours=24, sources=NIGHT, import_limit_kw=11)
    result, rows = replayed(tmp_path, content | {"schedule": {"daily_at": "12:00"}}, 1, None)
    both_kw = loads_kw(rows, "a", "ev") + loads_kw(rows, "b", "ev")
    assert (both_kw[12:17].sum(), both_kw.sum()) == pytest.approx((36, 36))
    assert [(c["time"][11:16], c["requested"]) for c in result["clearings"][:2]] == [
        ("12:00", False),
        ("19:40", True),
    ]
    assert result["controls"]["bidtree"]["peak_kw"] <= 11 + 1e-6
    assert result["perfect_foresight"]["generation_cost"] == pytest.approx(3.6)


def test_peak_and_overload_are_those_of_each_instant(tmp_path):
    brief = CAR | {"energy_kwh": 2.75}
    content = tree(home("a", brief), home("b", brief), hours=24, import_limit_kw=11)
    result, _ = replayed(tmp_path, content, 1, 1440)
    none = result["controls"]["no_control"]
    assert (max(none["load_kw"]), none["peak_kw"], none["overload_kwh"]) == pytest.approx(
        (5.5, 22, 2.75)
    )
    assert result["perfect_foresight"] is None


@pytest.mark.parametrize(("margin_minutes", "unmet_kwh"), [(15, 0), (0, 22 - 2 * 7.4)])
def test_a_slow_car_is_found_out_in_time_or_else_reported(tmp_path, margin_minutes, unmet_kwh):
    car = CAR | {"energy_kwh": 22, "margin_minutes": margin_minutes, "actual": {"max_kw": 7.4}}
    sources = [{"price_per_kwh": {"05:00": 0.1, "07:00": 0.3}}]
    result, _ = replayed(tmp_path, tree(home("a", car), hours=24, sources=sources), 1, 360)
    assert result["controls"]["bidtree"]["unmet_kwh"] == pytest.approx(unmet_kwh, abs=1e-3)
    warning = "node 'a' warned at 2025-01-16 05:00: ev gets 7.2 kWh too little to be full by 07:00."
    warning += " In all: charge missing at departure 7.2 kWh."
    assert result["warnings"] == [warning] * bool(unmet_kwh)


def test_the_schedules_hold_what_happened_and_a_cold_tank_is_heated(tmp_path):
    load = {"type": "load", "kw": 0.5, "actual": {"kw": [1, 2, 3] * 2}}
    content = tree(home("a", load, TANK | {"actual": {"initial_c": 25}}), hours=6, sources=NIGHT)
    _, rows = replayed(tmp_path, content, 1, 360)
    assert loads_kw(rows, "a", "load") == pytest.approx([1, 2, 3] * 8)
    tank = rows["a", "water_heater"]
    assert (tank[0]["kw"], float(tank[0]["temperature_c"])) == pytest.approx((3, 37), abs=0.5)


@pytest.mark.parametrize(("export_kw", "expected_kw"), [(float("inf"), -6), (4, -4)])
def test_more_sun_than_forecast_is_used_up_to_the_export_limit(tmp_path, export_kw, expected_kw):
    panels = {"type": "pv", "available_kw": 3, "actual": {"available_kw": 6}}
    sources = [{"price_per_kwh": 0.1, "min_kw": -20}]
    content = tree(feeder("street", home("a", panels), export_limit_kw=export_kw), sources=sources)
    result, rows = replayed(tmp_path, content, 1, 240)
    assert loads_kw(rows, "a", "pv") == pytest.approx(
        [expected_kw] * 24, abs=0.9 * (export_kw == 4) + 1e-6
    )
    assert result["controls"]["bidtree"]["overload_kwh"] == 0


def test_an_appliance_does_not_start_where_its_run_would_break_the_limit(tmp_path):
    washer = {"type": "appliance", "kw": 2, "minutes": 90, "earliest": "20:00", "latest": "22:00"}
    limit_kw = {"21:00": 1, "22:00": 3}
    result, _ = replayed(
        tmp_path, tree(home("a", washer, import_limit_kw=limit_kw), hours=24), 1, 1440
    )
    own = result["controls"]["bidtree"]
    assert (own["overload_kwh"], own["runs"], own["missed_runs"]) == (0, 0, 1)
    assert "to run inside its window" in result["warnings"][0]


def test_a_run_that_is_missed_without_a_warning_is_named(tmp_path):
    washer = {"type": "appliance", "kw": 2, "minutes": 90, "earliest": "20:00", "latest": "06:00"}
    content = tree(home("a", washer | {"actual": {"latest": "23:00"}}), hours=24, sources=NIGHT)
    result, _ = replayed(tmp_path, content, 1, 1440)
    expected = "node 'a', device 'appliance': appliance runs missed 1. No plan foresaw this."
    assert result["warnings"] == [expected]

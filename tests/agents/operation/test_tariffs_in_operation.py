"""Tariffs and batteries' rules through time."""

import json

import numpy as np
import pytest

import bidtree
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.peaks import Peaks

from support.operation import BATTERY, at, replayed
from support.trees import feeder, home, retail, tree

NIGHTS = {"import_per_kwh": {"06:00": 0.3, "01:00": 0.1}, "peak_per_kw": 5, "peak_from_kw": 2}
CAR = {"type": "ev", "max_kw": 11, "energy_kwh": 19, "arrive": "20:00", "depart": "06:00"}


def retail_day(*children, start="2025-01-15T12:00", **settings):
    content = retail(*children, hours=24, **settings)
    content["horizon"] |= {"start": start, "timezone": "Europe/Oslo"}
    return content


@pytest.mark.parametrize("level", ["h", "flats"])
def test_a_months_peak_carries_over_and_is_forgotten_in_the_next(tmp_path, level):
    (tmp_path / "oven.csv").write_text(
        "time,kw\n"
        + "".join(
            f"{time}:00+01:00,{4 * (str(time) == '2025-01-29T17')}\n"
            for time in np.arange("2025-01-29T00", "2025-02-05T00", dtype="datetime64[h]")
        )
    )
    oven = {"type": "load", "kw": 0, "actual": {"kw": {"file": "oven.csv"}}}
    own = {name: {"tariff": NIGHTS} if name == level else {} for name in ("h", "flats")}
    flats = feeder("flats", home("h", CAR, oven, **own["h"]), **own["flats"])
    replay, rows = replayed(tmp_path, retail_day(flats, start="2025-01-29T12:00"), 4, 360)
    nights_kw = np.reshape([row["kw"] for row in rows["h", "ev"]], (4, 24))
    assert nights_kw.sum(axis=1) == pytest.approx([19] * 4)
    # The oven has paid for 4 kW in January. February begins in the third night.
    assert nights_kw[1].max() == pytest.approx(4, abs=0.06)
    assert nights_kw[2:, 12:].max() == pytest.approx(2, abs=0.01)
    load_kw, paid = np.array(replay["controls"]["bidtree"]["load_kw"]), replay["tariff_cost"]
    energy_cost = np.tile([0.3] * 13 + [0.1] * 5 + [0.3] * 6, 4) @ load_kw
    assert paid["bidtree"] == pytest.approx(energy_cost + 5 * 2, abs=0.1)
    assert replay["bills"]["bidtree"] == {"h": pytest.approx(paid["bidtree"])}
    assert paid["no_control"] == pytest.approx(80 * 0.3 + 5 * 9 * 2)


@pytest.mark.parametrize("level", ["h", "central"])
def test_a_surprise_while_the_car_fills_the_peak_does_not_raise_it(tmp_path, level):
    tariff = NIGHTS | {"peak_from_kw": 4}
    house = {"type": "load", "kw": 0.5, "actual": {"kw": {"02:20": 3.5, "03:00": 0.5}}}
    own = {name: {"tariff": tariff} if name == level else {} for name in ("h", "central")}
    replay, rows = replayed(
        tmp_path,
        retail_day(home("h", CAR | {"depart": "08:00"}, house, **own["h"]), **own["central"]),
        3,
        360,
    )
    assert max(replay["controls"]["bidtree"]["load_kw"]) == pytest.approx(4, abs=0.06)
    assert max(replay["controls"]["price_alone"]["load_kw"]) > 5.9
    assert sum(row["kw"] for row in rows["h", "ev"]) == pytest.approx(3 * 19)


def test_a_need_that_cannot_wait_goes_before_the_peak(tmp_path):
    house = {"type": "load", "kw": 0, "actual": {"kw": {"04:00": 2, "06:00": 0}}}
    replay, _ = replayed(tmp_path, retail_day(home("h", CAR, house, tariff=NIGHTS)), 1, 360)
    own = replay["controls"]["bidtree"]
    assert (own["unmet_kwh"], max(own["load_kw"]) > 3) == (pytest.approx(0, abs=1e-6), True)


def test_a_peak_is_a_slots_mean_and_survives_a_restart_and_a_wrong_clock():
    content = retail_day(home("h", {"type": "load", "kw": 1}, tariff=NIGHTS))
    node = bidtree.from_dict(content).root.children[0]
    own = Household(node, at("12:00"))
    own.run_to(at("12:30"))
    own = Household(node, at("12:30"), json.loads(json.dumps(own.saved())))
    own.measure(("", "meter"), 9.0)
    own.run_to(at("13:00"))
    assert own.peaks.by_month_kw == {"2025-01": pytest.approx(5)}
    own.step_clock(at("13:00") + 60 * 86_400)
    own.run_to(own.at_s + 3600)
    own.step_clock(at("14:00"))
    assert own.peaks.by_month_kw["2025-01"] == pytest.approx(5)


def test_a_slot_that_the_clock_repeats_is_not_counted_twice():
    horizon, peaks = bidtree.from_dict(tree()).horizon, Peaks({})
    peaks.note(horizon, at("12:00"), at("12:50"), 3.0)
    peaks.note(horizon, at("12:10"), at("13:00"), 3.0)
    assert peaks.by_month_kw == {"2025-01": pytest.approx(3)}


def test_batteries_keep_their_rules_when_the_forecast_is_wrong(tmp_path):
    rng = np.random.default_rng(1)
    sun_kw = 3 * np.maximum(np.cos(np.arange(24) * np.pi / 12), 0)
    house = {"type": "load", "kw": 1, "actual": {"kw": rng.uniform(0.1, 1.5, 24).tolist()}}
    panels = {"type": "pv", "available_kw": sun_kw.tolist()}
    panels["actual"] = {"available_kw": (sun_kw * rng.uniform(0.2, 1, 24)).tolist()}
    tariff = {"import_per_kwh": {"00:00": 0.05, "06:00": 0.4}}
    tariff["export_per_kwh"] = {"00:00": 0.05, "06:00": 0.35}
    rules = {"free": {}, "keeps": {"may_export": False}, "solar": {"may_charge_from_grid": False}}
    homes = [home(n, house, panels, BATTERY | each, tariff=tariff) for n, each in rules.items()]
    _, rows = replayed(tmp_path, retail_day(*homes), 1, 360)

    def beyond_kw(name, sign):
        """The most by which the battery adds to what the meter shows on one side."""
        own, *others = ([r["kw"] for r in rows[name, d]] for d in ("battery", "load", "pv"))
        assert (sign * np.array(own)).max() > 0.3
        return np.minimum(sign * np.array(own), sign * np.sum([own, *others], axis=0)).max()

    assert min(beyond_kw("free", -1), beyond_kw("free", 1)) > 1
    assert max(beyond_kw("keeps", -1), beyond_kw("solar", 1)) < 0.06

"""Warnings about settings that are valid, but cannot do what was meant."""

import pytest

import bidtree
from bidtree.topology.treefile.loader import RollingFile

from support.commands import write_tree
from support.trees import feeder, home, retail, tree

ELEMENT = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "draw_l_per_h": 5}
ON_OFF = ELEMENT | {"min_run_minutes": 10}
CAR = {"type": "ev", "max_amps": 16, "phases": 3, "energy_kwh": 5}
SMALL_CAR = {"type": "ev", "max_kw": 22, "capacity_kwh": 36}
STAY = {"arrive": "2025-01-15T12:00", "depart": "2025-01-15T16:00"}
BATTERY = {"type": "battery", "capacity_kwh": 5, "max_kw": 2}
SOLAR_ONLY = BATTERY | {"may_charge_from_grid": False}


def panels(kw):
    return {"type": "pv", "available_kw": [0, kw, 0, 0]}


@pytest.mark.parametrize(
    ("node", "words"),
    [
        (home("a", tariff={"peak_from_kw": 3}), "no effect without peak_per_kw"),
        (home("a", SOLAR_ONLY), "device 'battery': may_charge_from_grid is false"),
        (feeder("f", home("a", SOLAR_ONLY), home("b", panels(4))), "has no panels"),
        (home("a", ON_OFF, import_limit_kw=2), "at least 3 kW when it is on"),
        (home("a", ON_OFF, panels(0.5), import_limit_kw=2), "2 kW at 'a', even with the panels"),
        (feeder("f", home("a", CAR, import_limit_kw=9), import_limit_kw=4), "of 4 kW at 'f'."),
        (home("a", CAR | {"min_kw": 4}, import_limit_kw=4.1), "at least 4.14 kW"),
        (feeder("f", home("a", ON_OFF, import_limit_kw=2), home("b", BATTERY)), "2 kW at 'a'."),
        (home("a", CAR, import_limit_amps=25, phases=1), "3 phases, but 'a' has only 1"),
        (feeder("f", home("a", CAR), import_limit_amps=63, phases=2), "'f' has only 2"),
        (home("a", SMALL_CAR | {"energy_kwh": 41}), "takes only 40 kWh"),
        (home("a", SMALL_CAR | {"sessions": [STAY | {"energy_kwh": 41}]}), "energy_kwh is 41"),
    ],
)
def test_what_cannot_work_is_warned_of(node, words):
    (warning,) = bidtree.from_dict(tree(node)).warnings
    assert words in warning


@pytest.mark.parametrize(
    "node",
    [
        home("a", tariff={}),
        home("a", tariff={"peak_from_kw": 3, "peak_per_kw": 1}),
        home("a", SOLAR_ONLY, panels(0)),
        home("a", SOLAR_ONLY, {"type": "load", "kw": [1, -2, 1, 1]}),
        home("a", ELEMENT, import_limit_kw=2),
        home("a", ON_OFF, import_limit_kw=[0, 3, 0, 0]),
        home("a", ON_OFF, panels(1), import_limit_kw=2),
        feeder("f", home("a", ON_OFF), home("b", BATTERY), import_limit_kw=2),
        feeder(
            "f",
            home("a", ON_OFF),
            {"name": "b", "fleet": {"homes": 2, "pv_share": 1}},
            import_limit_kw=2,
        ),
        home("a", CAR, import_limit_amps=6, phases=3),
        home("a", CAR | {"phases": 1}, import_limit_amps=25, phases=3),
        home("a", SMALL_CAR | {"energy_kwh": 40}),
        home("a", SMALL_CAR | {"arrival_percent": 0}),
    ],
)
def test_what_can_work_is_not(node):
    assert bidtree.from_dict(tree(node)).warnings == ()


def test_a_free_tariff_without_supply_gives_one_warning_for_all_homes():
    priced = [home(key, tariff={key: 1}) for key in ("export_per_kwh", "peak_per_kw")]
    free = [home(f"h{n}", tariff={}) for n in range(300)]
    (warning,) = bidtree.from_dict(retail(*priced, *free)).warnings
    assert warning.startswith("node 'h0': its tariff's prices are all 0")
    assert warning.endswith("The tree has 299 more like this.")


def test_prices_in_a_file_that_is_not_opened_are_not_taken_for_0(tmp_path):
    content = retail(home("a", tariff={"import_per_kwh": {"file": "prices.csv"}}))
    assert RollingFile(write_tree(tmp_path, content)).outline.warnings == ()

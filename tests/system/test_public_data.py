"""Real exports, untouched. The expected values were read off the files."""

import pytest

import bidtree

from support.input_files import EXCELS, read, refusal, saved_by_excel, warnings_of
from support.paths import public_data
from support.simulation import clear

SMARD, SPARSE = "smard_2024_hourly.csv", "smard_2024_quarterhour_sparse_2days.csv"
AEW, AUSGRID = "aew_site_A_2019_jan-mar-jun-oct.csv", "ausgrid_customer12_2011-2012.csv"
METEO, TRONDHEIM = "openmeteo_48.25N_7.5E_2021.csv", "norway_trondheim_2018-2020.csv"
GERMANY, SYDNEY = {"column": "Deutschland/Luxemburg"}, {"timezone": "Australia/Sydney"}
SUPPLIED = {"column": "Grid_Supply", "label": "end"}
PLUGGED = {"arrive": "Start_plugin", "depart": "End_plugout", "energy_kwh": "El_kWh"}


def data(name):
    return public_data(f"data/{name}")


@pytest.mark.parametrize(
    ("name", "field", "options", "start", "horizon", "expected"),
    [
        (SMARD, "price", GERMANY, "2024-03-31", {}, [0.0757, 0.06671, 0.06498, 0.06048]),
        (SMARD, "price", GERMANY, "2024-10-27T01:00", {}, [0.084, 0.08223, 0.08043, 0.07941]),
        (
            SPARSE,
            "price",
            GERMANY | {"step_minutes": 60},
            "2024-03-31T01:00",
            {},
            [0.06671, 0.06498],
        ),
        (
            SPARSE,
            "price",
            GERMANY | {"fill_gaps": True},
            "2024-10-27T01:00",
            {},
            [0.084, 0.08223, 0.08043],
        ),
        (AEW, "kw", SUPPLIED, "2019-03-31T01:00", {}, [4.064]),
        (AEW, "kw", SUPPLIED, "2019-10-27T01:00", {}, [1.814, 1.814, 1.964]),
        (AUSGRID, "kw", {"column": "GC"}, "2011-10-02T01:00", SYDNEY, [0.278, 0.309]),
        (AUSGRID, "kw", {"column": "GC"}, "2012-04-01T01:00", SYDNEY, [0.642, 1.11, 1.11, 0.468]),
        (METEO, "outdoor_c", {"column": "temperature_2m"}, "2021-12-31T22:00", {}, [6.3, 6.4]),
    ],
)
def test_literal_values(name, field, options, start, horizon, expected):
    found = read(data(name), field, options, start=start, hours=len(expected), **horizon)
    assert found == pytest.approx(expected, abs=1e-12)


def test_a_thousands_dot_and_an_unpublished_value():
    year = read(data(SMARD), "price", GERMANY, start="2024-01-01", days=366)
    assert (len(year), sum(price < 0 for price in year)) == (8784, 457)
    assert "line 3: column 'Deutschland" in refusal(
        data(SPARSE), "price", GERMANY, start="2024-03-31"
    )


def test_local_times_agree_with_the_utc_column_all_year():
    options = {"column": "SpotPriceEUR", "unit": "EUR/MWh"}
    chosen, utc, local = (
        read(data("energinet_DK2_2021.csv"), "price", options | more, start="2021-01-01", days=365)
        for more in ({}, {"time_column": "HourUTC"}, {"time_column": "HourDK"})
    )
    assert chosen == utc == local
    assert (utc[0], utc[-1]) == (0.050869999, 0.02976)


@pytest.mark.parametrize(("number", "first_kw"), [(1, 2.2758), (2, 2.18875), (3, 1.0096232e-07)])
def test_citylearn(number, first_kw):
    options = {"column": "non_shiftable_load", "start": "2024-01-15", "step_minutes": 60}
    assert read(data(f"citylearn2022_Building_{number}.csv"), "kw", options)[0] == first_kw


@pytest.mark.parametrize("litres", [160, 200, 240])
def test_dhwcalc_draws_its_daily_volume(litres):
    path, options = data(f"dhwcalc_{litres}L.txt"), {"start": "2023-01-01", "step_minutes": 15}
    draws = read(path, "draw_l_per_h", options, start="2023-01-01", days=365)
    assert sum(draws) == pytest.approx(sum(map(int, path.read_text().split())) / 4)
    assert sum(draws) / 365 == pytest.approx(litres, rel=0.02)


def test_charging_logs():
    options = PLUGGED | {"where": {"User_ID": "AdO3-4"}}
    sessions = read(data(TRONDHEIM), "sessions", options, start="2018-12-21", days=1)
    assert [session.energy_kwh for session in sessions] == [0.3, 0.87, 29.87]
    everybody = warnings_of(data(TRONDHEIM), "sessions", PLUGGED, start="2019-06-01")
    assert "34 without a departure" in everybody
    assert "17 of no length" in everybody

    options = {"energy_kwh": "Energy", "where": {"CPID": "AN18584"}}
    horizon = {"start": "2017-12-31", "days": 1, "timezone": "Europe/London"}
    (session,) = read(data("uk_dft_domestic_2017_sample.csv"), "sessions", options, **horizon)
    assert (session.depart.isoformat(), session.energy_kwh) == ("2018-01-01T12:54:11+00:00", 24)


def mixed_tree(folder):
    """The publishers cover different years, so `start` moves two of them to the log's."""
    hours = {"start": "2019-01-01", "step_minutes": 60}
    devices = [
        {
            "type": "ev",
            "max_kw": 7.2,
            "sessions": {"file": TRONDHEIM, "where": {"User_ID": "AdO3-4"}, **PLUGGED},
        },
        {
            "type": "water_heater",
            "volume_l": 200,
            "max_kw": 3,
            "draw_l_per_h": {"file": "dhwcalc_200L.txt", **hours, "step_minutes": 15},
        },
        {
            "type": "heat_pump",
            "max_kw": 3,
            "loss_kw_per_c": 0.2,
            "capacity_kwh_per_c": 8,
            "outdoor_c": {"file": METEO, "column": "temperature", **hours},
        },
    ]
    source = {"price_per_kwh": {"file": SMARD, **GERMANY, **hours}, "quadratic_cost": 0.002}
    content = {
        "horizon": {"start": "2019-01-05T12:00", "timezone": "Europe/Oslo", "hours": 48},
        "supply": {"sources": [source]},
        "tree": {"name": "central", "children": [{"name": "home", "devices": devices}]},
    }
    return bidtree.from_dict(content, folder)


@pytest.fixture(scope="module")
def original_plan():
    tree = mixed_tree(data(SMARD).parent)
    assert tree.root.children[0].devices[0].sessions
    return clear(tree)


@pytest.mark.parametrize("excel", EXCELS)
def test_files_saved_by_excel_give_the_same_plan(tmp_path, original_plan, excel):
    for name in (SMARD, TRONDHEIM, METEO, "dhwcalc_200L.txt"):
        saved_by_excel(data(name), tmp_path, excel)
    plan = clear(mixed_tree(tmp_path))
    assert plan.status == "optimal"
    assert plan.load_kw.tolist() == original_plan.load_kw.tolist()
    across_change = {"start": "2024-10-27T01:00", "hours": 3}
    assert read(tmp_path / SMARD, "price", GERMANY, **across_change) == [0.084, 0.08223, 0.08043]

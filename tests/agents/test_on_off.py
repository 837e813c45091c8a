"""Appliances and chargers with a minimum: every schedule can be followed, however a run ends."""

import ctypes
import os
from types import SimpleNamespace

import numpy as np
import pytest

import bidtree
from bidtree.agents.devices.minimum_power import starts
from bidtree.agents.solver import mixed_integer
from bidtree.scripts.bench.on_off_trees import SHAPES

from support import properties
from support.checks import check_can_be_followed
from support.paths import EXAMPLES
from support.simulation import Simulation, clear
from support.trees import DISHES, feeder, home, on_off_tree, tree


def appliance(hours=24, start="2025-01-15T00:00", **settings):
    content = tree(home("home", DISHES | settings), hours=hours)
    content["horizon"]["start"] = start
    return bidtree.from_dict(content).root.children[0].devices[0]


def test_a_run_draws_its_share_in_the_last_slot():
    assert appliance(hours=4).bid(np.array([0.3, 0.1, 0.2, 0.1])).load_kw.tolist() == [0, 2, 1, 0]


@pytest.mark.parametrize(
    ("start", "first_slots"),
    [("2025-01-15T12:00", [10, 11, 12, 13]), ("2025-01-15T00:00", [0, 1, 22])],
)
def test_a_window_across_midnight_holds_the_whole_run(start, first_slots):
    device = appliance(start=start, earliest="21:30", latest="02:30")
    cheap_from = (np.where(np.arange(24) >= slot, 0.1, 0.2) for slot in range(24))
    found = {int(np.flatnonzero(device.bid(price).load_kw)[0]) for price in cheap_from}
    assert sorted(found) == first_slots


def test_a_window_too_short_is_refused_with_the_cause():
    with pytest.raises(bidtree.InputError, match=r"takes 90 minutes, but .* at most 60 unbroken"):
        appliance(earliest="10:15", latest="12:00")


def test_a_minimum_above_the_maximum_is_refused():
    car = {"type": "ev", "max_kw": 1, "min_kw": 1.4, "energy_kwh": 2}
    with pytest.raises(bidtree.InputError, match=r"min_kw: expected at most max_kw \(1\)"):
        bidtree.from_dict(tree(home("home", car)))


@pytest.mark.parametrize("seed", range(4))
def test_random_on_off_trees(seed):
    properties.on_off_plans_can_be_followed_and_bracket_the_exact_optimum(seed)


def test_four_homes_under_11_kw():
    properties.on_off_plans_can_be_followed_and_bracket_the_exact_optimum(15, SHAPES["street"])


@pytest.mark.parametrize("pack", [False, True])
def test_two_runs_and_a_car_share_a_limit_exactly(pack):
    run, car = DISHES | {"kw": 3, "minutes": 60}, {"type": "ev", "max_kw": 4, "energy_kwh": 3}
    homes = home("a", run), home("b", run), home("c", car)
    sources = [{"price_per_kwh": [0.5, 0.1, 0.2, 0.3]}]
    result = clear(tree(feeder("f", *homes, import_limit_kw=4, pack=pack), sources=sources))
    assert result.objective == pytest.approx(1.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_home_is_exact_within_six_rounds(seed):
    content = SHAPES["fuses"](seed)
    alone = content["tree"]["children"][0]["children"][0]
    alone["devices"].append({"type": "battery", "capacity_kwh": 3, "max_kw": 1})
    content["tree"]["children"] = [alone]
    checked = bidtree.from_dict(content)
    result, exact = clear(checked), bidtree.solve(checked)
    assert result.rounds <= 6
    assert result.lower_bound - 1e-7 <= exact.objective == pytest.approx(result.objective, rel=2e-4)
    check_can_be_followed(checked, result)


@pytest.mark.parametrize(("name", "rounds"), [("one-home", 3), ("one-home-on-off", 4)])
def test_a_lone_home_that_may_not_export_is_told_so(name, rounds):
    result = clear(bidtree.load(EXAMPLES / "reference" / f"{name}.yaml"))
    assert (result.status, result.rounds) == ("optimal", rounds)


def test_a_search_keeps_a_limit_under_a_quadratic_supply():
    """The relaxed plan is flat. Whole runs that keep 4 kW draw 3, 3, 2 and 2 kW in some order."""
    runs = [
        home(f"h{n}", DISHES | {"kw": kw, "minutes": 60}) for n, kw in enumerate([3, 3, 2, 1, 1])
    ]
    result = clear(tree(feeder("f", *runs[:3], import_limit_kw=4), *runs[3:]))
    assert sorted(result.load_kw) == pytest.approx([2, 2, 3, 3])


def test_highs_prints_nothing(capfd, monkeypatch):
    def noisy(*arguments, milp=mixed_integer.milp, **options):
        ctypes.CDLL(None).puts(b"a debug line")
        return milp(*arguments, **options)

    monkeypatch.setattr(mixed_integer, "milp", noisy)
    bidtree.solve(bidtree.from_dict(on_off_tree(3)))
    ctypes.CDLL(None).fflush(None)
    os.write(1, b"afterwards")
    assert capfd.readouterr().out == "afterwards"


@pytest.mark.parametrize(
    ("status", "words"), [(1, "found no plan .* in 60 s"), (4, "failed .*: Model error")]
)
def test_solve_says_why_highs_gave_no_plan(monkeypatch, status, words):
    failure = SimpleNamespace(x=None, status=status, message="Model error")
    monkeypatch.setattr(mixed_integer, "milp", lambda *_, **__: failure)
    with pytest.raises(bidtree.RunError, match=words):
        bidtree.solve(bidtree.from_dict(on_off_tree(3)))


@pytest.mark.parametrize("method", ["paper", "nested"])
@pytest.mark.parametrize("seed", range(100, 101))
def test_ending_early_with_on_off_devices(seed, method):
    properties.any_early_end_can_be_followed_and_is_reported_at_its_true_cost(seed, method)


def test_appliances_alone_are_shared_out_under_a_limit():
    homes = [home(f"h{n}", DISHES | {"minutes": 60}) for n in range(12)]
    sources = [{"price_per_kwh": [0.1, 0.11, 0.12, 0.13, 0.2, 0.3]}]
    content = tree(feeder("weak", *homes, import_limit_kw=7), hours=6, sources=sources)
    result = clear(content)
    assert (result.status, result.load_kw.tolist()) == ("rounded", [6, 6, 6, 6, 0, 0])


@pytest.mark.parametrize("plan", [clear, lambda content: bidtree.solve(bidtree.from_dict(content))])
def test_at_equal_prices_each_car_starts_once(plan):
    cars = [
        home(f"h{n}", {"type": "ev", "max_kw": 7, "min_kw": 1.4, "energy_kwh": 4 + n})
        for n in range(4)
    ]
    sources = [{"price_per_kwh": {"12:00": 0.2, "13:00": 0.1, "17:00": 0.2}}]
    result = plan(
        tree(feeder("f", *cars, import_limit_kw=9), hours=6, step_minutes=15, sources=sources)
    )
    assert result.objective == pytest.approx(0.1 * 22, rel=1e-4)
    assert [starts(schedule.kw) for schedule in result.schedules] == [1, 1, 1, 1]


def test_solve_offers_the_bound_where_the_supply_is_quadratic():
    with pytest.raises(bidtree.InputError, match=r"no plan costs less than 0\.3225\d* EUR.*run"):
        bidtree.solve(bidtree.from_dict(tree(home("h", DISHES | {"kw": 3, "minutes": 60}))))


@pytest.mark.parametrize(("node", "rounds_left"), [("lane", 1), ("lane", 4), ("h1", 2), ("h1", 4)])
def test_restarts_during_a_search_or_after_it_change_nothing(node, rounds_left):
    content = on_off_tree(160)
    expected = clear(content)
    with Simulation(bidtree.from_dict(content)) as simulation:
        simulation.start()
        simulation.run(lambda: len(simulation.rounds) >= expected.rounds - rounds_left)
        simulation.kill(node)
        simulation.start(node)
        simulation.run(simulation.cleared)
        assert simulation.result().objective == expected.objective

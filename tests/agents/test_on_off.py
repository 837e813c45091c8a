"""Appliances and chargers with a minimum: every schedule can be followed, however a run ends."""

import numpy as np
import pytest

import bidtree
from bidtree.agents.devices.minimum_power import starts

from support import properties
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


@pytest.mark.parametrize("seed", range(10))
def test_random_on_off_trees(seed):
    properties.on_off_plans_can_be_followed_and_bracket_the_exact_optimum(seed)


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


def test_restarts_while_devices_commit_change_nothing():
    content = on_off_tree(3)
    expected = clear(content)
    last = expected.rounds
    for node in [each.name for each in bidtree.from_dict(content).root.processes()][1:3]:
        for round_ in range(max(last - 5, 1), last):
            with Simulation(bidtree.from_dict(content)) as simulation:
                simulation.start()
                simulation.run(lambda round_=round_: len(simulation.rounds) >= round_)
                simulation.kill(node)
                simulation.start(node)
                simulation.run(simulation.cleared)
                assert simulation.result().objective == expected.objective

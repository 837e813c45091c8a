"""Appliances and chargers with a minimum: every schedule can be followed, however a run ends."""

import numpy as np
import pytest

import bidtree
from bidtree.agents.devices.minimum_power import starts

from support.checks import check_can_be_followed
from support.simulation import Simulation, clear, impaired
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


@pytest.mark.parametrize("seed", range(40))
def test_random_trees_can_be_followed_and_bracket_the_exact_optimum(seed):
    checked = bidtree.from_dict(on_off_tree(seed))
    result, exact = clear(checked), bidtree.solve(checked)
    assert exact.status == "optimal"
    assert result.status == ("optimal" if result.relative_gap <= 1e-4 else "rounded")
    assert not any(node.difference_kwh for node in result.nodes.values())
    check_can_be_followed(checked, result)
    check_can_be_followed(checked, exact)
    slack = 1e-5 * max(abs(exact.objective), 1)
    assert result.lower_bound - slack <= exact.objective <= result.objective + slack
    regrets = sum(node.regret for node in result.nodes.values() if node.role == "home")
    assert regrets <= result.objective - result.lower_bound + slack


@pytest.mark.parametrize("method", ["paper", "nested"])
@pytest.mark.parametrize("seed", range(100, 104))
def test_any_early_end_can_be_followed_and_is_reported_at_its_true_cost(seed, method):
    content = on_off_tree(seed, limits=method == "nested")
    content |= {"link": {"delay_ms": 10}, "market": {"method": method, "gap": 1e-9}}
    exact = bidtree.solve(bidtree.from_dict(content))
    ends = [{"max_rounds": rounds} for rounds in (1, 2, 5)] + [
        {"deadline_s": s} for s in (0.15, 0.5)
    ]
    for end in [*ends, 1, 3]:
        market = content["market"] | (end if isinstance(end, dict) else {})
        with Simulation(bidtree.from_dict(content | {"market": market})) as simulation:
            simulation.network = impaired(simulation)
            simulation.start()
            if isinstance(end, int):
                simulation.run(
                    lambda end=end: len(simulation.rounds) >= end or simulation.cleared()
                )
                simulation.root.interrupt()
            simulation.run(simulation.cleared)
            result = simulation.result()
        assert result.status != "degraded"
        assert result.rounds <= market.get("max_rounds", 300)
        assert result.objective >= exact.objective - 1e-5
        check_can_be_followed(simulation.tree, result)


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

"""Among equally cheap plans a calm one is given, and neither objective nor bound is the worse."""

import numpy as np
import pytest
from scipy.optimize import linprog

import bidtree
from bidtree.agents.hosted.packing import FEWEST_HOMES
from bidtree.agents.solver.simplex import Simplex

from support.audit import Audit
from support.simulation import clear
from support.trees import feeder, home, random_tree, tree

FLAT = [{"price_per_kwh": 0.2}]
TWO_LEVELS = [{"price_per_kwh": [0.2] * 3 + [0.1] * 5}]
CAR = {"type": "ev", "max_kw": 4, "energy_kwh": 10, "arrive": "2025-01-15T13:00"}
LOSSLESS = {"type": "battery", "capacity_kwh": 10, "max_kw": 4, "efficiency": 1}


def solve(content):
    return bidtree.solve(bidtree.from_dict(content))


def paper(content):
    return clear(content, method="paper")


def plans_kw(result, device="ev"):
    return np.array([each.kw for each in result.schedules if each.device == device])


def changes(loads_kw):
    return (np.abs(np.diff(loads_kw, prepend=0, append=0)) > 1e-5).sum(axis=-1)


def stretches(loads_kw):
    return (np.diff((loads_kw > 1e-5) * 1, prepend=0) > 0).sum(axis=-1)


def evening(homes, sources, step_minutes=60, fuse_kw=None, **street):
    """Cars that come home from 18:00 to 21:00, and leave at 6:00 or 7:00."""
    cars = [
        {
            "type": "ev",
            "max_kw": (7.2, 11, 3.7)[n % 3],
            "energy_kwh": 12 + n * 5 % 9,
            "arrive": f"{18 + n * 7 % 4}:00",
            "depart": f"0{7 - n % 2}:00",
        }
        for n in range(homes)
    ]
    fuse = {"import_limit_kw": fuse_kw} if fuse_kw else {}
    lane = feeder("lane", *(home(f"h{n}", car, **fuse) for n, car in enumerate(cars)), **street)
    return tree(lane, hours=24, step_minutes=step_minutes, sources=sources)


@pytest.mark.parametrize("way", [clear, paper, solve])
@pytest.mark.parametrize(
    ("sources", "expected_kw"),
    [(FLAT, [0, 4, 4, 2, 0, 0, 0, 0]), (TWO_LEVELS, [0, 0, 0, 4, 4, 2, 0, 0])],
)
def test_a_lone_car_charges_in_one_stretch_as_soon_as_it_is_cheapest(way, sources, expected_kw):
    result = way(tree(home("h", CAR), hours=8, sources=sources))
    assert plans_kw(result)[0] == pytest.approx(expected_kw, abs=1e-6)


@pytest.mark.parametrize("way", [clear, solve])
def test_a_car_behind_a_fuse_takes_what_is_left_until_it_is_full(way):
    devices = CAR, {"type": "load", "kw": 1}, LOSSLESS | {"efficiency": 0.95}
    result = way(tree(home("h", *devices, import_limit_kw=4), hours=8, sources=FLAT))
    assert plans_kw(result)[0] == pytest.approx([0, 3, 3, 3, 1, 0, 0, 0], abs=1e-6)
    assert plans_kw(result, "battery")[0] == pytest.approx([0] * 8, abs=1e-6)


@pytest.mark.parametrize("way", [clear, paper, solve])
def test_a_battery_with_nothing_to_gain_rests(way):
    result = way(tree(home("h", CAR, LOSSLESS), hours=8, sources=FLAT))
    assert plans_kw(result, "battery")[0] == pytest.approx([0] * 8, abs=1e-6)
    assert plans_kw(result)[0] == pytest.approx([0, 4, 4, 2, 0, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize("way", [clear, solve])
def test_two_cars_of_a_home_share_its_load_one_after_the_other(way):
    sources = [{"price_per_kwh": 0.1, "quadratic_cost": 0.01}]
    cars = [{"type": "ev", "max_kw": 4, "energy_kwh": 6}] * 2
    result = way(tree(home("h", *cars), hours=4, sources=sources, market={"gap": 1e-8}))
    assert plans_kw(result)[0] == pytest.approx([3, 3, 0, 0], abs=0.01)
    assert plans_kw(result, "ev-2")[0] == pytest.approx([0, 0, 3, 3], abs=0.01)


@pytest.mark.parametrize(("homes", "pack"), [(3, False), (3, True), (FEWEST_HOMES, True)])
@pytest.mark.parametrize("limit", [{}, {"import_limit_kw": 40}])
def test_cars_under_a_limit_that_is_not_reached_all_start_on_arrival(homes, pack, limit):
    lane = feeder("lane", *(home(f"h{n}", CAR) for n in range(homes)), pack=pack, **limit)
    result = clear(tree(lane, hours=8, sources=FLAT))
    assert plans_kw(result) == pytest.approx(np.tile([0, 4, 4, 2, 0, 0, 0, 0], (homes, 1)))


def test_solve_serves_cars_under_a_limit_as_they_arrive():
    late = CAR | {"arrive": "2025-01-15T14:00"}
    lane = feeder("lane", home("late", late), home("early", CAR), import_limit_kw=4)
    expected_kw = [[0, 0, 0, 2, 4, 4, 0, 0], [0, 4, 4, 2, 0, 0, 0, 0]]
    result = solve(tree(lane, hours=8, sources=FLAT))
    assert plans_kw(result) == pytest.approx(np.array(expected_kw), abs=1e-6)


@pytest.mark.parametrize(("homes", "pack"), [(12, False), (24, True)])
@pytest.mark.parametrize("sources", [FLAT, [{"price_per_kwh": 0.1, "quadratic_cost": 0.001}]])
def test_most_cars_under_a_binding_limit_have_one_stretch_or_two(homes, pack, sources):
    content = evening(homes, sources, import_limit_kw=3 * homes, pack=pack)
    result = clear(content)
    Audit(content).check(result)
    assert (result.status, result.warnings) == ("optimal", ())
    assert np.median(stretches(plans_kw(result))) <= 2
    assert changes(plans_kw(result)).mean() < 7.5  # a master's own mix has over 10


@pytest.mark.parametrize("homes", [3, 6, 25])
def test_linked_cars_under_a_limit_at_a_flat_price_change_power_a_few_times(homes):
    result = clear(evening(homes, FLAT, 15, import_limit_kw=3 * homes))
    loads_kw = plans_kw(result)
    assert (result.status, result.overload_kwh) == ("optimal", 0)
    assert changes(loads_kw).mean() < 7  # a master's own mix has over 30
    assert not ((loads_kw > 1e-5) & (loads_kw < 0.01)).any()


def test_hosted_cars_that_take_turns_keep_their_fuses():
    content = evening(40, FLAT, 15, fuse_kw=5, import_limit_kw=100, pack=True)
    result = clear(content)
    Audit(content).check(result)
    assert plans_kw(result).max() == pytest.approx(5, abs=1e-9)
    assert np.median(stretches(plans_kw(result))) <= 2


def test_the_same_tree_gets_the_same_plan():
    content = evening(6, FLAT, import_limit_kw=18)
    assert np.array_equal(plans_kw(clear(content)), plans_kw(clear(content)))


def tied_tree(seed):
    """A random tree at a price of two levels, so that many plans are equally cheap."""
    content = random_tree(seed, homes=9 if seed % 3 == 0 else 4)
    content["tree"]["pack"] = seed % 3 == 0
    slots = round(60 * content["horizon"]["hours"] / content["horizon"]["step_minutes"])
    if seed % 4:
        price = np.where(np.arange(slots) < seed % slots, 0.2, 0.1).tolist()
        content["supply"] = {"sources": [{"price_per_kwh": price, "min_kw": -20}]}
    return content


@pytest.mark.parametrize("seed", range(8))
def test_calming_the_award_leaves_objective_bound_and_rounds_alone(seed, monkeypatch):
    content = tied_tree(seed)
    calm = clear(content)
    Audit(content).check(calm)
    assert not any(node.difference_kwh for node in calm.nodes.values())
    monkeypatch.setattr("bidtree.agents.central.calmer_plan", lambda plan, *_: plan)
    monkeypatch.setattr("bidtree.agents.market.nested.calmer", lambda recipe, *_: recipe)
    monkeypatch.setattr("bidtree.agents.home.shared_calmly", lambda _, mixes: mixes)
    monkeypatch.setattr("bidtree.agents.hosted.cohorts.take_turns", lambda *_: None)
    plain = clear(content)
    assert (calm.rounds, calm.status) == (plain.rounds, plain.status)
    assert calm.lower_bound == pytest.approx(plain.lower_bound, abs=1e-9)
    assert calm.lower_bound - 1e-7 <= calm.objective <= plain.objective + 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_breaking_ties_leaves_the_objective_and_bound_of_solve_alone(seed, monkeypatch):
    content = tied_tree(seed)
    calm = solve(content)
    Audit(content).check(calm)
    monkeypatch.setattr("bidtree.topology.centralised.break_ties", lambda _, best, *__: best)
    plain = solve(content)
    assert calm.objective == pytest.approx(plain.objective, rel=1e-8, abs=1e-8)
    assert calm.lower_bound == pytest.approx(plain.lower_bound, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_the_simplex_method_ends_at_the_vertex_that_highs_finds(seed):
    rng = np.random.default_rng(seed)
    matrix = np.vstack([rng.integers(0, 3, (8, 30)) / 2, np.ones(30)])
    start, costs = rng.random(30), rng.random(30)
    fall, rise = rng.choice([0, 0, 0.5], (2, 9))
    best = linprog(
        costs,
        np.vstack([matrix, -matrix]),
        np.concatenate([matrix @ start + rise, fall - matrix @ start]),
    )
    assert Simplex(matrix, start, fall, rise).minimise(costs) == pytest.approx(best.x, abs=1e-9)

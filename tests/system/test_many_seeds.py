"""Whole simulated trees, on more seeds and for more rounds than the quick tests have time for."""

from dataclasses import replace

import pytest

import bidtree
from bidtree.agents.central import Central
from bidtree.agents.clearing import clear as clear_rounds
from bidtree.scripts.bench.on_off_trees import SHAPES

from support import properties
from support.faults import play_all
from support.trees import random_tree


@pytest.mark.parametrize("seed", range(10, 25))
def test_paper_on_random_trees(seed):
    properties.paper_reaches_the_optimum(seed)


@pytest.mark.parametrize("seed", range(12, 60))
def test_nested_on_random_trees(seed):
    properties.nested_reaches_the_optimum(seed)


@pytest.mark.parametrize("method", ["paper", "nested"])
@pytest.mark.parametrize("seed", range(101, 106))
def test_stopping_at_any_round(seed, method):
    properties.stopping_at_any_round_gives_a_feasible_plan(seed, method)


@pytest.mark.parametrize("seed", range(4, 40))
def test_random_on_off_trees(seed):
    properties.on_off_plans_can_be_followed_and_bracket_the_exact_optimum(seed)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(4))
def test_four_on_off_homes_under_a_limit(seed, shape):
    properties.on_off_plans_can_be_followed_and_bracket_the_exact_optimum(seed, SHAPES[shape])


@pytest.mark.parametrize("method", ["paper", "nested"])
@pytest.mark.parametrize("seed", range(101, 104))
def test_ending_early_with_on_off_devices(seed, method):
    properties.any_early_end_can_be_followed_and_is_reported_at_its_true_cost(seed, method)


@pytest.mark.parametrize(
    ("method", "seeds"),
    [("paper", range(first, first + 425)) for first in range(100, 1800, 425)]
    + [("nested", range(2030, 2200))],
    ids=str,
)
def test_random_schedules_of_faults(method, seeds):
    play_all(method, seeds)


def test_what_a_node_holds_does_not_grow_with_the_rounds():
    checked = bidtree.from_dict(random_tree(4, depth=2, homes=3))
    market = checked.market
    central = Central(replace(checked.root, pack=True), market, checked.supply, 1)

    def held(member):
        own = len(member.ledger.recipes) + sum(len(p.bids) for p in member.ledger.pools.values())
        return own + sum(map(held, getattr(member, "_packed", {}).values()))

    sizes, clearing = [], clear_rounds(central, end_round=lambda: None)
    next(clearing)
    for _ in range(120):
        clearing.send(central.hosted_bids())
        sizes.append(held(central))
    assert max(sizes[80:]) <= 1.25 * max(sizes[:40])

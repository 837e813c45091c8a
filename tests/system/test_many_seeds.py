"""Whole simulated trees, on more seeds and for more rounds than the quick tests have time for."""

from dataclasses import replace
from functools import partial

import pytest

import bidtree
from bidtree.agents.central import Central
from bidtree.agents.clearing import clear as clear_rounds
from bidtree.agents.market.pool import SPARE_BIDS
from bidtree.protocol.messages import BIDS_PER_ROUND, NEEDED_BITS
from bidtree.scripts.bench.on_off_trees import SHAPES

from support import properties
from support.faults import play_all
from support.trees import on_off_tree, random_tree, tariff_tree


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


@pytest.mark.parametrize("seed", range(6, 30))
def test_random_tariffs(seed):
    properties.tariffs_reach_the_optimum(seed)


@pytest.mark.parametrize("seed", range(6, 14))
def test_random_export_prices_above_import_prices(seed):
    properties.export_above_import_gives_a_true_cost_and_a_true_bound(seed)


@pytest.mark.parametrize("seed", range(1, 4))
def test_on_off_devices_under_random_tariffs(seed):
    shape = partial(tariff_tree, shape=on_off_tree)
    properties.on_off_plans_can_be_followed_and_bracket_the_exact_optimum(seed, shape)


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


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_node_forgets_the_bids_that_its_parent_has_dropped(seed):
    checked = bidtree.from_dict(random_tree(seed, depth=2, homes=3))
    central = Central(replace(checked.root, pack=True), checked.market, checked.supply, 1)

    def surpluses(parent):
        for name, child in getattr(parent, "_packed", {}).items():
            yield len(child.ledger.recipes.keys() - parent.ledger.pools[name].bids.keys())
            yield from surpluses(child)

    clearing = clear_rounds(central, end_round=lambda: None)
    next(clearing)
    # Of older rounds, a parent can only tell the oldest bid that it needs.
    for _ in range(NEEDED_BITS // BIDS_PER_ROUND):
        bids = central.hosted_bids()
        assert max(surpluses(central)) <= BIDS_PER_ROUND
        clearing.send(bids)
    most_mixed = checked.horizon.slots + SPARE_BIDS
    assert max(len(pool.active) for pool in central.ledger.pools.values()) <= most_mixed

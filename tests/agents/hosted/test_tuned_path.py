"""The tuned path is the same method as across links, and a home's answer is exact on both."""

from functools import partial

import numpy as np
import pytest

import bidtree
from bidtree.agents.feeder import coordinator_for
from bidtree.agents.home import Home
from bidtree.agents.hosted import homes, kernel, packing
from bidtree.agents.hosted.cohorts import Cohort, Cohorts
from bidtree.agents.hosted.rows import PriceRows
from bidtree.agents.market.pool import net_cost
from bidtree.agents.solver import banded
from bidtree.agents.subproblem import Flexibility, Subproblem, checked_bid, home_rows
from bidtree.protocol.messages import Award, Bid, Prices
from bidtree.topology.treefile.expand import tree_values

from support.audit import Audit
from support.checks import check_alike
from support.fleets import town
from support.simulation import clear
from support.trees import ALL_DEVICES, feeder, home, random_device, street, tree


def fused_home(seed):
    """A home whose limits bind, alone at a price that it can buy and sell at."""
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([2, 6, 24, 48]))
    kinds = rng.choice(ALL_DEVICES, rng.integers(1, 7))
    devices = [random_device(rng, str(kind), slots, 0.5) for kind in kinds]
    limits = {"import_limit_kw": rng.uniform(0, 6, slots).tolist(), "export_limit_kw": 1}
    price = rng.normal(0.1, 0.15, slots).round(2)
    sources = [{"price_per_kwh": price.tolist(), "min_kw": -np.inf}]
    content = tree(home("h", *devices, **limits), hours=slots / 2, step_minutes=30, sources=sources)
    return bidtree.from_dict(content), price


@pytest.mark.parametrize("seed", range(40))
def test_a_home_answers_a_price_exactly_in_every_way(seed):
    checked, price = fused_home(seed)
    (node,), market = checked.root.children, checked.market
    optimum = pytest.approx(bidtree.solve(checked).objective, abs=2e-6)

    made = Cohorts([Cohort(None, [node])], market).bid(
        PriceRows(1, (0, 0), np.zeros(1, int), price[None])
    )
    assert net_cost(Bid(made.load_kw[0, 0], made.benefits[0, 0]), price, 0.5) == optimum
    assert made.bound_terms[0] == optimum

    answer = Home(node, market).bid(Prices(1, 1, price, (0, 0)))
    assert (net_cost(answer.bids[0], price, 0.5), answer.bound_term) == (optimum, optimum)

    if len(price) <= 6:
        limits = node.limits(market)
        bidding = {each.name: Flexibility(partial(checked_bid, each)) for each in node.devices}
        bids = Subproblem(bidding, home_rows(node.devices, limits)).at(price).bids.values()
        penalty = limits.penalty(sum(each.load_kw for each in bids))
        assert sum(net_cost(each, price, 0.5) for each in bids) + penalty == optimum


@pytest.mark.parametrize("seed", range(40))
def test_a_home_solved_as_one_program_is_exact_and_can_follow_its_plan(seed, monkeypatch):
    monkeypatch.setattr(homes, "PATIENT_PASSES", 0)
    monkeypatch.setattr(packing, "FEWEST_HOMES", 1)
    checked, _ = fused_home(seed)
    content = tree_values(checked)
    content["tree"]["children"] = [feeder("host", *content["tree"]["children"], pack=True)]
    optimum = pytest.approx(bidtree.solve(checked).objective, abs=2e-6)
    result = clear(content)
    assert (result.objective, result.lower_bound) == (optimum, optimum)


def test_batteries_behind_tight_fuses_are_solved_whole_and_exactly(monkeypatch):
    horizon = {"start": "2025-01-15T12:00", "hours": 24, "step_minutes": 15}
    content = town(5, horizon, fuse_kw=3.5, battery_share=1)
    del content["supply"]["sources"][0]["quadratic_cost"]
    loop, converged = homes.answering_loop(), []

    def watched(*arguments):
        loop(*arguments)
        (basis,) = (each for each in arguments if isinstance(each, kernel.Basis))
        columns = basis.columns.used[0]
        converged.append(columns and banded._gap_after(basis.program.figures, columns, 0, 0) < 1e-8)

    monkeypatch.setattr(homes, "answering_loop", lambda: watched)
    result = clear(content)
    assert converged
    assert all(converged)
    optimum = pytest.approx(bidtree.solve(bidtree.from_dict(content)).objective, abs=1e-5)
    assert (result.rounds, result.objective, result.lower_bound) == (1, optimum, optimum)


def test_one_home_on_a_linear_price_needs_one_round():
    for seed in range(5):
        result = clear(fused_home(seed)[0])
        assert (result.status, result.rounds) == ("optimal", 1)


@pytest.mark.parametrize("seed", range(3))
def test_packing_changes_neither_the_optimum_nor_much_the_rounds(seed):
    written = bidtree.from_dict(
        town(18, seed=seed, homes_per_street=6, street_limit_kw=11, limit_kw=30)
    )
    content = tree_values(written.written_out())
    (substation,) = content["tree"]["children"]
    packed = clear(content)
    substation["pack"] = False
    linked = clear(content)
    check_alike(linked, packed)
    assert abs(packed.rounds - linked.rounds) <= 1 + linked.rounds / 3


def test_large_cohorts_reach_the_optimum_with_their_fewer_bids(monkeypatch):
    content = town(120, limit_kw=200)
    usual = clear(content, gap=1e-6)
    monkeypatch.setattr("bidtree.agents.hosted.cohorts._LARGE_COHORT", 1)
    sparing = clear(content, gap=1e-6)
    assert sparing.status == "optimal"
    assert sparing.objective == pytest.approx(usual.objective, rel=2e-6)


def test_blocks_of_any_size_give_the_same_optimum(monkeypatch):
    lanes = [street(5, f"lane{n}", import_limit_kw=9 + n) for n in range(4)]
    content = tree(feeder("town", *lanes, home("farm"), pack=True, import_limit_kw=38))
    monkeypatch.setattr("bidtree.agents.hosted.feeders.BLOCK_HOMES", 7)
    result = clear(content, gap=1e-6)
    Audit(content).check(result)
    assert result.objective == pytest.approx(
        bidtree.solve(bidtree.from_dict(content)).objective, rel=2e-6
    )


@pytest.mark.parametrize("inside", [False, True])
def test_it_takes_part_while_on_off_devices_beside_it_commit(inside):
    washer = home(
        "washer",
        {
            "type": "appliance",
            "kw": 2,
            "minutes": 90,
            "earliest": "2025-01-15T12:00",
            "latest": "2025-01-15T16:00",
        },
    )
    town = feeder("town", street(9, import_limit_kw=20), *[washer] * inside, pack=True)
    content = tree(town, *[washer] * (not inside))
    result = clear(content)
    Audit(content).check(result)
    assert result.relative_gap < 0.02
    assert not result.warnings


def test_an_award_without_weights_leaves_its_homes_to_the_price():
    checked = bidtree.from_dict(tree(street(packing.FEWEST_HOMES, pack=True)))
    feeder_ = coordinator_for(checked.root.children[0], checked.market)
    price = np.array([0.4, 0.3, 0.2, 0.1])
    ack, accounts = feeder_.settle(Award(1, 3, {}, price, 2), {}, None)
    own = [d.bid(price).load_kw for each in checked.root.children[0].children for d in each.devices]
    assert ack.plan.load_kw == pytest.approx(sum(own))
    assert len(accounts) == 1 + packing.FEWEST_HOMES

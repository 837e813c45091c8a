"""What holds on the random tree of any seed.

The quick tests try the first seeds, and tests/system/test_many_seeds.py the rest.
"""

from itertools import pairwise

import pytest

import bidtree

from support.audit import Audit
from support.checks import check_can_be_followed
from support.simulation import Simulation, clear, impaired
from support.trees import PAPER_DEVICES, on_off_tree, random_tree, tariff_tree


def check_bounds(result, optimum):
    """At every round: lower bound <= optimum <= objective, and neither moves the wrong way."""
    slack = 1e-7 * max(abs(optimum.objective), abs(optimum.generation_cost), 1)
    for round_ in result.history:
        assert round_.lower_bound <= optimum.objective + slack
        assert round_.objective >= optimum.objective - slack
    for earlier, later in pairwise(result.history):
        assert later.objective <= earlier.objective
        assert later.lower_bound >= earlier.lower_bound - slack
    assert result.objective == pytest.approx(result.history[-1].objective, abs=slack)
    regrets = sum(node.regret for node in result.nodes.values() if node.role == "home")
    assert regrets <= result.objective - result.lower_bound + slack


def solved(content):
    optimum = bidtree.solve(bidtree.from_dict(content))
    assert abs(optimum.objective - optimum.lower_bound) <= 1e-6 * max(abs(optimum.objective), 1)
    return optimum


def paper_reaches_the_optimum(seed):
    content = random_tree(seed, PAPER_DEVICES, limits=False)
    result = clear(content, method="paper")
    assert result.status == "optimal"
    check_bounds(result, solved(content))
    Audit(content).check(result)


def nested_reaches_the_optimum(seed):
    # Sizes of 5 and 5000 give trees of about 100 kW and 100 MW.
    size, homes = (1, 5, 5000)[seed % 3], 1 if seed % 10 == 0 else None
    content = random_tree(seed, size=size, depth=1 + seed % 4, homes=homes)
    result, optimum = clear(content), solved(content)
    assert result.status == "optimal"
    assert result.rounds <= 40
    check_bounds(result, optimum)
    Audit(content).check(result)
    Audit(content).check(optimum)


def tariffs_reach_the_optimum(seed):
    content = tariff_tree(seed)
    result, optimum, audit = clear(content), solved(content), Audit(content)
    assert result.status == "optimal"
    assert result.rounds <= 60
    check_bounds(result, optimum)
    assert audit.lower_bound(optimum.sources_kw) == pytest.approx(optimum.objective, abs=1e-4)
    for each in (result, optimum):
        audit.check(each)
        homes = [node.bill for node in each.nodes.values() if node.role == "home"]
        assert sum(homes) == pytest.approx(each.payment + each.tariff_cost, abs=1e-6)


def export_above_import_gives_a_true_cost_and_a_true_bound(seed):
    content = tariff_tree(seed, inverted=True)
    result, best, audit = clear(content), bidtree.solve(bidtree.from_dict(content)), Audit(content)
    assert result.status in ("optimal", "rounded")
    audit.check(result)
    audit.check(best)
    assert max(result.lower_bound, best.lower_bound) <= min(result.objective, best.objective) + 1e-5
    if not any("quadratic_cost" in source for source in content["supply"]["sources"]):
        assert audit.lower_bound(best.sources_kw) == pytest.approx(best.objective, abs=1e-4)
    return result, best


def stopping_at_any_round_gives_a_feasible_plan(seed, method):
    content = random_tree(seed, limits=method == "nested")
    optimum = solved(content)
    for rounds in range(1, 6):
        result = clear(content, method=method, max_rounds=rounds)
        assert result.status == "optimal" or (result.status, result.rounds) == (
            "round_limit",
            rounds,
        )
        check_bounds(result, optimum)
        Audit(content).check(result)


def on_off_plans_can_be_followed_and_bracket_the_exact_optimum(seed, shape=on_off_tree):
    content = shape(seed)
    checked = bidtree.from_dict(content)
    result, exact = clear(checked), bidtree.solve(checked)
    assert exact.status == "optimal"
    assert result.status == ("optimal" if result.relative_gap <= 1e-4 else "rounded")
    assert not any(node.difference_kwh for node in result.nodes.values())
    check_can_be_followed(checked, result)
    check_can_be_followed(checked, exact)
    Audit(content).check(result)
    slack = 1e-5 * max(abs(exact.objective), 1)
    assert result.lower_bound - slack <= exact.objective <= result.objective + slack
    assert result.objective <= exact.objective + 0.02 * max(abs(exact.generation_cost), 1)
    regrets = sum(node.regret for node in result.nodes.values() if node.role == "home")
    assert regrets <= result.objective - result.lower_bound + slack


def any_early_end_can_be_followed_and_is_reported_at_its_true_cost(seed, method):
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
        Audit(content).check(result)

"""Both methods, through the real agents, against `solve` and an independent audit."""

import numpy as np
import pytest

import bidtree
from bidtree.protocol.messages import Award, Bids

from support import properties
from support.audit import Audit
from support.checks import check_against
from support.paths import EXAMPLES
from support.simulation import Simulation, clear
from support.trees import feeder, home, random_tree, street, tree


@pytest.mark.parametrize("seed", range(10))
def test_paper_on_random_trees(seed):
    properties.paper_reaches_the_optimum(seed)


@pytest.mark.parametrize("seed", range(12))
def test_nested_on_random_trees(seed):
    properties.nested_reaches_the_optimum(seed)


@pytest.mark.parametrize("method", ["paper", "nested"])
@pytest.mark.parametrize("seed", range(100, 101))
def test_stopping_at_any_round(seed, method):
    properties.stopping_at_any_round_gives_a_feasible_plan(seed, method)


@pytest.mark.parametrize("seed", range(200, 206))
def test_regret_is_what_a_home_would_gain_at_its_price(seed):
    content = random_tree(seed, depth=2, homes=4)
    result, audit = clear(content, max_rounds=2), Audit(content)
    kw = iter(schedule.kw for schedule in result.schedules)
    for block in (leaf for branch in content["tree"]["children"] for leaf in branch["children"]):
        node = result.nodes[block["name"]]
        assert node.payment == pytest.approx(audit.dt * node.price_per_kwh @ node.load_kw)
        own = sum(audit.own_cost(device, next(kw)) for device in block["devices"])
        least = sum(audit.least_net_cost(device, node.price_per_kwh) for device in block["devices"])
        assert node.regret == pytest.approx(node.payment + own - least, abs=1e-4)


def test_paper_gives_everybody_the_same_weights_on_their_own_bids():
    content = tree(street(2, "a"), street(3, "b"), market={"method": "paper"})
    with Simulation(bidtree.from_dict(content)) as simulation:
        simulation.start()
        simulation.run(until=simulation.cleared)
        result, sent = simulation.result(), simulation.sent

    def bids_of(child, parent):
        return {8 * m.round: m.bids[0].load_kw for m in sent[child, parent] if isinstance(m, Bids)}

    weights = next(m.weights for m in sent["central", "a"] if isinstance(m, Award))
    assert len(weights) > 1
    for name, node in result.nodes.items():
        if node.parent:
            bids = bids_of(name, node.parent)
            assert node.load_kw == pytest.approx(sum(w * bids[n] for n, w in weights.items()))


def test_two_cars_share_the_valley():
    content = tree(home("a"), home("b"), sources=[{"quadratic_cost": 0.01}])
    result = clear(content, method="paper", gap=1e-7)
    assert result.load_kw == pytest.approx([3, 3, 3, 3], abs=1e-3)
    assert result.price_per_kwh == pytest.approx([0.06] * 4, abs=1e-5)
    assert result.objective == pytest.approx(0.36)
    assert result.uncoordinated.load_kw.tolist() == [8, 4, 0, 0]
    assert result.uncoordinated.generation_cost == pytest.approx(0.8)
    assert result.uncoordinated.payment == pytest.approx(1.6, abs=1e-5)
    assert result.uncoordinated.price_per_kwh == pytest.approx([0.16, 0.08, 0, 0], abs=1e-6)
    # The master's price is 2aD even where there is no load, and the supply's dual is not unique.
    assert clear(content, method="paper", max_rounds=2).history[
        0
    ].price_peak_to_average == pytest.approx(8 / 3)


@pytest.mark.parametrize("method", ["paper", "nested"])
def test_packing_a_few_homes_changes_no_figure(method):
    def objectives(**packed):
        content = tree(street(3, "a", pack=packed["feeder"]), street(1, "b"), pack=packed["root"])
        return [round_.objective for round_ in clear(content, method=method).history]

    spawned = objectives(feeder=False, root=False)
    assert objectives(feeder=True, root=False) == objectives(feeder=False, root=True) == spawned


PRICES = [{"price_per_kwh": [0.1, 0.2, 0.3, 0.4]}]


@pytest.mark.parametrize("plan", [clear, lambda content: bidtree.solve(bidtree.from_dict(content))])
class TestLimits:
    def test_a_limit_lifts_the_local_price_to_that_of_the_last_slot_used(self, plan):
        limited = feeder("weak", home("a"), home("b"), import_limit_kw=5)
        result = plan(tree(limited, home("free"), sources=PRICES, market={"gap": 1e-7}))
        assert result.nodes["weak"].load_kw == pytest.approx([5, 5, 2, 0], abs=1e-4)
        assert result.nodes["a"].price_per_kwh[:3] == pytest.approx([0.3, 0.3, 0.3], abs=1e-4)
        assert result.nodes["free"].price_per_kwh[:3] == pytest.approx([0.1, 0.2, 0.3], abs=1e-4)
        assert result.nodes["weak"].congestion_rent == pytest.approx(1.5, abs=1e-3)
        assert (result.overload_kwh, result.warnings) == (0, ())

    def test_an_export_limit_curtails_and_sinks_the_local_price(self, plan):
        roof = home("roof", {"type": "pv", "available_kw": [1, 5, 5, 1]}, export_limit_kw=2)
        result = plan(
            tree(roof, sources=[{"price_per_kwh": 0.1, "min_kw": -9}], market={"gap": 1e-7})
        )
        assert result.load_kw == pytest.approx([-1, -2, -2, -1], abs=1e-4)
        assert result.nodes["roof"].price_per_kwh == pytest.approx([0.1, 0, 0, 0.1], abs=1e-4)

    def test_a_limit_that_cannot_be_kept_is_named_with_times_and_energy(self, plan):
        busy = home("busy", {"type": "load", "kw": [1, 5, 4, 1]})
        result = plan(tree(feeder("weak", busy, import_limit_kw=3), sources=PRICES))
        assert (result.status, result.nodes["weak"].overload_kwh) == ("optimal", 3)
        assert result.objective == pytest.approx(2.7 + 30)
        assert result.warnings == (
            "node 'weak': the import limit is exceeded by 3.000 kWh, at most 2.000 kW "
            "(2025-01-15 13:00 to 15:00).",
        )

    def test_a_supply_that_falls_short_is_reported(self, plan):
        result = plan(tree(sources=[{"price_per_kwh": 0.1, "max_kw": 1}]))
        assert result.imbalance_kwh == pytest.approx(2, abs=1e-3)
        assert result.objective == pytest.approx(20.4, rel=1e-4)
        assert result.warnings[0].startswith("The supply falls short of the load by 2.000 kWh")


@pytest.mark.parametrize("method", ["paper", "nested"])
def test_the_example_reaches_the_optimum(method):
    checked = bidtree.load(EXAMPLES / "paper.yaml")
    result = clear(checked, method=method)
    check_against(result, bidtree.solve(checked).objective)
    assert np.isclose(result.peak_kw, 8.48, atol=0.05)

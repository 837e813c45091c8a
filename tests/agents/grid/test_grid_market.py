"""The market on a grid keeps its limits, at the cost that `solve` finds."""

import json

import numpy as np
import pytest

import bidtree
from bidtree.protocol.messages import Ack, Bids

from support.checks import check_can_be_followed
from support.grid_streets import (
    FIRST_BUS,
    car,
    children_kw,
    extremes,
    grid_street,
    grid_tree,
    keeps_limits,
    street_grid,
)
from support.simulation import Simulation, clear
from support.trees import DISHES, feeder, home, street


def low_voltage(folder, **settings):
    return grid_street(street_grid(folder, 6, min_voltage_pu=0.98), **settings)


def single_phase(folder, **settings):
    grid = street_grid(folder, 6, min_voltage_pu=0.965, max_voltage_pu=1.004)
    return grid_street(grid, phases="aabac", **settings)


def ring(folder):
    return grid_street(street_grid(folder, 6, max_i_ka=0.02, ring=True), pack=True)


def at_the_root(folder):
    content = grid_tree()
    return content | {"tree": single_phase(folder, import_limit_kw=25)}


def one_below_another(folder):
    """On the upper grid are a street with its own, a plain one, a fleet and a home."""
    children = [
        low_voltage(folder, bus=FIRST_BUS + 2),
        street(3, "lane", bus=FIRST_BUS + 3, import_limit_kw=8),
        {"name": "estate", "fleet": {"homes": 5}, "bus": FIRST_BUS + 1},
        home("farm", car(0), bus=FIRST_BUS + 3),
    ]
    grid = street_grid(folder, 3, min_voltage_pu=0.975)
    return grid_tree(feeder("village", *children, grid=grid, pack=True))


CASES = {
    "linked homes": lambda folder: grid_tree(low_voltage(folder)),
    "packed homes": lambda folder: grid_tree(low_voltage(folder, pack=True)),
    "single phases": lambda folder: grid_tree(single_phase(folder, pack=True)),
    "a ring's current": lambda folder: grid_tree(ring(folder)),
    "the root, with a kW limit": at_the_root,
    "one grid below another": one_below_another,
    "two grids on a rising price": lambda folder: grid_tree(
        low_voltage(folder, pack=True), single_phase(folder, name="lane"), quadratic_cost=2e-4
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_limits_that_bind_are_kept_at_the_least_cost(tmp_path, case):
    tree = bidtree.from_dict(CASES[case](tmp_path))
    results = clear(tree), bidtree.solve(tree)
    assert results[0].objective == pytest.approx(results[1].objective, rel=2e-3)
    assert results[0].rounds <= 30
    for result in results:
        assert (result.status, result.overload_kwh) == ("optimal", 0)
        assert 0 <= result.relative_gap <= 1e-4
        for node in (node for node in tree.root.walk() if node.grid):
            assert keeps_limits(node, children_kw(node, result))
            before = result.nodes[node.name].grid.uncoordinated
            too_low = before.min_voltage_pu.min() < node.grid.min_voltage_pu - 0.002
            assert too_low or before.max_loading_percent.max() > 101


@pytest.mark.parametrize("plan", [clear, bidtree.solve])
def test_the_far_end_pays_more_and_nobody_regrets_it(tmp_path, plan):
    result = plan(bidtree.from_dict(grid_tree(low_voltage(tmp_path, pack=True))))
    homes, own = [result.nodes[f"street-{n}"] for n in range(6)], result.nodes["street"]
    in_the_cheapest_hour = [each.price_per_kwh[1] for each in homes]
    assert np.all(np.diff([0.1, *in_the_cheapest_hour]) > 0)
    assert [each.price_per_kwh[0] for each in homes] == pytest.approx([0.3] * 6, abs=1e-5)
    assert homes[-1].payment == pytest.approx(homes[-1].price_per_kwh @ homes[-1].load_kw)
    assert own.payment == pytest.approx(sum(each.payment for each in homes))
    assert own.payment - own.congestion_rent == pytest.approx(result.payment)
    assert own.regret == pytest.approx(sum(each.regret for each in homes), abs=1e-9)
    assert own.regret < 1e-3 * result.objective


def test_the_result_holds_the_flow_of_the_schedules_written(tmp_path):
    tree = bidtree.from_dict(grid_tree(single_phase(tmp_path)))
    result = bidtree.solve(tree, tmp_path / "out")
    nodes = json.loads((tmp_path / "out/result.json").read_text())["nodes"]
    grid, (node,) = nodes["street"]["grid"], tree.root.children
    by_slot = [extremes(node, [kw]) for kw in children_kw(node, result)]
    stored = [grid[key] for key in ("min_voltage_pu", "max_voltage_pu", "max_loading_percent")]
    assert np.transpose(stored) == pytest.approx(np.array(by_slot))
    assert np.argmax(grid["losses_kw"]) == 1
    assert min(grid["child_min_voltage_pu"].values()) == pytest.approx(min(stored[0]), abs=1e-5)
    assert max(grid["branch_max_loading_percent"].values()) == round(max(stored[2]), 2)
    assert "grid" not in nodes["central"]


@pytest.mark.parametrize("plan", [clear, bidtree.solve])
def test_a_sunny_street_stores_before_it_curtails(tmp_path, plan):
    def curtailed_kwh(capacity_kwh):
        panels = {"type": "pv", "available_kw": [0, 9, 0, 0, 0, 0]}
        battery = {"type": "battery", "capacity_kwh": capacity_kwh, "max_kw": 8, "initial_kwh": 0}
        grid = street_grid(tmp_path, 6, max_voltage_pu=1.015)
        content = grid_tree(grid_street(grid, devices=lambda _: [panels, battery], pack=True))
        # At one price, storing loses a tenth, so only the voltage is a reason for it.
        content["supply"]["sources"][0]["price_per_kwh"] = 0.1
        result = plan(tree := bidtree.from_dict(content))
        (node,) = tree.root.children
        assert result.status == "optimal"
        assert extremes(node, children_kw(node, result))[1] == pytest.approx(1.015, abs=0.002)
        return sum(9 + each.kw.sum() for each in result.schedules if each.device == "pv")

    assert curtailed_kwh(capacity_kwh=10) == pytest.approx(0, abs=0.02)
    assert curtailed_kwh(capacity_kwh=0.5) > 10


@pytest.mark.parametrize("plan", [clear, bidtree.solve])
def test_a_limit_that_cannot_be_kept_is_named_and_the_rest_gives_way(tmp_path, plan):
    content = grid_tree(grid_street(street_grid(tmp_path, 6, max_i_ka=0.05, min_voltage_pu=0.97)))
    sauna = {"type": "load", "name": "sauna", "kw": [0, 40, 0, 0, 0, 0]}
    content["tree"]["children"][0]["children"][-1]["devices"].append(sauna)
    result = plan(bidtree.from_dict(content))
    assert (result.status, result.nodes["street"].grid.kept) == ("grid_exceeded", False)
    assert result.load_kw[1] == pytest.approx(43, abs=1e-3)
    voltage, current = result.warnings
    assert "the voltage at bus 16 falls to 0.955 pu, below its limit of 0.97 pu" in voltage
    assert "line 0 is loaded to 133.8%, above its limit of 100%" in current
    assert all("(2025-01-15 13:00 to 14:00)" in each for each in result.warnings)
    penalty = 10 * result.overload_kwh
    assert result.objective == pytest.approx(result.generation_cost + penalty)
    assert 20 < result.overload_kwh < 30


@pytest.mark.parametrize("plan", [clear, bidtree.solve])
def test_a_limit_that_holds_only_by_its_tolerance_gets_a_warning_about_its_prices(tmp_path, plan):
    sauna = {"type": "load", "name": "sauna", "kw": [0, 30, 0, 0, 0, 0]}

    def planned(min_voltage_pu):
        grid = street_grid(tmp_path, 6, min_voltage_pu=min_voltage_pu)
        devices = lambda n: [sauna, car(n)] if n == 5 else car(n)  # noqa: E731
        return plan(bidtree.from_dict(grid_tree(grid_street(grid, devices=devices))))

    least_pu = planned(0.98).nodes["street"].grid.min_voltage_pu[1]
    assert not planned(least_pu - 0.001).warnings
    result = planned(least_pu + 0.001)
    assert result.status == "optimal"
    (warning,) = result.warnings
    assert (
        "only just keep its limits, within their tolerance (2025-01-15 13:00 to 14:00)" in warning
    )


@pytest.mark.parametrize("plan", [clear, bidtree.solve])
def test_a_first_plan_that_collapses_the_grid_is_mended(tmp_path, plan):
    def fast(number):
        return car(number, max_kw=50, energy_kwh=25)

    grid = street_grid(tmp_path, 6, length_km=0.25, min_voltage_pu=0.85)
    result = plan(bidtree.from_dict(grid_tree(grid_street(grid, devices=fast, pack=True))))
    own = result.nodes["street"].grid
    assert np.isnan(own.uncoordinated.min_voltage_pu).tolist() == [False, True] + [False] * 4
    assert result.status == "optimal"
    assert own.min_voltage_pu.min() == pytest.approx(0.85, abs=0.002)


def test_a_load_that_no_flow_can_carry_is_reported(tmp_path):
    def in_watts(_):
        return {"type": "load", "name": "oven", "kw": [0, 0, 3000, 0, 0, 0]}

    content = grid_tree(grid_street(street_grid(tmp_path, 2), homes=2, devices=in_watts))
    result = clear(content)
    assert result.status == "grid_exceeded"
    assert "does not converge (2025-01-15 14:00 to 15:00)" in result.warnings[0]


@pytest.mark.parametrize(("homes", "plan"), [(3, clear), (18, clear), (3, bidtree.solve)])
def test_on_off_devices_keep_the_grid(tmp_path, homes, plan):
    def devices(number):
        return [car(number, min_kw=4), DISHES]

    grid = street_grid(tmp_path, homes, length_km=1.2 / homes**2, min_voltage_pu=0.98)
    grid["min_voltage_pu"] -= 0.0005 * homes
    tree = bidtree.from_dict(grid_tree(grid_street(grid, homes, devices=devices, pack=True)))
    result, (node,) = plan(tree), tree.root.children
    check_can_be_followed(tree, result)
    assert result.status in ("optimal", "rounded")
    assert keeps_limits(node, children_kw(node, result))
    assert (
        result.nodes["street"].grid.uncoordinated.min_voltage_pu.min()
        < grid["min_voltage_pu"] - 0.002
    )
    assert result.relative_gap < 0.03


def test_a_deployed_node_keeps_the_breach_with_its_plan(tmp_path):
    content = grid_tree() | {"tree": low_voltage(tmp_path)}
    content["tree"]["grid"]["min_voltage_pu"] = 0.999
    with Simulation(bidtree.from_dict(content)) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        plan = simulation.journals["street"].confirmed().plan
        assert plan["status"] == "grid_exceeded"
        assert tuple(plan["warnings"]) == simulation.result().warnings


def cleared(content, restart_in_round=None):
    """The result, and what the street sent up."""
    with Simulation(bidtree.from_dict(content)) as simulation:
        simulation.start()
        sent = simulation.sent["street", "central"]
        if restart_in_round:
            simulation.run(lambda: any(getattr(m, "round", 0) == restart_in_round for m in sent))
            simulation.kill("street")
            simulation.start("street")
        simulation.run(simulation.cleared)
        replies = {(type(m), m.round): m for m in sent if isinstance(m, Bids | Ack)}
        return simulation.result(), {k: simulation.codec.encode(m) for k, m in replies.items()}


def test_the_uplink_carries_the_same_bytes_as_without_a_grid(tmp_path):
    on_grid, plain = low_voltage(tmp_path), low_voltage(tmp_path, import_limit_kw=25)
    del plain["grid"]
    for child in plain["children"]:
        del child["bus"], child["phase"]
    sizes = [
        {(kind, len(data)) for (kind, _), data in cleared(grid_tree(each))[1].items()}
        for each in (on_grid, plain)
    ]
    assert sizes[0] == sizes[1]
    assert {kind for kind, _ in sizes[0]} == {Bids, Ack}


@pytest.mark.parametrize("pack", [False, True])
def test_a_feeder_that_restarts_makes_the_same_bids(tmp_path, pack):
    content = grid_tree(single_phase(tmp_path, pack=pack))
    (whole, before), (resumed, after) = cleared(content), cleared(content, restart_in_round=2)
    assert whole.rounds > 2
    assert resumed.objective == whole.objective
    assert all(after[key] == data for key, data in before.items() if key[0] is Bids)

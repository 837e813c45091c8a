"""Tariffs and batteries' rules in one clearing, with values worked out by hand."""

import numpy as np
import pytest
import yaml

import bidtree
from bidtree.agents.hosted import packing
from bidtree.agents.market.limits import Limits
from bidtree.agents.solver.program import Program
from bidtree.topology.treefile.expand import to_yaml, tree_values

from support import properties
from support.audit import Audit
from support.grid_streets import grid_street, grid_tree, street_grid
from support.paths import EXAMPLES, public_data
from support.simulation import clear
from support.trees import feeder, home, random_device, retail, tree

RETAIL = {"import_per_kwh": 0.4, "export_per_kwh": 0.1}
STORE = {"type": "battery", "capacity_kwh": 6, "max_kw": 3, "initial_kwh": 0, "efficiency": 1}
STORE |= {"min_kwh": 0, "wear_cost_per_kwh": 0}
FREE = [{"min_kw": -np.inf}]


def solve(content):
    return bidtree.solve(bidtree.from_dict(content))


both_ways = pytest.mark.parametrize("plan", [clear, solve])


def load(*kw):
    return {"type": "load", "kw": list(kw)}


def sun(*kw):
    return {"type": "pv", "available_kw": list(kw)}


def at_level(level, tariff, *devices, **settings):
    """One home, with a tariff on it, on its feeder or on the root."""
    own = {name: {"tariff": tariff} if name == level else {} for name in ("h", "lane", "central")}
    lane = feeder("lane", home("h", *devices, **own["h"]), **own["lane"])
    return tree(lane, sources=FREE, **settings, **own["central"])


every_level = pytest.mark.parametrize("level", ["h", "lane", "central"])


@both_ways
def test_neighbours_with_their_own_meters_are_not_netted(plan):
    solar = home("solar", sun(3, 0), load(0, 2), STORE, tariff=RETAIL)
    result = plan(retail(solar, home("next", load(3, 0), tariff=RETAIL), hours=2))
    costs = [result.nodes[name].tariff_cost for name in ("solar", "next")]
    assert costs == pytest.approx([-0.1, 1.2], abs=1e-6)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1.1, abs=1e-6))
    assert (result.tariff_cost, result.warnings) == (pytest.approx(1.1, abs=1e-6), ())


@both_ways
@every_level
def test_a_charge_on_the_peak_spreads_a_car_out(plan, level):
    tariff = {"import_per_kwh": [0.3, 0.1, 0.2, 0.25], "peak_per_kw": 2, "peak_from_kw": 3}
    result = plan(at_level(level, tariff, {"type": "ev", "max_kw": 9, "energy_kwh": 8}))
    assert result.load_kw == pytest.approx([0, 3, 3, 2], abs=2e-3)
    assert result.nodes[level].tariff_cost == pytest.approx(1.4, abs=2e-4)
    assert result.lower_bound == pytest.approx(1.4, abs=2e-4)
    assert result.nodes["h"].bill == pytest.approx(1.4, abs=2e-4)


@both_ways
@every_level
def test_a_home_that_cannot_export_earns_nothing_from_a_high_export_price(plan, level):
    tariff = {"import_per_kwh": [0.11, 0.06], "export_per_kwh": 0.2}
    result = plan(at_level(level, tariff, {"type": "ev", "max_kw": 5, "energy_kwh": 5}, hours=2))
    assert result.load_kw == pytest.approx([0, 5], abs=1e-3)
    assert (result.objective, result.lower_bound) == pytest.approx((0.3, 0.3), abs=1e-4)
    assert result.status == "optimal"


@both_ways
@every_level
def test_a_battery_buys_and_sells_by_turns_and_never_at_once(plan, level):
    tariff = {"import_per_kwh": 0.1, "export_per_kwh": 0.3}
    content = at_level(level, tariff, STORE | {"capacity_kwh": 3})
    result = plan(content)
    assert result.load_kw == pytest.approx([3, -3, 3, -3], abs=1e-3)
    assert result.objective == pytest.approx(-1.2, abs=1e-4)
    assert result.lower_bound <= -1.2 + 1e-6
    Audit(content).check(result)


@both_ways
def test_uncoordinated_figures_agree_where_export_pays_more(plan):
    tariff = {"import_per_kwh": 0.07, "export_per_kwh": 0.15}
    result = plan(retail(home("h", STORE, load(1, 1), tariff=tariff), hours=2))
    assert result.uncoordinated.load_kw == pytest.approx([4, -2], abs=1e-6)
    assert result.uncoordinated.tariff_cost == pytest.approx(-0.02, abs=1e-6)


def test_a_feeder_proves_nothing_until_its_children_have_told_their_reach():
    content = at_level("lane", {"import_per_kwh": 0.1, "export_per_kwh": 0.3}, STORE)
    result = clear(content)
    assert [each.lower_bound is None for each in result.history[:2]] == [True, False]


def test_a_household_by_itself_keeps_its_own_calm_plan_after_one_round():
    content = yaml.safe_load((EXAMPLES / "household.yaml").read_text())
    content["tree"]["children"][0]["devices"][3]["min_amps"] = 0
    result = clear(content)
    assert (result.status, result.rounds) == ("optimal", 1)
    assert result.load_kw == pytest.approx(result.uncoordinated.load_kw)


def test_a_tariff_reaches_no_other_process():
    root = bidtree.from_dict(at_level("lane", RETAIL, STORE)).root
    parts = [node.own_part() for node in root.processes()]
    known = [[each.name for each in part.walk() if each.tariff] for part in parts]
    assert known == [[], ["lane"], []]


@both_ways
def test_homes_behind_one_meter_share_its_cost_by_what_they_cause(plan):
    tariff = RETAIL | {"peak_per_kw": 2, "peak_from_kw": 1}
    flats = feeder("flats", home("a", load(3, 1)), home("b", load(1, -3)), tariff=tariff)
    result = plan(retail(flats, hours=2))
    # 4 kW at 0.4 with 6 for the peak, and then 2 kW sold at 0.1.
    assert [result.nodes[name].bill for name in "ab"] == pytest.approx([5.8, 1.6], abs=1e-6)


@pytest.mark.parametrize("pack", [False, True])
@both_ways
def test_bills_without_coordination_are_those_of_chasing_the_cheap_hour(plan, pack):
    cars = [home(f"h{n}", {"type": "ev", "max_kw": 4, "energy_kwh": 4}) for n in range(5)]
    tariff = {"import_per_kwh": [0.1, 0.2], "peak_per_kw": 1}
    result = plan(retail(feeder("flats", *cars, tariff=tariff, pack=pack), hours=2))
    assert [result.nodes[f"h{n}"].uncoordinated_bill for n in range(5)] == pytest.approx([4.4] * 5)
    assert result.uncoordinated.tariff_cost == pytest.approx(22)
    assert result.nodes["flats"].bill == pytest.approx(13, abs=2e-4)


@both_ways
@pytest.mark.parametrize(
    ("rules", "battery_kw"),
    [
        ({}, [3, 3, -3, -3]),
        ({"may_export": False}, [2, 0, -1, -1]),
        ({"may_charge_from_grid": False}, [0, 1.5, 0, -1.5]),
        ({"may_export": False, "may_charge_from_grid": False}, [0, 1.5, -0.5, -1]),
    ],
)
def test_a_battery_keeps_its_rules(plan, rules, battery_kw):
    sources = [{"price_per_kwh": [-0.1, 0.1, 0.3, 0.4], "min_kw": -np.inf}]
    content = tree(home("h", STORE | rules, load(1, 1, 1, 1), sun(0, 2.5, 0, 0)), sources=sources)
    if rules.get("may_export") is False:
        # At a negative price it would buy what it has no use for.
        sources[0]["price_per_kwh"][0] = 0.05
    result = plan(content)
    assert result.schedules[0].kw == pytest.approx(battery_kw, abs=1e-6)
    assert result.status == "optimal"
    Audit(content).check(result)


@both_ways
def test_a_battery_that_may_not_export_still_covers_a_car(plan):
    car = {"type": "ev", "max_kw": 2, "energy_kwh": 2, "arrive": "2025-01-15T13:00"}
    content = tree(
        home("h", STORE | {"may_export": False}, car),
        hours=2,
        sources=[{"price_per_kwh": [0.1, 0.5], "min_kw": -9}],
    )
    assert plan(content).load_kw == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_rent_of_a_connection_is_the_most_that_any_load_gains(seed):
    rng = np.random.default_rng(seed)
    tariff = {"import_per_kwh": rng.uniform(0.1, 0.4, 4).tolist(), "export_per_kwh": 0.1}
    tariff |= {"peak_per_kw": rng.uniform(0, 3) * (seed % 4 > 0), "peak_from_kw": rng.uniform(0, 4)}
    own = bidtree.from_dict(tree(tariff=tariff)).root.tariff
    limits_kw = np.where(rng.random((2, 4)) < 0.6, rng.uniform(0, 6, (2, 4)), np.inf)
    limits = Limits(*limits_kw, 1.0, 1.0, own)
    price = limits.admissible(rng.normal(0.5, 1.5, 4))
    program = Program()
    load_kw = program.variables(4, -20.0, 20.0)
    limits.constrain(program, load_kw, 5.0)
    program.minimise(-price * load_kw)
    assert limits.rent(price) == pytest.approx(-program.solve().costs.sum(), abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_random_tariffs_reach_the_optimum(seed):
    properties.tariffs_reach_the_optimum(seed)


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_random_high_export_prices_give_a_true_cost_and_a_true_bound(seed):
    properties.export_above_import_gives_a_true_cost_and_a_true_bound(seed)


@both_ways
def test_on_off_devices_take_turns_under_a_charge_on_the_peak(plan):
    dishes = {"type": "appliance", "kw": 2, "minutes": 60}
    tariff = {"import_per_kwh": [0.1, 0.3, 0.2, 0.4], "peak_per_kw": 1}
    result = plan(retail(home("h", dishes, dishes, tariff=tariff)))
    assert result.load_kw == pytest.approx([2, 0, 2, 0])


def test_a_grid_and_a_tariff_at_one_feeder(tmp_path):
    tariff = {"import_per_kwh": 0.1, "peak_per_kw": 0.02}
    content = grid_tree(grid_street(street_grid(tmp_path, 6, min_voltage_pu=0.98), tariff=tariff))
    result, best = clear(content), solve(content)
    assert (result.status, best.status) == ("optimal", "optimal")
    assert result.objective == pytest.approx(best.objective, rel=3e-3)
    assert best.relative_gap < 1e-5
    assert np.ptp([result.nodes[f"street-{n}"].price_per_kwh for n in range(6)], axis=0).any()


@pytest.mark.parametrize("seed", range(4))
def test_packed_homes_keep_the_fast_path_with_tariffs_and_fuses(seed):
    rng = np.random.default_rng(seed)

    def household(name):
        buying = rng.uniform(0.1, 0.4, 12)
        tariff = {"import_per_kwh": buying.tolist(), "export_per_kwh": min(buying.min(), 0.15)}
        devices = [random_device(rng, kind, 12, 1.0) for kind in ("load", "pv", "battery", "ev")]
        return home(name, *devices, tariff=tariff, import_limit_kw=rng.uniform(2, 8))

    lane = feeder("lane", *map(household, "abcdef"), import_limit_kw=12, pack=True)
    content = tree(lane, hours=12, sources=FREE)
    checked = bidtree.from_dict(content)
    assert packing.whole_branch(checked.root.children[0])
    result = clear(checked)
    assert result.status == "optimal"
    properties.check_bounds(result, solve(content))
    Audit(content).check(result)


def test_a_pack_says_which_homes_leave_the_fast_path():
    homes = [home(f"h{n}", tariff={"peak_per_kw": n % 2}) for n in range(5)]
    (warning,) = bidtree.from_dict(tree(feeder("lane", *homes, pack=True))).warnings
    assert "2 of its packed homes cannot take the fast path; 'h1' has a charge on" in warning


@pytest.mark.parametrize("export_per_kwh", [0.05, 0.25])
def test_a_fleet_behind_one_meter(export_per_kwh):
    tariff = {"import_per_kwh": 0.2, "export_per_kwh": export_per_kwh, "peak_per_kw": 1}
    town = {"name": "town", "fleet": {"homes": 8, "seed": 1, "pv_share": 1}, "tariff": tariff}
    content = retail(town, hours=24, step_minutes=120)
    result, best = clear(content), solve(content)
    assert result.lower_bound - 1e-6 <= best.objective <= result.objective + 1e-6
    assert result.objective == pytest.approx(best.objective, rel=0.02)
    assert result.nodes["town"].bill == pytest.approx(result.tariff_cost)
    assert result.uncoordinated.tariff_cost > result.tariff_cost


def test_supply_may_be_left_out_only_if_every_home_has_a_tariff():
    with pytest.raises(bidtree.InputError, match="node 'b' has no tariff"):
        bidtree.from_dict(retail(home("a", tariff=RETAIL), home("b")))


def test_paper_takes_a_homes_tariff_and_refuses_a_shared_one():
    assert clear(at_level("h", RETAIL), method="paper").objective == pytest.approx(2.4)
    with pytest.raises(bidtree.InputError, match="cannot price a tariff that homes share"):
        bidtree.run(bidtree.from_dict(at_level("lane", RETAIL)), method="paper")


def test_two_sources_that_trade_with_each_other_get_a_warning():
    selling = {"name": "sell", "price_per_kwh": 0.2, "min_kw": -5, "max_kw": 0}
    sources = [{"name": "buy", "price_per_kwh": [0.3, 0.1, 0.3, 0.3]}, selling]
    (warning,) = bidtree.from_dict(tree(sources=sources)).warnings
    assert warning.startswith("source 'sell' pays more than source 'buy' costs")
    assert "13:00" in warning


def test_expand_writes_tariffs_and_rules_out():
    content = retail(home("h", STORE | {"may_export": False}, load(1, 1, 0, 2), tariff=RETAIL))
    content["tree"]["tariff"] = {"import_per_kwh": {"12:00": 0, "14:00": 0.3}, "peak_per_kw": 0.1}
    written = yaml.safe_load(to_yaml(tree_values(bidtree.from_dict(content))))
    assert written["tree"]["tariff"]["import_per_kwh"] == [0, 0, 0.3, 0.3]
    assert solve(written).objective == pytest.approx(solve(content).objective)


def mended(name, tariff=None, keep_supply=False):
    content = yaml.safe_load(public_data(f"faults/trees/{name}.yaml").read_text())
    for child in content["tree"]["children"]:
        child |= {"tariff": tariff} if tariff else {}
    return {key: each for key, each in content.items() if keep_supply or key != "supply"}


@both_ways
def test_the_public_cases_give_their_right_values(plan):
    meters = plan(mended("own-meters", {"import_per_kwh": 0.3, "export_per_kwh": 0.05}))
    assert meters.nodes["solar"].tariff_cost == pytest.approx(-0.03, abs=0.005)
    peak = plan(mended("peak-charge", {"peak_per_kw": 4, "peak_from_kw": 4}, keep_supply=True))
    assert (peak.peak_kw, peak.objective) == pytest.approx((4, 4.54), abs=1e-4)
    tariff = {"import_per_kwh": [0.07, 0.12], "export_per_kwh": 0.15}
    inverted = plan(mended("export-above-import", tariff))
    assert (*inverted.load_kw, inverted.objective) == pytest.approx((7, 0, 0.49), abs=1e-6)
    assert "pays more" in plan(mended("export-above-import", keep_supply=True)).warnings[0]
    content = mended("no-resale", keep_supply=True)
    content["tree"]["children"][0]["devices"][1]["may_export"] = False
    assert plan(content).schedules[1].kw[1:] == pytest.approx([-0.5] * 3, abs=1e-4)

"""A tank's hygiene in one plan."""

import numpy as np
import pytest
import yaml

import bidtree
from bidtree.agents.hosted.packing import fits
from bidtree.agents.market.pool import net_cost

from support.commands import invoke, write_tree
from support.hygiene import NIGHT_PRICES, SHOWERED, HygieneAudit, hygienic_tank, hygienic_tree
from support.simulation import clear
from support.trees import feeder, home, tree

NIGHT = [{"price_per_kwh": NIGHT_PRICES}]
UNUSED = SHOWERED | {"draw_l_per_h": 0, "loss_per_hour": 0, "end_cost_per_kwh": 0}


def lone(tank, hours=24, **hygiene):
    return tree(home("h", tank | {"hygiene": hygiene}), hours=hours, sources=NIGHT)


def tank_of(content):
    return bidtree.from_dict(content).root.children[0].devices[0]


def hot_hours(result, n=0):
    """Hours from noon at the start."""
    return (1 + np.flatnonzero(result.schedules[n].states["temperature_c"] > 60 - 1e-6)).tolist()


def both(content):
    return clear(content), bidtree.solve(bidtree.from_dict(content))


@pytest.mark.parametrize(("last_days_ago", "price"), [(6, 0.1), (6.45, 0.2), (6.75, 0.3)])
def test_a_cycle_takes_the_cheapest_hours_before_it_is_due(last_days_ago, price):
    for result in both(lone(UNUSED, last_days_ago=last_days_ago)):
        assert (result.status, result.warnings) == ("optimal", ())
        assert result.objective == pytest.approx(5 * 0.2326 * price)
        assert hot_hours(result)[0] <= 24 * (7 - last_days_ago)


@pytest.mark.parametrize(
    ("initial_c", "last_days_ago", "due"), [(55, 5.9, 0), (55, 6, 1), (60, 9, 0)]
)
def test_only_a_tank_that_is_due_leaves_the_tuned_path(initial_c, last_days_ago, due):
    content = lone(SHOWERED | {"initial_c": initial_c}, last_days_ago=last_days_ago)
    assert fits(bidtree.from_dict(content).root) != due


def test_tanks_that_share_a_limit_each_get_hot():
    """The relaxed market would have both half hot in each of two hours."""
    tank = UNUSED | {"loss_per_hour": 0.1, "hygiene": {"last_days_ago": 6.875}}
    street = feeder("street", home("a", tank), home("b", tank), import_limit_kw=4)
    market, exact = both(tree(street, hours=3, sources=[{"price_per_kwh": [0.3, 0.1, 0.3]}]))
    assert market.lower_bound < exact.objective - 0.01
    assert market.objective == pytest.approx(exact.objective, rel=1e-3)
    assert all(hot_hours(market, n) for n in (0, 1))
    assert not market.warnings


def test_a_plan_that_is_cut_short_still_gets_hot():
    tank = SHOWERED | {"loss_per_hour": 0.1, "hygiene": {"last_days_ago": 6}}
    content = tree(home("a", tank), home("b", tank), hours=24)
    for rounds in (2, 3, 4):
        result = clear(content, max_rounds=rounds, gap=1e-9)
        assert all(hot_hours(result, n) for n in (0, 1))


def test_an_overdue_cycle_is_reported_and_waits_for_the_night():
    for result in both(lone(UNUSED, last_days_ago=30)):
        assert result.objective == pytest.approx(5 * 0.2326 * 0.1)
        assert "cannot be reached in time; it is planned by 2025-01-16 12:00" in result.warnings[0]


def test_a_cycle_that_the_draws_prevent_is_reported():
    for result in both(lone(SHOWERED | {"draw_l_per_h": 80}, last_days_ago=6)):
        assert "even at full power the tank reaches only 54.5 °C" in result.warnings[0]


def test_a_cycle_that_the_fuse_prevents_is_overload_and_not_water_held_back():
    content = lone(SHOWERED | {"draw_l_per_h": 8}, last_days_ago=6)
    content["tree"]["children"][0]["import_limit_kw"] = 0.4
    for result in both(content):
        assert hot_hours(result)
        assert "the import limit is exceeded" in result.warnings[0]
        assert result.schedules[0].kw.sum() > 24 * 8 * 33 * 0.001163


@pytest.mark.parametrize("seed", range(12))
def test_a_bid_is_the_cheapest_plan_that_gets_hot(seed):
    rng = np.random.default_rng(seed)
    tank = hygienic_tank(rng, 16, 1, 7) | {"shortfall_cost_per_kwh": rng.uniform(0.1, 1)}
    content, price = tree(home("h", tank), hours=16), rng.normal(0.3, (0.1, 0.6)[seed % 2], 16)
    least_cost = HygieneAudit(content).least_net_cost(tank, price)
    assert net_cost(tank_of(content).bid(price), price, 1) == pytest.approx(least_cost, abs=1e-5)


@pytest.mark.parametrize(
    ("seed", "hours", "every_days"),
    [*((seed, 24, 7) for seed in (7, 12, 16, 19, 24)), (3, 72, 1), (6, 72, 1.5)],
)
def test_run_and_solve_reach_the_audits_optimum(seed, hours, every_days):
    content = hygienic_tree(seed, hours, every_days)
    audit = HygieneAudit(content)
    optimum = audit.lower_bound({"source": np.zeros(audit.slots)})
    for result in both(content):
        audit.check(result)
        assert result.lower_bound <= optimum + 1e-5
        assert result.objective == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"hygiene": {"temperature_c": 75}}, "from min_c (45) to max_c (70), not 75"),
        ({"hygiene": {"temperature_c": 6}}, "from min_c (45) to max_c (70), not 6"),
        ({"hygiene": {}, "max_kw": 0.05}, "60 °C is out of reach"),
        ({"hygiene": {"every_days": 0}}, "every_days: expected"),
        ({"hygiene": {"every_days": 168}}, "every_days: expected"),
        ({"hygiene": {"last_days_ago": -1}}, "last_days_ago: expected"),
        ({"min_run_minutes": 0}, "min_run_minutes: expected"),
        ({"min_run_minutes": 120}, "at most 116, which heats the tank from min_c to max_c"),
        ({"min_run_minutes": 5, "max_kw": 0}, "max_kw is 0"),
    ],
)
def test_bad_input_is_refused_with_its_line(tmp_path, settings, cause):
    path = write_tree(tmp_path, tree(home("h", SHOWERED | settings)))
    key = next(iter(settings.get("hygiene") or settings))
    lines = path.read_text().splitlines()
    near = [n for n, line in enumerate(lines, 1) if f"{key}:" in line or "hygiene:" in line]
    done = invoke("check", path)
    assert done.exit_code == 2
    assert cause in done.output
    assert any(f"line {n}:" in done.output for n in near)


def test_expand_writes_both_settings_out(tmp_path):
    content = lone(SHOWERED | {"min_run_minutes": 10}, last_days_ago=2.5)
    expanded = yaml.safe_load(invoke("expand", write_tree(tmp_path, content)).output)
    tank = expanded["tree"]["children"][0]["devices"][0]
    assert tank["hygiene"] == {"temperature_c": 60, "every_days": 7, "last_days_ago": 2.5}
    assert tank_of(expanded).min_run_minutes == 10

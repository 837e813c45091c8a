"""Fleets and large packs: cohorts and the compiled kernel."""

import numpy as np
import pytest

import bidtree
from bidtree.agents.devices import engine
from bidtree.agents.hosted.cohorts import Cohort, Cohorts
from bidtree.agents.hosted.packing import tuned_members
from bidtree.agents.hosted.rows import PriceRows
from bidtree.agents.market.pool import net_cost, summed
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Attendance, Bid
from bidtree.topology.launch import launcher
from bidtree.topology.results.warnings import absences
from bidtree.topology.treefile.expand import values_of

from support.audit import Audit
from support.fleets import MIXED, town
from support.simulation import clear
from support.trees import ALL_DEVICES, feeder, home, random_device, tree

STREETS = {"homes": 5, "homes_per_street": 2, "street_limit_kw": 3}


def fleet_of(content):
    return bidtree.from_dict(content).root.children[0]


@pytest.fixture(params=["plain", "compiled"])
def kernel(request, monkeypatch):
    engine.compile_kernel()
    if request.param == "plain":
        monkeypatch.setattr(engine, "_compiled", {})


@pytest.mark.parametrize("kind", ALL_DEVICES)
def test_a_batch_is_as_cheap_as_an_lp_solver_finds_for_each_device(kind, kernel):
    rng = np.random.default_rng(ALL_DEVICES.index(kind))
    blocks = [random_device(rng, kind, 20, 0.5) for _ in range(12)]
    if kind == "water_heater":  # tanks that start cold and are drained in every slot
        blocks += [each | {"initial_c": 12, "draw_l_per_h": 900} for each in blocks[:3]]
    content = tree(home("all", *blocks), hours=10, step_minutes=30)
    devices, audit = bidtree.from_dict(content).root.children[0].devices, Audit(content)
    for spread in (0.05, 2.0):
        price = rng.normal(0.05, spread, 20)
        load_kw, benefits = type(devices[0]).batch(devices).form.bids(price)
        least = [audit.least_net_cost(block, price) for block in blocks]
        assert 0.5 * load_kw @ price - benefits == pytest.approx(least, abs=1e-7)


def test_compiling_changes_no_bit(monkeypatch):
    homes = fleet_of(town(40, **MIXED)).written_out().children
    price = np.random.default_rng(0).normal(0.1, 0.2, 24)
    engine.compile_kernel()
    compiled = summed(device.bid(price) for each in homes for device in each.devices)
    monkeypatch.setattr(engine, "_compiled", {})
    plain = summed(device.bid(price) for each in homes for device in each.devices)
    assert (compiled.load_kw.tolist(), compiled.benefit) == (plain.load_kw.tolist(), plain.benefit)


@pytest.mark.parametrize(
    "horizon",
    [
        {"start": "2025-01-15T12:00"},
        {"start": "2025-03-29T00:00", "timezone": "Europe/Oslo", "days": 2, "step_minutes": 30},
        {"start": "2025-10-25T19:00", "timezone": "Europe/Oslo", "hours": 9, "step_minutes": 15},
    ],
)
def test_a_fleet_bids_as_its_homes_written_out_do(horizon):
    node = fleet_of(town(45, horizon, **MIXED))
    price = np.random.default_rng(1).normal(0.1, 0.1, node.horizon.slots)
    asked = PriceRows(1, (0, 0), np.zeros(1, int), price[None])
    made = Cohorts([Cohort(node, range(45))], MarketSettings()).bid(asked)
    whole = Bid(made.load_kw[0, 0], made.benefits[0, 0])
    homes = node.written_out().children
    one_by_one = summed(device.bid(price) for each in homes for device in each.devices)
    assert whole.load_kw == pytest.approx(one_by_one.load_kw, abs=1e-9)
    assert net_cost(whole, price, 1) == pytest.approx(net_cost(one_by_one, price, 1), abs=1e-9)


def test_routines_follow_their_own_zone_after_a_tree_from_the_same_instant():
    def arrivals(start, zone):
        node = fleet_of(town(1, {"start": start, "timezone": zone}))
        car = node.written_out().children[0].devices[0]
        return car.arrive.seconds // 3600, np.flatnonzero(car.needs[0].most_kw)[0]

    hour, slot = arrivals("2025-01-15T12:00", "UTC")
    assert slot == hour - 12
    assert arrivals("2025-01-15T13:00", "Europe/Oslo") == (hour, hour - 13)


def test_homes_all_differ_follow_the_shares_and_depend_on_the_seed_alone():
    def volumes_l(homes, **fleet):
        written = fleet_of(town(homes, **fleet)).written_out().children
        return [d.volume_l for each in written for d in each.devices if d.name == "water_heater"]

    assert (
        volumes_l(1100, seed=3)[:50] == volumes_l(50, seed=3, pv_share=1) != volumes_l(50, seed=4)
    )
    assert len(set(volumes_l(1100))) > 1095
    assert len(volumes_l(1100, water_heater_share=0.25)) == pytest.approx(275, abs=45)
    # Stored trees name a seed, so the homes that it gives must never change.
    assert volumes_l(3, seed=1) == [174.7817, 280.4737, 185.4769]


@pytest.mark.parametrize("method", ["paper", "nested"])
def test_a_large_pack_bids_in_cohorts_and_still_accounts_for_every_home(method):
    rng = np.random.default_rng(5)
    homes = [
        home(f"h{n}", *(random_device(rng, str(kind), 4, 1) for kind in rng.choice(ALL_DEVICES, 3)))
        for n in range(70)
    ]
    if method == "nested":
        homes[0]["import_limit_kw"] = 1
    content = tree(feeder("pack", *homes[:-1], feeder("lane", homes[-1]), pack=True))
    assert max(each.size for each in tuned_members(fleet_of(content))[0]) > 1
    result = clear(content, method=method)
    Audit(content).check(result)
    assert result.status == "optimal"
    assert result.lower_bound <= bidtree.solve(bidtree.from_dict(content)).objective + 1e-7
    regrets = [node.regret for node in result.nodes.values() if node.role == "home"]
    assert 0 < sum(regrets) <= result.objective - result.lower_bound + 1e-9


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (home("town-7"), "node 'town-7' has the name of one of the homes of the fleet 'town'"),
        (
            feeder("both", home("h"), fleet=5),
            "a node has a fleet, children or devices, but only one",
        ),
        ({"name": "odd", "fleet": {"homes": 5, "street_limit_kw": 9}}, "homes_per_street: missing"),
        ({"name": "odd", "fleet": {"homes": 5, "homes_per_street": 2}}, "street_limit_kw: missing"),
        (
            feeder("pair", home("odd-street-3"), {"name": "odd", "fleet": STREETS}),
            "node 'odd-street-3' has the name of one of the streets of the fleet 'odd'",
        ),
        ({"name": "odd", "fleet": {"homes": 5, "ev_share": 2}}, "ev_share: expected a number"),
    ],
)
def test_mistakes_about_fleets_are_named(extra, message):
    content = town(10)
    content["tree"]["children"].append(extra)
    with pytest.raises(bidtree.InputError, match=message):
        bidtree.from_dict(content)


def test_streets_and_fuses_leave_a_seeds_homes_as_they_are():
    plain = fleet_of(town(5)).written_out().children
    streets = fleet_of(town(**STREETS, fuse_kw=9)).written_out().children
    assert [(each.name, len(each.children), each.import_limit_kw[0]) for each in streets] == [
        ("town-street-1", 2, 3),
        ("town-street-2", 2, 3),
        ("town-street-3", 1, 3),
    ]
    homes = [each for street in streets for each in street.children]
    assert [values_of(each)["devices"] for each in homes] == [
        values_of(h)["devices"] for h in plain
    ]
    assert {(each.import_limit_kw[0], each.export_limit_kw[0]) for each in homes} == {(9, 9)}


@pytest.mark.parametrize("at_the_root", [False, True])
def test_a_fleet_in_streets_clears_as_solve_does_and_owns_up_to_overloads(at_the_root):
    content = town(14, homes_per_street=4, street_limit_kw=2.5, fuse_kw=1.5, **MIXED)
    if at_the_root:
        content["tree"] = content["tree"]["children"][0]
    result, exact = clear(content, gap=1e-5), bidtree.solve(bidtree.from_dict(content))
    assert result.status == "optimal"
    assert result.lower_bound - 1e-6 <= exact.objective <= result.objective + 1e-6
    for each in (result, exact):
        assert each.overload_kwh == pytest.approx(exact.overload_kwh, rel=1e-3)
        assert each.nodes["town"].overload_kwh == pytest.approx(each.overload_kwh)
    assert exact.overload_kwh > 1
    (warning,) = (each for each in result.warnings if "its streets and homes are exceeded" in each)
    assert " kWh in sum (" in warning
    assert any(each.startswith("node 'town-") for each in exact.warnings)


@pytest.mark.parametrize("limit_kw", [np.inf, {"00:00": np.inf, "17:00": 3}])
@pytest.mark.parametrize("key", ["fuse_kw", "street_limit_kw"])
def test_infinity_lifts_a_fleets_limits(key, limit_kw):
    streets = {"homes_per_street": 2} if key == "street_limit_kw" else {}
    content = town(5, **streets, **{key: limit_kw}, **MIXED)
    exact = bidtree.solve(bidtree.from_dict(town(5, **MIXED) if limit_kw == np.inf else content))
    assert clear(content, gap=1e-6).objective == pytest.approx(exact.objective, abs=1e-4)


def test_homes_with_fuses_are_allowed_more_time_whether_generated_or_listed():
    def allowed_s(written, **fleet):
        node = fleet_of(town(5, **fleet))
        return launcher._work_per_slot_s(node.written_out() if written else node)

    for written in (False, True):
        assert allowed_s(written, fuse_kw=np.inf) == allowed_s(written)
        extra_s = allowed_s(written, fuse_kw=4) - allowed_s(written)
        assert extra_s == pytest.approx(5 * launcher.FUSE_WORK_S)
    assert allowed_s(False, homes_per_street=2, street_limit_kw=3) > allowed_s(False)


def test_the_warning_about_a_silent_host_names_the_timeout():
    silent = Attendance(silent_rounds=2, confirmed=False)
    assert "raise market.round_timeout_s" in next(absences("town", silent, hosts_homes=True))
    assert "raise" not in next(absences("home", silent))

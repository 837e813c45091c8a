import numpy as np
import pytest

import bidtree
from bidtree.agents.market.pool import net_cost, weighted

from support.audit import Audit
from support.trees import ALL_DEVICES, home, random_device, tree


def device_of(settings, hours=4, **horizon):
    content = tree(home("home", settings), hours=hours)
    content["horizon"] = {
        key: value for key, value in (content["horizon"] | horizon).items() if value is not None
    }
    return bidtree.from_dict(content).root.children[0].devices[0]


def bid_kw(device, *prices):
    return device.bid(np.array(prices, dtype=float)).load_kw.tolist()


def random_case(kind, seed):
    rng = np.random.default_rng([seed, ALL_DEVICES.index(kind)])
    slots, step_minutes = int(rng.integers(1, 30)), int(rng.choice([15, 60, 120]))
    settings = random_device(rng, kind, slots, step_minutes / 60)
    content = tree(
        home("home", settings), hours=slots * step_minutes / 60, step_minutes=step_minutes
    )
    device = bidtree.from_dict(content).root.children[0].devices[0]
    # Rounding makes ties, and the widest spread goes far beyond the cost of discomfort.
    prices = [rng.normal(0.1, spread, slots).round(2) for spread in (0.03, 0.3, 3.0)]
    return rng, Audit(content), settings, device, prices


@pytest.mark.parametrize("kind", ALL_DEVICES)
def test_bids_are_as_cheap_as_an_lp_solver_finds_and_worth_what_they_say(kind):
    for seed in range(40):
        _, audit, settings, device, prices = random_case(kind, seed)
        for price in prices:
            bid = device.bid(price)
            least = audit.least_net_cost(settings, price)
            assert net_cost(bid, price, audit.dt) == pytest.approx(least, abs=1e-7), seed
            assert -bid.benefit == pytest.approx(audit.own_cost(settings, bid.load_kw), abs=1e-4)


@pytest.mark.parametrize("kind", ALL_DEVICES)
def test_constraints_for_solve_agree_with_the_bids(kind):
    for seed in range(25):
        _, audit, _, device, prices = random_case(kind, seed)
        program = bidtree.Program()
        before = program.mark()
        program.minimise(device.constrain(program) * prices[1] * audit.dt)
        cost = program.solve().cost_between(before, program.mark())
        assert cost == pytest.approx(net_cost(device.bid(prices[1]), prices[1], audit.dt), abs=1e-6)


@pytest.mark.parametrize("kind", ALL_DEVICES)
def test_a_mix_of_bids_is_followed_at_its_true_cost(kind):
    for seed in range(25):
        rng, audit, settings, device, prices = random_case(kind, seed)
        bids = dict(enumerate(device.bid(price) for price in prices))
        award = weighted(bids, dict(enumerate(rng.dirichlet([1, 1, 1]))))
        schedule = device.follow(award)
        assert schedule.benefit >= award.benefit - 1e-9
        assert -schedule.benefit == pytest.approx(audit.own_cost(settings, award.load_kw), abs=1e-4)


def test_ev_fills_the_cheapest_slots_and_the_earlier_on_a_tie():
    ev = device_of({"type": "ev", "max_kw": 4, "energy_kwh": 6})
    assert bid_kw(ev, 0.3, 0.2, 0.1, 0.2) == [0, 2, 4, 0]
    assert bid_kw(ev, 0.1, 0.1, 0.1, 0.1) == [4, 2, 0, 0]


def test_ev_takes_all_it_can_and_reports_the_rest():
    content = tree(
        home(
            "h", {"type": "ev", "max_kw": 4, "energy_kwh": 9, "arrive": "12:45", "depart": "14:30"}
        )
    )
    result = bidtree.solve(bidtree.from_dict(content))
    assert result.load_kw == pytest.approx([1, 4, 2, 0])
    assert result.unmet_kwh == result.nodes["h"].unmet_kwh == pytest.approx(2)
    assert "node 'h', device 'ev': 2 kWh cannot be charged" in result.warnings[0]
    assert result.objective == pytest.approx(0.1 * 7 + 0.01 * 21)


ROUTINE = {"type": "ev", "max_kw": 1, "energy_kwh": 6.5, "arrive": "18:00", "depart": "07:00"}


def needs(device):
    return [(need.energy_kwh, np.flatnonzero(need.most_kw).tolist()) for need in device.needs]


def test_a_routine_from_midnight_is_the_morning_and_the_evening():
    ev = device_of(ROUTINE, hours=24, start="2025-01-15T00:00")
    assert needs(ev) == [(6.5, [*range(7), *range(18, 24)])]


def test_a_routine_needs_its_energy_each_day_and_pro_rata_for_part_of_one():
    ev = device_of(ROUTINE, hours=60, start="2025-01-15T12:00")
    assert needs(ev) == [(6.5, [*range(6, 19)]), (6.5, [*range(30, 43)]), (3.0, [*range(54, 60)])]


@pytest.mark.parametrize(
    ("start", "plugged_h"), [("2025-03-29T12:00", 12), ("2025-10-25T12:00", 14)]
)
def test_a_routine_follows_the_local_clock_across_a_change(start, plugged_h):
    ev = device_of(ROUTINE, hours=None, days=1, start=start, timezone="Europe/Oslo")
    assert needs(ev) == [(6.5, [*range(6, 6 + plugged_h)])]


def test_a_session_cut_by_the_horizon_needs_its_energy_pro_rata():
    stays = [
        {"arrive": "2025-01-15T10:00", "depart": "2025-01-15T13:00", "energy_kwh": 6},
        {"arrive": "2025-01-15T14:00", "depart": "2025-01-15T15:00", "energy_kwh": 1},
        {"arrive": "2025-01-16T14:00", "depart": "2025-01-16T15:00", "energy_kwh": 1},
    ]
    assert needs(device_of({"type": "ev", "max_kw": 4, "sessions": stays})) == [(2, [0]), (1, [2])]


def test_one_clock_time_alone_cuts_the_horizon():
    car = {"type": "ev", "max_kw": 4, "energy_kwh": 3}
    assert needs(device_of(car | {"depart": "14:00"})) == [(3, [0, 1])]
    assert needs(device_of(car | {"arrive": "14:00"})) == [(3, [2, 3])]


def test_water_heater_replaces_a_draw_in_the_cheap_hour():
    tank = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "loss_per_hour": 0}
    heater = device_of(tank | {"draw_l_per_h": [0, 0, 50, 0]})
    bid = heater.bid(np.array([0.3, 0.1, 0.3, 0.3]))
    assert bid.load_kw == pytest.approx([0, 1.91895, 0, 0])
    assert heater.follow(bid).states["temperature_c"] == pytest.approx([55, 63.25, 55, 55])


def test_a_full_battery_alternates_to_be_paid_at_a_negative_price():
    settings = {"capacity_kwh": 5, "initial_kwh": 5, "max_kw": 4, "efficiency": 0.5}
    battery = device_of({"type": "battery", **settings}, hours=1)
    # In 3.2 kW and out 0.8 kW share the hour and leave the level unchanged.
    assert bid_kw(battery, -0.1) == pytest.approx([2.4])


def test_a_heat_pump_with_heavy_losses_stays_exact_over_a_week():
    rng = np.random.default_rng(1)
    settings = random_device(rng, "heat_pump", 168, 1.0)
    settings |= {"capacity_kwh_per_c": 0.1, "loss_kw_per_c": 0.3}
    price = rng.normal(0.2, 0.3, 168)
    bid = device_of(settings, hours=168).bid(price)
    least = Audit(tree(hours=168)).least_net_cost(settings, price)
    assert net_cost(bid, price, 1.0) == pytest.approx(least, abs=1e-7)

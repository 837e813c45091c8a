"""Dividing a cap, raising shares safely, and the meter's estimate."""

import numpy as np
import pytest

from bidtree.agents.devices.controller import Claim
from bidtree.agents.devices.uptake import Uptake
from bidtree.agents.operation.allowance import Allowance
from bidtree.agents.operation.caps import divide, offers, shares, steadied
from bidtree.agents.operation.meter import HOLD_S, Meter
from bidtree.agents.operation.trimming import trimmed


def shares_kw(cap_kw, *rungs_kw, order=None, slot=0):
    """Of members with these import rungs in each of three slots."""
    rungs = np.zeros((len(rungs_kw), 4, 2, 3))
    rungs[:, :, 0] = np.array(rungs_kw)[:, :, None]
    caps_kw, order = np.array([[cap_kw] * 3, [np.inf] * 3]), order or range(len(rungs))
    return divide(caps_kw, rungs, np.ones(len(rungs)), np.array([order] * 2))[:, 0, slot].tolist()


def test_a_cap_goes_to_what_cannot_be_trimmed_then_to_needs_then_to_wishes_then_by_homes():
    relaxed, urgent = (1, 1, 8, 99), (2, 6, 6, 7)
    assert shares_kw(2, relaxed, urgent) == [0, 1]
    assert shares_kw(-2, relaxed, urgent) == [-1.5, -0.5]
    assert shares_kw(5, relaxed, urgent) == [1, 4]
    assert shares_kw(10, relaxed, urgent) == [4, 6]
    assert shares_kw(20, relaxed, urgent) == [11, 7]
    assert shares_kw(np.inf, relaxed, urgent) == [np.inf] * 2


def test_slots_with_an_order_serve_chargers_in_turn_and_others_pro_rata():
    chargers = [(0, 0, 6, 99)] * 3
    assert shares_kw(9, *chargers, order=[2, 0, 1]) == [3, 0, 6]
    assert shares_kw(9, *chargers, order=[2, 0, 1], slot=2) == [3, 3, 3]


@pytest.mark.parametrize(("slot", "expected_kw"), [(0, [3, 3, 3]), (2, [1, 7, 1])])
def test_a_charger_that_is_refused_a_coming_slot_is_offered_the_others(slot, expected_kw):
    rungs_kw = np.zeros((3, 4, 2, 4))
    rungs_kw[:, 3], rungs_kw[:2, 2, 0, slot] = 99, 6
    cap_kw, orders = np.full((2, 4), 9.0), np.array([[0, 1, 2]] * 4)
    kw = shares(cap_kw, rungs_kw, np.ones(3), orders, np.full((3, 2, 4), 3.0))
    assert kw[:, 0, slot].tolist() == [6, 3, 0]
    assert kw[:, 0, 1].tolist() == kw[:, 0, 3].tolist() == expected_kw


def test_no_home_is_obliged_to_feed_in_while_there_is_room():
    assert shares_kw(10, (-5, -5, -5, 99), (0, 0, 10, 99)) == [0, 10]
    assert shares_kw(10, (-5, -5, -5, 99), (0, 0, 12, 99)) == [-2, 12]


def test_panels_that_must_feed_a_neighbour_get_the_export_share_first():
    # By rung: import and export. The first home has had an oven on, and may still have.
    unsure = [(5, -1), (5, -1), (5, -1), (99, 99)]
    sunny = [(-4, -1), (-4, -1), (-4, 4), (99, 99)]
    rungs_kw = np.array([unsure, sunny, sunny], float)[..., None].repeat(2, axis=-1)
    cap_kw, orders = np.array([[0.0, 0.0], [4.0, 4.0]]), np.array([[0, 1, 2]] * 2)
    kw = shares(cap_kw, rungs_kw, np.ones(3), orders, np.full((3, 2, 2), np.inf))
    assert kw[:, :, 0].tolist() == [[5, -1], [-1, 1], [-4, 4]]


@pytest.mark.parametrize("seed", range(20))
def test_believed_caps_never_sum_beyond_the_cap_and_reach_their_shares(seed):
    rng = np.random.default_rng(seed)
    cap_kw, homes = rng.uniform(5, 20, (2, 4)), rng.integers(1, 4, 5) * 1.0
    believed_kw = old_kw = cap_kw * (homes / homes.sum())[:, None, None]
    for step in range(40):
        if step < 30:
            rungs_kw = np.sort(rng.uniform(-3, 9, (5, 4, 2, 4)), axis=1)
            orders = np.array([rng.permutation(5), rng.permutation(5)])
        new_kw = divide(cap_kw, rungs_kw, homes, orders)
        old_kw = steadied(new_kw, old_kw, cap_kw, rungs_kw)
        offers_kw = offers(cap_kw, old_kw, believed_kw, rungs_kw[:, 0])
        believed_kw = np.maximum(believed_kw, offers_kw)
        assert (believed_kw.sum(axis=0) <= cap_kw + 1e-7).all()
        confirmed = rng.random(5) < (0.5 if step < 30 else 1)
        believed_kw[confirmed] = offers_kw[confirmed]
    assert believed_kw == pytest.approx(old_kw)


def test_a_home_trims_the_least_urgent_first_and_discharges_only_for_the_urgent():
    claims = {
        "load": Claim(kw=2, least_kw=2, until_s=0),
        "tank": Claim(kw=3, urgent=True, until_s=0),
        "car": Claim(kw=7, min_kw=4, until_s=0),
        "battery": Claim(kw=1, least_kw=-2, until_s=0),
    }
    expected_kw = {
        13: [3, 7, 1],
        10: [3, 5, 0],
        8: [3, 0, 1],
        4: [3, 0, -1],
        1: [1, 0, -2],
        -5: [0, 0, -2],
    }
    for cap_kw, own_kw in expected_kw.items():
        assert list(trimmed(claims, cap_kw, np.inf).values()) == [2, *own_kw]


def test_other_load_counts_at_once_and_is_forgotten_late():
    meter = Meter({}, margin_kw=1)
    for at_s, kw, expected_kw in [
        (0, 1, 1),
        (1, 4, 4),
        (2, 1, 4),
        (30, 2, 4),
        (2 + HOLD_S, 1, 2),
        (3 + 2 * HOLD_S, 0.95, 1),
    ]:
        meter.release(at_s)
        meter.read(kw, at_s)
        meter.observe(kw, kw, 0.0, at_s)
        assert meter.errors_kw(0.0)[0] == expected_kw


def test_a_meter_that_still_shows_a_lowered_charger_is_not_taken_for_more_load():
    meter = Meter({}, margin_kw=1)
    meter.observe(4, 4, 0.5, 0)
    # It reads 15 kW, and the charger is somewhere between its old 11 kW and its new 7.
    meter.observe(15 - 11, 15 - 7, 0.5, 1)
    assert meter.other_kw == 4


def test_a_cars_ceiling_is_told_from_its_share_at_a_second_setpoint():
    first = Uptake().after(11, 7.33)
    assert (first.of(11), first.of(6)) == (7.33, 6)
    assert first.after(8, 7.3) == first
    assert first.after(6, 4).of(9) == pytest.approx(6)
    assert first.after(8, 8) == Uptake()
    assert first.after(8, 0) == first


def test_an_allowance_gives_a_burst_and_then_its_rate_even_after_the_clock_is_set_back():
    allowance = Allowance(every_s=10, burst=2)
    assert [at_s for at_s in range(1000, 1035) if allowance.take(at_s)] == [
        1000,
        1001,
        1010,
        1020,
        1030,
    ]
    assert [at_s for at_s in range(25) if allowance.take(at_s)] == [10, 20]

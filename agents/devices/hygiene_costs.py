"""What a tank's cheapest plan costs if it must be hot at the end of one slot, for every slot.

The least cost of getting to each temperature is convex and piecewise linear, and so is that of
going on from it. One pass forwards and one backwards give both for all slots, where the kernel
would need a pass for each.
"""

from bisect import bisect_left
from collections.abc import Sequence
from math import inf

import numpy as np

from bidtree.agents.devices.tank import Tank, TankStep
from bidtree.protocol.messages import Vector

Curve = list[tuple[float, float]]
"""The corners of a convex cost, each a temperature and a cost, from cold to hot."""

_SAME_C = 1e-11


def costs_if_hot(
    tank: Tank,
    steps: Sequence[TankStep],
    price_per_kwh: Vector,
    floors_c: Vector,
    hot_c: float,
) -> Vector:
    """Each slot must also end at its floor or above. Where `hot_c` is out of reach, the cost is
    that of the hottest plan."""
    kwh_per_c, most_kwh = steps[0].balance.kwh_per_c, tank.max_kw * tank.horizon.step_h
    rise_c, payments = most_kwh / kwh_per_c, (price_per_kwh * most_kwh).tolist()
    short_cost = tank.shortfall_cost_per_kwh
    # While water is drawn, the tank is no colder than the inlet.
    lowest_c = np.maximum(floors_c, np.where(tank.draw_l_per_h > 0, tank.inlet_c, -inf)).tolist()

    curve, getting_there = [(tank.initial_c, 0.0)], []
    for step, payment, low_c in zip(steps, payments, lowest_c, strict=True):
        curve = _after_draw(_widened(curve, rise_c, payment), step, short_cost)
        curve = _between(curve, low_c, tank.top_c)
        getting_there.append(_between(curve, hot_c, inf))

    coldest_c, final_c = min(tank.initial_c, tank.ambient_c, tank.inlet_c), tank.value("final_c")
    curve = [
        (end_c, tank.end_cost_per_kwh * kwh_per_c * max(final_c - end_c, 0.0))
        for end_c in sorted({coldest_c, final_c, tank.top_c})
    ]
    costs = np.empty(len(steps))
    for slot in reversed(range(len(steps))):
        curve = _between(curve, max(lowest_c[slot], coldest_c), tank.top_c)
        costs[slot] = _least_sum(getting_there[slot], curve)
        curve = _widened(_before_draw(curve, steps[slot], short_cost), -rise_c, payments[slot])
    return costs


def _after_draw(curve: Curve, step: TankStep, short_cost: float) -> Curve:
    balance = step.balance
    corners = [(balance.after_c(c, 0.0, balance.wanted_kwh), cost) for c, cost in curve]
    if not balance.wanted_kwh:
        return corners
    # As in the plan's equations, anything from the lukewarm share to all of it may fall short.
    corners = [(c, cost + short_cost * balance.wanted_kwh) for c, cost in corners]
    for bend_c in (step.inlet_c, step.min_c):
        curve = _with_corner(curve, step.before_c(bend_c, 0.0))
    for before_c, cost in curve:
        if (after_c := step.after_c(before_c, 0.0)) >= step.inlet_c - _SAME_C:
            corners.append((after_c, cost + short_cost * step.short_kwh(after_c)))
    return _lower_hull(corners)


def _before_draw(curve: Curve, step: TankStep, short_cost: float) -> Curve:
    balance = step.balance
    corners = [
        (balance.before_c(c, short_kwh), cost + short_cost * short_kwh)
        for c, cost in _with_corner(curve, step.min_c)
        for short_kwh in {step.short_kwh(c), balance.wanted_kwh}
    ]
    return _lower_hull(corners)


def _widened(curve: Curve, by_c: float, payment: float) -> Curve:
    """With any share of a change in temperature, at that share of its payment."""
    return _lower_hull(curve + [(c + by_c, cost + payment) for c, cost in curve])


def _lower_hull(corners: Curve) -> Curve:
    hull: Curve = []
    for c, cost in sorted(corners):
        if hull and c - hull[-1][0] < _SAME_C:
            cost = min(cost, hull.pop()[1])
        while len(hull) > 1:
            (first_c, first), (second_c, second) = hull[-2:]
            if (second - first) * (c - first_c) < (cost - first) * (second_c - first_c):
                break
            hull.pop()
        hull.append((c, cost))
    return hull


def _with_corner(curve: Curve, at_c: float) -> Curve:
    place = bisect_left(curve, (at_c, -inf))
    if not 0 < place < len(curve) or curve[place][0] == at_c:
        return curve
    (low_c, low), (high_c, high) = curve[place - 1 : place + 1]
    corner = at_c, low + (high - low) * (at_c - low_c) / (high_c - low_c)
    return [*curve[:place], corner, *curve[place:]]


def _between(curve: Curve, low_c: float, high_c: float) -> Curve:
    """If it lies outside, its nearest corner."""
    cut = _with_corner(_with_corner(curve, low_c), high_c)
    inside = [corner for corner in cut if low_c <= corner[0] <= high_c]
    return inside or (curve[-1:] if curve[-1][0] < low_c else curve[:1])


def _least_sum(first: Curve, second: Curve) -> float:
    both = np.array(first).T, np.array(second).T
    low_c, high_c = max(first[0][0], second[0][0]), min(first[-1][0], second[-1][0])
    if low_c > high_c + 1e3 * _SAME_C:
        return inf
    corners_c = np.minimum(np.maximum(np.concatenate([both[0][0], both[1][0]]), low_c), high_c)
    return float((np.interp(corners_c, *both[0]) + np.interp(corners_c, *both[1])).min())

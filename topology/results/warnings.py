"""A result's warnings, as sentences."""

from collections.abc import Iterator

import numpy as np

from bidtree.agents.node import Node
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.periods import periods
from bidtree.protocol.messages import Attendance, Vector

_ROUNDING = 1e-6
_NEAR_PENALTY = 0.8


def beyond_rounding(excess_kw: Vector, load_kw: Vector) -> Vector:
    """An excess without the traces that a solver's tolerance leaves."""
    return np.where(np.abs(excess_kw) > _ROUNDING * max(np.abs(load_kw).max(), 1.0), excess_kw, 0.0)


def overloads(node: Node, overload_kw: Vector) -> Iterator[str]:
    for sign, side in ((1.0, "import"), (-1.0, "export")):
        if (amount := _amount(node.horizon, sign * overload_kw)) is not None:
            yield f"node {node.name!r}: the {side} limit is exceeded by {amount}."


def overloads_inside(fleet: Node, overload_kw: Vector) -> Iterator[str]:
    # A kW can exceed both a fuse and its street, so the sum has no peak that flows anywhere.
    if (amount := _amount(fleet.horizon, overload_kw, summed=True)) is not None:
        yield f"node {fleet.name!r}: the limits of its streets and homes are exceeded by {amount}."


def broken_rules(home: Node, excess_kw: Vector) -> Iterator[str]:
    if (amount := _amount(home.horizon, excess_kw)) is not None:
        yield f"node {home.name!r}: a battery exports or charges against its rules by {amount}."


def penalty_prices(node: Node, added_per_kwh: Vector, penalty_per_kwh: float) -> Iterator[str]:
    """For a grid that keeps its limits. What they add to the price is by child and slot."""
    highest_per_kwh = np.abs(added_per_kwh).max(axis=0)
    if (strained := highest_per_kwh > _NEAR_PENALTY * penalty_per_kwh).any():
        yield (
            f"node {node.name!r}: its grid can only just keep its limits, within their tolerance "
            f"({periods(node.horizon, strained)}). They then move prices by up to "
            f"{highest_per_kwh.max():.3g} per kWh, which comes from market.penalty_per_kwh and "
            "is no cost that anybody causes."
        )


def imbalances(horizon: Horizon, imbalance_kw: Vector) -> Iterator[str]:
    for sign, words in ((1.0, "falls short of the load"), (-1.0, "exceeds the load")):
        if (amount := _amount(horizon, sign * imbalance_kw)) is not None:
            yield f"The supply {words} by {amount}."


def absences(name: str, attendance: Attendance, hosts_homes: bool = False) -> Iterator[str]:
    faults = []
    if rounds := attendance.silent_rounds:
        faults.append(f"was silent or late in {rounds} round{'s' * (rounds > 1)}")
    if not attendance.confirmed:
        faults.append("did not confirm its award")
    if attendance.difference_kwh:
        faults.append(f"has a schedule {attendance.difference_kwh:.4g} kWh away from its award")
    if faults:
        busy = hosts_homes and (rounds or not attendance.confirmed)
        advice = " If its homes only need more time, raise market.round_timeout_s." if busy else ""
        yield f"node {name!r} {', and '.join(faults)}.{advice}"


def unfinished(status: str, gap: float | None, market: MarketSettings, late: bool) -> Iterator[str]:
    if status == "degraded" and late:
        key = "deadline_s" if market.deadline_s and gap is None else "round_timeout_s"
        yield f"Some nodes answered late. If they are only slow, raise market.{key}."
    if gap is None:
        yield "No round was answered by every node, so no bound is proven."
    elif status == "optimal" and gap > max(market.gap, _ROUNDING) * 2:
        yield (
            f"The devices' own bids prove a gap of only {gap:.2g}; "
            "a device's `bid` and `constrain` may not describe the same thing."
        )
    elif status == "round_limit":
        yield (
            f"The gap is still {gap:.2g} at the limit of {market.max_rounds} "
            f"round{'s' * (market.max_rounds > 1)}; "
            "every device can follow the plan, but a cheaper one may exist."
        )


def _amount(horizon: Horizon, excess_kw: Vector, summed: bool = False) -> str | None:
    """The energy, the peak and the times of the positive part."""
    over = excess_kw > 0
    if not over.any():
        return None
    kwh = horizon.step_h * excess_kw[over].sum()
    energy = f"{kwh:,.{1 if kwh >= 10 else 3}f} kWh"
    extent = " in sum" if summed else f", at most {excess_kw.max():,.3f} kW"
    return f"{energy}{extent} ({periods(horizon, over)})"

"""What a node's own connection adds to the cost of its load: its limits, and its tariff.

Limits may be exceeded at a penalty. They are rows of all ones (`rows.py`), so all that matters here
is the members' total. Slots are the last axis. Without a tariff, any axis before it counts nodes,
so one node and many share this code.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bidtree.agents.market.rows import Congestion, Rows
from bidtree.agents.market.tariff import Tariff
from bidtree.agents.solver.program import Constraint, Indices, Linear, Program, Solution
from bidtree.protocol.messages import Vector

# Stands in for the size of prices while they are all zero, as a share of the penalty.
_LEAST_PRICE = 1e-4


@dataclass(frozen=True, eq=False)
class Limits:
    import_kw: Vector
    export_kw: Vector
    """Both are infinite in a slot without a limit."""
    penalty_per_kwh: float
    step_h: float
    tariff: Tariff | None = None
    """All but `cost` need it to be convex (`sides.py`)."""

    def __bool__(self) -> bool:
        return self._any or self.tariff is not None

    @cached_property
    def _any(self) -> bool:
        return bool(np.isfinite(self.import_kw).any() or np.isfinite(self.export_kw).any())

    def of_nodes(self, nodes: Indices) -> "Limits":
        return replace(self, import_kw=self.import_kw[nodes], export_kw=self.export_kw[nodes])

    def overload_kw(self, load_kw: Vector) -> Vector:
        """Power beyond a limit: positive for import, negative for export."""
        return load_kw - np.minimum(np.maximum(load_kw, -self.export_kw), self.import_kw)

    def penalty(self, load_kw: Vector) -> Any:
        return self.penalty_per_kwh * self.step_h * np.abs(self.overload_kw(load_kw)).sum(axis=-1)

    def cost(self, load_kw: Vector) -> Any:
        return self.penalty(load_kw) + (self.tariff.cost(load_kw) if self.tariff else 0.0)

    def opening_per_kwh(self) -> Vector:
        """What the connection adds to the price of a small load."""
        return self.tariff.import_per_kwh if self.tariff else np.zeros_like(self.import_kw)

    def tariff_alone(self) -> "Limits":
        unlimited_kw = np.full_like(self.import_kw, np.inf)
        return replace(self, import_kw=unlimited_kw, export_kw=unlimited_kw)

    def typical_price_per_kwh(self, price_per_kwh: Vector) -> Vector:
        """One value, in place of the slots."""
        mean = np.abs(price_per_kwh).mean(axis=-1, keepdims=True)
        if self.tariff:
            mean = np.maximum(mean, np.abs(self.tariff.import_per_kwh).mean())
        typical: Vector = np.maximum(mean, _LEAST_PRICE * self.penalty_per_kwh)
        return typical

    def admissible(self, congestion_per_kwh: Vector) -> Vector:
        """The nearest congestion price for which `rent` is finite."""
        lowest = np.where(np.isfinite(self.export_kw), -self.penalty_per_kwh, 0.0)
        highest = np.where(np.isfinite(self.import_kw), self.penalty_per_kwh, 0.0)
        if (tariff := self.tariff) is None:
            return np.clip(congestion_per_kwh, lowest, highest)
        highest = highest + tariff.import_per_kwh
        price = np.clip(congestion_per_kwh, lowest + tariff.export_per_kwh, highest)
        # The charge on a peak may be shared out over its slots in any way.
        for slots, _ in tariff.periods:
            shares = np.maximum(congestion_per_kwh - highest, 0.0)[slots]
            charge_per_kw = max(self.step_h * shares.sum(), tariff.peak_per_kw)
            price[slots] += shares * tariff.peak_per_kw / charge_per_kw
        return price

    def rent(self, congestion_per_kwh: Vector) -> Any:
        """The most that any load pays at an admissible congestion price, less its `cost`."""
        if self.tariff:
            return self._rent_with(self.tariff, congestion_per_kwh)
        binding_kw = np.where(congestion_per_kwh > 0, self.import_kw, -self.export_kw)
        binding_kw[congestion_per_kwh == 0] = 0.0
        return self.step_h * (congestion_per_kwh * binding_kw).sum(axis=-1)

    def congestion(self, per_kwh: Vector) -> Congestion:
        """Of one node, at an admissible price."""
        return Congestion(per_kwh, per_kwh, self.rent(per_kwh) if self else 0.0)

    def sides(self, members: int) -> list[Rows]:
        """Of one node: its import limit and its export limit, as rows."""
        sides = []
        for side, (sign, limit_kw) in enumerate(((1.0, self.import_kw), (-1.0, self.export_kw))):
            slots = np.flatnonzero(np.isfinite(limit_kw))
            factors = np.full((len(slots), members), sign)
            sides.append(Rows(np.full_like(slots, side), slots, factors, limit_kw[slots]))
        return sides

    @cached_property
    def _on_total(self) -> list[Rows]:
        return [rows for rows in self.sides(members=1) if rows]

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> "LimitDuals":
        cost_per_kw = self.penalty_per_kwh * self.step_h
        kept = [
            rows.constrain(program, load_kw, cost_per_kw, typical_kw) for rows in self._on_total
        ]
        marginal = self.tariff.constrain(program, load_kw, typical_kw) if self.tariff else None
        return LimitDuals(self, list(zip(self._on_total, kept, strict=True)), marginal)

    def _rent_with(self, tariff: Tariff, price_per_kwh: Vector) -> float:
        """The cost is piecewise linear, so the best load of each slot is at one of its corners."""
        corners_kw = np.array([-self.export_kw, np.zeros_like(self.import_kw), self.import_kw])
        corners_kw[np.isinf(corners_kw)] = 0.0

        def gains(loads_kw: Vector) -> Vector:
            hourly = (price_per_kwh - tariff.price_per_kwh(loads_kw)) * loads_kw
            hourly -= self.penalty_per_kwh * np.abs(self.overload_kw(loads_kw))
            best: Vector = self.step_h * hourly.max(axis=0)
            return best

        rent = 0.0 if tariff.periods else float(gains(corners_kw).sum())
        for slots, paid_kw in tariff.periods:
            # The peak is one more corner, and the best peak is what is paid for, or a limit.
            rent += max(
                gains(np.minimum([*corners_kw, corners_kw[1] + peak_kw], peak_kw))[slots].sum()
                - tariff.peak_per_kw * (peak_kw - paid_kw)
                for peak_kw in np.unique(np.maximum(corners_kw[1:, slots], paid_kw))
            )
        return rent - tariff.standing_cost


@dataclass(frozen=True)
class LimitDuals:
    """Reads the congestion price off a solution."""

    limits: Limits
    sides: list[tuple[Rows, Constraint]]
    of_tariff: Callable[[Solution], Vector] | None

    def price_per_kwh(self, solution: Solution) -> Vector:
        price = self.of_tariff(solution) if self.of_tariff else np.zeros(len(self.limits.import_kw))
        for rows, constraint in self.sides:
            price[rows.slots] += rows.factors[:, 0] * solution.dual(constraint) / self.limits.step_h
        return self.limits.admissible(price)

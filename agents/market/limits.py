"""A node's import and export limits, which may be exceeded at a penalty.

Slots are the last axis. Any axis before it counts nodes, so one node and many share this code.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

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

    def __bool__(self) -> bool:
        return self._any

    @cached_property
    def _any(self) -> bool:
        return bool(np.isfinite(self.import_kw).any() or np.isfinite(self.export_kw).any())

    def rows(self, nodes: Indices) -> "Limits":
        return replace(self, import_kw=self.import_kw[nodes], export_kw=self.export_kw[nodes])

    def overload_kw(self, load_kw: Vector) -> Vector:
        """Power beyond a limit: positive for import, negative for export."""
        return load_kw - np.minimum(np.maximum(load_kw, -self.export_kw), self.import_kw)

    def penalty(self, load_kw: Vector) -> Any:
        return self.penalty_per_kwh * self.step_h * np.abs(self.overload_kw(load_kw)).sum(axis=-1)

    def typical_price_per_kwh(self, price_per_kwh: Vector) -> Vector:
        """One value, in place of the slots."""
        mean = np.abs(price_per_kwh).mean(axis=-1, keepdims=True)
        typical: Vector = np.maximum(mean, _LEAST_PRICE * self.penalty_per_kwh)
        return typical

    def admissible(self, congestion_per_kwh: Vector) -> Vector:
        """The nearest congestion price for which `rent` is finite."""
        lowest = np.where(np.isfinite(self.export_kw), -self.penalty_per_kwh, 0.0)
        highest = np.where(np.isfinite(self.import_kw), self.penalty_per_kwh, 0.0)
        return np.clip(congestion_per_kwh, lowest, highest)

    def rent(self, congestion_per_kwh: Vector) -> Any:
        """The most that any load pays at an admissible congestion price, less its penalty."""
        binding_kw = np.where(congestion_per_kwh > 0, self.import_kw, -self.export_kw)
        binding_kw[congestion_per_kwh == 0] = 0.0
        return self.step_h * (congestion_per_kwh * binding_kw).sum(axis=-1)

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> "Congestion":
        sides = []
        for sign, limit_kw in ((1.0, self.import_kw), (-1.0, self.export_kw)):
            slots = np.isfinite(limit_kw)
            if slots.any():
                overload_kw = program.variables(int(slots.sum()), lower=0.0, typical=typical_kw)
                program.minimise(self.penalty_per_kwh * self.step_h * overload_kw)
                kept = program.at_most(sign * load_kw[slots] - overload_kw, limit_kw[slots])
                sides.append((sign * slots, kept))
        return Congestion(self, sides)


@dataclass(frozen=True)
class Congestion:
    """Reads the congestion price off a solution."""

    limits: Limits
    sides: list[tuple[Vector, Constraint]]

    def price_per_kwh(self, solution: Solution) -> Vector:
        price = np.zeros(len(self.limits.import_kw))
        for signs, constraint in self.sides:
            slots = signs != 0
            price[slots] += signs[slots] * solution.dual(constraint) / self.limits.step_h
        return self.limits.admissible(price)

"""Limits as linear rows over a node's members' loads, and the prices that their duals give.

A kW limit is the row whose factors are all 1, so its dual raises every member's price alike. A
voltage or a current is a row with a factor for each member, who each get a price of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.solver.program import Constraint, Indices, Linear, Program
from bidtree.protocol.messages import Vector

KW_LIMITS = 2
"""Limits 0 and 1 are a node's import and export limits. Further ones follow."""


@dataclass(frozen=True, eq=False)
class Congestion:
    """What a node's limits and tariff add to the price from above."""

    per_kwh: Vector
    """By slot, or by member and slot where the members' prices differ."""
    shared_per_kwh: Vector
    """The part that is due to the kW limits and the tariff, which all members pay."""
    rent: float
    """The most that any loads pay at these prices, less their penalty."""

    @staticmethod
    def none(slots: int) -> "Congestion":
        return Congestion(np.zeros(slots), np.zeros(slots), 0.0)

    def __add__(self, other: "Congestion") -> "Congestion":
        shared_per_kwh = self.shared_per_kwh + other.shared_per_kwh
        return Congestion(self.per_kwh + other.per_kwh, shared_per_kwh, self.rent + other.rent)


@dataclass(frozen=True, eq=False)
class Rows:
    """Row `r` asks that `factors[r] @ loads_kw[:, slots[r]]` be at most `most_kw[r]`.

    Several rows may describe one limit in one slot. Its overload is then the worst of theirs.
    """

    limits: Indices
    slots: Indices
    factors: Vector
    """By row and member."""
    most_kw: Vector

    @staticmethod
    def stacked(parts: Sequence["Rows"]) -> "Rows":
        names = [field.name for field in fields(Rows)]
        return Rows(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, which: NDArray[np.bool_]) -> "Rows":
        return Rows(self.limits[which], self.slots[which], self.factors[which], self.most_kw[which])

    @cached_property
    def overloads(self) -> Indices:
        """For each row, which overload relaxes it. Those are counted from 0."""
        keys = self.limits * (self.slots.max(initial=0) + 1) + self.slots
        return np.unique(keys, return_inverse=True)[1]

    @property
    def overload_count(self) -> int:
        return int(self.overloads.max(initial=-1)) + 1

    def values_kw(self, loads_kw: Vector) -> Vector:
        """Each row's left side, for loads by member and slot."""
        values_kw: Vector = np.einsum("rm,mr->r", self.factors, loads_kw[:, self.slots])
        return values_kw

    def excess_kw(self, loads_kw: Vector) -> Vector:
        return self.values_kw(loads_kw) - self.most_kw

    def overload_kw(self, excess_kw: Vector) -> Vector:
        """By overload, from an excess by row. Any axis after the first counts plans."""
        overload_kw = np.zeros((self.overload_count, *excess_kw.shape[1:]))
        np.maximum.at(overload_kw, self.overloads, excess_kw)
        return overload_kw

    def by_member(self, by_row: Vector, slots: int) -> Vector:
        """The sum of `by_row * factors` in each slot: the prices that these duals make."""
        in_slot = self.slots[:, None] == np.arange(slots)
        sums: Vector = self.factors.T @ (in_slot * by_row[:, None])
        return sums

    def congestion(
        self, duals_per_kwh: Vector, penalty_per_kwh: float, step_h: float, slots: int
    ) -> Congestion:
        """At the nearest duals whose rent is finite: no limit may cost more than its penalty."""
        duals = np.maximum(duals_per_kwh, 0.0)
        sums = np.bincount(self.overloads, duals)[self.overloads]
        duals *= penalty_per_kwh / np.maximum(sums, penalty_per_kwh)
        shared = self.by_member(duals * (self.limits < KW_LIMITS), slots)[0]
        rent = step_h * float(duals @ self.most_kw)
        return Congestion(self.by_member(duals, slots), shared, rent)

    def constrain(
        self, program: Program, loads_kw: Linear, cost_per_kw: float, typical_kw: float
    ) -> Constraint:
        """`loads_kw` has the first member's slots, then the second's, and so on."""
        members = self.factors.shape[1]
        overload_kw = program.variables(self.overload_count, lower=0.0, typical=typical_kw)
        program.minimise(cost_per_kw * overload_kw)
        rows, whose = np.nonzero(self.factors)
        places = whose * (len(loads_kw) // members) + self.slots[rows]
        terms_kw = loads_kw.take(places) * self.factors[rows, whose]
        values_kw = terms_kw.totals(np.bincount(rows, minlength=len(self)).tolist())
        return program.at_most(values_kw - overload_kw.take(self.overloads), self.most_kw)

"""The interior-point method's problem where some rows weight each pool differently.

Written out, every such row would be dense in the bids. But it sees only each pool's load in one
slot, so the system is built from one small matrix for each pool.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from bidtree.agents.solver.interior import Problem, Solve
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import Vector

# Rows that are nearly parallel would otherwise make the system singular.
_RIDGE = 1e-14
_GAP, _RESIDUAL = 1e-8, 1e-7
# Limits that cannot be kept add their penalties up, far beyond the typical price.
_FIRST_DUALS = 10.0


class Loans(NamedTuple):
    """By pool and slot: the rows see a load that is less by `give * (price - centre)`."""

    centre: Vector
    give: Vector


class WeightedRows(Problem):
    """After the slots' totals come limits: `factors @ loads = base - slack + overload`.

    The amounts are one for each total, then each limit's slack, and then the overloads.
    """

    def with_limits(
        self, slots: Indices, factors: Vector, overloads: Indices, loans: Loans
    ) -> Self:
        """For each limit: its slot, its factor for each pool, and the overload that relaxes it."""
        self._totals = totals = self.columns.shape[1]
        self._slots = np.append(np.arange(totals), slots)
        self._factors = np.vstack([np.ones((totals, len(self.runs))), factors])
        self._order = np.argsort(self._slots, kind="stable")
        self._sorted_factors = self._factors[self._order]
        self._first_rows = np.searchsorted(self._slots[self._order], np.arange(totals))
        self._signs = np.append(np.ones(totals), -np.ones(len(slots)))
        self._overloads, self._loans = overloads, loans
        self._relaxed_together = np.nonzero(overloads[:, None] == overloads)
        return self

    @property
    def first_duals(self) -> float:
        return _FIRST_DUALS * super().first_duals

    def is_solved(self, gap_per_pool: float, residual: float, prices: Vector) -> bool:
        """Where penalties set the prices, the cost is as much larger, and so is its rounding."""
        size = max(1.0, float(np.abs(prices).max()))
        return gap_per_pool < _GAP * size and residual < _RESIDUAL * size

    def excess(self, weights: Vector, amounts: Vector, prices: Vector) -> Vector:
        lent = self._loans.give * (self._pool_prices(prices) - self._loans.centre)
        return super().excess(weights, amounts, prices) - self._of_loads(lent)

    def rows_of_bids(self, weights: Vector, columns: Vector) -> Vector:
        return self._of_loads(np.array([weights[run] @ columns[run] for run in self.runs]))

    def payments(self, columns: Vector, prices: Vector) -> Vector:
        pairs = zip(self.runs, self._pool_prices(prices), strict=True)
        return np.concatenate([columns[run] @ price for run, price in pairs])

    def pool_payments(self, loads: Vector, prices: Vector) -> Vector:
        payments: Vector = (loads * self._pool_prices(prices)).sum(axis=1)
        return payments

    def rows_of_amounts(self, amounts: Vector) -> Vector:
        values = self._signs * amounts[: len(self.base)]
        values[self._totals :] += amounts[len(self.base) :][self._overloads]
        return values

    def amount_prices(self, prices: Vector) -> Vector:
        return np.append(self._signs * prices, np.bincount(self._overloads, prices[self._totals :]))

    def system(self, amount_give: Vector) -> Solve:
        # Imported here, as scipy is too large for a node that never needs it.
        from scipy.linalg import cho_factor, cho_solve

        count, each_slot = len(self.base), np.arange(self._totals)
        by_pool = np.stack([self.scaled[run].T @ self.scaled[run] for run in self.runs], axis=2)
        by_pool[each_slot, each_slot] += self._loans.give.T
        # The rows are in the order of their slots here, and only the upper triangle is filled.
        matrix, factors, order = np.zeros((count, count)), self._sorted_factors, self._order
        slots, places = self._slots[order], np.argsort(order)
        for slot, (first, last) in enumerate(pairwise([*self._first_rows.tolist(), count])):
            later = by_pool[slot].take(slots[first:], axis=0) * factors[first:]
            matrix[first:last, first:] = factors[first:last] @ later.T
        one, other = self._relaxed_together
        shared_give = amount_give[count:][self._overloads[one]]
        matrix[places[one + self._totals], places[other + self._totals]] += shared_give
        diagonal = matrix.reshape(-1)[:: count + 1]
        diagonal += amount_give[order] + _RIDGE * diagonal
        factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda excess: cho_solve(factor, excess[order], check_finite=False)[places]

    def _pool_prices(self, prices: Vector) -> Vector:
        by_row = self._sorted_factors * prices[self._order, None]
        return np.ascontiguousarray(np.add.reduceat(by_row, self._first_rows).T)

    def _of_loads(self, loads: Vector) -> Vector:
        values: Vector = np.einsum("rp,rp->r", self._factors, loads.T[self._slots])
        return values

"""A grid's rows in the market: made when an AC flow shows a limit broken, and corrected by it."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.grid.breaches import breaches
from bidtree.agents.grid.network import Attachment, Grid
from bidtree.agents.grid.physics import Physics
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.row_set import RowSet
from bidtree.agents.market.rows import KW_LIMITS, Rows
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Vector

_ACCURACY, _ACCURACY_OF_EXCESS = 0.15, 0.01
"""Rows must agree with the AC flow of a mix within this share of the tolerance or, where a limit
is far exceeded, of the excess."""
# A tangent from elsewhere serves if it errs by this share of the accuracy, or of what was missed.
_REUSE_OF_ACCURACY, _REUSE_OF_MISS = 0.3, 0.05
_KEPT_TANGENTS, _KEPT_FLOWS = 32, 32
_NEW_ROWS_PER_SLOT, _IDLE_ROUNDS = 8, 2
# A row is in use while its slack is below so many times the accuracy.
_NEARLY_BINDING = 3.0


def row_set_of(
    limits: Limits, members: int, grid: Grid | None, attachments: Sequence[Attachment]
) -> RowSet:
    """A node's kW limits and, if it has a grid, those of the grid."""
    return (
        GridRows(limits, Physics(grid, attachments), members) if grid else RowSet(limits, members)
    )


class _Row(NamedTuple):
    bound: int
    slot: int
    factors: Vector
    most_kw: float


class GridRows(RowSet):
    exact = False

    def __init__(self, limits: Limits, physics: Physics, members: int) -> None:
        super().__init__(limits, members)
        self._physics, self._kw_rows = physics, self.rows
        self._tangents = deque([physics.unloaded], maxlen=_KEPT_TANGENTS)
        self._latest_point_kw = np.zeros(members)
        self._own = self.rows[np.zeros(len(self.rows), bool)]
        self._bounds, self._idle_rounds = np.zeros((2, 0), np.intp)
        self._flows: dict[bytes, tuple[Vector, Vector]] = {}

    def correct(self, loads_kw: Vector) -> bool:
        """Replace the rows that hold these loads back without cause, and add those that lack."""
        physics, own, bounds = self._physics, self._own, self._bounds
        excess_pu, shares = self._flow(loads_kw)
        excess_kw, claimed_kw = excess_pu * physics.kw_per_pu, own.excess_kw(loads_kw)
        accuracy_kw = self._accuracy_pu(excess_pu) * physics.kw_per_pu
        slack_kw = own.overload_kw(claimed_kw)[own.overloads] - claimed_kw
        binding = slack_kw < _NEARLY_BINDING * accuracy_kw[own.slots, bounds]
        self._idle_rounds[binding] = 0
        overstated = claimed_kw > (excess_kw + accuracy_kw)[own.slots, bounds]
        wrong = binding & overstated & (shares[own.slots] == 1)
        replaced = set(zip(own.slots[wrong].tolist(), bounds[wrong].tolist(), strict=True))
        self._keep(~wrong)

        missed_kw = excess_kw - self._modelled_kw(loads_kw)[:, physics.limits]
        new = []
        for slot, bound in sorted(
            replaced | set(self._worst(missed_kw * (missed_kw > accuracy_kw)))
        ):
            error_kw = max(
                _REUSE_OF_ACCURACY * accuracy_kw[slot, bound],
                _REUSE_OF_MISS * missed_kw[slot, bound],
            )
            near_kw = shares[slot] * loads_kw[:, slot]
            found = self._row(bound, near_kw, excess_kw[slot, bound], error_kw, shares[slot] < 1)
            new.append(_Row(bound, slot, *found))
        self._add(new)
        return bool(new)

    def age(self) -> None:
        self._idle_rounds += 1
        self._keep(self._idle_rounds <= _IDLE_ROUNDS)

    def further_penalty(self, loads_kw: Vector) -> float:
        """By the AC flow, or by the rows where they agree, so a master gets what it expects."""
        physics, (excess_pu, _) = self._physics, self._flow(loads_kw)
        least_kw = physics.overload_kw(excess_pu - self._accuracy_pu(excess_pu))
        whole_kw, modelled_kw = physics.overload_kw(excess_pu), self._modelled_kw(loads_kw)
        agreed = np.abs(modelled_kw - whole_kw) <= whole_kw - least_kw
        return self._cost(np.where(agreed, modelled_kw, whole_kw) * (least_kw > 0))

    def settled_further_penalty(self, loads_kw: Vector) -> float:
        return self._cost(self._physics.overload_kw(self._physics.broken_pu(loads_kw.T)))

    def breaches(self, loads_kw: Vector, horizon: Horizon) -> list[str]:
        return list(breaches(self._physics, loads_kw.T, horizon))

    def _accuracy_pu(self, excess_pu: Vector) -> Vector:
        return np.maximum(_ACCURACY * self._physics.tolerance_pu, _ACCURACY_OF_EXCESS * excess_pu)

    def _flow(self, loads_kw: Vector) -> tuple[Vector, Vector]:
        """Each slot's excess by bound, and the share of its loads for which the flow converged."""
        # A mix is checked, and then priced as a bid, whose sums may be rounded differently.
        if (key := loads_kw.astype(np.float32).tobytes()) not in self._flows:
            if len(self._flows) >= _KEPT_FLOWS:
                del self._flows[next(iter(self._flows))]
            states, shares = self._physics.states(loads_kw.T)
            self._flows[key] = self._physics.excess_pu(states), shares
        return self._flows[key]

    def _modelled_kw(self, loads_kw: Vector) -> Vector:
        """The overload by the rows, by slot and limit."""
        own, overload_kw = self._own, np.zeros((loads_kw.shape[1], self._physics.limit_count))
        np.maximum.at(overload_kw, (own.slots, own.limits - KW_LIMITS), own.excess_kw(loads_kw))
        return overload_kw

    def _worst(self, missed_kw: Vector) -> Iterator[tuple[int, int]]:
        """In each slot, the worst bound of each of the limits that the rows miss most."""
        for slot, own_kw in enumerate(missed_kw):
            bounds = np.flatnonzero(own_kw > 0)
            bounds = bounds[np.argsort(-own_kw[bounds], kind="stable")]
            firsts = np.unique(self._physics.limits[bounds], return_index=True)[1]
            for bound in bounds[np.sort(firsts)[:_NEW_ROWS_PER_SLOT]].tolist():
                yield slot, bound

    def _row(
        self, bound: int, load_kw: Vector, excess_kw: float, error_kw: float, collapsed: bool
    ) -> tuple[Vector, float]:
        """From a tangent that is right about these loads. A new one takes a flow for each child."""
        for tangent in () if collapsed else reversed(self._tangents):
            factors, most_kw = self._physics.row(tangent, bound, load_kw)
            if abs(factors @ load_kw - most_kw - excess_kw) <= error_kw:
                return factors, most_kw
        if not np.array_equal(load_kw, self._latest_point_kw):
            self._latest_point_kw = load_kw
            self._tangents.append(self._physics.tangent(load_kw))
        return self._physics.row(self._tangents[-1], bound, load_kw)

    def _add(self, new: list[_Row]) -> None:
        if new:
            bounds, slots, factors, most_kw = map(np.array, zip(*new, strict=True))
            rows = Rows(KW_LIMITS + self._physics.limits[bounds], slots, factors, most_kw)
            self._own = Rows.stacked([self._own, rows])
            self._bounds = np.append(self._bounds, bounds)
            self._idle_rounds = np.append(self._idle_rounds, np.zeros_like(bounds))
            self.rows = Rows.stacked([self._kw_rows, self._own])

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        self._own, self._bounds = self._own[kept], self._bounds[kept]
        self._idle_rounds = self._idle_rounds[kept]
        self.rows = Rows.stacked([self._kw_rows, self._own])

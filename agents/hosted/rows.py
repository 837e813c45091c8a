"""Prices, bids and awards for many members at once, a row each."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bidtree.agents.devices.base import Matrix, Schedule
from bidtree.agents.settlement import Account, Settled, Spool
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, eq=False)
class Guides:
    price_per_kwh: Matrix
    spread_per_kwh: Matrix
    """Both by parent."""
    slope_per_kwh_kw: Matrix
    reference_kw: Matrix
    needed_rounds: Set[int]
    """An award may still name bids of these."""


@dataclass(frozen=True, eq=False)
class PriceRows:
    round: int
    best_rounds: tuple[int, int]
    parents: Indices
    """Each member's row in what is given by parent."""
    price_per_kwh: Matrix
    """By parent."""
    guides: Guides | None = None

    def of(self, members: Indices) -> Self:
        guides = self.guides and replace(
            self.guides,
            slope_per_kwh_kw=self.guides.slope_per_kwh_kw[members],
            reference_kw=self.guides.reference_kw[members],
        )
        return replace(self, parents=self.parents[members], guides=guides)


@dataclass(frozen=True, eq=False)
class BidRows:
    load_kw: Matrix
    """By member, bid and slot."""
    benefits: Matrix
    bound_terms: Vector


@dataclass(frozen=True, eq=False)
class WeightRows:
    """Weights on members' bids, an entry each."""

    members: Indices
    numbers: Indices
    weights: Vector

    @staticmethod
    def merged(parts: Sequence["WeightRows"]) -> "WeightRows":
        """In the order of the members, with each bid once."""
        members = np.concatenate([part.members for part in parts])
        numbers = np.concatenate([part.numbers for part in parts])
        span = int(numbers.max()) + 1
        keys, places = np.unique(members * span + numbers, return_inverse=True)
        weights = np.bincount(places, np.concatenate([part.weights for part in parts]))
        return WeightRows(keys // span, keys % span, weights.astype(float))

    def of(self, members: Indices) -> "WeightRows":
        """Those of some members, in rising order, who are counted anew."""
        kept = np.isin(self.members, members)
        places = np.searchsorted(members, self.members[kept])
        return WeightRows(places, self.numbers[kept], self.weights[kept])


@dataclass(frozen=True, eq=False)
class SettledRows:
    load_kw: Matrix
    benefits: Vector
    least_costs: Vector
    unmet_kwh: Vector
    overload_kw: Matrix
    alone_kw: Matrix

    def row(self, n: int) -> Settled:
        schedule = Schedule(self.load_kw[n], float(self.benefits[n]), {}, float(self.unmet_kwh[n]))
        return Settled(schedule, float(self.least_costs[n]), self.overload_kw[n], self.alone_kw[n])


class Members(ABC):
    """Hosted members that are all asked at once."""

    @abstractmethod
    def bid(self, prices: PriceRows) -> BidRows: ...

    @abstractmethod
    def settle(
        self, weights: WeightRows, prices: PriceRows, spool: Spool | None, accounts: list[Account]
    ) -> SettledRows:
        """`prices` are the award's, of its best round. Nodes of the tree add their `accounts`."""


def sum_rows(values: Matrix, groups: Indices, count: int) -> Matrix:
    """The sums of the rows in each group. The groups come in rising order."""
    sums = np.zeros((count, *values.shape[1:]))
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    sums[groups[starts]] = values if len(starts) == len(groups) else np.add.reduceat(values, starts)
    return sums

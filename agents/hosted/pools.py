"""The pools and masters of many feeders, in arrays with a row for each bid."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.hosted.rows import BidRows, WeightRows
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.master import convex_weights
from bidtree.agents.market.pool import IDLE_ROUNDS, SPARE_BIDS, USED_WEIGHT
from bidtree.agents.solver import active_set
from bidtree.agents.solver.active_set import Curves
from bidtree.agents.solver.compiler import VECTORISED, Loop, compiled
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import BIDS_PER_ROUND, Vector


@dataclass(frozen=True, eq=False)
class Mixes:
    """The masters' answers."""

    weights: WeightRows
    load_kw: Matrix
    benefits: Vector
    """Both by member."""
    price_per_kwh: Matrix
    congestion_per_kwh: Matrix
    """Both by feeder."""


class Pools:
    """Members are in the order of their feeders, and bids in that of their members."""

    def __init__(self, feeders: Indices, limits: Limits) -> None:
        """`feeders` has each member's."""
        self._feeders, self._limits, slots = feeders, limits, limits.import_kw.shape[1]
        self._first_members = np.searchsorted(feeders, np.arange(len(limits.import_kw) + 1))
        self._members, self.numbers = np.zeros((2, 0), np.intp)
        self._loads_kw = np.zeros((0, slots))
        # A bid's use is the latest round in which it had weight, plus half that weight.
        self._benefits, self._keys, self._uses = np.zeros((3, 0))
        # Each master starts from its last answer.
        self._weights, self._price_per_kwh = np.zeros(0), np.zeros_like(limits.import_kw)
        self._scramble = np.random.default_rng(0).uniform(1, 2, slots)

    def add(self, answers: list[tuple[Indices, BidRows]], round_: int) -> None:
        """Take in some members' bids, and others'. A repeated bid keeps its first number."""
        members, numbers = [self._members], [self.numbers]
        loads_kw, benefits = [self._loads_kw], [self._benefits]
        for whose, bids in answers:
            count = bids.benefits.shape[1]
            members.append(np.repeat(whose, count))
            numbers.append(np.tile(round_ * BIDS_PER_ROUND + np.arange(count), len(whose)))
            loads_kw.append(bids.load_kw.reshape(len(members[-1]), -1))
            benefits.append(bids.benefits.ravel())
        self._members, self.numbers = np.concatenate(members), np.concatenate(numbers)
        self._loads_kw, self._benefits = np.concatenate(loads_kw), np.concatenate(benefits)
        new = slice(len(self._keys), None)
        keys = self._loads_kw[new] @ self._scramble + self._benefits[new]
        self._keys = np.append(self._keys, keys)
        self._uses = np.append(self._uses, np.full(len(keys), round_ + 0.5))
        self._weights = np.append(self._weights, np.zeros(len(keys)))

        # Equal but for rounding is equal.
        order = np.lexsort((self._keys, self._members))
        other_bid = np.diff(self._keys[order], prepend=-np.inf) > 1e-11
        starts = np.flatnonzero(other_bid | (np.diff(self._members[order], prepend=-1) > 0))
        firsts = np.minimum.reduceat(order, starts)
        self._uses[firsts] = np.maximum.reduceat(self._uses[order], starts)
        self._keep(firsts)

    def prune(self, round_: int) -> None:
        """As `Pool.prune` does."""
        order = np.lexsort((-self._uses, self._members))
        ranks = np.arange(len(order)) - self._firsts[self._members]
        spare = ranks >= self._loads_kw.shape[1] + SPARE_BIDS
        idle = (self._uses[order] < round_ - IDLE_ROUNDS + 1) & (ranks > 0)
        self._keep(order[~spare & ~idle])

    def least_costs(self, price_per_kwh: Matrix) -> Matrix:
        """What each feeder's members would pay, less their benefit, if they could only repeat."""
        prices = price_per_kwh[self._feeders[self._members]]
        costs = self._limits.step_h * np.einsum("bt,bt->b", prices, self._loads_kw) - self._benefits
        return self.by_feeder(np.minimum.reduceat(costs, self._firsts[:-1]))[:, None]

    def sizes_kw(self) -> Vector:
        each_kw = np.abs(self._loads_kw).mean(axis=1)
        sizes_kw = np.add.reduceat(each_kw, self._firsts[:-1]) / np.diff(self._firsts)
        least_kw = 1e-3 * np.maximum.reduceat(sizes_kw, self._first_members[:-1]) + 1e-9
        return np.asarray(np.maximum(sizes_kw, least_kw[self._feeders]))

    def by_feeder(self, by_member: Matrix) -> Matrix:
        return np.asarray(np.add.reduceat(by_member, self._first_members[:-1]))

    def best_mixes(
        self, lines: list[PriceLine], round_: int, damper: PriceLine | None = None
    ) -> list[Mixes]:
        """Solve every feeder's master, along each line in turn."""
        members, firsts, limits = self._members, self._firsts[:-1], self._limits
        typical = limits.typical_price_per_kwh(lines[0].price_per_kwh).ravel()
        costs, mixes = -self._benefits / limits.step_h, []
        give = 1 / damper.slope_per_kwh_kw if damper else np.zeros_like(limits.import_kw)
        for line in lines:
            centre = damper.price_per_kwh if damper else self._price_per_kwh
            above = line.at(np.zeros_like(give)), line.slope_per_kwh_kw
            curves = Curves(*above, limits.import_kw, limits.export_kw, centre, give)
            price, congestion = np.zeros_like(give), np.zeros_like(give)
            given = self._loads_kw, costs, self._firsts, self._first_members, curves
            found = self._weights, price, congestion
            master_loop()(*given, float(limits.penalty_per_kwh), typical, *found)
            self._price_per_kwh, weights = price, convex_weights(self._weights, firsts)
            self._uses = np.maximum(self._uses, (round_ + weights / 2) * (weights > USED_WEIGHT))
            used = np.flatnonzero(weights)
            starts, weights = np.searchsorted(used, firsts), weights[used]
            mixes.append(
                Mixes(
                    WeightRows(members[used], self.numbers[used], weights),
                    np.add.reduceat(weights[:, None] * self._loads_kw[used], starts),
                    np.add.reduceat(weights * self._benefits[used], starts),
                    price,
                    limits.admissible(congestion),
                )
            )
        return mixes

    def _keep(self, rows: Indices) -> None:
        self._members, self.numbers = self._members[rows], self.numbers[rows]
        self._loads_kw, self._benefits = self._loads_kw[rows], self._benefits[rows]
        self._keys, self._uses, self._weights = (
            self._keys[rows],
            self._uses[rows],
            self._weights[rows],
        )
        self._firsts = np.searchsorted(self._members, np.arange(len(self._feeders) + 1))


@cache
def master_loop() -> Loop:
    vector, matrix, firsts = np.zeros(2), np.zeros((2, 2)), np.zeros(2, np.intp)
    like = (
        matrix,
        vector,
        firsts,
        firsts,
        Curves(*[matrix] * 6),
        0.0,
        vector,
        vector,
        matrix,
        matrix,
    )
    return compiled(active_set.minimise_each, like, {active_set: VECTORISED})

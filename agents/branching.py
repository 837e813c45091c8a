"""A home's best plan that its on/off devices can follow, by branch and bound.

HiGHS would take a home over its 60 MB. Here each node is one `Subproblem`, and the devices say
how to branch. A count of nodes ends the search, so a replayed round gives the same bids.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from heapq import heappop, heappush
from itertools import chain, count, islice
from math import inf
from typing import NamedTuple

import numpy as np

from bidtree.agents.devices.switching import Switching
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.pool import loads_of, pattern_label, summed
from bidtree.agents.market.room import RoomCost
from bidtree.agents.market.row_set import RowSet
from bidtree.agents.relaxation import Pattern, Relaxation
from bidtree.agents.subproblem import Flexibility, Subproblem
from bidtree.protocol.messages import Bid, Vector

# Prices rise by this share over the horizon, so that ties go to one early stretch.
_TILT = 3e-5
# A node must promise to save this share of the home's bill.
_WORTH_A_NODE = 2e-5
# At so many times the penalty in one slot, a device draws the least there that it can.
_SPIKE = 1e3


@dataclass(frozen=True, eq=False)
class Proposal:
    pattern: Pattern
    bids: Mapping[str, Bid]
    """By device."""
    cost: float

    @property
    def label(self) -> int:
        return pattern_label(each.key for each in self.pattern.values())


class Found(NamedTuple):
    best: Proposal
    least_cost: float
    """What no plan beats by much, within the solver's tolerance."""


class Branching:
    def __init__(
        self,
        devices: Mapping[str, Flexibility],
        switching: Mapping[str, Switching],
        row_set: RowSet,
    ) -> None:
        self._devices, self._switching, self._row_set = devices, switching, row_set
        self._latest: tuple[bytes, Iterator[Found], Found] | None = None

    def within(self, pattern: Pattern, cost: RoomCost) -> Proposal:
        """The best plan of one pattern."""
        committed = {name: Flexibility.of(each) for name, each in pattern.items()}
        cost = self._tilted(cost)
        bids = Subproblem({**self._devices, **committed}, self._row_set).within(cost).bids
        return self.priced(pattern, bids, cost)

    def priced(self, pattern: Pattern, bids: Mapping[str, Bid], cost: RoomCost) -> Proposal:
        total = summed(bids.values())
        own = float(self._limits.cost(total.load_kw)) - total.benefit
        own += self._row_set.further_penalty(loads_of(bids.values()))
        return Proposal(pattern, bids, cost.of(total.load_kw) + own)

    def rounded(self, bids: Mapping[str, Bid]) -> Pattern:
        return {
            name: each.committed(each.nearest(bids[name].load_kw))
            for name, each in self._switching.items()
        }

    def best(self, cost: RoomCost, most_nodes: int) -> Found:
        """The best plan of any pattern that so many nodes show. Asked again, it searches on."""
        # Only the latest is kept, since each holds a solver.
        if self._latest is None or self._latest[0] != cost.key():
            self.release()
            search = self._search(cost)
            self._latest = cost.key(), search, next(search)
        key, search, found = self._latest
        found = deque(chain([found], islice(search, most_nodes)), maxlen=1)[0]
        self._latest = key, search, found
        return found

    def release(self) -> None:
        self._latest = None

    @property
    def _limits(self) -> Limits:
        return self._row_set.limits

    def _search(self, cost: RoomCost) -> Iterator[Found]:
        """The best so far, after each node. It plunges from the most promising node to a plan."""
        root = self.within({n: each.uncommitted() for n, each in self._switching.items()}, cost)
        best = self.within(self.rounded(root.bids), cost) if self._switching else root
        sizes_kw = sum(np.abs(bid.load_kw) for bid in root.bids.values())
        price = cost.room.price_per_kwh + self._limits.opening_per_kwh()
        worth = _WORTH_A_NODE * cost.step_h * float(np.abs(price * sizes_kw).sum())
        yield Found(best, root.cost)
        if root.cost >= best.cost - worth:
            return
        relaxed, order = self._relaxation(root, cost), count()
        # The root is solved again, since the relaxation is tighter than `within`.
        waiting, leaves = [(root.cost, next(order), [root.pattern])], inf
        while waiting:
            bound, _, branches = heappop(waiting)
            while branches and bound < best.cost - worth:
                children = []
                for child in map(relaxed, branches):
                    if child.cost < best.cost - worth:
                        if below := self._branches(child):
                            children.append((child.cost, next(order), below))
                        else:
                            found = self.within(self.rounded(child.bids), cost)
                            best = min(best, found, key=lambda each: each.cost)
                            leaves = min(leaves, child.cost)
                    yield Found(best, min(bound, leaves, waiting[0][0] if waiting else inf))
                (bound, _, branches), *others = sorted(children) or [(inf, 0, [])]
                for other in others:
                    heappush(waiting, other)
        yield Found(best, min(best.cost, leaves))

    def _tilted(self, cost: RoomCost) -> RoomCost:
        price = cost.room.price_per_kwh
        tilt = (
            _TILT * self._limits.typical_price_per_kwh(price) * np.linspace(-0.5, 0.5, len(price))
        )
        return replace(cost, room=replace(cost.room, price_per_kwh=price + tilt))

    def _relaxation(self, root: Proposal, cost: RoomCost) -> Callable[[Pattern], Proposal]:
        """A quicker `within`, which gives the on/off devices' bids only."""
        convex = [
            each.constrain for name, each in self._devices.items() if name not in root.pattern
        ]
        stated = [constrain for constrain in convex if constrain]
        if len(stated) < len(convex) or not self._row_set.all_ones:
            return lambda pattern: self.within(pattern, cost)
        typical_kw = max(float(np.abs([bid.load_kw for bid in root.bids.values()]).max()), 1e-3)
        relaxation = Relaxation(
            root.pattern, stated, self._beside_kw, self._limits, self._tilted(cost), typical_kw
        )

        def solve(pattern: Pattern) -> Proposal:
            if (solved := relaxation.solve(pattern)) is None:
                return self.within(pattern, cost)
            return Proposal(pattern, {n: Bid(kw, 0.0) for n, kw in solved[0].items()}, solved[1])

        return solve

    @cached_property
    def _beside_kw(self) -> dict[str, Vector]:
        spikes = _SPIKE * self._limits.penalty_per_kwh * np.eye(len(self._limits.import_kw))
        bidding = {name: each.bid for name, each in self._devices.items()}
        bidding |= {name: each.uncommitted().loose_bid for name, each in self._switching.items()}
        least_kw = {
            name: np.array([bid(price).load_kw[slot] for slot, price in enumerate(spikes)])
            for name, bid in bidding.items()
        }
        total_kw = np.sum(list(least_kw.values()), axis=0)
        return {name: total_kw - least_kw[name] for name in self._switching}

    def _branches(self, relaxed: Proposal) -> list[Pattern]:
        """Those of the device that is furthest from a plan that it can follow."""
        pattern, bids = relaxed.pattern, relaxed.bids
        options = {
            name: branches
            for name, each in pattern.items()
            if (branches := each.branches(bids[name].load_kw))
        }

        def distance_kw(name: str) -> float:
            load_kw = bids[name].load_kw
            return float(np.abs(self._switching[name].nearest(load_kw) - load_kw).sum())

        if not options:
            return []
        name = max(options, key=distance_kw) if len(options) > 1 else next(iter(options))
        return [{**pattern, name: branch} for branch in options[name]]

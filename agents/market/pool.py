"""One member's bids, and the arithmetic of bids."""

from collections.abc import Container, Iterable, Mapping

import numpy as np

from bidtree.protocol.messages import BIDS_PER_ROUND, Bid, Bids, Needed, Vector, Weights

FALLBACK = 0
"""The number of the bid that stands in for a member that has made none."""

IDLE_ROUNDS = 5
"""A bid that gets no weight for this many rounds leaves the master."""

Recipe = Mapping[str, Weights]
"""For each member, the weights on its bids."""


def summed(bids: Iterable[Bid]) -> Bid:
    """Equation 16."""
    first, *others = bids
    load_kw, benefit = first.load_kw, first.benefit
    for bid in others:
        load_kw, benefit = load_kw + bid.load_kw, benefit + bid.benefit
    return Bid(load_kw, benefit)


def weighted(bids: Mapping[int, Bid], weights: Weights) -> Bid:
    """Equations 17 and 24."""
    return summed(Bid(w * bids[n].load_kw, w * bids[n].benefit) for n, w in weights.items())


def net_cost(bid: Bid, price_per_kwh: Vector, step_h: float) -> float:
    """Payment minus benefit: what a bidder minimises (equation 7)."""
    return step_h * float(price_per_kwh @ bid.load_kw) - bid.benefit


class Pool:
    """One member's bids, by number."""

    def __init__(self, fallback_kw: Vector) -> None:
        self.fallback = Bid(fallback_kw, 0.0)
        self.bids = {FALLBACK: self.fallback}
        self.silent_rounds = 0
        self.epoch: int | None = None
        self.heard_round = 0
        # Only bids that may enter a new plan are here; older ones wait in `bids` for the award.
        self._used_round = {FALLBACK: 0}
        self._numbers: dict[tuple[int, float], int] = {}

    @property
    def active(self) -> dict[int, Bid]:
        return {number: self.bids[number] for number in self._used_round}

    @property
    def needed(self) -> Needed:
        return Needed.of(self.bids, unheard=(self.heard_round + 1) * BIDS_PER_ROUND)

    def add(self, answer: Bids, round_: int) -> list[int]:
        """Take in an answer, and return its bids' numbers. A repeated bid keeps its first."""
        if answer.epoch != self.epoch:
            self.epoch, self._used_round, self._numbers = answer.epoch, {}, {}
        self.heard_round = answer.round
        numbers = []
        for number, bid in enumerate(answer.bids, answer.round * BIDS_PER_ROUND):
            key = hash(bid.load_kw.tobytes()), bid.benefit
            first = self._numbers.setdefault(key, number)
            self.bids.setdefault(first, bid)
            self._used_round[first] = round_
            numbers.append(first)
        return numbers

    def use(self, numbers: Iterable[int], round_: int) -> None:
        self._used_round.update(dict.fromkeys(numbers, round_))

    def best(self, price_per_kwh: Vector, step_h: float) -> tuple[int, float]:
        """The number and net cost of the active bid that suits a price best."""
        costs = {n: net_cost(self.bids[n], price_per_kwh, step_h) for n in self._used_round}
        return min(costs.items(), key=lambda item: item[1])

    def size_kw(self) -> float:
        return float(np.abs([self.bids[number].load_kw for number in self._used_round]).mean())

    def prune(self, round_: int, pinned: Container[int]) -> None:
        """Retire the idle bids, and forget those of them that are not `pinned`."""
        self._used_round = {n: r for n, r in self._used_round.items() if r > round_ - IDLE_ROUNDS}
        self.bids = {n: b for n, b in self.bids.items() if n in self._used_round or n in pinned}
        self._numbers = {key: n for key, n in self._numbers.items() if n in self.bids}

"""One member's bids, and the arithmetic of bids."""

from collections.abc import Container, Iterable, Mapping
from hashlib import blake2b
from heapq import nlargest

import numpy as np

from bidtree.protocol.messages import BIDS_PER_ROUND, Bid, Bids, Needed, Vector, Weights

FALLBACK = 0
"""The number of the bid that stands in for a member that has made none."""

IDLE_ROUNDS = 5
"""A bid that gets no weight for this many rounds leaves the master."""

SPARE_BIDS = 24

USED_WEIGHT = 1e-5
_NEW_WEIGHT = 1.0

Recipe = Mapping[str, Weights]
"""For each member, the weights on its bids."""


def summed(bids: Iterable[Bid]) -> Bid:
    """Equation 16."""
    first, *others = bids
    load_kw, benefit = first.load_kw, first.benefit
    for bid in others:
        load_kw, benefit = load_kw + bid.load_kw, benefit + bid.benefit
    return Bid(load_kw, benefit)


def loads_of(bids: Iterable[Bid]) -> Vector:
    """By bid and slot."""
    return np.array([bid.load_kw for bid in bids])


def weighted(bids: Mapping[int, Bid], weights: Weights) -> Bid:
    """Equations 17 and 24."""
    return summed(Bid(w * bids[n].load_kw, w * bids[n].benefit) for n, w in weights.items())


def net_cost(bid: Bid, price_per_kwh: Vector, step_h: float) -> float:
    """Payment minus benefit: what a bidder minimises (equation 7)."""
    return step_h * float(price_per_kwh @ bid.load_kw) - bid.benefit


def pattern_label(parts: Iterable[bytes]) -> int:
    """A number below 2**63 that stands for the patterns of some devices or members."""
    digest = blake2b(digest_size=8)
    for part in parts:
        digest.update(b"%d:" % len(part) + part)
    return int.from_bytes(digest.digest(), "big") >> 1


class Pool:
    """One member's bids, by number."""

    def __init__(self, fallback_kw: Vector) -> None:
        self.fallback = Bid(fallback_kw, 0.0)
        self.bids = {FALLBACK: self.fallback}
        self.silent_rounds = 0
        self.epoch: int | None = None
        self.heard_round = 0
        # Only bids that may enter a new plan are here; older ones wait in `bids` for the award.
        self._use = {FALLBACK: (0, 1.0)}  # the latest round with weight, and that weight
        self._numbers: dict[tuple[int, float], int] = {}

    @property
    def active(self) -> dict[int, Bid]:
        return {number: self.bids[number] for number in self._use}

    @property
    def needed(self) -> Needed:
        return Needed.of(self.bids, unheard=(self.heard_round + 1) * BIDS_PER_ROUND)

    def add(self, answer: Bids, round_: int) -> list[int]:
        """Take in an answer, and return its bids' numbers. A repeated bid keeps its first."""
        if answer.epoch != self.epoch:
            self.epoch, self._use, self._numbers = answer.epoch, {}, {}
        self.heard_round = answer.round
        numbers = []
        for number, bid in enumerate(answer.bids, answer.round * BIDS_PER_ROUND):
            # Equal but for rounding is equal; adding zero removes the sign of a negative one.
            key = hash((bid.load_kw.round(10) + 0.0).tobytes()), round(bid.benefit, 10)
            first = self._numbers.setdefault(key, number)
            self.bids.setdefault(first, bid)
            self._use[first] = round_, _NEW_WEIGHT
            numbers.append(first)
        return numbers

    def use(self, weights: Weights, round_: int) -> None:
        for number, weight in weights.items():
            if weight > USED_WEIGHT:
                self._use[number] = max(self._use[number], (round_, weight))

    def restrict(self, weights: Weights, round_: int) -> None:
        self._use = {number: (round_, weight) for number, weight in weights.items()}

    def number_afresh(self) -> None:
        """Later bids keep their own numbers: an equal sum may be made of other on/off plans."""
        self._numbers = {}

    def best(self, price_per_kwh: Vector, step_h: float) -> tuple[int, float]:
        """The number and net cost of the active bid that suits a price best."""
        costs = {n: net_cost(self.bids[n], price_per_kwh, step_h) for n in self._use}
        return min(costs.items(), key=lambda item: item[1])

    def size_kw(self) -> float:
        return float(np.abs([self.bids[number].load_kw for number in self._use]).mean())

    def prune(self, round_: int, pinned: Container[int]) -> None:
        """Retire the idle bids, and forget those of them that are not `pinned`."""
        # Near the optimum all bids are equally good and all get weight, though any mix can be
        # made from slots + 2 of them. So the least used go when there are many more than that.
        most_used = nlargest(
            len(self.fallback.load_kw) + SPARE_BIDS, self._use, key=self._use.__getitem__
        )
        self._use = {
            n: self._use[n] for n in sorted(most_used) if self._use[n][0] > round_ - IDLE_ROUNDS
        }
        self.bids = {n: b for n, b in self.bids.items() if n in self._use or n in pinned}
        self._numbers = {key: n for key, n in self._numbers.items() if n in self.bids}

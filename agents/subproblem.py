"""The subproblem (equation 7) of one device or one cohort, with the bids that an award may name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.switching import Switching
from bidtree.agents.market.pool import net_cost, weighted
from bidtree.protocol.messages import BIDS_PER_ROUND, Bid, Bids, Prices, Vector, Weights

PROBES = 4
"""Under `nested`, the number of extra bids on prices that each device perturbs by itself."""
PROPOSALS = 8


def checked_bid(device: Device, price_per_kwh: Vector) -> Bid:
    """A device's bid, in arrays that it can no longer change."""
    with blaming(device.name):
        bid = device.bid(price_per_kwh.copy())
        load_kw, benefit = np.array(bid.load_kw, dtype=float), float(bid.benefit)
    if load_kw.shape != price_per_kwh.shape or not np.isfinite(load_kw.sum() + benefit):
        raise DeviceError(
            f"device {device.name!r} must bid a finite benefit, and a finite load in each slot"
        )
    return Bid(load_kw, benefit)


@dataclass(frozen=True, eq=False)
class KeptBid:
    bid: Bid
    prices: list[tuple[float, Vector]]
    """It is the weighted mean of the answers to these, from which a cohort works it out again."""


class Subproblem:
    def __init__(
        self,
        bid: Callable[[Vector], Bid],
        seed: str,
        probes: int,
        step_h: float,
        switching: Switching | None = None,
    ) -> None:
        self.kept: dict[int, KeptBid] = {}
        self._free_bid = self._bid = bid
        self._seed, self._probes, self._step_h = crc32(seed.encode()), probes, step_h
        self._switching = switching

    def bid(self, prices: Prices) -> Bids:
        price, rounding = prices.price_per_kwh, prices.rounding
        if rounding and not rounding.commit:
            made = self._proposals(self._mix(rounding.weights, price), prices)
        else:
            if rounding and self._switching:
                self._bid = self._switching.committed(
                    self.plan(rounding.weights, price).bid.load_kw
                )
            made = [KeptBid(self._bid(each), [(1.0, each)]) for each in self._asked(prices)]
        if guide := prices.guide:
            self.kept = {
                number: each for number, each in self.kept.items() if number in guide.needed
            }
        self.kept.update(enumerate(made, prices.round * BIDS_PER_ROUND))
        term = net_cost(made[0].bid, price, self._step_h)
        answer = prices.answer(0, tuple(each.bid for each in made), term, proven=True)
        return replace(answer, on_off=True) if self._switching else answer

    def plan(self, weights: Weights, price_per_kwh: Vector) -> KeptBid:
        """What it does for these weights. An on/off device that has not committed rounds them."""
        mix = self._mix(weights, price_per_kwh)
        if self._switching:
            return KeptBid(Bid(self._switching.nearest(mix.bid.load_kw), mix.bid.benefit), [])
        return mix

    def least_cost(self, price_per_kwh: Vector) -> float:
        return net_cost(self._free_bid(price_per_kwh), price_per_kwh, self._step_h)

    def _asked(self, prices: Prices) -> list[Vector]:
        if (guide := prices.guide) is None:
            return [prices.price_per_kwh]
        noise = self._random(prices).normal(size=(self._probes, len(guide.price_per_kwh)))
        probes = guide.price_per_kwh + guide.spread_per_kwh * noise
        return [prices.price_per_kwh, guide.price_per_kwh, *probes]

    def _proposals(self, mix: KeptBid, prices: Prices) -> list[KeptBid]:
        if self._switching is None:
            return [mix] * PROPOSALS
        random, price = self._random(prices), prices.price_per_kwh
        plans_kw = self._switching.proposals(mix.bid.load_kw, price, PROPOSALS, random)
        return [KeptBid(Bid(plan_kw, mix.bid.benefit), []) for plan_kw in plans_kw]

    def _mix(self, weights: Weights, price_per_kwh: Vector) -> KeptBid:
        """With no weights, its answer to the price alone."""
        if not weights:
            return KeptBid(self._bid(price_per_kwh), [(1.0, price_per_kwh)])
        prices = [
            (w * share, price) for n, w in weights.items() for share, price in self.kept[n].prices
        ]
        return KeptBid(
            weighted({number: self.kept[number].bid for number in weights}, weights), prices
        )

    def _random(self, prices: Prices) -> np.random.Generator:
        return np.random.default_rng([self._seed, prices.round])

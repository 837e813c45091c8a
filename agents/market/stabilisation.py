"""How method `nested` chooses the prices on which members bid next.

An undamped master prices a slot at the penalty as soon as no known bid avoids it, and bids on
such prices are far from any good plan. So prices take the proximal step of a bundle method.
This only chooses where to ask: no plan and no bound depends on it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bidtree.agents.market.ledger import Ledger
from bidtree.agents.market.master import Above, Mix, PriceLine
from bidtree.protocol.messages import Guide, Vector

# Drawing the members' whole load from the damper raises a price by this share, at the tightest.
_DAMPER_SLOPE = 0.7
# The step's factor while the surprise is below each multiple of the promised gain, and otherwise.
_LOOSEN = ((0.01, 8.0), (2.0, 2.0))
_TIGHTEN, _LOOSEST = 0.7, 1e6
_SPREAD_OF_MOVE, _OPENING_SPREAD, _LEAST_SPREAD = 0.7, 0.015, 3e-4
_CONGESTED = 1e-4


class Stabilisation:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.price_per_kwh: Vector | None = None
        """The local price of the latest round."""
        self._looseness = 1.0
        self._damper: PriceLine | None = None
        self._promised = 0.0

    def opening(self, price_per_kwh: Vector, slope_per_kwh_kw: Vector) -> dict[str, Guide]:
        """Before any bid is known, the members get the price from above."""
        pools = self._ledger.pools
        self.price_per_kwh = price_per_kwh
        zeros = np.zeros_like(price_per_kwh)
        spread = zeros + _OPENING_SPREAD * self._ledger.typical_price_per_kwh(price_per_kwh)
        slope = slope_per_kwh_kw * len(pools)
        return {n: Guide(price_per_kwh, slope, zeros, spread, p.needed) for n, p in pools.items()}

    def step(self, above: Above, price_above_per_kwh: Vector) -> Mix:
        """The damped master, whose duals are the next prices."""
        ledger, last = self._ledger, self.price_per_kwh
        assert last is not None
        # A step in proportion to each slot's own price reaches the penalty in a few rounds.
        level = np.maximum(np.abs(last), ledger.typical_price_per_kwh(price_above_per_kwh))
        slope = self._looseness * _DAMPER_SLOPE * level / sum(ledger.sizes_kw().values())
        self._damper = PriceLine(last, slope, np.zeros_like(last), ledger.step_h)
        return ledger.best_mixes([above], price_above_per_kwh, self._damper)[0]

    def guides(self, mix: Mix, slope_above_per_kwh_kw: Vector) -> dict[str, Guide]:
        """Tell each member the new price, and how fast its own load would move it."""
        ledger, damper, price = self._ledger, self._damper, mix.solution.local_price_per_kwh
        assert damper is not None
        price = damper.price_per_kwh if price is None else price
        self.price_per_kwh = price
        move = np.abs(price - damper.price_per_kwh)
        self._promised = ledger.step_h * float((move**2 / damper.slope_per_kwh_kw).sum())
        typical = ledger.typical_price_per_kwh(price)
        spread = _SPREAD_OF_MOVE * (move + move.mean()) / 2 + _LEAST_SPREAD * typical

        # The damper and the supply above share any extra load, unless a limit leaves it to one.
        congested = np.abs(mix.solution.congestion_per_kwh) > _CONGESTED * typical
        above = np.where(congested, np.inf, slope_above_per_kwh_kw)
        # A loosened damper's slope would freeze the members, so they are told of the tightest.
        own = damper.slope_per_kwh_kw / self._looseness
        slope = own * (1 - 1 / (1 + above / own))
        # All members move at once, so each is told of the slope as if the others did as it does.
        sizes_kw = ledger.sizes_kw()
        total_kw = sum(sizes_kw.values())
        return {
            name: Guide(price, slope * total_kw / sizes_kw[name], bid.load_kw, spread, pool.needed)
            for (name, pool), bid in zip(ledger.pools.items(), mix.members.values(), strict=True)
        }

    @contextmanager
    def learning(self) -> Iterator[None]:
        """While new bids are pooled: lengthen the steps if they beat the old ones by little."""
        assert self.price_per_kwh is not None
        expected = self._ledger.least_cost(self.price_per_kwh)
        yield
        surprise = expected - self._ledger.least_cost(self.price_per_kwh)
        factors = (factor for below, factor in _LOOSEN if surprise < below * self._promised)
        self._looseness = min(max(self._looseness * next(factors, _TIGHTEN), 1.0), _LOOSEST)

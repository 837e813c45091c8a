"""The nested method: every level solves a master, with a weight for each bid of each member."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.market.calm import Leeway, calmer, calmer_bid
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.master import Above, Mix
from bidtree.agents.market.method import LocalPrices, MasterPlan, Method
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.stabilisation import Stabilisation
from bidtree.agents.market.supply import CostCurve, Offer
from bidtree.protocol.messages import Bids, Guide, Vector

# Bids at flatter slopes go further than the parent asked, which gives its master room to mix.
SLOPE_FACTORS = (1.0, 0.1, 0.0)
_SAME_PRICE = 1e-6


class Nested(Method):
    def __init__(self, ledger: Ledger, warm_congestion_per_kwh: Vector | float) -> None:
        super().__init__(ledger)
        self._stabilisation: Stabilisation | None = None
        self._damper: PriceLine | None = None
        self._warm_congestion_per_kwh = warm_congestion_per_kwh

    def pool(self, answers: Mapping[str, Bids], price_per_kwh: Vector) -> RoundBids:
        assert self._stabilisation is not None
        expected = self.ledger.least_cost(self._stabilisation.price_per_kwh)
        bids = super().pool(answers, price_per_kwh)
        surprise = expected - self.ledger.least_cost(self._stabilisation.price_per_kwh)
        self._stabilisation.learn(surprise)
        return bids

    def relay(self, price_per_kwh: Vector, guide: Guide, best_round: int) -> LocalPrices:
        if self._stabilisation is None:
            return self._opening(guide.price_per_kwh, guide.slope_per_kwh_kw)
        _, local = self._step(self._price_line(guide, 1.0), guide.price_per_kwh, best_round)
        if local.congestion.per_kwh.ndim > 1 or self.ledger.limits.tariff:
            return replace(local, congestion=self._for_bound(local.congestion, price_per_kwh))
        congestion = self._stabilisation.for_bound(local.congestion.per_kwh, price_per_kwh)
        return LocalPrices(self.ledger.limits.congestion(congestion), local.guides)

    def mixes(self, bids: RoundBids, guide: Guide) -> list[Recipe]:
        # At a fixed price all factors ask the same question; the message keeps its size.
        factors = SLOPE_FACTORS if guide.slope_per_kwh_kw.any() else SLOPE_FACTORS[:1]
        lines = [self._price_line(guide, factor) for factor in factors]
        best = [mix.recipe for mix in self.ledger.best_mixes(lines, guide.price_per_kwh)]
        best *= len(SLOPE_FACTORS) // len(factors)
        if not guide.slope_per_kwh_kw.all():
            # Where its load does not move the price, the parent is free to take a calm bid.
            best[-1] = calmer_bid(best[-1], self.ledger, guide.price_per_kwh)
        return [bids.sums[0], *best]

    def set_prices(
        self, curve: CostCurve, last: Offer, plan: MasterPlan | None, best_round: int
    ) -> tuple[Offer, LocalPrices]:
        if plan is None:
            return last, self._opening(last.price_per_kwh, curve.opening_slope())
        self.ledger.keep_only(plan.weights)
        # The master's own price is often the penalty at first, so it only hints at the size.
        size = np.maximum(abs(last.price_per_kwh), 0.3 * abs(plan.price_per_kwh))
        mix, local = self._step(curve, size, best_round)
        assert mix.solution.supply is not None
        return mix.solution.supply.offer(), local

    def solve_master(self, curve: CostCurve, bids: RoundBids, price_per_kwh: Vector) -> MasterPlan:
        (mix,) = self.ledger.best_mixes([curve], price_per_kwh)
        return self._served({self.ledger.record(0, mix.recipe): 1.0}, mix)[0]

    def calmer(self, recipe: Recipe, members: list[str], price_per_kwh: Vector) -> Recipe:
        return calmer(recipe, self.ledger, Leeway.none(price_per_kwh), members)

    def _opening(self, price_per_kwh: Vector, slope_per_kwh_kw: Vector) -> LocalPrices:
        limits, warm = (
            self.ledger.limits,
            np.zeros_like(price_per_kwh) + self._warm_congestion_per_kwh,
        )
        congestion = limits.admissible(warm if warm.any() else limits.opening_per_kwh())
        self._stabilisation = Stabilisation(self.ledger.limits, price_per_kwh + congestion)
        pools, zeros = self.ledger.pools, np.zeros_like(price_per_kwh)
        slopes = dict.fromkeys(pools, slope_per_kwh_kw * len(pools))
        guides = self._guides(slopes, dict.fromkeys(pools, zeros))
        return LocalPrices(self.ledger.limits.congestion(congestion), guides)

    def _step(
        self, above: Above, price_above_per_kwh: Vector, best_round: int
    ) -> tuple[Mix, LocalPrices]:
        """Solve the damped master, whose duals are the next prices."""
        ledger, stabilisation, sizes_kw = self.ledger, self._stabilisation, self.ledger.sizes_kw()
        assert stabilisation is not None
        total_kw = sum(sizes_kw.values())
        self._damper = damper = stabilisation.damper(price_above_per_kwh, total_kw, best_round)
        (mix,) = ledger.best_mixes([above], price_above_per_kwh, damper)
        price, congestion = mix.solution.local_price_per_kwh, mix.solution.congestion
        if isinstance(above, PriceLine):
            slope = above.slope_per_kwh_kw
        else:
            assert mix.solution.supply is not None
            slope = mix.solution.supply.slope_per_kwh_kw()
        price = damper.price_per_kwh if price is None else price
        slope = stabilisation.move(damper, price, congestion.per_kwh, slope)
        # All members move at once, so each is told of the slope as if the others did as it does.
        slopes = {n: own * total_kw / sizes_kw[n] for n, own in ledger.by_member(slope).items()}
        references_kw = {name: bid.load_kw for name, bid in mix.members.items()}
        return mix, LocalPrices(congestion, self._guides(slopes, references_kw))

    def _for_bound(self, congestion: Congestion, price_per_kwh: Vector) -> Congestion:
        """On a grid, or with a tariff: the duals at the price from above.

        Those of the step are for the guide's price, and any difference would weaken the bound.
        """
        ledger, stabilisation = self.ledger, self._stabilisation
        assert stabilisation is not None
        off_per_kwh = stabilisation.price_per_kwh - congestion.per_kwh - price_per_kwh
        if np.abs(off_per_kwh).max() < _SAME_PRICE * ledger.typical_price_per_kwh(price_per_kwh):
            return congestion
        zeros = np.zeros_like(price_per_kwh)
        flat = PriceLine(price_per_kwh, zeros, zeros, ledger.step_h)
        (mix,) = ledger.best_mixes([flat], price_per_kwh, self._damper)
        return mix.solution.congestion

    def _guides(
        self, slopes: Mapping[str, Vector], references_kw: Mapping[str, Vector]
    ) -> dict[str, Guide]:
        assert self._stabilisation is not None
        prices = self.ledger.by_member(self._stabilisation.price_per_kwh)
        spreads = self.ledger.by_member(self._stabilisation.spread_per_kwh)
        return {
            name: Guide(prices[name], slopes[name], references_kw[name], spreads[name], pool.needed)
            for name, pool in self.ledger.pools.items()
        }

    def _price_line(self, guide: Guide, factor: float) -> PriceLine:
        slope = factor * guide.slope_per_kwh_kw
        return PriceLine(guide.price_per_kwh, slope, guide.reference_kw, self.ledger.step_h)

"""The nested method: every level solves a master, with a weight for each bid of each member."""

from collections.abc import Mapping

import numpy as np

from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.master import PriceLine
from bidtree.agents.market.method import LocalPrices, MasterPlan, Method
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.stabilisation import Stabilisation
from bidtree.agents.market.supply import CostCurve, Offer
from bidtree.protocol.messages import Bids, Guide, Vector

# Bids at flatter slopes go further than the parent asked, which gives its master room to mix.
_SLOPE_FACTORS = (1.0, 0.1, 0.0)


class Nested(Method):
    def __init__(self, ledger: Ledger, warm_congestion_per_kwh: Vector | float) -> None:
        super().__init__(ledger)
        self._stabilisation = Stabilisation(ledger)
        self._warm_congestion_per_kwh = warm_congestion_per_kwh

    def pool(self, answers: Mapping[str, Bids], price_per_kwh: Vector) -> RoundBids:
        with self._stabilisation.learning():
            return super().pool(answers, price_per_kwh)

    def relay(self, guide: Guide) -> LocalPrices:
        if self._stabilisation.price_per_kwh is None:
            return self._opening(guide.price_per_kwh, guide.slope_per_kwh_kw)
        mix = self._stabilisation.step(self._price_line(guide, 1.0), guide.price_per_kwh)
        guides = self._stabilisation.guides(mix, guide.slope_per_kwh_kw)
        return LocalPrices(mix.solution.congestion_per_kwh, guides)

    def mixes(self, bids: RoundBids, guide: Guide) -> list[Recipe]:
        # At a fixed price all factors ask the same question; the message keeps its size.
        factors = _SLOPE_FACTORS if guide.slope_per_kwh_kw.any() else _SLOPE_FACTORS[:1]
        lines = [self._price_line(guide, factor) for factor in factors]
        best = [mix.recipe for mix in self.ledger.best_mixes(lines, guide.price_per_kwh)]
        return [bids.sums[0], *best * (len(_SLOPE_FACTORS) // len(factors))]

    def set_prices(
        self, curve: CostCurve, last: Offer, plan: MasterPlan | None
    ) -> tuple[Offer, LocalPrices]:
        if plan is None:
            return last, self._opening(last.price_per_kwh, curve.opening_slope())
        self.ledger.keep_only(plan.weights)
        # The master's own price is often the penalty at first, so it only hints at the size.
        size = np.maximum(abs(last.price_per_kwh), 0.3 * abs(plan.price_per_kwh))
        mix = self._stabilisation.step(curve, size)
        supply = mix.solution.supply
        assert supply is not None
        guides = self._stabilisation.guides(mix, supply.slope_per_kwh_kw())
        return supply.offer(), LocalPrices(mix.solution.congestion_per_kwh, guides)

    def solve_master(self, curve: CostCurve, bids: RoundBids, price_per_kwh: Vector) -> MasterPlan:
        (mix,) = self.ledger.best_mixes([curve], price_per_kwh)
        return self._served({self.ledger.record(0, mix.recipe): 1.0}, mix)[0]

    def _opening(self, price_per_kwh: Vector, slope_per_kwh_kw: Vector) -> LocalPrices:
        warm = np.zeros_like(price_per_kwh) + self._warm_congestion_per_kwh
        congestion = self.ledger.limits.admissible(warm)
        guides = self._stabilisation.opening(price_per_kwh + congestion, slope_per_kwh_kw)
        return LocalPrices(congestion, guides)

    def _price_line(self, guide: Guide, factor: float) -> PriceLine:
        slope = factor * guide.slope_per_kwh_kw
        return PriceLine(guide.price_per_kwh, slope, guide.reference_kw, self.ledger.step_h)

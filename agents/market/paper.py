"""The paper's method: every level sums, and the root's master has one weight for each round."""

from dataclasses import replace

from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.master import Master
from bidtree.agents.market.method import LocalPrices, MasterPlan, Method
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.supply import CostCurve, Offer
from bidtree.protocol.messages import Bid, Guide, Vector


class Paper(Method):
    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger)
        self._no_congestion = Congestion.none(len(ledger.limits.import_kw))
        self._sums: dict[int, Bid] = {}
        self._duals: Offer | None = None

    def relay(self, price_per_kwh: Vector, guide: Guide, best_round: int) -> LocalPrices:
        pools = self.ledger.pools.items()
        guides = {name: replace(guide, needed=pool.needed) for name, pool in pools}
        return LocalPrices(self._no_congestion, guides)

    def mixes(self, bids: RoundBids, guide: Guide) -> list[Recipe]:
        return bids.sums

    def set_prices(
        self, curve: CostCurve, last: Offer, plan: MasterPlan | None, best_round: int
    ) -> tuple[Offer, LocalPrices]:
        return self._duals or last, LocalPrices(self._no_congestion)

    def solve_master(self, curve: CostCurve, bids: RoundBids, price_per_kwh: Vector) -> MasterPlan:
        ledger = self.ledger
        self._sums[ledger.record(0, bids.sums[0])] = ledger.bid(bids.sums[0])
        master = Master({"all": self._sums}, ledger.limits)
        mix = master.best_mix(curve, ledger.typical_price_per_kwh(price_per_kwh))
        plan, self._duals = self._served(mix.recipe["all"], mix)
        return plan

    def start_again(self, plan: MasterPlan | None) -> None:
        self._sums = dict.fromkeys(plan.weights, plan.total) if plan else {}

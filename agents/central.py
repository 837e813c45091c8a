"""The central coordinator: a feeder with the supply above it. It sets the price, and keeps the
best known plan and the bound. `clearing.clear` calls its steps in order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

from bidtree.agents.feeder import Feeder
from bidtree.agents.market.calm import calmer_plan
from bidtree.agents.market.figures import LoadFigures, Round, relative_gap
from bidtree.agents.market.ledger import RoundBids
from bidtree.agents.market.lone_home import LoneHome
from bidtree.agents.market.method import MasterPlan
from bidtree.agents.market.nested import Nested
from bidtree.agents.market.supply import CostCurve, Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Award, Bids, Prices, Rounding, Vector

PATIENT_ROUNDS = 2
"""Once the others have settled, silent nodes are waited for in this many more rounds."""


@dataclass(frozen=True, eq=False)
class Bound:
    """S-best of equation 30, with the round and the price that gave it."""

    value: float
    round: int
    price_per_kwh: Vector


class Central(Feeder):
    def __init__(self, node: Node, market: MarketSettings, supply: Supply, session: int) -> None:
        super().__init__(node, market)
        if market.method == "nested":
            lone = len(self.ledger.pools) == 1 and not self.ledger.limits and not node.grid
            self._method = (LoneHome if lone else Nested)(self.ledger, node.warm_congestion_per_kwh)
        self._market, self.session, self._shift = market, session, node.horizon.shift or 0
        self.curve = CostCurve(supply, market.penalty_per_kwh)
        self._offer = self.curve.opening_offer()
        self.plan: MasterPlan | None = None
        """S-known of equation 25."""
        self.bound = Bound(-inf, 0, self._offer.price_per_kwh)
        # The bound that would hold if silent nodes could only repeat their bids. It proves
        # nothing, but says when the others have settled, and at which prices.
        self._working_bound = self.bound
        self._settled_rounds = 0
        self.uncoordinated: LoadFigures | None = None
        self.status: str | None = None
        """Why the clearing is over, or None while it is not."""

    def set_prices(self, rounding: Rounding | None = None) -> dict[str, Prices]:
        roundings = self._pass_rounding(rounding)
        self._offer, local = self._method.set_prices(
            self.curve, self._offer, self.plan, self._working_bound.round
        )
        return self._ask(self._next_round(self._offer.price_per_kwh), local, roundings)

    def pool_bids(self, answers: Mapping[str, Bids]) -> RoundBids:
        epoch, bids = self.ledger.epoch, super().pool_bids(answers)
        if self.ledger.epoch != epoch:
            self._forget_plan()
        if self.uncoordinated is None:
            self.uncoordinated = self.curve.figures(self.ledger.bid(bids.sums[0]).load_kw)
        return bids

    def solve_master(self, bids: RoundBids) -> None:
        plan = self._method.solve_master(self.curve, bids, self._offer.price_per_kwh)
        if self.plan is None or plan.objective < self.plan.objective:
            self.plan = plan

    def raise_bound(self, bids: RoundBids) -> None:
        value = self._offer.bound_term + bids.bound_term
        bound = Bound(value, self.ledger.round, self._offer.price_per_kwh)
        if bids.proven:
            self.bound = self._working_bound = max(self.bound, bound, key=lambda each: each.value)
        elif value > self._working_bound.value:
            self._working_bound = bound
        settled = not bids.proven and self.gap(self._working_bound) <= self._market.gap
        self._settled_rounds = self._settled_rounds + 1 if settled else 0

    def end_round(self) -> str | None:
        """Set and return `status`."""
        self.status = None
        if self.gap(self.bound) <= self._market.gap:
            self.status = "optimal"
        elif self._settled_rounds > PATIENT_ROUNDS:
            self.status = "degraded"
        elif self.ledger.round >= self._market.max_rounds:
            self.status = "round_limit"
        return self.status

    def decide(self) -> Award:
        """The award of the best plan so far, or of a calmer one that is as cheap."""
        assert self.plan is not None
        if self._market.method == "nested":
            self.plan = calmer_plan(self.plan, self.ledger, self.curve)
        bound, weights = self._working_bound, self.plan.weights
        price, round_ = bound.price_per_kwh, self.ledger.round
        return Award(self.session, round_, weights, price, bound.round, shift=self._shift)

    def gap(self, bound: Bound) -> float:
        if self.plan is None:
            return inf
        return relative_gap(self.plan.objective, bound.value, self.plan.dispatch.generation_cost)

    def summary(self, seconds: float) -> Round:
        assert self.plan is not None
        objective, figures = self.plan.objective, self.plan.figures(self.ledger.step_h)
        return Round.of(self.ledger.round, seconds, objective, self.bound.value, figures)

    def _forget_plan(self) -> None:
        """A member has withdrawn bids on which it may rest."""
        self.plan, self._working_bound = None, self.bound
        self._method.start_again(None)

    def _best_rounds(self) -> tuple[int, int]:
        return self.bound.round, self._working_bound.round

    def _next_round(self, price_per_kwh: Vector) -> Prices:
        round_, patient = self.ledger.round + 1, self._settled_rounds > 0
        best = self._best_rounds()
        return Prices(self.session, round_, price_per_kwh, best, patient=patient, shift=self._shift)

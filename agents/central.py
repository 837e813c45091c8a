"""The root's market: it meets the bids with the supply, sets the next price and keeps the bound."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.market.figures import LoadFigures, Round, relative_gap
from bidtree.agents.market.ledger import RoundBids
from bidtree.agents.market.master import Master
from bidtree.agents.market.supply import CostCurve, Dispatch, Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Award, Bid, Bids, Guide, Prices, Vector, Weights

PATIENT_ROUNDS = 2
"""Once the others have settled, silent nodes are waited for in this many more rounds."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The best known plan: S-known of equation 25."""

    weights: Weights
    objective: float
    dispatch: Dispatch
    figures: LoadFigures


@dataclass(frozen=True, eq=False)
class Bound:
    """S-best of equation 30, with the round and the price that gave it."""

    value: float
    round: int
    price_per_kwh: Vector


class Central(Coordinator):
    def __init__(self, node: Node, market: MarketSettings, supply: Supply, session: int) -> None:
        super().__init__(node, market)
        if market.method == "paper":
            self._stabilisation = None
        self.session, self._shift = session, node.horizon.shift or 0
        self.curve = CostCurve(supply, market.penalty_per_kwh)
        self.plan: Plan | None = None
        self.uncoordinated: LoadFigures | None = None
        self._market = market
        self._offer = self.curve.opening_offer()
        self.bound = Bound(-inf, 0, self._offer.price_per_kwh)
        # The bound that would hold if silent nodes could only repeat their bids. It proves
        # nothing, but says when the others have settled, and at which prices.
        self._working_bound = self.bound
        self._proving, self._settled_rounds = True, 0
        self._rounds_bids: dict[int, Bid] = {}

    def announce(self) -> dict[str, Prices]:
        """Open the next round."""
        ledger, stabilisation, plan = self.ledger, self._stabilisation, self.plan
        congestion = self._no_congestion
        guides: Mapping[str, Guide] = {}
        if stabilisation and plan:
            ledger.keep_only(plan.weights)
            # The master's own price is often the penalty at first, so it only hints at the size.
            size = np.maximum(abs(self._offer.price_per_kwh), 0.3 * abs(plan.figures.price_per_kwh))
            mix = stabilisation.step(self.curve, size)
            assert mix.answer.supply is not None
            self._offer, congestion = mix.answer.supply.offer(), mix.answer.congestion_per_kwh
            guides = stabilisation.guides(mix, mix.answer.supply.slope_per_kwh_kw())
        elif stabilisation:
            congestion = self._opening_congestion()
            guides = stabilisation.opening(
                self._offer.price_per_kwh + congestion, self.curve.opening_slope()
            )
        return self._ask(self._prices_of_round(self._offer.price_per_kwh), congestion, guides)

    def clear(self, answers: Mapping[str, Bids]) -> None:
        """Close the round: raise the bound (equation 30), and solve the master (equation 6)."""
        epoch = self.ledger.epoch
        heard = self._hear(answers)
        if self.ledger.epoch != epoch:
            self.plan, self._rounds_bids, self._working_bound = None, {}, self.bound
        if self.uncoordinated is None:
            self.uncoordinated = self.curve.figures(self.ledger.bid(heard.sums[0]).load_kw)

        value = self._offer.bound_term + heard.bound_term
        bound = Bound(value, self.ledger.round, self._offer.price_per_kwh)
        if heard.proven and self._proving:
            self.bound = self._working_bound = max(self.bound, bound, key=lambda each: each.value)
        elif value > self._working_bound.value:
            self._working_bound = bound

        plan = self._solve_master(heard)
        if self.plan is None or plan.objective < self.plan.objective:
            self.plan = plan
        settled = not heard.proven and self.gap(self._working_bound) <= self._market.gap
        self._settled_rounds = self._settled_rounds + 1 if settled else 0

    def status(self) -> str | None:
        """Why the clearing is over, or None while it is not."""
        if self.gap(self.bound) <= self._market.gap:
            return "optimal"
        if self._settled_rounds > PATIENT_ROUNDS:
            return "degraded"
        return "round_limit" if self.ledger.round >= self._market.max_rounds else None

    def gap(self, bound: Bound) -> float:
        if self.plan is None:
            return inf
        return relative_gap(self.plan.objective, bound.value, self.plan.dispatch.generation_cost)

    def summary(self, seconds: float) -> Round:
        assert self.plan is not None
        plan = self.plan
        return Round.of(self.ledger.round, seconds, plan.objective, self.bound.value, plan.figures)

    def decide(self) -> Award:
        """The award of the best plan so far."""
        assert self.plan is not None
        bound = self._settled_at()
        weights = self.plan.weights
        return Award(
            self.session,
            self.ledger.round,
            weights,
            bound.price_per_kwh,
            bound.round,
            shift=self._shift,
        )

    def _settled_at(self) -> Bound:
        """The bound at whose prices the award is settled."""
        return self._working_bound

    def _prices_of_round(self, price_per_kwh: Vector) -> Prices:
        best_rounds, patient = (
            (self.bound.round, self._settled_at().round),
            self._settled_rounds > 0,
        )
        return Prices(
            self.session,
            self.ledger.round + 1,
            price_per_kwh,
            best_rounds,
            patient=patient,
            shift=self._shift,
        )

    def _solve_master(self, heard: RoundBids) -> Plan:
        ledger, price = self.ledger, self._offer.price_per_kwh
        if self._stabilisation:
            (mix,) = ledger.best_mixes([self.curve], price)
            weights: Weights = {ledger.record(0, mix.recipe): 1.0}
        else:
            # The paper's master: one weight for each round, the same for everybody.
            self._rounds_bids[ledger.record(0, heard.sums[0])] = ledger.bid(heard.sums[0])
            typical_price = ledger.typical_price_per_kwh(price)
            mix = Master({"all": self._rounds_bids}, ledger.limits).best_mix(
                self.curve, typical_price
            )
            weights = mix.recipe["all"]
        assert mix.answer.supply is not None
        total, marginal = ledger.net(mix.total), mix.answer.supply.offer()
        if not self._stabilisation:
            self._offer = marginal
        dispatch = mix.answer.supply.dispatch(total.load_kw)
        figures = LoadFigures(
            total.load_kw, marginal.price_per_kwh, dispatch.generation_cost, ledger.step_h
        )
        return Plan(weights, dispatch.cost - total.benefit, dispatch, figures)

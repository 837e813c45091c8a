"""The root's market with on/off devices: clear it relaxed, commit them, and let the rest adapt.

1. The relaxed market gives the bound and a plan of mixes.
2. In one round, each device proposes plans near its mix that it can follow, and each coordinator
   selects one proposal of each member.
3. The selection goes down with the next prices. On/off devices keep its pattern from then on,
   which makes them convex again, so a few ordinary rounds absorb what the rounding moved.
4. While the plan is poor and steps 2 and 3 improve it, they are repeated.
"""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto
from math import inf

from bidtree.agents.central import Bound, Central, Plan
from bidtree.agents.market.figures import LoadFigures
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Bids, Prices, Rounding, Vector

ADAPTING_ROUNDS = 20
RESERVED_ROUNDS = 4
"""Before a round limit or a deadline, the relaxed market leaves this many rounds for the rest."""

# Adapting stops when it could win no more than this share of what the rounding cost.
_WORTH_A_ROUND = 0.1
_TIE, _POOR_GAP = 1e-6, 1e-3


class _Stage(Enum):
    RELAXED = auto()
    PROPOSING = auto()
    COMMITTING = auto()
    ADAPTING = auto()


class OnOffCentral(Central):
    """Without on/off devices, it is `Central`."""

    def __init__(self, node: Node, market: MarketSettings, supply: Supply, session: int) -> None:
        super().__init__(node, market, supply, session)
        self._stage = _Stage.RELAXED
        self._settlement, self._tried_at = self.bound, inf
        self._last_round, self._cut_by = market.max_rounds, "rounded"

    def hurry(self, status: str) -> None:
        """End the relaxed market now, if on/off devices have yet to commit; `status` says why."""
        in_time = self.ledger.round < self._market.max_rounds
        if self._stage is _Stage.RELAXED and self.ledger.on_off and in_time:
            self._stage, self._settlement = _Stage.PROPOSING, self._working_bound
            self._cut_by = status
            self._last_round = min(self._last_round, self.ledger.round + 1 + ADAPTING_ROUNDS)

    def announce(self) -> dict[str, Prices]:
        if self._stage not in (_Stage.PROPOSING, _Stage.COMMITTING):
            return super().announce()
        assert self.plan is not None
        rounding = Rounding(self._stage is _Stage.COMMITTING, self.plan.weights)
        if rounding.commit:
            return self._rounded(rounding, super().announce)
        prices = self._prices_of_round(self._working_bound.price_per_kwh)
        return self.open(replace(prices, rounding=rounding))

    def clear(self, answers: Mapping[str, Bids]) -> None:
        if self._stage is _Stage.PROPOSING:
            self._select(answers)
            self._stage = _Stage.COMMITTING
            return
        super().clear(answers)
        if self._stage is not _Stage.RELAXED:
            self._stage = _Stage.ADAPTING
            self._try_again()
            return
        rounds_left = self._market.max_rounds - self.ledger.round
        if super().status():
            self.hurry("rounded")
        elif rounds_left <= min(RESERVED_ROUNDS, self.ledger.round):
            self.hurry("round_limit")

    def status(self) -> str | None:
        if self._stage is _Stage.RELAXED:
            # With on/off devices, this stage ends the clearing only for want of another round.
            status = super().status()
            return "round_limit" if status and self.ledger.on_off else status
        if self._stage is _Stage.PROPOSING:
            return None
        if self.gap(self.bound) <= self._market.gap:
            return "optimal"
        wanted = max(self._market.gap, _WORTH_A_ROUND * self.gap(self._settlement))
        adapted = self.gap(self._working_bound) <= wanted < inf
        return self._cut_by if adapted or self.ledger.round >= self._last_round else None

    def _try_again(self) -> None:
        """Where rounding cost much, ask for other proposals at the prices that show why."""
        assert self.plan is not None
        worthwhile = self.gap(self._settlement) > _POOR_GAP and self.plan.objective < self._tried_at
        if self.status() == "rounded" and worthwhile and self._last_round > self.ledger.round + 1:
            self._stage, self._tried_at = (
                _Stage.PROPOSING,
                self.plan.objective - _TIE * abs(self.plan.objective),
            )

    def _prices_of_round(self, price_per_kwh: Vector) -> Prices:
        prices = super()._prices_of_round(price_per_kwh)
        if self._stage is _Stage.RELAXED:
            return prices
        return replace(prices, best_rounds=(self._settlement.round, self._working_bound.round))

    def _settled_at(self) -> Bound:
        return self._working_bound if self._stage is _Stage.RELAXED else self._settlement

    def _select(self, answers: Mapping[str, Bids]) -> None:
        ledger, plans = self.ledger, []
        for index, recipe in enumerate(self._selections(self._hear(answers))):
            total = ledger.bid(recipe)
            dispatch, price = self.curve.serve(total.load_kw)
            figures = LoadFigures(total.load_kw, price, dispatch.generation_cost, ledger.step_h)
            weights = {ledger.record(index, recipe): 1.0}
            plans.append((Plan(weights, dispatch.cost - total.benefit, dispatch, figures), total))
        # Earlier selections have fewer starts, so the first that is as cheap as any wins.
        as_cheap = min(
            plan.objective + _TIE * abs(plan.dispatch.generation_cost) for plan, _ in plans
        )
        plan, total = next(each for each in plans if each[0].objective <= as_cheap)
        if self._tried_at < inf and self.plan and plan.objective >= self._tried_at:
            self._last_round = ledger.round
            return
        self.plan = plan
        self._rounds_bids = dict.fromkeys(self.plan.weights, total)
        # Committed devices no longer bid their best, so from here on terms prove nothing.
        self._proving, self._working_bound = False, replace(self._settlement, value=-inf)

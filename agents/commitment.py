"""The root's market with on/off devices: clear it relaxed, commit them, and let the rest adapt.

1. The relaxed market gives the bound and a plan of mixes.
2. In one round, each device proposes plans near its mix that it can follow, and each coordinator
   selects one proposal of each member.
3. The selection goes down with the next prices. On/off devices keep its pattern from then on,
   which makes them convex again, so a few ordinary rounds absorb what the rounding moved.
4. While the plan is poor and steps 2 and 3 improve it, they are repeated.
"""

from dataclasses import replace
from enum import Enum, auto
from math import inf

from bidtree.agents.central import Bound, Central
from bidtree.agents.market.ledger import RoundBids
from bidtree.agents.market.method import MasterPlan
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Prices, Rounding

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

    def set_prices(self, rounding: Rounding | None = None) -> dict[str, Prices]:
        if self._stage in (_Stage.RELAXED, _Stage.ADAPTING):
            return super().set_prices()
        assert self.plan is not None
        rounding = Rounding(self._stage is _Stage.COMMITTING, self.plan.weights)
        if rounding.commit:
            return super().set_prices(rounding)
        prices = self._next_round(self._working_bound.price_per_kwh)
        return self.open(replace(prices, rounding=rounding))

    def solve_master(self, bids: RoundBids) -> None:
        if self._stage is _Stage.PROPOSING:
            self._select(bids)
        else:
            super().solve_master(bids)

    def raise_bound(self, bids: RoundBids) -> None:
        if self._stage is not _Stage.PROPOSING:
            super().raise_bound(bids)

    def end_round(self, short_of_time: bool = False) -> str | None:
        """Move on to the next stage, if it is time."""
        match self._stage:
            case _Stage.RELAXED:
                self.status = self._end_relaxed_round(short_of_time)
            case _Stage.PROPOSING:
                self._stage, self.status = _Stage.COMMITTING, self._committed_status()
            case _:
                self._stage, self.status = _Stage.ADAPTING, self._committed_status()
                self._try_again()
        return self.status

    def _end_relaxed_round(self, short_of_time: bool) -> str | None:
        status, round_ = super().end_round(), self.ledger.round
        rounds_left = self._market.max_rounds - round_
        if not self.ledger.on_off:
            return status
        if rounds_left <= 0:
            return "round_limit"
        if status:
            self._cut_by = "rounded"
        elif rounds_left <= min(RESERVED_ROUNDS, round_):
            self._cut_by = "round_limit"
        elif short_of_time:
            self._cut_by = "deadline"
        else:
            return None
        self._stage, self._settlement = _Stage.PROPOSING, self._working_bound
        self._last_round = min(self._last_round, round_ + 1 + ADAPTING_ROUNDS)
        return None

    def _committed_status(self) -> str | None:
        if self.gap(self.bound) <= self._market.gap:
            return "optimal"
        wanted = max(self._market.gap, _WORTH_A_ROUND * self.gap(self._settlement))
        adapted = self.gap(self._working_bound) <= wanted < inf
        return self._cut_by if adapted or self.ledger.round >= self._last_round else None

    def _try_again(self) -> None:
        """Where rounding cost much, ask for other proposals at the prices that show why."""
        assert self.plan is not None
        objective = self.plan.objective
        worthwhile = self.gap(self._settlement) > _POOR_GAP and objective < self._tried_at
        if self.status == "rounded" and worthwhile and self._last_round > self.ledger.round + 1:
            self._stage, self.status = _Stage.PROPOSING, None
            self._tried_at = objective - _TIE * abs(objective)

    def _forget_plan(self) -> None:
        # A selection replaces the plan anyway.
        if self._stage is not _Stage.PROPOSING:
            super()._forget_plan()

    def _best_rounds(self) -> tuple[int, int]:
        if self._stage is _Stage.RELAXED:
            return super()._best_rounds()
        return self._settlement.round, self._working_bound.round

    def _settled_at(self) -> Bound:
        return self._working_bound if self._stage is _Stage.RELAXED else self._settlement

    def _select(self, proposals: RoundBids) -> None:
        ledger, plans = self.ledger, []
        for index, recipe in enumerate(self._recipes(proposals)):
            total, weights = ledger.bid(recipe), {ledger.record(index, recipe): 1.0}
            plans.append(MasterPlan(weights, total, *self.curve.serve(total.load_kw)))
        # Earlier selections have fewer starts, so the first that is as cheap as any wins.
        as_cheap = min(each.objective + _TIE * abs(each.dispatch.generation_cost) for each in plans)
        plan = next(each for each in plans if each.objective <= as_cheap)
        if plan.objective >= self._tried_at:
            self._last_round = ledger.round
            return
        self.plan = plan
        self._method.start_again(plan)
        # Committed devices no longer bid their best, so from here on terms prove nothing.
        self._proving, self._working_bound = False, replace(self._settlement, value=-inf)

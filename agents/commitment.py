"""The root's market with on/off devices: clear it relaxed, commit them, and let the rest adapt.

1. The relaxed market gives the bound and a plan of mixes.
2. In one round, each device proposes plans near its mix that it can follow, and each coordinator
   selects one proposal of each member.
3. The selection goes down with the next prices. On/off devices keep its pattern from then on,
   which makes them convex again, so a few ordinary rounds absorb what the rounding moved.
4. If the plan is poor, a tree with few on/off homes searches for better patterns (market/search.py)
   and commits once more. A larger one repeats steps 2 and 3 while they improve it.

A lone on/off home chooses exactly, so there the search takes the place of step 2.
"""

from dataclasses import replace
from enum import Enum, auto
from math import inf

from bidtree.agents.central import Central
from bidtree.agents.market.ledger import RoundBids
from bidtree.agents.market.lone_home import LoneHome
from bidtree.agents.market.method import MasterPlan
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.search import MOST_MEMBERS
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Award, Prices, Rounding

ADAPTING_ROUNDS = 20
SEARCHING_ROUNDS = 60
RESERVED_ROUNDS = 4
"""Before a round limit or a deadline, the relaxed market leaves this many rounds for the rest."""
MOST_SEARCHING_HOMES = 16
"""More on/off homes absorb one another's steps, and would make a search slow."""

# Adapting stops when it could win no more than this share of what the rounding cost.
_WORTH_A_ROUND = 0.1
_TIE, _POOR_GAP = 1e-6, 1e-3
# A search ends after so many rounds without a gain: one for each such gap, within these bounds.
_GAP_PER_IDLE_ROUND, _MOST_IDLE_ROUNDS_PER_HOME, _MOST_IDLE_ROUNDS = 1e-3, 10, 30


class _Stage(Enum):
    RELAXED = auto()
    PROPOSING = auto()
    SEARCHING = auto()
    COMMITTING = auto()
    ADAPTING = auto()


class OnOffCentral(Central):
    """Without on/off devices, it is `Central`."""

    def __init__(self, node: Node, market: MarketSettings, supply: Supply, session: int) -> None:
        super().__init__(node, market, supply, session)
        self.short_of_time = False
        """Set by whoever has the clock, once only `RESERVED_ROUNDS` fit before the deadline."""
        self._stage = _Stage.RELAXED
        self._settlement = self.bound
        """The relaxed market's best bound, at whose prices the award is settled."""
        self._estimate = self.bound
        """The same with the homes' own whole choices. It proves nothing, but ends a search."""
        self._supply_term = 0.0
        """The supply's part of both."""
        self._committed = False
        self._tried_at = inf
        """The objective that new proposals must beat."""
        self._last_round, self._cut_by = market.max_rounds, "rounded"
        self._searched_from = self._gained_in = 0

    def set_prices(self, rounding: Rounding | None = None) -> dict[str, Prices]:
        if self._stage in (_Stage.RELAXED, _Stage.ADAPTING):
            return super().set_prices()
        assert self.plan is not None
        rounding = Rounding(self._stage is _Stage.COMMITTING, self.plan.weights)
        if rounding.commit:
            return super().set_prices(rounding)
        if self._stage is _Stage.PROPOSING:
            prices = self._next_round(self._working_bound.price_per_kwh)
            return self.open(replace(prices, rounding=rounding))
        prices = self._next_round(self._settlement.price_per_kwh)
        return self._open_search(replace(prices, rounding=rounding), [self.curve])

    def solve_master(self, bids: RoundBids) -> None:
        if self._stage is _Stage.PROPOSING:
            self._select(self._recipes(bids))
        elif self._stage is _Stage.SEARCHING:
            self._select([self._search.select(self.curve)])
        else:
            super().solve_master(bids)

    def raise_bound(self, bids: RoundBids) -> None:
        if self._stage is _Stage.SEARCHING and self.ledger.round == self._searched_from:
            value = self._supply_term + bids.bound_term
            self._estimate = replace(self._estimate, value=max(value, self._estimate.value))
        elif self._stage not in (_Stage.PROPOSING, _Stage.SEARCHING):
            # Committed devices no longer bid their best, so their terms prove nothing.
            super().raise_bound(replace(bids, proven=False) if self._committed else bids)
            if not self._committed and self._working_bound.round == self.ledger.round:
                self._supply_term = self._offer.bound_term

    def end_round(self) -> str | None:
        """Move on to the next stage, if it is time."""
        match self._stage:
            case _Stage.RELAXED:
                self.status = self._end_relaxed_round()
            case _Stage.PROPOSING:
                self.status = self._end_proposing()
            case _Stage.SEARCHING:
                self.status = None if self._searches_on() else self._end_proposing()
            case _:
                self._stage, self.status = _Stage.ADAPTING, self._committed_status()
                self._try_again()
        return self.status

    def decide(self) -> Award:
        award, bound = super().decide(), self._settlement
        if self._stage is _Stage.RELAXED:
            return award
        return replace(award, price_per_kwh=bound.price_per_kwh, best_round=bound.round)

    def _end_relaxed_round(self) -> str | None:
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
        elif self.short_of_time:
            self._cut_by = "deadline"
        else:
            return None
        self._settlement = self._estimate = self._working_bound
        self._stage = _Stage.PROPOSING
        self._last_round = min(self._last_round, round_ + 1 + ADAPTING_ROUNDS)
        if self._on_off_homes == 1 and self._can_search:
            self._start_search()
        return None

    def _end_proposing(self) -> str | None:
        if self._working_bound.value > -inf:
            return self._cut_by  # nothing was better than the plan that is committed
        if self._stage is _Stage.SEARCHING:
            self._last_round = min(self._market.max_rounds, self.ledger.round + ADAPTING_ROUNDS)
        searched, self._stage = self._stage is _Stage.SEARCHING, _Stage.COMMITTING
        return self._committed_status() or (self._cut_by if searched and self._lone else None)

    @property
    def _lone(self) -> bool:
        """Whether one home's room is the whole problem, which leaves nothing to adapt."""
        ramps = any(source.ramp_kw < inf for source in self.curve.sources)
        return isinstance(self._method, LoneHome) and self._method.is_home and not ramps

    def _committed_status(self) -> str | None:
        gap = self._market.gap
        if self.gap(self.bound) <= gap:
            return "optimal"
        wanted = max(gap, _WORTH_A_ROUND * min(self.gap(self._estimate), self._adapting_cap))
        adapted = self.gap(self._working_bound) <= wanted < inf
        over = adapted or self.gap(self._estimate) <= gap or self.ledger.round >= self._last_round
        return self._cut_by if over else None

    @property
    def _adapting_cap(self) -> float:
        return 10 * _POOR_GAP if self._searched_from else inf

    def _try_again(self) -> None:
        """Where rounding cost much, ask for other proposals."""
        assert self.plan is not None
        objective, round_ = self.plan.objective, self.ledger.round
        poor = self.status == "rounded" and self.gap(self._settlement) > _POOR_GAP
        if not poor or self._searched_from or objective >= self._tried_at:
            return
        if self._can_search and round_ + 1 < self._market.max_rounds and not self.short_of_time:
            self._start_search()
        elif round_ + 1 < self._last_round:
            self._stage = _Stage.PROPOSING
        else:
            return
        self.status, self._tried_at = None, objective - _TIE * abs(objective)

    @property
    def _on_off_homes(self) -> int:
        return sum(self.ledger.on_off_homes.values())

    @property
    def _can_search(self) -> bool:
        return self._on_off_homes <= MOST_SEARCHING_HOMES and len(self.ledger.pools) <= MOST_MEMBERS

    def _start_search(self) -> None:
        self._stage, self._settled_rounds = _Stage.SEARCHING, 0
        self._searched_from = self._gained_in = self.ledger.round + 1

    def _searches_on(self) -> bool:
        round_, gap = self.ledger.round, self.gap(self._estimate)
        most_idle = min(
            1 + _MOST_IDLE_ROUNDS_PER_HOME * (self._on_off_homes - 1), _MOST_IDLE_ROUNDS
        )
        patient = round_ - self._gained_in < min(gap / _GAP_PER_IDLE_ROUND, most_idle)
        last = min(
            self._searched_from + SEARCHING_ROUNDS, self._market.max_rounds - RESERVED_ROUNDS
        )
        poor = gap > (self._market.gap if self._on_off_homes == 1 else _POOR_GAP)
        return poor and patient and round_ < last and not self.short_of_time

    def _forget_plan(self) -> None:
        if self._stage in (_Stage.PROPOSING, _Stage.SEARCHING):
            self._tried_at = inf  # so that this round's selection replaces it
        else:
            super()._forget_plan()

    def _best_rounds(self) -> tuple[int, int]:
        if self._stage is _Stage.RELAXED:
            return super()._best_rounds()
        return self._settlement.round, self._working_bound.round

    def _select(self, recipes: list[Recipe]) -> None:
        """Take the cheapest as the plan, unless the plan so far is as good."""
        ledger, plans = self.ledger, []
        for index, recipe in enumerate(recipes):
            total, weights = ledger.bid(recipe), {ledger.record(index, recipe): 1.0}
            plans.append(MasterPlan(weights, total, *self.curve.serve(total.load_kw)))
        # Earlier selections have fewer starts, so the first that is as cheap as any wins.
        as_cheap = min(each.objective + _TIE * abs(each.dispatch.generation_cost) for each in plans)
        plan = next(each for each in plans if each.objective <= as_cheap)
        if plan.objective >= self._tried_at:
            return
        if self._stage is _Stage.SEARCHING:
            if self._tried_at - plan.objective > _POOR_GAP * max(
                abs(plan.dispatch.generation_cost), 1
            ):
                self._gained_in = ledger.round
            self._tried_at = plan.objective - _TIE * abs(plan.objective)
        self.plan, self._committed = plan, True
        self._method.start_again(plan)
        self._working_bound = replace(self._settlement, value=-inf)

"""The agent of the central coordinator: it starts each clearing and decides when it ends."""

from collections.abc import Callable, Mapping
from math import inf

import numpy as np

from bidtree.agents.clearing import Clearing, clear
from bidtree.agents.commitment import RESERVED_ROUNDS, OnOffCentral
from bidtree.agents.market.figures import Round
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.runtime.agent import Agent, Environment
from bidtree.agents.runtime.outcome import Outcome
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, plan_of
from bidtree.protocol.messages import Ack, Award, Bids, Step

_AWARD_MARGIN = 1.25
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 5.0, 3600.0


class RootAgent(Agent):
    def __init__(
        self,
        node: Node,
        market: MarketSettings,
        supply: Supply,
        environment: Environment,
        on_round: Callable[[Round], None],
    ) -> None:
        super().__init__(node, market, environment)
        self.outcome: Outcome | None = None
        self.wait_s = market.round_timeout_s
        self._supply, self._on_round = supply, on_round
        self._central: OnOffCentral | None = None
        self._due: tuple[int, float] | None = None
        self._started_s = 0.0
        self._round_lengths_s: list[float] = []
        self._interrupted = False
        self._retry_s, self._retry_pause_s = inf, 0.0

    def clear(self, session: int, within_s: float) -> None:
        """Start a clearing once every node is connected, or after `within_s` without them."""
        self._due = session, self.environment.clock() + within_s

    def move(self, node: Node, supply: Supply) -> None:
        """Take another horizon for the clearing that is about to start."""
        self.node, self._supply = node, supply
        # A late confirmation of the last award would be filed under the wrong times.
        self._award = self._central = None

    def interrupt(self) -> None:
        """Award the best plan so far, or the first that there is."""
        self._interrupted = True

    @property
    def busy(self) -> bool:
        return self._due is not None or (self.outcome is not None and self.outcome.ack is None)

    @property
    def wants_clearing(self) -> bool:
        """Before the first clearing, and once another would mend the last."""
        return not self.busy and (self.outcome is None or self.environment.clock() >= self._retry_s)

    def advance(self) -> float:
        now_s = self.environment.clock()
        if self._due and (not self.roll_call.missing or now_s >= self._due[1]):
            self._start(self._due[0])
        wake_s = min(self.roll_call.remind(), self._due[1] if self._due else inf)
        central, outcome = self._central, self.outcome
        if central and outcome and not self._award:
            if self.roll_call.complete:
                self._carry_on(central, outcome, self.roll_call.take_bids())
            elif central.plan and (status := self._cut_short(rounds_to_fit=0)):
                outcome.status = status
                self._end(central, outcome, central.decide())
            else:
                return min(wake_s, self._award_by_s() if central.plan else inf)
            return now_s
        if central and outcome and (settled := self._settle()):
            self._confirm(central, outcome, *settled)
            return now_s  # the caller may want to start the next
        return wake_s

    def _start(self, session: int) -> None:
        self._due, self._award, self._started_s = None, None, self.environment.clock()
        central = OnOffCentral(self.node, self.market, self._supply, session)
        self._central = self._coordinator = central
        self.outcome = outcome = Outcome(session)
        self._clearing: Clearing = clear(central, lambda: self._end_round(central, outcome))
        self.stopwatch.rounds.clear()
        self._round_lengths_s, self._retry_s = [], inf
        self.log.info("clearing", session=session, missing=self.roll_call.missing)
        self._begin_round(central)
        self._carry_on(central, outcome, None)

    def _carry_on(
        self, central: OnOffCentral, outcome: Outcome, received: Mapping[str, Bids] | None
    ) -> None:
        """Run the clearing up to its next prices, or its award. At first there are no bids."""
        try:
            with self.stopwatch.computing():
                if received is None:
                    requests = next(self._clearing)
                else:
                    requests = self._clearing.send({**received, **central.hosted_bids()})
        except StopIteration as over:
            self._end(central, outcome, over.value)
            return
        wait_s = self.wait_s
        if central.plan is None:
            # There is nothing to award yet, so this round must end and leave time for the award.
            wait_s = min(wait_s, max(self._award_by_s() - self.environment.clock(), 0.0) / 2)
        self.roll_call.ask(Step(central.session, central.ledger.round), requests, wait_s)

    def _begin_round(self, central: OnOffCentral) -> None:
        step = Step(central.session, central.ledger.round + 1)
        self.environment.starting(step)
        self.stopwatch.begin(step.round, self.environment.clock())

    def _end_round(self, central: OnOffCentral, outcome: Outcome) -> str | None:
        """Report the round, and let the clock have its say on whether there is another."""
        self._round_lengths_s.append(self.stopwatch.end(dict(self.roll_call.responses_s)))
        round_ = central.summary(self.environment.clock() - self._started_s)
        outcome.history.append(round_)
        self.log.info(
            "round", round=round_.round, objective=round_.objective, gap=round_.relative_gap
        )
        self._on_round(round_)
        central.short_of_time = self._cut_short(rounds_to_fit=RESERVED_ROUNDS) == "deadline"
        if status := central.end_round() or self._cut_short(rounds_to_fit=1):
            outcome.status = status
        else:
            self._begin_round(central)
        return status

    def _cut_short(self, rounds_to_fit: int) -> str | None:
        if self._interrupted:
            return "interrupted"
        return "deadline" if self.environment.clock() >= self._award_by_s(rounds_to_fit) else None

    def _award_by_s(self, rounds_to_fit: int = 0) -> float:
        """The award travels as a round does, so it leaves a typical round before the deadline."""
        if self.market.deadline_s is None:
            return inf
        round_s = float(np.median(self._round_lengths_s or [0.0]))
        return self._started_s + self.market.deadline_s - (_AWARD_MARGIN + rounds_to_fit) * round_s

    def _end(self, central: OnOffCentral, outcome: Outcome, award: Award) -> None:
        assert central.plan is not None
        self.environment.starting(Step.of(award))
        outcome.lower_bound, outcome.price_per_kwh = central.bound.value, award.price_per_kwh
        outcome.uncoordinated, outcome.dispatch = central.uncoordinated, central.plan.dispatch
        self._pass_award(award, self.wait_s)

    def _confirm(
        self, central: OnOffCentral, outcome: Outcome, ack: Ack, accounts: list[Account]
    ) -> None:
        if outcome.ack is None:
            outcome.seconds = self.environment.clock() - self._started_s
        final, _ = outcome.final(central.curve, ack.plan)
        status = outcome.judge(final.relative_gap, self.market.gap, ack.absences.values())
        self._consider_retry(status, outcome.ack, ack)
        outcome.ack = ack
        figures = ("objective", "lower_bound", "relative_gap", "generation_cost", "seconds")
        summary = {"status": status} | {key: getattr(final, key) for key in figures}
        self.environment.journal.keep_plan(ack, summary | plan_of(self.node, ack, accounts))
        self.log.info("cleared", session=ack.session, rounds=ack.round, **summary)
        self.environment.settled(accounts)

    def _consider_retry(self, status: str, earlier: Ack | None, ack: Ack) -> None:
        """Clear again if a node that was missed is now there, or has lost its award.

        The pause doubles, since a node that is always late would have it go on for ever.
        """
        if status != "degraded":
            self._retry_pause_s = 0.0
            return
        before = earlier.absences if earlier else {}
        mendable = any(
            now.confirmed and (now.silent_rounds or now.difference_kwh) and now != before.get(name)
            for name, now in ack.absences.items()
        )
        if mendable and self._retry_s == inf:
            self._retry_s = self.environment.clock() + self._retry_pause_s
            self._retry_pause_s = min(2 * self._retry_pause_s or _FIRST_PAUSE_S, _LONGEST_PAUSE_S)

"""The agent of the central coordinator: it starts each clearing and decides when it ends."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import inf

from bidtree.agents.agent import Agent, Surroundings
from bidtree.agents.central import Central
from bidtree.agents.clearing import Clearing
from bidtree.agents.config import Market, Node
from bidtree.agents.market.figures import Figures, Round
from bidtree.agents.market.supply import Dispatch, Supply
from bidtree.agents.settlement import plan_of
from bidtree.protocol.messages import Ack, Attendance, Step, Vector


@dataclass(eq=False)
class Outcome:
    """The root's view of a clearing."""

    session: int
    status: str = "running"
    history: list[Round] = field(default_factory=list)
    seconds: float = 0.0
    lower_bound: float = -inf
    price_per_kwh: Vector | None = None
    uncoordinated: Figures | None = None
    dispatch: Dispatch | None = None
    ack: Ack | None = None

    def judge(self, gap: float | None, wanted_gap: float, nodes: Iterable[Attendance]) -> str:
        """The status of the plan as confirmed, which may differ from that of the last round."""
        absent = [node for node in nodes if node != Attendance()]
        kept = all(node.confirmed and not node.difference_kwh for node in absent)
        if self.status == "interrupted":
            return self.status
        if kept and (self.status == "optimal" or (gap is not None and gap <= wanted_gap)):
            return "optimal"
        return "degraded" if absent else self.status


class Root(Agent):
    def __init__(
        self,
        node: Node,
        market: Market,
        supply: Supply,
        around: Surroundings,
        on_round: Callable[[Round], None],
    ) -> None:
        super().__init__(node, market, around)
        self.outcome: Outcome | None = None
        self._supply, self._on_round = supply, on_round
        self._central: Central | None = None
        self._due: tuple[int, float] | None = None
        self._started_s = 0.0
        self._interrupted = False

    def clear(self, session: int, within_s: float) -> None:
        """Start a clearing once every node is connected, or after `within_s` without them."""
        self._due = session, self.around.clock() + within_s

    def interrupt(self) -> None:
        """Award the best plan so far, or the first that there is."""
        self._interrupted = True

    @property
    def busy(self) -> bool:
        return self._due is not None or (self.outcome is not None and self.outcome.ack is None)

    def advance(self) -> float:
        now_s = self.around.clock()
        if self._due and (not self.roll.missing or now_s >= self._due[1]):
            self._start(self._due[0])
        wake_s = min(self.roll.remind(), self._due[1] if self._due else inf)
        central, outcome = self._central, self.outcome
        if central and outcome and not self._award:
            if self.roll.complete:
                self._close_round(central, outcome)
            elif self._interrupted and central.plan:
                self._end(central, outcome, "interrupted")
            else:
                return wake_s
            return now_s
        if outcome and (settled := self._settle()):
            ack, accounts = settled
            if outcome.ack is None:
                outcome.seconds = self.around.clock() - self._started_s
            outcome.ack = ack
            self.around.journal.keep_plan(ack, plan_of(self.node, ack, accounts))
            self.log.info("cleared", session=ack.session, status=outcome.status, rounds=ack.round)
            self.around.settled(accounts)
        return wake_s

    def _start(self, session: int) -> None:
        self._due, self._award, self._started_s = None, None, self.around.clock()
        self._central = Central(self.node, self.market, self._supply, session)
        self._clearing = Clearing(self._central, self.market)
        self.outcome = Outcome(session)
        self.log.info(
            "clearing", session=session, method=self.market.method, missing=self.roll.missing
        )
        self._open_round(self._central)

    def _open_round(self, central: Central) -> None:
        assert self._clearing is not None
        requests = self._clearing.ask(central.announce())
        step = Step(central.session, central.ledger.round)
        self.roll.ask(step, requests, self.market.round_timeout_s)

    def _close_round(self, central: Central, outcome: Outcome) -> None:
        assert self._clearing is not None
        central.clear(self._clearing.answers(self.roll.take_bids()))
        round_ = central.summary(self.around.clock() - self._started_s)
        outcome.history.append(round_)
        self.log.info(
            "round", round=round_.round, objective=round_.objective, lower_bound=round_.lower_bound
        )
        self._on_round(round_)
        if status := central.status() or ("interrupted" if self._interrupted else None):
            self._end(central, outcome, status)
        else:
            self._open_round(central)

    def _end(self, central: Central, outcome: Outcome, status: str) -> None:
        assert central.plan is not None
        award = central.decide()
        outcome.lower_bound = central.bound.value
        outcome.status, outcome.price_per_kwh = status, award.price_per_kwh
        outcome.uncoordinated, outcome.dispatch = central.uncoordinated, central.plan.dispatch
        self._pass_award(award, self.market.round_timeout_s)

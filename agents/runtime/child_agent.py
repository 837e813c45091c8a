"""The agent of a node that has a parent: a feeder or a home."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from math import inf

from bidtree.agents.feeder import coordinator_for
from bidtree.agents.node import Node
from bidtree.agents.runtime.agent import Agent, Environment
from bidtree.agents.runtime.hellos import Hellos
from bidtree.agents.runtime.journal import Entry, Record
from bidtree.agents.runtime.recovery import bids_as_before
from bidtree.agents.runtime.roll_call import GONE_AFTER_S
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, plan_of
from bidtree.protocol.messages import (
    Ack,
    Award,
    Bids,
    Caps,
    Down,
    Hello,
    Prices,
    Reply,
    Request,
    Step,
    Welcome,
)

CHILDRENS_SHARE = 0.75
"""Of the time that a node is given, the share that it gives its children."""
# A journal is replayed for this long at a time, so that control carries on meanwhile.
_REPLAY_S = 0.05


class _Wish(Enum):
    """What a welcome asks of a child."""

    NOTHING = auto()
    HELLO = auto()
    """The parent does not know it, or waits for a request that it does not have."""
    REPLY = auto()

    @staticmethod
    def of(welcome: Welcome, own: Step) -> "_Wish":
        if not welcome.known:
            return _Wish.HELLO
        if not welcome.waiting:
            return _Wish.NOTHING
        return _Wish.REPLY if welcome.step == own else _Wish.HELLO


class ChildAgent(Agent):
    def __init__(
        self, node: Node, market: MarketSettings, environment: Environment, serial: int
    ) -> None:
        """Epochs and revisions count on from `serial`, which should be random."""
        super().__init__(node, market, environment)
        self.step = Step()
        """The latest request that has arrived."""
        self.heard_s = -inf
        self._serial, self._session = serial, 0
        self._pending: tuple[Request, float] | None = None
        self._open: Prices | None = None
        self._reply: Reply | None = None
        self._replied_s = -inf
        self._hellos = Hellos(node.repeat_s, environment.send_up, environment.clock)
        self._recovery: Iterator[bool] | None = self._resume()

    @property
    def connected(self) -> bool:
        return self.environment.clock() - self.heard_s < GONE_AFTER_S

    def hear(self, message: Down) -> None:
        """Take a message from the parent. Of several requests, only the latest is worked on."""
        self.heard_s = self.environment.clock()
        if caps := self.environment.caps:
            caps.hear_parent(message)
        if isinstance(message, Caps):
            return
        if isinstance(message, Welcome):
            self._welcomed(message)
            return
        step = Step.of(message)
        if step > self.step and not (self.step.award and step.session == self.step.session):
            self.step, self._pending = step, (message, self.heard_s)
        else:
            self.environment.tally.drop("repeated" if step == self.step else "stale", "parent")
            self._remind(step)

    def advance(self) -> float:
        wake_s = self._recover()
        if self._pending and not self._recovery and self._can_answer(self._pending[0]):
            self.environment.starting(self.step)
            (request, arrived_s), self._pending = self._pending, None
            self._begin(request, arrived_s)
        wake_s = min(wake_s, self.roll_call.remind())
        if self._open and self.roll_call.complete:
            self._close()
        if settled := self._settle():
            self._confirm(*settled)
        in_round = self._open is not None
        return min(wake_s, self._hellos.keep_alive(self._hello(), self.heard_s, in_round))

    def _can_answer(self, request: Request) -> bool:
        """Until it can, the node stays silent and keeps its last plan."""
        if self._open and self._open.session == request.session and isinstance(request, Prices):
            # Opening a round changes the state, so it is closed and journaled like any other.
            self._close()
        journal = self.environment.journal
        if self._coordinator and self._session == request.session:
            # The market counts on the bids that it has, so their award is followed from memory.
            return isinstance(request, Award) or not journal.write_problem
        self._open = self._award = self._coordinator = None
        # Moving writes the clearing's basis, which may be the first write to fail.
        if journal.write_problem or not self._move_to(request) or journal.write_problem:
            return False
        self._serial = (self._serial + 2**20) % 2**32
        self._coordinator = coordinator_for(self.node, self.market, self._serial)
        self._session = request.session
        self.stopwatch.rounds.clear()
        return True

    def _begin(self, request: Request, arrived_s: float) -> None:
        assert self._coordinator is not None
        if self.node.role != "home":
            self._hellos.say(self._hello())  # a receipt, since the reply will take a while
        self._open = None
        deadline_s = arrived_s + CHILDRENS_SHARE * (request.wait_s - self.node.round_trip_s)
        if isinstance(request, Award):
            self._pass_award(request, max(deadline_s - self.environment.clock(), 0.0))
            return
        self._open = request
        self.stopwatch.begin(request.round, arrived_s)
        with self.stopwatch.computing():
            requests = self._coordinator.open(request)
        self.roll_call.ask(self.step, requests, max(deadline_s - self.environment.clock(), 0.0))

    def _move_to(self, request: Request) -> bool:
        """Follow the parent's horizon."""
        node_for = self.environment.node_for
        node = node_for(request.session, request.shift) if node_for else self.node
        self.node = node or self.node
        return node is not None

    def _close(self) -> None:
        assert self._open is not None
        assert self._coordinator is not None
        received = self.roll_call.take_bids()
        with self.stopwatch.computing():
            bids = self._coordinator.close(received | self._coordinator.hosted_bids())
            self.environment.journal.append(
                self._coordinator.first_epoch, Entry(self._open, received, bids)
            )
        self._open = None
        self.stopwatch.end(dict(self.roll_call.responses_s))
        if self.environment.journal.write_problem:
            self._coordinator = None  # a bid that it cannot keep is not made
            return
        self._send(bids)
        self.log.info("bid", session=bids.session, round=bids.round, proven=bids.proven)

    def _confirm(self, ack: Ack, accounts: list[Account]) -> None:
        assert self._award is not None
        assert self._coordinator is not None
        plan, journal = plan_of(self.node, ack, accounts), self.environment.journal
        unfounded = self.node.hosts and not self._coordinator.ledger.unfold(self._award.weights)
        earlier = journal.confirmed() if unfounded else None
        if earlier and earlier.still_fits and earlier.plan["times"] == plan["times"]:
            # The award rests on no bid of this node's, so its last plan beats chasing the price.
            ack, plan, accounts = (
                replace(ack, plan=earlier.ack.plan),
                earlier.plan | {"session": ack.session},
                [],
            )
        self._serial = self._serial % 2**32 + 1
        ack = replace(ack, revision=self._serial)
        journal.append(
            self._coordinator.first_epoch, Entry(self._award, self.roll_call.acks, ack), plan
        )
        if accounts:
            self.environment.settled(accounts)
        self.log.info("confirmed the award", session=ack.session, round=ack.round)
        self._send(ack)

    def _send(self, reply: Reply) -> None:
        self._reply, self._replied_s = reply, self.environment.clock()
        self.environment.send_up(reply)

    def _reply_to(self, step: Step) -> Reply | None:
        return self._reply if self._reply and Step.of(self._reply) == step else None

    def _remind(self, step: Step) -> None:
        """The parent still waits for `step`."""
        if (reply := self._reply_to(step)) is None:
            self._hellos.wanted()
        # A reminder that crossed the reply on the wire is no reason to send it again.
        elif self.environment.clock() >= self._replied_s + self.node.repeat_s / 2:
            self._send(reply)

    def _welcomed(self, welcome: Welcome) -> None:
        if 0 < welcome.step.session < welcome.echo == self.step.session:
            # The parent knows of this node's session and has an earlier one: the root's clock
            # has gone back. Late messages cannot look like this.
            self.log.warning("going back to an earlier session", session=welcome.step.session)
            self.step, self._reply = Step(), None
            self._pending = self._open = self._award = self._coordinator = self._recovery = None
        match _Wish.of(welcome, self.step):
            case _Wish.HELLO:
                self._hellos.wanted()
            case _Wish.REPLY if self._reply_to(self.step):
                self._remind(self.step)

    def _hello(self) -> Hello:
        reply = self._reply_to(self.step)
        revision = reply.revision if isinstance(reply, Ack) else 0
        caps = self.environment.caps is not None
        return Hello(self.step, self.connected, self.roll_call.missing, revision, caps)

    def _recover(self) -> float:
        """Replay some of the journal, and return when to go on."""
        clock = self.environment.clock
        until_s = clock() + _REPLAY_S
        for has_input in self._recovery or ():
            if not has_input or clock() >= until_s:
                return clock() if has_input else inf
        self._recovery = None
        return inf

    def _resume(self) -> Iterator[bool]:
        """Carry on from the journal. What was confirmed stays confirmed, whatever else is lost."""
        record, confirmed = self.environment.journal.record(), self.environment.journal.confirmed()
        if confirmed and (record is None or record.session == confirmed.ack.session):
            self._take_up(confirmed.ack)
        return self._replay(record) if record else iter(())

    def _replay(self, record: Record) -> Iterator[bool]:
        """It pauses after each round, and with False while its input is not at hand."""

        def is_wanted() -> bool:
            return self.step.session <= record.session

        while is_wanted() and not self._move_to(record.entries[0].request):
            yield False
        if not is_wanted():
            return
        coordinator = coordinator_for(self.node, self.market, record.epoch)
        for entry in record.entries:
            known = entry.answers.keys() <= self.roll_call.children.keys()
            if not (known and bids_as_before(coordinator, entry)):
                self.log.warning("the journal no longer gives the same bids; starting afresh")
                return
            yield True
            if not is_wanted():
                return
        last, self._coordinator, self._session = record.entries[-1], coordinator, record.session
        taken = {
            name: Step.of(answer)
            for entry in record.entries
            for name, answer in entry.answers.items()
            if isinstance(answer, Bids)
        }
        acks = {name: ack for name, ack in last.answers.items() if isinstance(ack, Ack)}
        self.roll_call.resume(taken, acks)
        if isinstance(last.request, Award):
            self._pass_award(last.request, wait_s=0.0)
            self._settled = {name: ack.revision for name, ack in acks.items()}
        self._take_up(last.reply)
        self.log.info("resumed from the journal", session=record.session, round=last.reply.round)

    def _take_up(self, reply: Reply) -> None:
        """A reply from before the restart. Its request may have come again meanwhile."""
        if self.step <= (step := Step.of(reply)):
            is_awaited = self._pending is not None and self.step == step
            self.step, self._reply, self._pending = step, reply, None
            if is_awaited:
                self._remind(step)

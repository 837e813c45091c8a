"""A parent's roll call: who is there, who has answered, and whom to ask again."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import inf

from bidtree.protocol.messages import Ack, Bids, Down, Hello, Prices, Reply, Request, Step, Welcome
from bidtree.protocol.tally import Tally

KEEPALIVE_S = 5.0
GONE_AFTER_S = 3 * KEEPALIVE_S
STATES = ("connected", "late", "silent", "never seen")


class _Progress(Enum):
    """How far a child has come with the latest request."""

    ASKED = auto()
    RECEIVED = auto()
    ANSWERED = auto()


class _Greeting(Enum):
    """What a child's hello means."""

    LACKS_REQUEST = auto()
    """It has missed the request, or has lost an award that it once confirmed."""
    RECEIPT = auto()
    """It is working on the request. This needs no answer."""
    SIGN_OF_LIFE = auto()


@dataclass
class Child:
    repeat_s: float
    """How long after a request it is asked again."""
    hello: Hello | None = None
    heard_s: float = -inf
    silent: bool = False
    """It missed a deadline or hung up, and has not been heard since. It is not waited for."""
    late: bool = False
    request: Request | None = None
    """None once its round is closed."""
    progress: _Progress = _Progress.ASKED
    sent_s: float = -inf
    taken: Step = Step()  # noqa: RUF009 - a tuple
    """The latest bids that were accepted."""

    @property
    def answered(self) -> bool:
        return self.progress is _Progress.ANSWERED

    @property
    def known(self) -> bool:
        """Whether its link is known to work both ways."""
        return self.hello is not None and self.hello.welcomed

    def has_request(self, received: bool) -> None:
        if not self.answered:
            self.progress = _Progress.RECEIVED if received else _Progress.ASKED


class RollCall:
    def __init__(
        self,
        repeats_s: Mapping[str, float],
        send: Callable[[str | None, Down], None],
        clock: Callable[[], float],
        tally: Tally,
        gives_caps: bool = False,
    ) -> None:
        self.children = {name: Child(repeat_s) for name, repeat_s in repeats_s.items()}
        self.step = Step()
        self.acks: dict[str, Ack] = {}
        self.responses_s: dict[str, float] = {}
        self._bids: dict[str, Bids] = {}
        self._send, self._clock, self._tally = send, clock, tally
        self._asked_s = self._deadline_s = -inf
        self._patient, self._gives_caps = False, gives_caps

    def resume(self, taken: Mapping[str, Step], acks: Mapping[str, Ack]) -> None:
        """Carry on from what a journal says was heard."""
        for name, step in taken.items():
            self.children[name].taken = step
        self.step, self.acks = max(taken.values(), default=Step()), dict(acks)

    def ask(self, step: Step, requests: Mapping[str, Request], wait_s: float) -> None:
        """Send its children theirs, of the requests for a coordinator's members."""
        requests = {name: requests[name] for name in self.children}
        if step.session != self.step.session:
            self._bids = {}
            for child in self.children.values():
                child.taken = Step()
        self.acks = {name: ack for name, ack in self.acks.items() if Step.of(ack) == step}
        now_s = self._clock()
        self.step, self.responses_s = step, {}
        self._asked_s, self._deadline_s = now_s, now_s + wait_s
        timed = {id(request): request for request in requests.values()}
        timed = {key: replace(request, wait_s=wait_s) for key, request in timed.items()}
        for name, child in self.children.items():
            child.request, child.sent_s = timed[id(requests[name])], now_s
            child.progress = _Progress.ANSWERED if name in self.acks else _Progress.ASKED
        shared = next(iter(timed.values()), None)
        self._patient = isinstance(shared, Prices) and shared.patient
        if len(timed) == 1 and isinstance(shared, Prices) and shared.guide is None:
            self._send(None, shared)
        else:
            for name, request in requests.items():
                self._send(name, timed[id(request)])

    def hear(self, name: str, message: Hello | Reply) -> None:
        child = self.children[name]
        child.heard_s = self._clock()
        if isinstance(message, Hello):
            self._greet(name, message)
            return
        step = Step.of(message)
        if (
            step.session != self.step.session
            or step > self.step
            or (step.award and step != self.step)
        ):
            self._tally.drop("stale", name)
            return
        child.silent = False
        if isinstance(message, Ack):
            self.acks[name] = message
        elif step <= child.taken or self.step.award:
            self._tally.drop("repeated" if step == child.taken else "stale", name)
            return
        else:
            # A late bid proves nothing, but it is feasible, so it is kept for the next close.
            child.taken, self._bids[name] = step, message
        if step == self.step:
            self.responses_s[name] = child.heard_s - self._asked_s
            child.progress, child.late = _Progress.ANSWERED, child.heard_s > self._deadline_s

    def listening(self, name: str, listens: bool) -> None:
        """A child has subscribed or hung up. Either way it has to say hello again."""
        child = self.children[name]
        child.hello = None
        child.has_request(False)
        if listens:
            self._welcome(name)
        else:
            child.silent = True
            self._tally.log.info("child hung up", child=name)

    def remind(self) -> float:
        """Ask again whoever is overdue, and return when to look next."""
        now_s, wake_s = self._clock(), inf
        for name, child in self._awaited():
            if now_s >= self._deadline_s:
                child.silent = child.late = True
                self._tally.warn("child missed the deadline", name, round=self.step.round)
                continue
            if now_s >= child.sent_s + child.repeat_s:
                self._repeat(name)
            wake_s = min(wake_s, child.sent_s + child.repeat_s, self._deadline_s)
        self._patient &= now_s < self._deadline_s
        return wake_s

    @property
    def complete(self) -> bool:
        return not any(True for _ in self._awaited())

    def take_bids(self) -> dict[str, Bids]:
        """Close the round."""
        bids, self._bids, self._patient = self._bids, {}, False
        for child in self.children.values():
            child.late |= not child.answered
            child.request = None
        return bids

    def hears(self, name: str) -> bool:
        return self._clock() - self.children[name].heard_s <= GONE_AFTER_S

    def state(self, name: str) -> str:
        child = self.children[name]
        if child.heard_s == -inf:
            return "never seen"
        if child.silent or not self.hears(name):
            return "silent"
        return "late" if child.late else "connected"

    @property
    def missing(self) -> int:
        """How many nodes below are not connected; one that is not counts for its whole subtree."""
        return sum(
            child.hello.missing
            if child.hello and child.known and self.state(name) != "silent"
            else 1
            for name, child in self.children.items()
        )

    def _awaited(self) -> Iterable[tuple[str, Child]]:
        for name, child in self.children.items():
            if child.request and not child.answered and (self._patient or not child.silent):
                yield name, child

    def _greet(self, name: str, hello: Hello) -> None:
        child = self.children[name]
        greeting = self._meaning(child, hello)
        child.hello = hello
        child.has_request(hello.step == self.step)
        child.silent &= not hello.welcomed
        match greeting:
            case _Greeting.LACKS_REQUEST:
                self._repeat(name)
            case _Greeting.SIGN_OF_LIFE:
                self._welcome(name)

    def _meaning(self, child: Child, hello: Hello) -> _Greeting:
        now_s = self._clock()
        if hello.step < self.step:
            needed = child.request is not None and (self.step.award or not child.answered)
            # A hello that crossed the request on the wire is no reason to send it again.
            crossed = child.known and now_s < child.sent_s + child.repeat_s / 2
            return _Greeting.LACKS_REQUEST if needed and not crossed else _Greeting.SIGN_OF_LIFE
        working = hello.step == self.step and not child.answered and now_s < self._deadline_s
        return _Greeting.RECEIPT if working and child.known else _Greeting.SIGN_OF_LIFE

    def _repeat(self, name: str) -> None:
        child, now_s = self.children[name], self._clock()
        assert child.request is not None
        child.sent_s = now_s
        if child.progress is _Progress.RECEIVED:
            self._welcome(name)
        elif now_s < self._deadline_s:
            self._send(name, replace(child.request, wait_s=self._deadline_s - now_s))
        else:
            self._send(name, child.request)

    def _welcome(self, name: str) -> None:
        child = self.children[name]
        waiting = child.request is not None and not child.answered
        if child.hello and child.hello.revision and name in self.acks:
            waiting |= child.hello.revision != self.acks[name].revision
        echo = child.hello.step.session if child.hello else 0
        self._send(name, Welcome(self.step, waiting, child.known, echo, self._gives_caps))

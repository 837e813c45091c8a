"""When a child says hello to its parent."""

from collections.abc import Callable
from enum import Enum, auto
from math import inf

from bidtree.agents.runtime.roll_call import KEEPALIVE_S
from bidtree.protocol.messages import Hello


class _LastHello(Enum):
    OUTDATED = auto()
    """It no longer tells who is connected."""
    WANTED_AGAIN = auto()
    UNANSWERED = auto()
    """It may have been lost."""
    ANSWERED = auto()


class Hellos:
    def __init__(
        self, repeat_s: float, send: Callable[[Hello], None], clock: Callable[[], float]
    ) -> None:
        self._send, self._clock = send, clock
        self._pauses_s = {
            _LastHello.OUTDATED: 0.0,
            # Not at once, or a hello and the welcome that answers it would chase each other.
            _LastHello.WANTED_AGAIN: repeat_s / 4,
            _LastHello.UNANSWERED: repeat_s,
            _LastHello.ANSWERED: KEEPALIVE_S,
        }
        self._last: Hello | None = None
        self._sent_s, self._state = -inf, _LastHello.OUTDATED

    def say(self, hello: Hello) -> None:
        self._last, self._sent_s, self._state = hello, self._clock(), _LastHello.UNANSWERED
        self._send(hello)

    def wanted(self) -> None:
        self._state = _LastHello.WANTED_AGAIN

    def keep_alive(self, hello: Hello, heard_s: float, in_round: bool) -> float:
        """Say `hello` if one is due, and return when to look again."""
        last = self._last
        if last is None or (last.welcomed, last.missing) != (hello.welcomed, hello.missing):
            self._state = _LastHello.OUTDATED
        elif self._state is not _LastHello.WANTED_AGAIN:
            # During a round a hello is a receipt, which the parent does not answer.
            answered = heard_s >= self._sent_s or in_round
            self._state = _LastHello.ANSWERED if answered else _LastHello.UNANSWERED
        due_s = self._sent_s + self._pauses_s[self._state]
        if self._clock() < due_s:
            return due_s
        self.say(hello)
        return self._sent_s + min(self._pauses_s[_LastHello.UNANSWERED], KEEPALIVE_S)

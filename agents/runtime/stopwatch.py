"""Where a node's time went in each round, by its own clock alone."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf


@dataclass
class RoundTime:
    computing_s: float = 0.0
    held_s: float = 0.0
    """From the request's arrival to the reply."""
    responses_s: Mapping[str, float] = field(default_factory=dict)
    """For each child that answered in time, from the request's departure to its reply."""


class Stopwatch:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.rounds: dict[int, RoundTime] = defaultdict(RoundTime)
        self._clock = clock
        self._began_s, self._computing_since_s = 0.0, inf
        self._current = RoundTime()

    def begin(self, round_: int, arrived_s: float) -> None:
        self._current, self._began_s = self.rounds[round_], arrived_s
        if self._computing_since_s < inf:
            self._computing_since_s = arrived_s

    @contextmanager
    def computing(self) -> Iterator[None]:
        """A round may end inside, and the next begin. Each is charged its own part."""
        self._computing_since_s = self._clock()
        try:
            yield
        finally:
            self._charge(self._clock())
            self._computing_since_s = inf

    def end(self, responses_s: Mapping[str, float]) -> float:
        self._charge(now_s := self._clock())
        held_s = now_s - self._began_s
        self._current.held_s, self._current.responses_s = held_s, responses_s
        self._current = RoundTime()
        return held_s

    def _charge(self, now_s: float) -> None:
        if self._computing_since_s <= now_s:
            self._current.computing_s += now_s - self._computing_since_s
            self._computing_since_s = now_s

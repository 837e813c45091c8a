"""Where a node's time went in each round, by its own clock alone."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field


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
        self._began_s = 0.0
        self._current = RoundTime()

    def begin(self, round_: int, arrived_s: float) -> None:
        self._current, self._began_s = self.rounds[round_], arrived_s

    @contextmanager
    def computing(self) -> Iterator[None]:
        began_s = self._clock()
        yield
        self._current.computing_s += self._clock() - began_s

    def end(self, responses_s: Mapping[str, float]) -> float:
        self._current.held_s, self._current.responses_s = self._clock() - self._began_s, responses_s
        return self._current.held_s

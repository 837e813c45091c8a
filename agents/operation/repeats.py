"""How often caps and demands are sent. Times are the steady clock's."""

from math import inf

PAUSE_S = 0.25
"""The least time between two caps on a link, or two demands, however many homes are below it."""
_REPEAT_S, _QUICK_REPEATS = 1.0, 3


class Repeats:
    """When to send something that is not yet confirmed. A dead link soon gets no more repeats."""

    def __init__(self) -> None:
        self._sent_s, self._count = -inf, 0

    def due_s(self, changed: bool) -> float:
        if changed:
            return self._sent_s + PAUSE_S
        return self._sent_s + _REPEAT_S if self._count <= _QUICK_REPEATS else inf

    def sent(self, now_s: float, changed: bool) -> None:
        self._sent_s, self._count = now_s, 1 if changed else self._count + 1

    def sign_of_life(self) -> None:
        self._count = min(self._count, _QUICK_REPEATS)

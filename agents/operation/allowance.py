"""How often a clearing may be asked for."""

from math import inf

BURST = 3
HOME_EVERY_S = 1200.0
ROOT_EVERY_S = 120.0


class Allowance:
    """A token bucket: `burst` requests at once, and then one for each `every_s`."""

    def __init__(self, every_s: float, burst: int = BURST) -> None:
        self._every_s, self._burst = every_s, burst
        self._full_s = -inf

    @property
    def ready_s(self) -> float:
        return self._full_s - (self._burst - 1) * self._every_s

    def take(self, at_s: float) -> bool:
        # A clock that has been set back must not lock it.
        self._full_s = min(self._full_s, at_s + self._burst * self._every_s)
        if at_s < self.ready_s:
            return False
        self._full_s = max(self._full_s, at_s) + self._every_s
        return True

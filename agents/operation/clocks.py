"""The wall clock, which may step, and what a node knows of its neighbours' clocks.

Both are measured against the steady clock, which only counts elapsed time.
"""

from collections.abc import Callable

from bidtree.agents.devices.controller import ClockStep
from bidtree.agents.settings.horizon import DAY_S

STEP_S = 2.0
"""A wall clock that jumps by more than this has been set."""
AGREEMENT_S = 30.0
"""Clocks that seem closer than this agree, since a message may have taken that long."""


class WallClock:
    def __init__(self, wall: Callable[[], float], steady: Callable[[], float]) -> None:
        self._wall, self._steady = wall, steady
        self._steady_s, self.now_s = steady(), wall()

    def tick(self) -> ClockStep | None:
        """Bring `now_s` up to date. It runs backwards only by a step."""
        # Read on both sides, or a process that was held up in between would see a step.
        before_s, wall_s, after_s = self._steady(), self._wall(), self._steady()
        last_s, longest_s, self._steady_s = self.now_s, after_s - self._steady_s, before_s
        if -STEP_S <= wall_s - last_s <= longest_s + STEP_S:
            self.now_s = max(wall_s, last_s)
            return None
        self.now_s = wall_s
        return ClockStep(last_s + longest_s, wall_s)


def lead_s(own_offset_s: float, other_offset_s: float | None) -> float:
    """How far a wall clock is ahead of another, if they disagree. Offsets are from steady time."""
    seconds = 0.0 if other_offset_s is None else own_offset_s - other_offset_s
    return seconds if abs(seconds) > AGREEMENT_S else 0.0


def lead_in_words(seconds: float) -> str:
    units = ("days", DAY_S), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    name, unit_s = next((each for each in units if abs(seconds) >= 2 * each[1]), units[-1])
    return f"{round(abs(seconds) / unit_s, 1):g} {name} {'ahead of' if seconds > 0 else 'behind'}"

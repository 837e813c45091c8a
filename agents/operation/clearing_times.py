"""When the root clears, and from which slot on: by its timetable, or on request."""

from math import inf

from bidtree.agents.operation.allowance import ROOT_EVERY_S, Allowance
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable

LEAD_S = 120.0
"""A clearing begins this long before its time, or half a slot if that is less."""


class ClearingTimes:
    """Its methods take the horizon of the latest clearing."""

    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable
        self._allowance = Allowance(ROOT_EVERY_S)
        self.due_s = -inf
        """The time that the next clearing of the timetable is for."""

    def starts_s(self, horizon: Horizon, now_s: float, asked: bool, mending: bool) -> list[float]:
        """If it is to clear now: a time in the plan's first slot, and any to fall back on."""
        if self.due_s == -inf or now_s > horizon.edge_after_s(self.due_s):
            return [now_s, horizon.edge_before_s(now_s) + horizon.step_s]
        if now_s >= self._begin_s(horizon):
            return [horizon.edge_after_s(self.due_s)]
        if mending or (asked and self._allowance.take(now_s)):
            # It takes effect at once, unless the plan for a slot that is about to begin is made.
            start_s = horizon.start.timestamp()
            return [start_s if 0 < start_s - now_s <= LEAD_S else now_s]
        return []

    def wake_s(self, horizon: Horizon, asked: bool) -> float:
        return min(self._begin_s(horizon), self._allowance.ready_s if asked else inf)

    def note_clearing(self, horizon: Horizon, now_s: float) -> None:
        if now_s >= self._begin_s(horizon):
            self.due_s = self._timetable.next_s(horizon, max(now_s, self.due_s))
        self.due_s = min(self.due_s, horizon.end.timestamp())

    def _begin_s(self, horizon: Horizon) -> float:
        return self.due_s - min(LEAD_S, horizon.step_s / 2)

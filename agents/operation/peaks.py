"""Each calendar month's highest load at a meter, as a mean over a slot, and the guard on it.

A plan fills the peak that is paid for, so every surprise would raise it, and the next plan would
fill that. So once a slot's energy is ahead of what the peak allows, its rest gets what is left.
"""

from collections.abc import Sequence
from datetime import datetime
from math import floor, inf

from bidtree.agents.devices.controller import State
from bidtree.agents.market.tariff import MONTH
from bidtree.agents.settings.horizon import Horizon

# More than the present one, so that a clock that is wrong for a while loses nothing.
_KEPT_MONTHS = 4
# A slot's mean may be this far ahead unguarded. Plans stay as far below a peak that was reached.
_LEEWAY_KW = 0.05
_STEP_KW, _SOONEST_S = 0.05, 1.0


class Peaks:
    def __init__(self, saved: State) -> None:
        self.by_month_kw: dict[str, float] = dict(saved.get("by_month_kw", {}))
        self._planned_kw: dict[str, float] = dict(saved.get("planned_kw", {}))
        self._slot_s, self._seconds, self._kw_s = saved.get("slot", (None, 0.0, 0.0))
        self._guarding = False

    def saved(self) -> State:
        slot = [self._slot_s, self._seconds, self._kw_s]
        return {"by_month_kw": self.by_month_kw, "planned_kw": self._planned_kw, "slot": slot}

    @property
    def free_kw(self) -> dict[str, float]:
        """By month: what a plan may fill."""
        return {month: kw - _LEEWAY_KW for month, kw in self.by_month_kw.items()}

    def expect(self, times: Sequence[str], load_kw: Sequence[float]) -> None:
        """A peak that a new plan means to reach is not guarded against."""
        planned_kw: dict[str, float] = {}
        for time, kw in zip(times, load_kw, strict=True):
            month = f"{datetime.fromisoformat(time):{MONTH}}"
            planned_kw[month] = max(planned_kw.get(month, 0.0), float(kw))
        self._planned_kw = _with_latest(self._planned_kw, planned_kw)

    def note(self, horizon: Horizon, from_s: float, to_s: float, kw: float) -> None:
        """Time in which nothing was seen counts as no load."""
        while from_s < to_s:
            slot_s = horizon.edge_before_s(from_s)
            if slot_s != self._slot_s:
                self._end_slot(horizon)
            until_s = min(slot_s + horizon.step_s, to_s)
            self._slot_s, self._seconds = slot_s, self._seconds + until_s - from_s
            self._kw_s += kw * (until_s - from_s)
            if until_s == slot_s + horizon.step_s:
                self._end_slot(horizon)
            from_s = until_s

    def room_kw(self, horizon: Horizon, at_s: float, from_kw: float) -> float:
        """The most to draw in the rest of the slot. Infinite until the guard has begun."""
        allowed_kw, spare_kw_s = self._spare(horizon, at_s, from_kw)
        self._guarding |= spare_kw_s <= 0
        if not self._guarding or allowed_kw == inf:
            return inf
        left_s = horizon.edge_before_s(at_s) + horizon.step_s - at_s
        room_kw = allowed_kw + (spare_kw_s - _LEEWAY_KW * horizon.step_s) / left_s
        # In steps, or every look at it would change a setpoint.
        return _STEP_KW * floor(room_kw / _STEP_KW + 1e-6)

    def due_s(self, horizon: Horizon, at_s: float, from_kw: float, load_kw: float) -> float:
        """When the guard begins, if this load lasts."""
        allowed_kw, spare_kw_s = self._spare(horizon, at_s, from_kw)
        if self._guarding or load_kw <= allowed_kw:
            return inf
        return at_s + spare_kw_s / (load_kw - allowed_kw) + _SOONEST_S

    def _spare(self, horizon: Horizon, at_s: float, from_kw: float) -> tuple[float, float]:
        """The mean that the slot may have, and by how much its energy may yet get ahead of that."""
        if (slot_s := horizon.edge_before_s(at_s)) != self._slot_s:
            self._end_slot(horizon)
        if (month := _month(horizon, at_s)) not in self._planned_kw:
            return inf, inf
        allowed_kw = max(from_kw, self.free_kw.get(month, 0.0), self._planned_kw[month])
        return allowed_kw, allowed_kw * (at_s - slot_s) + _LEEWAY_KW * horizon.step_s - self._kw_s

    def _end_slot(self, horizon: Horizon) -> None:
        if self._slot_s is not None:
            month = _month(horizon, self._slot_s)
            # A clock that was set back makes a slot last longer.
            kw = float(self._kw_s / max(self._seconds, horizon.step_s))
            latest = {month: max(kw, self.by_month_kw.get(month, 0.0))}
            self.by_month_kw = _with_latest(self.by_month_kw, latest)
        self._slot_s, self._seconds, self._kw_s, self._guarding = None, 0.0, 0.0, False


def _month(horizon: Horizon, at_s: float) -> str:
    return f"{datetime.fromtimestamp(at_s, horizon.start.tzinfo):{MONTH}}"


def _with_latest(earlier: dict[str, float], latest: dict[str, float]) -> dict[str, float]:
    others = [each for each in earlier.items() if each[0] not in latest]
    return dict([*others, *latest.items()][-_KEPT_MONTHS:])

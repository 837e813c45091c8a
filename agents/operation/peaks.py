"""Each calendar month's highest load at a meter, as a mean over a slot."""

from datetime import datetime

from bidtree.agents.devices.controller import State
from bidtree.agents.market.tariff import MONTH
from bidtree.agents.settings.horizon import Horizon

# More than the present one, so that a clock that is wrong for a while loses nothing.
_KEPT_MONTHS = 4


class Peaks:
    def __init__(self, saved: State) -> None:
        self.by_month_kw: dict[str, float] = dict(saved.get("by_month_kw", {}))
        self._slot_s, self._seconds, self._kw_s = saved.get("slot", (None, 0.0, 0.0))

    def saved(self) -> State:
        return {"by_month_kw": self.by_month_kw, "slot": [self._slot_s, self._seconds, self._kw_s]}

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

    def _end_slot(self, horizon: Horizon) -> None:
        if self._slot_s is not None:
            month = f"{datetime.fromtimestamp(self._slot_s, horizon.start.tzinfo):{MONTH}}"
            # A clock that was set back makes a slot last longer.
            kw = float(self._kw_s / max(self._seconds, horizon.step_s))
            others = [each for each in self.by_month_kw.items() if each[0] != month]
            latest = month, max(kw, self.by_month_kw.get(month, 0.0))
            self.by_month_kw = dict([*others, latest][-_KEPT_MONTHS:])
        self._slot_s, self._seconds, self._kw_s = None, 0.0, 0.0

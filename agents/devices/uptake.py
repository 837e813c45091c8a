"""How much of its setpoint a car takes.

Some cars have a ceiling, as with a 7.4 kW charger of their own on an 11 kW wallbox. Others take a
share, as on two phases of three. One reading cannot tell which, so the first is assumed until the
same share has been seen at another setpoint.
"""

from math import inf, isfinite
from typing import NamedTuple

from bidtree.agents.devices.controller import State

# As shares of the setpoint: it takes all of it; it takes nothing, which says nothing of its speed.
_ALL, _ASLEEP = 0.97, 0.1
# A car is offered this much above its ceiling, so that it shows when the ceiling has gone.
_PROBE = 1.1
# Cars' own chargers begin at about 3.3 kW.
_LOWEST_CEILING_KW = 3.0
_SURPRISE, _SAME = 0.12, 0.05
# A countdown is coarse and late. It counts once it is this far out, or has been followed for long.
_COUNTDOWN_OFF_KWH, _COUNTDOWN_FOR_KWH = 0.6, 5.0
# A car slows down as it fills, which says nothing of its next stay.
_NEARLY_FULL_KWH = 5.0


class Uptake(NamedTuple):
    share: float = 1.0
    ceiling_kw: float = inf
    setpoint_kw: float = 0.0
    """That at which the ceiling was seen."""

    @staticmethod
    def restored(saved: list[float] | None) -> "Uptake":
        return Uptake(*saved) if saved else Uptake()

    def saved(self) -> list[float]:
        return list(self) if isfinite(self.ceiling_kw) else [self.share]

    def of(self, setpoint_kw: float) -> float:
        return min(setpoint_kw * self.share, self.ceiling_kw)

    def setpoint_for(self, kw: float, trusted: bool) -> float:
        if kw < _ALL * self.ceiling_kw:
            return kw / self.share
        return self.ceiling_kw * _PROBE if trusted else inf

    def after(self, setpoint_kw: float, kw: float) -> "Uptake":
        if setpoint_kw <= 0 or kw < _ASLEEP * setpoint_kw:
            return self
        share, expected_kw = kw / setpoint_kw, self.of(setpoint_kw)
        if share >= _ALL:
            return self if self.share == 1 and kw <= self.ceiling_kw else Uptake()
        if abs(kw - expected_kw) <= _SURPRISE * expected_kw:
            return self
        again = self.setpoint_kw and abs(share - self.ceiling_kw / self.setpoint_kw) < _SAME
        if again or kw < _LOWEST_CEILING_KW:
            return Uptake(share)
        return Uptake(1.0, kw, setpoint_kw)


class UptakeEvidence:
    """What a car has been seen to take, by its power or by the countdown of its need.

    It is kept in the car's state: this stay's `uptake`, the `usual_uptake` that the next begins
    with, `tried_kw`, whether its need `has_fallen` in this stay, and in `offered` the energy and
    hours of the setpoints since a countdown's reading, with that reading.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def uptake(self) -> Uptake:
        return Uptake.restored(self._state.get("uptake"))

    @property
    def tried_kw(self) -> float | None:
        """The highest setpoint at which its power was measured, while that is."""
        return self._state.get("tried_kw")

    def note_setpoint(self, kw: float, hours: float) -> None:
        if kw and (offered := self._state.get("offered")):
            self._state["offered"] = [offered[0] + kw * hours, offered[1] + hours, offered[2]]

    def note_power(self, setpoint_kw: float, kw: float | None, left_kwh: float) -> None:
        if kw is None:
            self._state.pop("tried_kw", None)
            return
        self._state["tried_kw"] = max(self.tried_kw or 0.0, setpoint_kw * (kw > 0))
        self._learn(setpoint_kw, kw, left_kwh)

    def note_countdown(self, left_kwh: float, resolution_kwh: float) -> None:
        offered_kwh, hours, before_kwh = self._state.get("offered") or (0.0, 0.0, -1.0)
        if hours and 0 < left_kwh <= before_kwh and self.tried_kw is None:
            if not self._state.get("has_fallen"):
                self._state["has_fallen"] = True  # once, its owner may have asked for less
                return
            taken_kwh, setpoint_kw = before_kwh - left_kwh, offered_kwh / hours
            off_kwh = abs(taken_kwh - self.uptake.of(setpoint_kw) * hours)
            if off_kwh < _COUNTDOWN_OFF_KWH and offered_kwh < _COUNTDOWN_FOR_KWH:
                return
            if resolution_kwh > _SURPRISE * offered_kwh / 2:
                return  # whole percents alone could make it seem slow
            self._learn(setpoint_kw, taken_kwh / hours, left_kwh)
        self._state["offered"] = [0.0, 0.0, left_kwh]

    def restart_countdown(self) -> None:
        self._state["offered"] = None

    def end_stay(self) -> None:
        self._state.update(offered=None, has_fallen=False, uptake=self._state.get("usual_uptake"))

    def _learn(self, setpoint_kw: float, kw: float, left_kwh: float) -> None:
        if (uptake := self.uptake.after(setpoint_kw, kw)) != self.uptake:
            self._state["uptake"] = uptake.saved()
            if left_kwh > _NEARLY_FULL_KWH:
                self._state["usual_uptake"] = uptake.saved()

"""How much of its setpoint a car takes.

Some cars have a ceiling, as with a 7.4 kW charger of their own on an 11 kW wallbox. Others take a
share, as on two phases of three. One reading cannot tell which, so the first is assumed until the
same share has been seen at another setpoint.
"""

from math import inf, isfinite
from typing import NamedTuple

# As shares of the setpoint: it takes all of it; it takes nothing, which says nothing of its speed.
_ALL, _ASLEEP = 0.97, 0.1
# A car is offered this much above its ceiling, so that it shows when the ceiling has gone.
_PROBE = 1.1
# Cars' own chargers begin at about 3.3 kW.
_LOWEST_CEILING_KW = 3.0
_SURPRISE, _SAME = 0.12, 0.05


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

"""What each of a home's devices is told, and what it is known to draw."""

from math import inf
from typing import Any

from bidtree.agents.devices.controller import Controller
from bidtree.agents.operation.meter import Recent

REST_S = 120.0
"""A device that a cap has stopped stays off this long, which spares contactors and compressors."""


class DevicePower:
    def __init__(self, lag_s: float) -> None:
        self._lag_s = lag_s
        self.setpoint = Recent(lag_s)
        self._counted = Recent(lag_s)
        self._measured: tuple[float, float] | None = None
        """Its latest reading, and the setpoint's `changed_s` at the time."""
        self.rests_until_s = -inf

    @property
    def measured_kw(self) -> float | None:
        """Unless the setpoint has changed since."""
        if self._measured and self._measured[1] == self.setpoint.changed_s:
            return self._measured[0]
        return None

    @property
    def is_measured(self) -> bool:
        return self._measured is not None

    @property
    def latest_kw(self) -> float:
        return self._measured[0] if self._measured else 0.0

    def tell(self, controller: Controller[Any], kw: float, at_s: float) -> None:
        if kw != self.setpoint.value:
            self.setpoint.note(kw, at_s)
            self._counted.note(controller.uptake_kw(kw), at_s)

    def measure(self, controller: Controller[Any], kw: float | None, at_s: float) -> None:
        """None when the reading lapses."""
        told_kw = self.setpoint.value
        self._measured = None if kw is None else (kw, self.setpoint.changed_s)
        # Cars ramp up slowly, and must not be taken for slow ones.
        if kw is None or at_s - self.setpoint.changed_s >= 3 * self._lag_s:
            controller.note_power(told_kw, kw, at_s)
        self._counted.note(controller.uptake_kw(told_kw) if kw is None else min(kw, told_kw), at_s)

    def drawn_kw(self, controller: Controller[Any], setpoint_kw: float) -> float:
        measured_kw = self.measured_kw if setpoint_kw == self.setpoint.value else None
        return controller.uptake_kw(setpoint_kw) if measured_kw is None else measured_kw

    def counted_kw(self, at_s: float) -> tuple[float, float]:
        """The least and most of a meter's reading that is this device's, within its setpoint.

        What it draws beyond its setpoint is other load, since it cannot be trimmed.
        """
        return self._counted.range(at_s)

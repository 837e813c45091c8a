"""What each of a home's devices is told, and what it is known to draw."""

from collections.abc import Mapping
from math import inf
from typing import Any

from bidtree.agents.devices.controller import Controller
from bidtree.agents.operation.meter import DEADBAND_KW, Meter, Recent

REST_S = 120.0
"""A device that a cap has stopped stays off this long, which spares contactors and compressors."""
NOTICEABLE_KW = 1e-3
"""A device that gets or takes less by more than this has fallen short."""
# Cars ramp up slowly, and must not be taken for slow ones.
_LAGS_TO_RAMP_UP = 2


class DevicePower:
    def __init__(self, lag_s: float) -> None:
        self._lag_s = lag_s
        self.setpoint = Recent(lag_s)
        self._expected, self._measured = Recent(lag_s), Recent(lag_s)
        self.reading_kw: float | None = None
        self._settled_kw: float | None = None
        """The same, if it shows what the device makes of its present setpoint."""
        self.left_kw = 0.0
        """How much of a setpoint to draw it was last seen to leave."""
        self.rests_until_s = self._raised_s = -inf

    def tell(self, controller: Controller[Any], kw: float, at_s: float) -> None:
        self._settled_kw = None
        if kw > self.setpoint.value:
            self._raised_s = at_s
        self.setpoint.note(kw, at_s)
        self._expected.note(controller.uptake_kw(kw), at_s)

    def measure(self, controller: Controller[Any], kw: float | None, at_s: float) -> None:
        """None when the reading lapses."""
        told_kw, self.reading_kw = self.setpoint.value, kw
        if kw is not None:
            self._measured.note(min(kw, self.setpoint.range(at_s)[1]), at_s)
        if kw is None or self._has_settled(kw, at_s):
            controller.note_power(told_kw, kw, at_s)
            self._settled_kw = kw
            left_kw = 0.0 if kw is None else max(told_kw - max(kw, 0.0), 0.0)
            if not left_kw - NOTICEABLE_KW <= self.left_kw < left_kw + DEADBAND_KW:
                self.left_kw = left_kw
            self._expected.note(
                controller.uptake_kw(told_kw) if kw is None else min(kw, told_kw), at_s
            )

    def step_clock(self, seconds: float) -> None:
        self.rests_until_s += seconds
        self._raised_s += seconds
        for each in (self.setpoint, self._expected, self._measured):
            each.step_clock(seconds)

    def counted_kw(self, at_s: float) -> tuple[float, float]:
        """Its least and most part of a meter's reading. Beyond its setpoint it is other load."""
        if self._settled_kw is not None and self._settled_kw < self.setpoint.value:
            return self._measured.range(at_s)
        least_kw, most_kw = self._expected.range(at_s)
        if self._settled_kw is None and self.reading_kw is not None and most_kw > 0:
            least_kw = min(least_kw, self.reading_kw)
        return least_kw, most_kw

    def drawn_kw(self, controller: Controller[Any], setpoint_kw: float, at_s: float) -> float:
        if not controller.is_commanded:
            return forecast_kw(controller, at_s) if self.reading_kw is None else self.reading_kw
        if self._settled_kw is None or setpoint_kw != self.setpoint.value:
            return controller.uptake_kw(setpoint_kw)
        return self._settled_kw

    def untaken_kw(self, controller: Controller[Any], setpoint_kw: float) -> float:
        """The part of a setpoint that it cannot be counted on to draw."""
        if setpoint_kw <= 0 or not controller.is_commanded:
            return 0.0
        return min(max(self.left_kw, setpoint_kw - controller.uptake_kw(setpoint_kw)), setpoint_kw)

    def _has_settled(self, kw: float, at_s: float) -> bool:
        if kw > self.setpoint.value:
            return at_s - self.setpoint.changed_s >= self._lag_s
        # A lower setpoint gives no more time to one that takes less still.
        return at_s - self._raised_s >= _LAGS_TO_RAMP_UP * self._lag_s


def forecast_kw(controller: Controller[Any], at_s: float) -> float:
    """Of a device that is not commanded."""
    return controller.simulated_kw(0.0, at_s, at_s)[0]


def observe_other_load(
    meter: Meter,
    powers: Mapping[str, DevicePower],
    controllers: Mapping[str, Controller[Any]],
    at_s: float,
) -> None:
    """Tell the meter how much of its reading the commanded devices do not explain."""
    total_kw = meter.reading_kw
    if total_kw is None:
        if all(power.reading_kw is None for power in powers.values()):
            meter.lapse()
            return
        # The devices' own readings and the model stand in for a meter.
        total_kw = sum(
            p.drawn_kw(controllers[n], p.setpoint.value, at_s) for n, p in powers.items()
        )
    expected_kw, least_kw, most_kw = 0.0, total_kw, total_kw
    for name, controller in controllers.items():
        if controller.is_commanded:
            low_kw, high_kw = powers[name].counted_kw(at_s)
            least_kw, most_kw = least_kw - high_kw, most_kw - low_kw
        else:
            expected_kw += forecast_kw(controller, at_s)
    meter.observe(least_kw, most_kw, expected_kw, at_s)

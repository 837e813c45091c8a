"""A hot-water tank: equations 8 to 12 of the paper, with a maximum and an end condition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, Columns, number_like
from bidtree.agents.devices.controller import (
    Circumstances,
    Label,
    Reading,
)
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.storage import clip, end_cost
from bidtree.agents.devices.thermal import (
    HeatBalance,
    ThermalBatch,
    ThermalController,
    ThermalDevice,
)
from bidtree.agents.settings.fields import Settings, number, series
from bidtree.agents.settings.horizon import DAY_S
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector

WATER_KWH_PER_L_C = 0.001163
HYGIENE_LATE = Label("hygiene_late_h", "Tank hygiene overdue", "h")
_ROUNDING_C, _AS_HOT_C = 1e-12, 1e-3


@dataclass(frozen=True, kw_only=True)
class Hygiene(Settings):
    """A temperature that a tank must reach again and again, against legionella."""

    temperature_c: float = number("What the tank must reach.", "°C", default=60.0, above=0)
    every_days: float = number(
        "The longest time between two cycles.", "days", default=7.0, least=1, most=90
    )
    last_days_ago: float = number(
        "When it was last that hot, before the start. Under a schedule, the home then keeps count.",
        "days",
        default=0.0,
        least=0,
    )

    @property
    def period_s(self) -> float:
        return self.every_days * DAY_S

    def is_reached(self, level_c: float) -> bool:
        return level_c >= self.temperature_c - _AS_HOT_C


class TankStep(NamedTuple):
    """One tank's balance over one step, in which only lukewarm water falls short."""

    balance: HeatBalance
    min_c: float
    inlet_c: float

    def short_kwh(self, after_c: float) -> float:
        lukewarm = max(self.min_c - after_c, 0.0) / (self.min_c - self.inlet_c)
        return float(lukewarm * self.balance.wanted_kwh)

    def after_c(self, before_c: float, drawn_kwh: float) -> float:
        served_c = self.balance.after_c(before_c, drawn_kwh)
        if served_c >= self.min_c:
            return served_c
        # The share that falls short is (min_c - T) / (min_c - inlet_c), and T is linear in it.
        span_c = self.balance.after_c(before_c, drawn_kwh, self.balance.wanted_kwh) - served_c
        return served_c + (self.min_c - served_c) / (self.min_c - self.inlet_c + span_c) * span_c

    def before_c(self, after_c: float, drawn_kwh: float) -> float:
        return self.balance.before_c(after_c, drawn_kwh + self.short_kwh(after_c))

    def drawn_kwh(self, before_c: float, after_c: float) -> float:
        return self.balance.drawn_kwh(before_c, after_c) - self.short_kwh(after_c)


@dataclass(frozen=True, kw_only=True, eq=False)
class Tank(ThermalDevice):
    """The convex part of a water heater."""

    volume_l: float = number("The tank's volume.", "l", above=0)
    max_kw: float = number("The element's power.", "kW", least=0)
    draw_l_per_h: Vector = series("Water wanted at `min_c`.", "l/h", least=0)
    min_c: float = number("Below this, part of the draw falls short.", "°C", default=45.0)
    max_c: float = number("The tank is not heated beyond this.", "°C", default=70.0)
    initial_c: float = number("Temperature at the start.", "°C", default=55.0)
    final_c: float | None = number_like("initial_c", "Wanted at the end.", "°C")
    inlet_c: float = number("Temperature of the cold water.", "°C", default=12.0)
    ambient_c: float = number("Temperature around the tank.", "°C", default=20.0)
    loss_per_hour: float = number(
        "Share of the difference to `ambient_c` lost each hour.", default=0.006, least=0
    )
    shortfall_cost_per_kwh: float = number(
        "Cost of heat wanted but not delivered.", "per kWh", default=1.0, least=0
    )
    end_cost_per_kwh: float = end_cost()

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.min_c <= self.inlet_c:
            yield "min_c", f"expected more than inlet_c ({self.inlet_c:g})"
        elif self.max_c < self.min_c:
            yield "max_c", f"expected at least min_c ({self.min_c:g})"
        elif self.top_c < self.ambient_c:
            yield "ambient_c", f"expected at most max_c ({self.max_c:g}): a tank cannot cool itself"
        elif not self._stays_above_inlet():
            key = "initial_c" if self.initial_c < self.inlet_c else "ambient_c"
            yield key, f"leaves the tank colder than inlet_c ({self.inlet_c:g}) when water is drawn"

    @staticmethod
    def balance(value: Callable[[str], Any], hours: float) -> HeatBalance:
        kwh_per_c, loss = WATER_KWH_PER_L_C * value("volume_l"), value("loss_per_hour") * hours
        rise_c = value("min_c") - value("inlet_c")
        return HeatBalance(
            kwh_per_c=kwh_per_c,
            decay=1 + loss,
            drift_kwh=kwh_per_c * loss * value("ambient_c"),
            wanted_kwh=WATER_KWH_PER_L_C * hours * rise_c * value("draw_l_per_h"),
        )

    def step(self, hours: float, slot: int) -> TankStep:
        balance = self.balance(partial(self.value, slot=slot), hours)
        return TankStep(balance, self.min_c, self.inlet_c)

    @classmethod
    def batch_of(cls, columns: Columns, **figures: Any) -> Batch:
        """`figures` are further arguments of `Stores`."""
        balance = cls.balance(columns.__getitem__, columns.horizon.step_h)
        return ThermalBatch(
            columns,
            balance,
            max_kwh=balance.kwh_per_c * np.maximum(columns["max_c"], columns["initial_c"]),
            no_service_kwh=balance.kwh_per_c * columns["inlet_c"],
            full_service_kwh=balance.kwh_per_c * columns["min_c"],
            shortfall_cost_per_kwh=columns["shortfall_cost_per_kwh"],
            **figures,
        )

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        morning_l_per_h = draws.between(20, 80) / 0.5 * draws.window(5.5, 9, hours=0.5)
        evening_l_per_h = draws.between(20, 90) / 1.5 * draws.window(17, 22, hours=1.5)
        return {
            "volume_l": draws.between(120, 300),
            "max_kw": draws.one_of(2.0, 3.0, 4.5),
            "initial_c": draws.between(50, 62),
            "draw_l_per_h": (morning_l_per_h + evening_l_per_h).round(4),
        }

    def constrain(self, program: Program) -> Linear:
        return self.load_and_temperature(program)[0]

    def load_and_temperature(self, program: Program) -> tuple[Linear, Linear]:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        wanted_kwh = WATER_KWH_PER_L_C * self.draw_l_per_h * step_h * (self.min_c - self.inlet_c)
        kwh_per_c = WATER_KWH_PER_L_C * self.volume_l
        load_kw = program.variables(slots, 0.0, self.max_kw)
        short_kwh = program.variables(slots, 0.0, wanted_kwh)
        tank_c = program.variables(slots, upper=self.top_c)
        program.equal(
            tank_c,
            tank_c.before(self.initial_c)
            + (load_kw * step_h - (wanted_kwh - short_kwh)) / kwh_per_c
            - self.loss_per_hour * step_h * (tank_c - self.ambient_c),
        )
        lukewarm_kwh = wanted_kwh * (self.min_c - tank_c) / (self.min_c - self.inlet_c)
        program.at_most(lukewarm_kwh[wanted_kwh > 0], short_kwh[wanted_kwh > 0])
        program.minimise(self.shortfall_cost_per_kwh * short_kwh)
        missing_kwh = program.excess((self.value("final_c") - tank_c[-1:]) * kwh_per_c)
        program.minimise(self.end_cost_per_kwh * missing_kwh)
        return load_kw, tank_c

    @property
    def top_c(self) -> float:
        return max(self.max_c, self.initial_c)

    def _stays_above_inlet(self) -> bool:
        """Whether the equations have a solution: at full power, delivering nothing."""
        step_h, tank_c = self.horizon.step_h, self.initial_c
        balance = self.balance(self.value, step_h)._replace(wanted_kwh=0.0)
        for drawn in (self.draw_l_per_h > 0).tolist():
            tank_c = min(balance.after_c(tank_c, self.max_kw * step_h), self.top_c)
            if drawn and tank_c < self.inlet_c - _ROUNDING_C:
                return False
        return True


T = TypeVar("T", bound=Tank)


class TankController(ThermalController[T]):
    readings = (Reading("temperature", "°C", least=0, most=100),)

    def lacking_kwh(self, level_c: float, now: Circumstances) -> float:
        """What it has yet to draw, to end the slot at this temperature."""
        return self._lacking_kwh(level_c, now.at_s, now.slot_end_s)

    def _lacking_kwh(self, level_c: float, at_s: float, until_s: float) -> float:
        hours = self.state.get("hours", 0.0) + (until_s - at_s) / 3600
        step = self.device.step(hours, self.slot(at_s))
        return step.drawn_kwh(self.level, level_c) - float(self.state.get("kwh", 0.0))

    @property
    def _local_c(self) -> float:
        return clip(self._final, self.device.min_c, self.device.max_c)

    def _band_edge_c(self, at_s: float) -> float:
        return self.device.min_c

    def _plannable_level(self) -> float:
        # Water is never colder than it comes in; below that, the bid's equations have no solution.
        return max(self.level, self.device.inlet_c)

    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        step = self.device.step(hours, self.slot(at_s))
        after_c = step.after_c(self.level, kwh)
        if after_c < step.min_c:
            self.count("shortfall_kwh", step.short_kwh(after_c))
        return after_c

    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        tank, kwh_to = self.device, partial(self._balance(hours, at_s).drawn_kwh, self.level)
        return 0.0, kwh_to(self._local_c), kwh_to(tank.top_c)

"""An electric water heater: equations 8 to 12 of the paper, with a maximum and an end condition."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import end_cost
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.storage import Heaters, Stores
from bidtree.agents.settings.fields import number, series
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector

WATER_KWH_PER_L_C = 0.001163


@dataclass(frozen=True, kw_only=True, eq=False)
class WaterHeater(BatchedDevice):
    """A fully mixed hot-water tank, which weighs the price against lukewarm water."""

    volume_l: float = number("The tank's volume.", "l", above=0)
    max_kw: float = number("The element's power.", "kW", least=0)
    draw_l_per_h: Vector = series("Water wanted at `min_c`.", "l/h", least=0)
    min_c: float = number("Below this, part of the draw falls short.", "°C", default=45.0)
    max_c: float = number("The tank is not heated beyond this.", "°C", default=70.0)
    initial_c: float = number("Temperature at the start.", "°C", default=55.0)
    final_c: float | None = number("Wanted at the end. Default: `initial_c`.", "°C", default=None)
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
        elif self._top_c < self.ambient_c:
            yield "ambient_c", f"expected at most max_c ({self.max_c:g}): a tank cannot cool itself"
        elif not self._stays_above_inlet():
            key = "initial_c" if self.initial_c < self.inlet_c else "ambient_c"
            yield key, f"leaves the tank colder than inlet_c ({self.inlet_c:g}) when water is drawn"

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        step_h, min_c, inlet_c = columns.horizon.step_h, columns["min_c"], columns["inlet_c"]
        kwh_per_c, initial_c = WATER_KWH_PER_L_C * columns["volume_l"], columns["initial_c"]
        loss = columns["loss_per_hour"] * step_h
        tanks = Stores(
            columns.count,
            columns.horizon.slots,
            wanted_kwh=WATER_KWH_PER_L_C * step_h * (min_c - inlet_c) * columns["draw_l_per_h"],
            initial_kwh=kwh_per_c * initial_c,
            final_kwh=kwh_per_c * columns.unless_none("final_c", initial_c),
            end_cost_per_kwh=columns["end_cost_per_kwh"],
            decay=1 + loss,
            max_kwh=kwh_per_c * np.maximum(columns["max_c"], initial_c),
            no_service_kwh=kwh_per_c * inlet_c,
            full_service_kwh=kwh_per_c * min_c,
            shortfall_cost_per_kwh=columns["shortfall_cost_per_kwh"],
        )
        from_room_kwh = kwh_per_c * loss * columns["ambient_c"]
        return Heaters(tanks, from_room_kwh, columns["max_kw"], np.ones((1, 1)), kwh_per_c, step_h)

    def constrain(self, program: Program) -> Linear:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        wanted_kwh = WATER_KWH_PER_L_C * self.draw_l_per_h * step_h * (self.min_c - self.inlet_c)
        final_c = self.initial_c if self.final_c is None else self.final_c
        load_kw = program.variables(slots, 0.0, self.max_kw)
        short_kwh = program.variables(slots, 0.0, wanted_kwh)
        tank_c = program.variables(slots, upper=self._top_c)
        program.equal(
            tank_c,
            tank_c.before(self.initial_c)
            + (load_kw * step_h - (wanted_kwh - short_kwh)) / self._kwh_per_c
            - self.loss_per_hour * step_h * (tank_c - self.ambient_c),
        )
        lukewarm_kwh = wanted_kwh * (self.min_c - tank_c) / (self.min_c - self.inlet_c)
        program.at_most(lukewarm_kwh[wanted_kwh > 0], short_kwh[wanted_kwh > 0])
        program.minimise(self.shortfall_cost_per_kwh * short_kwh)
        missing_kwh = program.excess((final_c - tank_c[-1:]) * self._kwh_per_c)
        program.minimise(self.end_cost_per_kwh * missing_kwh)
        return load_kw

    @property
    def _kwh_per_c(self) -> float:
        return WATER_KWH_PER_L_C * self.volume_l

    @property
    def _top_c(self) -> float:
        return max(self.max_c, self.initial_c)

    def _stays_above_inlet(self) -> bool:
        """Whether the equations have a solution: at full power, delivering nothing."""
        loss = self.loss_per_hour * self.horizon.step_h
        gain_c = loss * self.ambient_c + self.max_kw * self.horizon.step_h / self._kwh_per_c
        tank_c = self.initial_c
        for drawn in (self.draw_l_per_h > 0).tolist():
            tank_c = min((tank_c + gain_c) / (1 + loss), self._top_c)
            if drawn and tank_c < self.inlet_c:
                return False
        return True

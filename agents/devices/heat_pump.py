"""A heat pump that heats or cools one room."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import end_cost
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.storage import Heaters, Stores
from bidtree.agents.settings.fields import choice, number, series
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatPump(BatchedDevice):
    """A heat pump, which stores energy in the building and weighs the price against comfort."""

    max_kw: float = number("Electric power.", "kW", least=0)
    outdoor_c: Vector = series("Outdoor temperature.", "°C")
    loss_kw_per_c: float = number("Heat flow through the building's shell.", "kW/°C", least=0)
    capacity_kwh_per_c: float = number("The building's heat capacity.", "kWh/°C", above=0)
    cop: Vector = series("Heat moved per unit of electricity.", default=3.0, above=0)
    min_c: Vector = series("The comfortable band's lower end.", "°C", default=20.0)
    max_c: Vector = series("The comfortable band's upper end.", "°C", default=23.0)
    initial_c: float = number("Room temperature at the start.", "°C", default=21.0)
    final_c: float | None = number("Wanted at the end. Default: `initial_c`.", "°C", default=None)
    discomfort_cost_per_c_hour: float = number(
        "Cost of each degree outside the band.", "per °C and hour", default=1.0, least=0
    )
    end_cost_per_kwh: float = end_cost()
    mode: str = choice("`cool` removes heat, and counts a cooler room as stored.", "heat", "cool")

    def problems(self) -> Iterator[tuple[str, str]]:
        for slot in np.flatnonzero(self.max_c < self.min_c)[:1]:
            when = f"{self.horizon.times[slot]:%Y-%m-%d %H:%M}"
            yield "max_c", f"expected at least min_c ({self.min_c[slot]:g} at {when})"

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        step_h, capacity = columns.horizon.step_h, columns["capacity_kwh_per_c"]
        sign = np.where(np.asarray(columns.raw("mode")) == "heat", 1.0, -1.0)
        kwh_per_c, loss_kwh_per_c = sign * capacity, step_h * columns["loss_kw_per_c"]
        edges_kwh = kwh_per_c * columns["min_c"], kwh_per_c * columns["max_c"]
        rooms = Stores(
            columns.count,
            columns.horizon.slots,
            band_kwh=(np.minimum(*edges_kwh), np.maximum(*edges_kwh)),
            initial_kwh=kwh_per_c * columns["initial_c"],
            final_kwh=kwh_per_c * columns.unless_none("final_c", columns["initial_c"]),
            end_cost_per_kwh=columns["end_cost_per_kwh"],
            decay=1 + loss_kwh_per_c / capacity,
            discomfort_cost_per_kwh=columns["discomfort_cost_per_c_hour"] * step_h / capacity,
        )
        outdoor_kwh = sign * loss_kwh_per_c * columns["outdoor_c"]
        return Heaters(rooms, outdoor_kwh, columns["max_kw"], columns["cop"], kwh_per_c, step_h)

    def constrain(self, program: Program) -> Linear:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        sign = 1.0 if self.mode == "heat" else -1.0
        final_c = self.initial_c if self.final_c is None else self.final_c
        load_kw = program.variables(slots, 0.0, self.max_kw)
        room_c = program.variables(slots)
        heat_kw = sign * self.cop * load_kw - self.loss_kw_per_c * (room_c - self.outdoor_c)
        warming_c = step_h * heat_kw / self.capacity_kwh_per_c
        program.equal(room_c, room_c.before(self.initial_c) + warming_c)
        outside_c = program.excess(self.min_c - room_c) + program.excess(room_c - self.max_c)
        program.minimise(self.discomfort_cost_per_c_hour * step_h * outside_c)
        missing_kwh = program.excess((final_c - room_c[-1:]) * sign * self.capacity_kwh_per_c)
        program.minimise(self.end_cost_per_kwh * missing_kwh)
        return load_kw

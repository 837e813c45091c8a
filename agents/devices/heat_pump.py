"""A heat pump that heats or cools one room."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidtree.agents.devices.base import Device, Schedule, end_cost
from bidtree.agents.devices.kernel import Store
from bidtree.agents.devices.storage import Input, cheapest_course
from bidtree.agents.market.program import Linear, Program
from bidtree.agents.settings import choice, number, series
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatPump(Device):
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

    def bid(self, price_per_kwh: Vector) -> Bid:
        moved_kwh_per_kw = self.cop * self.horizon.step_h
        pump = Input(self.max_kw * moved_kwh_per_kw, price_per_kwh / self.cop)
        course = cheapest_course(self._store, self._outdoor_kwh, [pump], band_kwh=self._band_kwh)
        return Bid(course.inputs_kwh[0] / moved_kwh_per_kw, -course.cost)

    def follow(self, award: Bid) -> Schedule:
        added_kwh = self._outdoor_kwh + award.load_kw * self.cop * self.horizon.step_h
        course = cheapest_course(self._store, added_kwh, [], band_kwh=self._band_kwh)
        states = {"temperature_c": course.level_kwh / self._stored_kwh_per_c}
        return Schedule(award.load_kw, -course.cost, states)

    def constrain(self, program: Program) -> Linear:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        load_kw = program.variables(slots, 0.0, self.max_kw)
        room_c = program.variables(slots)
        heat_kw = self._sign * self.cop * load_kw - self.loss_kw_per_c * (room_c - self.outdoor_c)
        warming_c = step_h * heat_kw / self.capacity_kwh_per_c
        program.equal(room_c, room_c.before(self.initial_c) + warming_c)
        outside_c = program.excess(self.min_c - room_c) + program.excess(room_c - self.max_c)
        program.minimise(self.discomfort_cost_per_c_hour * step_h * outside_c)
        missing_kwh = program.excess((self._final_c - room_c[-1:]) * self._stored_kwh_per_c)
        program.minimise(self.end_cost_per_kwh * missing_kwh)
        return load_kw

    @property
    def _sign(self) -> float:
        return 1.0 if self.mode == "heat" else -1.0

    @property
    def _stored_kwh_per_c(self) -> float:
        return self._sign * self.capacity_kwh_per_c

    @property
    def _final_c(self) -> float:
        return self.initial_c if self.final_c is None else self.final_c

    @property
    def _outdoor_kwh(self) -> Vector:
        """The part of each slot's exchange with outdoors that does not depend on the room."""
        return self._sign * self.loss_kw_per_c * self.horizon.step_h * self.outdoor_c

    @cached_property
    def _store(self) -> Store:
        step_h, kwh_per_c = self.horizon.step_h, self._stored_kwh_per_c
        return Store(
            initial_kwh=kwh_per_c * self.initial_c,
            final_kwh=kwh_per_c * self._final_c,
            end_cost_per_kwh=self.end_cost_per_kwh,
            decay=1 + step_h * self.loss_kw_per_c / self.capacity_kwh_per_c,
            discomfort_cost_per_kwh=self.discomfort_cost_per_c_hour * step_h / abs(kwh_per_c),
        )

    @cached_property
    def _band_kwh(self) -> tuple[Vector, Vector]:
        edges_kwh = self._stored_kwh_per_c * self.min_c, self._stored_kwh_per_c * self.max_c
        return np.minimum(*edges_kwh), np.maximum(*edges_kwh)

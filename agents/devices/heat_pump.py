"""A heat pump that heats or cools one room."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, Columns, number_like
from bidtree.agents.devices.controller import (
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
from bidtree.agents.settings.fields import choice, number, series
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatPump(ThermalDevice):
    """A heat pump, which stores energy in the building and weighs the price against comfort."""

    max_kw: float = number("Electric power.", "kW", least=0)
    outdoor_c: Vector = series("Outdoor temperature.", "°C")
    loss_kw_per_c: float = number("Heat flow through the building's shell.", "kW/°C", least=0)
    capacity_kwh_per_c: float = number("The building's heat capacity.", "kWh/°C", above=0)
    cop: Vector = series("Heat moved per unit of electricity.", default=3.0, above=0)
    min_c: Vector = series("The comfortable band's lower end.", "°C", default=20.0)
    max_c: Vector = series("The comfortable band's upper end.", "°C", default=23.0)
    initial_c: float = number("Room temperature at the start.", "°C", default=21.0)
    final_c: float | None = number_like("initial_c", "Wanted at the end.", "°C")
    discomfort_cost_per_c_hour: float = number(
        "Cost of each degree outside the band.", "per °C and hour", default=1.0, least=0
    )
    end_cost_per_kwh: float = end_cost()
    mode: str = choice("`cool` removes heat, and counts a cooler room as stored.", "heat", "cool")

    def problems(self) -> Iterator[tuple[str, str]]:
        for slot in np.flatnonzero(self.max_c < self.min_c)[:1]:
            when = f"{self.horizon.times[slot]:%Y-%m-%d %H:%M}"
            yield "max_c", f"expected at least min_c ({self.min_c[slot]:g} at {when})"

    @staticmethod
    def balance(value: Callable[[str], Any], hours: float) -> HeatBalance:
        sign = np.where(value("mode") == "heat", 1.0, -1.0)
        capacity, loss_kwh_per_c = value("capacity_kwh_per_c"), hours * value("loss_kw_per_c")
        return HeatBalance(
            kwh_per_c=sign * capacity,
            decay=1 + loss_kwh_per_c / capacity,
            drift_kwh=sign * loss_kwh_per_c * value("outdoor_c"),
            cop=value("cop"),
        )

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        step_h, capacity = columns.horizon.step_h, columns["capacity_kwh_per_c"]
        balance = cls.balance(columns.__getitem__, step_h)
        edges_kwh = balance.kwh_per_c * columns["min_c"], balance.kwh_per_c * columns["max_c"]
        return ThermalBatch(
            columns,
            balance,
            band_kwh=(np.minimum(*edges_kwh), np.maximum(*edges_kwh)),
            discomfort_cost_per_kwh=columns["discomfort_cost_per_c_hour"] * step_h / capacity,
        )

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        loss_kw_per_c = draws.between(0.1, 0.3)
        return {
            "loss_kw_per_c": loss_kw_per_c,
            "max_kw": (loss_kw_per_c * draws.between(14, 20)).round(4),
            "capacity_kwh_per_c": draws.between(4, 12),
            "cop": draws.between(2.5, 3.5),
            "initial_c": draws.between(20.5, 22),
            "outdoor_c": draws.outdoor_c[None],
        }

    def constrain(self, program: Program) -> Linear:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        sign = 1.0 if self.mode == "heat" else -1.0
        load_kw = program.variables(slots, 0.0, self.max_kw)
        room_c = program.variables(slots)
        heat_kw = sign * self.cop * load_kw - self.loss_kw_per_c * (room_c - self.outdoor_c)
        warming_c = step_h * heat_kw / self.capacity_kwh_per_c
        program.equal(room_c, room_c.before(self.initial_c) + warming_c)
        outside_c = program.excess(self.min_c - room_c) + program.excess(room_c - self.max_c)
        program.minimise(self.discomfort_cost_per_c_hour * step_h * outside_c)
        missing_c = self.value("final_c") - room_c[-1:]
        missing_kwh = program.excess(missing_c * sign * self.capacity_kwh_per_c)
        program.minimise(self.end_cost_per_kwh * missing_kwh)
        return load_kw


class HeatPumpController(ThermalController[HeatPump], controls=HeatPump):
    readings = (Reading("temperature", "°C", least=-40, most=60),)
    total_labels = (Label("discomfort_c_hours", "Rooms outside their band", "°C h"),)

    def _band_edge_c(self, at_s: float) -> float:
        return self.at(self.device.min_c if self.device.mode == "heat" else self.device.max_c, at_s)

    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        room_c = self._balance(hours, at_s).after_c(self.level, kwh)
        self.count("discomfort_c_hours", hours * abs(room_c - self._comfortable(room_c, at_s)))
        return room_c

    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        held_c = self._comfortable(self._final, at_s)
        held_kwh = self._balance(hours, at_s).drawn_kwh(self.level, held_c)
        return 0.0, held_kwh, self.device.max_kw * hours

    def _comfortable(self, room_c: float, at_s: float) -> float:
        return clip(room_c, self.at(self.device.min_c, at_s), self.at(self.device.max_c, at_s))

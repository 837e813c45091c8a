"""Tanks, rooms and batteries, stepped by the equations of their bids."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.battery import Battery
from bidtree.agents.devices.controller import Course, D, Model, Setpoint
from bidtree.agents.devices.heat_pump import HeatPump
from bidtree.agents.devices.water_heater import WATER_KWH_PER_L_C, WaterHeater


class Store(Model[D], ABC):
    """Its state is a `level`, and the `kwh` drawn in the `hours` since, up to the slot's end.

    A slot is stepped in one piece however often the setpoint changes in it, as the plan assumes.
    """

    column: ClassVar[str] = "temperature_c"
    readings: ClassVar[tuple[str, ...]] = ("temperature",)

    @property
    @abstractmethod
    def initial(self) -> float: ...

    @abstractmethod
    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        """The level after drawing this much, with any discomfort counted."""

    @abstractmethod
    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        """What to draw in this time: at least, under local control, and at most."""

    @abstractmethod
    def _possible(self) -> tuple[float, float]:
        """The range of a sound reading."""

    @property
    def level(self) -> float:
        return float(self.state.get("level", self.initial))

    def rank(self, at_s: float) -> int:
        return 2

    def setpoint(
        self, at_s: float, edge_s: float, course: Course | None, room_kw: float
    ) -> Setpoint:
        left_h, drawn_kwh = (edge_s - at_s) / 3600, self.state.get("kwh", 0.0)
        bounds_kwh = self._bounds_kwh(self.state.get("hours", 0.0) + left_h, at_s)
        least_kw, local_kw, most_kw = ((kwh - drawn_kwh) / left_h for kwh in bounds_kwh)
        lowest_kw, highest_kw = self._range_kw()
        kw = course.kw_at(at_s) if course else max(min(local_kw, room_kw), 0.0)
        return clip(clip(kw, min(least_kw, 0.0), max(most_kw, 0.0)), lowest_kw, highest_kw), edge_s

    def run(self, from_s: float, to_s: float, kw: float) -> None:
        self.count("hours", (to_s - from_s) / 3600)
        self.count("kwh", kw * (to_s - from_s) / 3600)
        if to_s == self.horizon.edge_before_s(to_s):
            self._restart(self._step(self.state["kwh"], self.state["hours"], from_s))

    def levels(self) -> Mapping[str, float]:
        return {self.column: self.level}

    def measure(self, reading: str, value: float, at_s: float) -> None:
        lowest, highest = self._possible()
        if not lowest <= value <= highest:
            raise ValueError(f"{value:g} is not between {lowest:g} and {highest:g}")
        self._restart(value)

    @abstractmethod
    def _range_kw(self) -> tuple[float, float]: ...

    def _restart(self, level: float) -> None:
        self.state.update(level=level, kwh=0.0, hours=0.0)


class Tank(Store[WaterHeater]):
    @property
    def initial(self) -> float:
        return self.device.initial_c

    def planned(self, at_s: float) -> list[Device]:
        # Water is never colder than it comes in; below that, the bid's equations have no solution.
        initial_c = max(self.level, self.device.inlet_c)
        return [replace(self.device, initial_c=initial_c, final_c=self._final_c)]

    @property
    def _final_c(self) -> float:
        return self.initial if self.device.final_c is None else self.device.final_c

    def _terms(self, hours: float, at_s: float) -> tuple[float, float, float]:
        """`kwh_per_c * T + drawn_kwh_per_c * (min(T, min_c) - inlet_c) = held_kwh + heat`."""
        tank, loss = self.device, self.device.loss_per_hour * hours
        kwh_per_c = WATER_KWH_PER_L_C * tank.volume_l
        drawn_kwh_per_c = WATER_KWH_PER_L_C * self.at(tank.draw_l_per_h, at_s) * hours
        held_kwh = kwh_per_c * (self.level + loss * tank.ambient_c)
        return kwh_per_c * (1 + loss), drawn_kwh_per_c, held_kwh

    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        tank, (kwh_per_c, drawn_kwh_per_c, held_kwh) = self.device, self._terms(hours, at_s)
        tank_c = (held_kwh + kwh - drawn_kwh_per_c * (tank.min_c - tank.inlet_c)) / kwh_per_c
        if tank_c < tank.min_c:
            inlet_kwh = drawn_kwh_per_c * tank.inlet_c
            tank_c = (held_kwh + kwh + inlet_kwh) / (kwh_per_c + drawn_kwh_per_c)
            self.count("shortfall_kwh", drawn_kwh_per_c * (tank.min_c - tank_c))
        return tank_c

    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        tank, (kwh_per_c, drawn_kwh_per_c, held_kwh) = self.device, self._terms(hours, at_s)
        lacking_kwh = drawn_kwh_per_c * (tank.min_c - tank.inlet_c) - held_kwh
        held_c, top_c = clip(self._final_c, tank.min_c, tank.max_c), max(tank.max_c, self.initial)
        return 0.0, lacking_kwh + kwh_per_c * held_c, lacking_kwh + kwh_per_c * top_c

    def _range_kw(self) -> tuple[float, float]:
        return 0.0, self.device.max_kw

    def _possible(self) -> tuple[float, float]:
        return 0.0, 100.0


class Room(Store[HeatPump]):
    @property
    def initial(self) -> float:
        return self.device.initial_c

    def planned(self, at_s: float) -> list[Device]:
        return [replace(self.device, initial_c=self.level, final_c=self._final_c)]

    @property
    def _final_c(self) -> float:
        return self.initial if self.device.final_c is None else self.device.final_c

    def _line(self, hours: float, at_s: float) -> tuple[float, float]:
        """The temperature with the pump off, and its change for each kWh drawn."""
        pump, loss_kwh_per_c = self.device, self.device.loss_kw_per_c * hours
        kwh_per_c = pump.capacity_kwh_per_c + loss_kwh_per_c
        drift_c = loss_kwh_per_c * (self.at(pump.outdoor_c, at_s) - self.level) / kwh_per_c
        sign = 1.0 if pump.mode == "heat" else -1.0
        return self.level + drift_c, sign * self.at(pump.cop, at_s) / kwh_per_c

    def _comfortable(self, room_c: float, at_s: float) -> float:
        return clip(room_c, self.at(self.device.min_c, at_s), self.at(self.device.max_c, at_s))

    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        idle_c, c_per_kwh = self._line(hours, at_s)
        room_c = idle_c + c_per_kwh * kwh
        self.count("discomfort_c_hours", hours * abs(room_c - self._comfortable(room_c, at_s)))
        return room_c

    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        idle_c, c_per_kwh = self._line(hours, at_s)
        held_kwh = (self._comfortable(self._final_c, at_s) - idle_c) / c_per_kwh
        return 0.0, held_kwh, self.device.max_kw * hours

    def _range_kw(self) -> tuple[float, float]:
        return 0.0, self.device.max_kw

    def _possible(self) -> tuple[float, float]:
        return -40.0, 60.0


class Cell(Store[Battery]):
    column = "level_kwh"
    readings = ("level",)

    @property
    def initial(self) -> float:
        battery = self.device
        return battery.capacity_kwh / 2 if battery.initial_kwh is None else battery.initial_kwh

    def planned(self, at_s: float) -> list[Device]:
        battery = self.device
        final_kwh = self.initial if battery.final_kwh is None else battery.final_kwh
        level_kwh = clip(self.level, 0.0, battery.capacity_kwh)
        return [replace(battery, initial_kwh=level_kwh, final_kwh=final_kwh)]

    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        efficiency = self.device.efficiency
        return self.level + (kwh * efficiency if kwh > 0 else kwh / efficiency)

    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        battery = self.device
        least_kwh = min(battery.min_kwh - self.level, 0.0) * battery.efficiency
        most_kwh = (battery.capacity_kwh - self.level) / battery.efficiency
        return least_kwh, self.state.get("kwh", 0.0), most_kwh

    def _range_kw(self) -> tuple[float, float]:
        in_kw, out_kw = self.device.max_kw, self.device.max_discharge_kw
        return -(in_kw if out_kw is None else out_kw), in_kw

    def _possible(self) -> tuple[float, float]:
        return 0.0, self.device.capacity_kwh


def clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)

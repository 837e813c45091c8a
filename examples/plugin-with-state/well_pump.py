"""A pump that refills a water tank. The tank's level carries over, and a sensor can correct it."""

from dataclasses import dataclass, replace

import numpy as np

from bidtree import Bid, Controller, Device, Label, Reading, Situation, Vector, number, series


@dataclass(frozen=True, kw_only=True, eq=False)
class WellPump(Device):
    max_kw: float = number("The pump's power.", "kW", above=0)
    litres_per_kwh: float = number("Water lifted by each kWh.", "l/kWh", above=0)
    tank_l: float = number("The most that the tank holds.", "l", above=0)
    initial_l: float = number("What it holds at the start.", "l", default=0.0, least=0)
    use_l_per_h: Vector = series("Water taken from it.", "l/h", default=0.0, least=0)

    def bid(self, price_per_kwh: Vector) -> Bid:
        # Pump what the tank lacks at the start, in the cheapest slots.
        lacking_kwh = (self.tank_l - self.initial_l) / self.litres_per_kwh
        cheaper_slots = np.argsort(np.argsort(price_per_kwh, kind="stable"))
        left_kw = lacking_kwh / self.horizon.step_h - self.max_kw * cheaper_slots
        return Bid(np.clip(left_kw, 0.0, self.max_kw), 0.0)


class WellPumpController(Controller[WellPump], controls=WellPump):
    level_labels = (Label("water_l", "water in the tank", "l"),)
    total_labels = (Label("water_short_l", "Water short", "l", decimals=0),)

    @property
    def readings(self) -> list[Reading]:
        tank_l = self.device.tank_l
        return [Reading("level", "l", least=0, most=tank_l, full=tank_l)]

    def planned(self, at_s: float) -> WellPump:
        return replace(self.device, initial_l=self._water_l)

    def setpoint_kw(self, now: Situation) -> float:
        pump, left_h = self.device, (now.slot_end_s - now.at_s) / 3600
        filling_kw = max(pump.tank_l - self._water_l, 0.0) / pump.litres_per_kwh / left_h
        allowed_kw = now.headroom_kw if now.planned_kw is None else now.planned_kw
        return min(allowed_kw, filling_kw, pump.max_kw)

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        net_l_per_h = kw * self.device.litres_per_kwh - self.at(self.device.use_l_per_h, from_s)
        water_l = self._water_l + net_l_per_h * (to_s - from_s) / 3600
        self.count("water_short_l", max(-water_l, 0.0))
        self.state["water_l"] = max(water_l, 0.0)

    def measure(self, reading: str, value: float, at_s: float) -> None:
        self.state["water_l"] = value

    def levels(self) -> dict[str, float]:
        return {"water_l": self._water_l}

    @property
    def _water_l(self) -> float:
        return float(self.state.get("water_l", self.device.initial_l))

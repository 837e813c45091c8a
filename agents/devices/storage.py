"""A device that stores energy, with inputs that cost money: its cheapest plan, and its control."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from bidtree.agents.devices import engine, kernel
from bidtree.agents.devices.base import Device, Matrix
from bidtree.agents.devices.batch import BatchedDevice, Columns
from bidtree.agents.devices.controller import ClockStep, Controller, Situation
from bidtree.agents.devices.form import NOTHING, Form
from bidtree.agents.devices.kernel import Store
from bidtree.agents.settings.fields import number
from bidtree.protocol.messages import Vector

B = TypeVar("B", bound=BatchedDevice)
Input = tuple[Matrix, Matrix]
"""The most kWh that may be added in each slot, and the cost of each."""


def end_cost() -> Any:
    """Declare `end_cost_per_kwh`, without which every plan would end with an empty store."""
    meaning = "Cost of each kWh by which the device ends below its final value."
    return number(meaning, "per kWh", default=0.5, least=0)


@dataclass(frozen=True, eq=False)
class StorePlans:
    input_kwh: Matrix
    level_kwh: Matrix
    costs: Vector
    """Of shortfall, discomfort and the final level; not of the inputs."""


class Stores:
    def __init__(
        self,
        columns: Columns,
        *,
        wanted_kwh: Matrix = NOTHING,
        band_kwh: tuple[Matrix, Matrix] = (NOTHING, NOTHING),
        **figures: Matrix,
    ) -> None:
        """`figures` are the fields of the kernel's `Store`."""
        self._count, self._slots = columns.count, columns.horizon.slots
        figures["end_cost_per_kwh"] = columns["end_cost_per_kwh"]
        self._figures = np.empty((self._count, len(Store._fields)))
        for column, name in enumerate(Store._fields):
            self._figures[:, column, None] = (Store._field_defaults | figures)[name]
        self._step_h = columns.horizon.step_h
        self._series = {"wanted": wanted_kwh, "low": band_kwh[0], "high": band_kwh[1]}

    def form(self, **series: Matrix) -> Form:
        """Of devices that are these stores, with the inputs that `kernel.SERIES` names."""
        kind = kernel.TWO_STEP_STORE if "second_most" in series else kernel.STORE
        devices, series = np.arange(self._count), self._series | series
        return Form(self._count, self._step_h, NOTHING, 0.0, kind, devices, self._figures, series)

    def cheapest(self, drift_kwh: Matrix, offered: Input = (NOTHING, NOTHING)) -> StorePlans:
        """Minimise the cost of an input plus each store's own."""
        count, slots = self._count, self._slots
        series = [drift_kwh, *self._series.values(), *offered]
        by_slot = [
            each if each.shape[1] == slots else each.repeat(slots, axis=1) for each in series
        ]
        work = np.zeros((5, kernel.SEGMENTS_PER_SLOT * slots))
        filled = [np.empty((count, slots)), np.empty((count, slots)), np.empty(count)]
        engine.call(kernel.plan_stores, [], [self._figures, *by_slot, work], filled)
        return StorePlans(*filled)


class StoreController(Controller[B], ABC):
    """Its state is a `level`, and the `kwh` drawn in the `hours` since, up to the slot's end.

    A slot is stepped in one piece however often the setpoint changes in it, as the plan assumes.
    """

    initial_field: ClassVar[str]
    final_field: ClassVar[str]

    @abstractmethod
    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        """The level after drawing this much, with any discomfort counted."""

    @abstractmethod
    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        """What to draw in this time: at least, under local control, and at most."""

    @property
    def level(self) -> float:
        return float(self.state.get("level", self.device.value(self.initial_field)))

    def planned(self, at_s: float) -> Device:
        ends = {self.initial_field: self._plannable_level(), self.final_field: self._final}
        return replace(self.device, **ends)  # type: ignore[arg-type]

    def setpoint_kw(self, now: Situation) -> float:
        least_kw, local_kw, most_kw = self._bounds_kw(now.at_s, now.slot_end_s)
        return clip(local_kw if now.planned_kw is None else now.planned_kw, least_kw, most_kw)

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        least_kw, _, most_kw = self._bounds_kw(at_s, until_s)
        return clip(setpoint_kw, least_kw, most_kw), until_s

    def simulated_readings(self, at_s: float) -> Mapping[str, float]:
        """Only between slots, where the level is exact."""
        return {} if self.state.get("hours") else super().simulated_readings(at_s)

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        self.count("hours", (to_s - from_s) / 3600)
        self.count("kwh", kw * (to_s - from_s) / 3600)
        if to_s == self.device.horizon.edge_before_s(to_s):
            self._restart(self._step(self.state["kwh"], self.state["hours"], from_s))

    def step_clock(self, step: ClockStep) -> None:
        self._restart(self._level_now(step.from_s))

    def measure(self, reading: str, value: float, at_s: float) -> None:
        self._restart(value)

    def levels(self) -> Mapping[str, float]:
        return {self.level_labels[0].key: self.level}

    @property
    def _final(self) -> float:
        return float(self.device.value(self.final_field))

    def _bounds_kw(self, at_s: float, edge_s: float) -> tuple[float, float, float]:
        """For the rest of the slot: the least, the power under local control, and the most."""
        left_h, drawn_kwh = (edge_s - at_s) / 3600, self.state.get("kwh", 0.0)
        bounds_kwh = self._bounds_kwh(self.state.get("hours", 0.0) + left_h, at_s)
        least_kw, local_kw, most_kw = ((kwh - drawn_kwh) / left_h for kwh in bounds_kwh)
        lowest_kw, highest_kw = self.rated_kw()
        return clip(least_kw, lowest_kw, 0.0), max(local_kw, 0.0), clip(most_kw, 0.0, highest_kw)

    def _level_now(self, at_s: float) -> float:
        if not self.state.get("hours"):
            return self.level
        # On a copy, since a step counts discomfort.
        copy = type(self)(self.device, dict(self.state))
        return copy._step(self.state["kwh"], self.state["hours"], at_s)

    def _plannable_level(self) -> float:
        return self.level

    def rated_kw(self) -> tuple[float, float]:
        return 0.0, self.device.value("max_kw")

    def _restart(self, level: float) -> None:
        self.state.update(level=level, kwh=0.0, hours=0.0)


def clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)

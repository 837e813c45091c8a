"""A store of heat or cold with one electric input. Its type states its heat balance, once."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules, Columns
from bidtree.agents.devices.controller import Label
from bidtree.agents.devices.storage import StoreController, Stores
from bidtree.protocol.messages import Vector

_TEMPERATURE = Label("temperature_c", "temperature", "°C")


class HeatBalance(NamedTuple):
    """`kwh_per_c * (decay * T - T_before) = drift + cop * drawn - delivered`, over one step.

    Its terms are matrices for a batch, and numbers for one device in one slot.
    """

    kwh_per_c: Any
    decay: Any
    drift_kwh: Any
    cop: Any = 1.0
    wanted_kwh: Any = 0.0
    """What is delivered if nothing falls short."""

    def after_c(self, before_c: float, drawn_kwh: float, short_kwh: float = 0.0) -> float:
        heat_kwh = self.drift_kwh + self.cop * drawn_kwh - (self.wanted_kwh - short_kwh)
        return float((before_c + heat_kwh / self.kwh_per_c) / self.decay)

    def drawn_kwh(self, before_c: float, after_c: float) -> float:
        lacking_c = after_c - self.after_c(before_c, 0.0)
        return float(lacking_c * self.decay * self.kwh_per_c / self.cop)


@dataclass(frozen=True, kw_only=True, eq=False)
class ThermalDevice(BatchedDevice):
    """It has the fields `max_kw`, `initial_c`, `final_c` and `end_cost_per_kwh`."""

    @staticmethod
    @abstractmethod
    def balance(value: Callable[[str], Any], hours: float) -> HeatBalance:
        """From its fields, whether those of a batch or of one device in one slot."""


class ThermalBatch(Batch):
    def __init__(self, columns: Columns, balance: HeatBalance, **figures: Any) -> None:
        """`figures` are further arguments of `Stores`."""
        self._step_h = columns.horizon.step_h
        self._balance, self._cop = balance, np.atleast_2d(balance.cop)
        self._stores = Stores(
            columns,
            wanted_kwh=np.atleast_2d(balance.wanted_kwh),
            initial_kwh=balance.kwh_per_c * columns["initial_c"],
            final_kwh=balance.kwh_per_c * columns["final_c"],
            decay=balance.decay,
            **figures,
        )
        kwh_per_kw, drift_kwh = self._cop * self._step_h, np.atleast_2d(balance.drift_kwh)
        most_kwh = columns["max_kw"] * kwh_per_kw
        super().__init__(
            self._stores.form(drift=drift_kwh, most=most_kwh, kw_per_kwh=1 / kwh_per_kw)
        )

    def follow(self, load_kw: Matrix, benefits: Vector) -> BatchSchedules:
        plans = self._stores.cheapest(self._balance.drift_kwh + load_kw * self._cop * self._step_h)
        levels_c = plans.level_kwh / self._balance.kwh_per_c
        return BatchSchedules(load_kw, -plans.costs, {_TEMPERATURE.key: levels_c})


T = TypeVar("T", bound=ThermalDevice)


class ThermalController(StoreController[T]):
    initial_field, final_field = "initial_c", "final_c"
    level_labels = (_TEMPERATURE,)

    def _balance(self, hours: float, at_s: float) -> HeatBalance:
        return self.device.balance(partial(self.device.value, slot=self.slot(at_s)), hours)

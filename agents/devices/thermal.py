"""A store of heat or cold with one electric input. Its type states its heat balance, once."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules, Columns
from bidtree.agents.devices.controller import OFF_PLAN_KWH, Circumstances, Claim, Label
from bidtree.agents.devices.storage import StoreController, Stores
from bidtree.protocol.messages import Vector

_TEMPERATURE = Label("temperature_c", "temperature", "°C")
# What it may lack of its band before it recovers, and when it has.
_COLD_KWH, _RECOVERED_KWH = 0.25, 0.01
_SLACK_INSIDE_BAND_S = 3600.0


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

    def before_c(self, after_c: float, added_kwh: float) -> float:
        """`added_kwh` is what is drawn, and what falls short as if that were drawn too."""
        return float((self.drawn_kwh(0.0, after_c) - added_kwh) * self.cop / self.kwh_per_c)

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
    """It is `recovering` from when a surprise takes it out of its band until it is back."""

    initial_field, final_field = "initial_c", "final_c"
    level_labels = (_TEMPERATURE,)

    @abstractmethod
    def _band_edge_c(self, at_s: float) -> float:
        """The temperature that it draws power to keep."""

    def claim_now(self, now: Circumstances) -> Claim:
        at_s, kw, level_c = now.at_s, self.setpoint_kw(now), self._level_now(now.at_s)
        edge_c = self._band_edge_c(at_s)
        lacking_kwh = self._balance(0.0, at_s).drawn_kwh(level_c, edge_c)
        # A plan may leave the band on purpose. Only a surprise sets the price aside.
        if lacking_kwh > _COLD_KWH and now.off_kwh < -OFF_PLAN_KWH:
            self.state["recovering"] = True
        elif lacking_kwh < _RECOVERED_KWH:
            self.state.pop("recovering", None)
        reason = "full" if kw < (now.planned_kw or 0.0) - _RECOVERED_KWH else ""
        if recovering := "recovering" in self.state:
            left_h = (now.slot_end_s - at_s) / 3600
            back_kw = self._balance(left_h, at_s).drawn_kwh(level_c, edge_c) / left_h
            if (back_kw := min(back_kw, self.device.value("max_kw"))) > kw:
                kw, reason = back_kw, "comfort"
        urgent = lacking_kwh > -_RECOVERED_KWH
        return Claim(
            kw=kw,
            until_s=now.slot_end_s,
            reason=reason,
            slack_s=inf if not kw else 0.0 if urgent else _SLACK_INSIDE_BAND_S,
            urgent=urgent,
            insists=recovering,
            spare_kwh=0.0 if lacking_kwh > _COLD_KWH else inf,
            need=f"to reach {edge_c:g} °C",
        )

    def stored_kwh(self, at_s: float) -> float:
        return self._balance(0.0, at_s).drawn_kwh(0.0, self._level_now(at_s))

    def durable_state(self) -> object:
        return self.state.get("recovering")

    def _balance(self, hours: float, at_s: float) -> HeatBalance:
        return self.device.balance(partial(self.device.value, slot=self.slot(at_s)), hours)

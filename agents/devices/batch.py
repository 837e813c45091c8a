"""Many devices of one type as arrays, a row each. A single device is a batch of one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Device, Schedule
from bidtree.agents.settings.fields import settings_of
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Bid, Vector

Matrix = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Followed:
    """A batch's schedules."""

    load_kw: Matrix
    benefits: Vector
    states: Mapping[str, Matrix] = field(default_factory=dict)
    unmet_kwh: Vector | None = None

    def total(self) -> Schedule:
        unmet_kwh = 0.0 if self.unmet_kwh is None else float(self.unmet_kwh.sum())
        return Schedule(self.load_kw.sum(axis=0), float(self.benefits.sum()), unmet_kwh=unmet_kwh)

    def schedule(self, row: int) -> Schedule:
        states = {name: values[row] for name, values in self.states.items()}
        unmet_kwh = 0.0 if self.unmet_kwh is None else float(self.unmet_kwh[row])
        return Schedule(self.load_kw[row], float(self.benefits[row]), states, unmet_kwh)


class Batch(ABC):
    @abstractmethod
    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        """Each device's load and benefit."""

    def total(self, price_per_kwh: Vector) -> Bid:
        load_kw, benefits = self.bids(price_per_kwh)
        return Bid(load_kw.sum(axis=0), float(benefits.sum()))

    def follow(self, load_kw: Matrix, benefits: Vector) -> Followed:
        return Followed(load_kw, benefits)


class Columns:
    """Devices' settings by name: a column for a number, rows for a series, NaN for a None."""

    def __init__(
        self, kind: type[Device], horizon: Horizon, count: int, given: Mapping[str, Any]
    ) -> None:
        self.horizon, self.count, self.given = horizon, count, given
        self._settings = settings_of(kind)

    def __getitem__(self, name: str) -> Matrix:
        return np.atleast_2d(np.asarray(self.raw(name), dtype=float))

    def raw(self, name: str) -> Any:
        return self.given.get(name, self._settings[name].default)

    def unless_none(self, name: str, default: Matrix) -> Matrix:
        values = self[name]
        return np.where(np.isnan(values), default, values)


@dataclass(frozen=True, kw_only=True, eq=False)
class BatchedDevice(Device):
    """A device whose bidding code is that of a batch, so that one source serves home and fleet."""

    @classmethod
    def batch(cls, devices: Sequence[Self]) -> Batch:
        given = {
            name: np.array([getattr(each, name) for each in devices]).reshape(len(devices), -1)
            for name in settings_of(cls)
        }
        return cls.batch_of(Columns(cls, devices[0].horizon, len(devices), given))

    @classmethod
    @abstractmethod
    def batch_of(cls, columns: Columns) -> Batch: ...

    def bid(self, price_per_kwh: Vector) -> Bid:
        load_kw, benefits = self._alone.bids(price_per_kwh)
        return Bid(load_kw[0], float(benefits[0]))

    def follow(self, award: Bid) -> Schedule:
        return self._alone.follow(award.load_kw[None], np.array([award.benefit])).schedule(0)

    @cached_property
    def _alone(self) -> Batch:
        return self.batch([self])

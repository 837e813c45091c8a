"""Many devices of one type as arrays, a row each. A single device is a batch of one."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from bidtree.agents.devices.base import Device, Matrix, Schedule
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.settings.fields import number, settings_of
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, eq=False)
class BatchSchedules:
    load_kw: Matrix
    benefits: Vector
    states: Mapping[str, Matrix] = field(default_factory=dict)
    unmet_kwh: Vector | None = None

    def schedule(self, row: int) -> Schedule:
        states = {name: values[row] for name, values in self.states.items()}
        unmet_kwh = 0.0 if self.unmet_kwh is None else float(self.unmet_kwh[row])
        return Schedule(self.load_kw[row], float(self.benefits[row]), states, unmet_kwh)


class Batch:
    def __init__(self, form: Form) -> None:
        self.form = form

    def follow(self, load_kw: Matrix, benefits: Vector) -> BatchSchedules:
        return BatchSchedules(load_kw, benefits)


def number_like(
    other: str, meaning: str, unit: str, *, half: bool = False, least: float | None = None
) -> Any:
    """Declare a number whose default is that of an `other` field, or half of it."""
    meaning = f"{meaning} Default: {'half of ' * half}`{other}`."
    declared = number(meaning, unit, default=None, least=least).metadata
    return field(default=None, metadata={**declared, "like": (other, 0.5 if half else 1.0)})


@dataclass(frozen=True, eq=False)
class Columns:
    """Devices' fields by name: a column for a number, and rows for a series."""

    kind: type["BatchedDevice"]
    horizon: Horizon
    count: int
    given: Mapping[str, Any]

    def __getitem__(self, name: str) -> Matrix:
        declared = self.kind.__dataclass_fields__[name]
        words = declared.metadata["setting"].choices
        given = self.given.get(name, declared.default)
        values: Matrix = np.atleast_2d(np.asarray(given, dtype=str if words else float))
        if "like" in declared.metadata:
            other, share = declared.metadata["like"]
            return np.where(np.isnan(values), share * self[other], values)
        return values


@dataclass(frozen=True, kw_only=True, eq=False)
class BatchedDevice(Device):
    """A device whose bidding code is that of a batch, so that one source serves home and fleet."""

    built_in = True

    @classmethod
    def batch(cls, devices: Sequence[Self]) -> Batch:
        return cls.batch_of(cls.columns_of(devices))

    @classmethod
    def columns_of(cls, devices: Sequence[Self]) -> Columns:
        given = {
            name: np.array([getattr(each, name) for each in devices]).reshape(len(devices), -1)
            for name in settings_of(cls)
        }
        return Columns(cls, devices[0].horizon, len(devices), given)

    @classmethod
    @abstractmethod
    def batch_of(cls, columns: Columns) -> Batch: ...

    @classmethod
    @abstractmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        """The fields of a fleet's devices. Stored trees name a seed, so these must never change."""

    def value(self, name: str, slot: int = 0) -> Any:
        """A field in one slot, with its default filled in as in `Columns`."""
        given = getattr(self, name)
        if given is None:
            other, share = self.__dataclass_fields__[name].metadata["like"]
            return share * self.value(other)
        return float(given[slot]) if isinstance(given, np.ndarray) else given

    def bid(self, price_per_kwh: Vector) -> Bid:
        load_kw, benefits = self._alone.form.bids(price_per_kwh)
        return Bid(load_kw[0], float(benefits[0]))

    def follow(self, award: Bid) -> Schedule:
        return self._alone.follow(award.load_kw[None], np.array([award.benefit])).schedule(0)

    @cached_property
    def _alone(self) -> Batch:
        return self.batch([self])

"""What every device offers: prices in; load and benefit out."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.switching import Switching
from bidtree.agents.settings.fields import Settings, text
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector

Matrix = NDArray[np.float64]
"""A row for each device and a column for each slot; either may be one for all."""

PART_SEPARATOR = "\n"
"""Where a device bids in several parts, this follows its name. No name can hold it."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a device will do. It stays in the home."""

    load_kw: Vector
    benefit: float
    states: Mapping[str, Vector] = field(default_factory=dict)
    """Values at each slot's end, by a name that carries the unit, such as `temperature_c`."""
    unmet_kwh: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Device(Settings, ABC):
    """A convex device: it can follow any weighted mean of its bids, at their mean cost or less."""

    built_in: ClassVar[bool] = False
    """Whether `run` may rely on its `constrain`. A plug-in's is for `solve` alone."""

    horizon: Horizon
    name: str = text("Unique in its home. Default: its type (`ev`, then `ev-2`).", default=None)

    @property
    def switching(self) -> Switching | None:
        """Only for the built-in on/off devices."""
        return None

    @abstractmethod
    def bid(self, price_per_kwh: Vector) -> Bid:
        """The load that maximises benefit minus payment. The bound relies on this being exact."""

    def follow(self, award: Bid) -> Schedule:
        """Carry out a weighted mean of earlier bids, whose true benefit may exceed the mean."""
        return Schedule(award.load_kw, award.benefit)

    def constrain(self, program: Program) -> Linear:
        """State the device's constraints and costs for `solve`, and return its load in kW."""
        raise NotImplementedError

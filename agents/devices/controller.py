"""What carries one device from clearing to clearing. Times are Unix seconds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.protocol.messages import Vector

D = TypeVar("D", bound=Device)
State = dict[str, Any]
"""Plain values, so that a journal can hold them."""
Setpoint = tuple[float, float]
"""A power in kW, and the time until which it holds."""


@dataclass(frozen=True)
class Course:
    """One device's part of a confirmed plan."""

    start_s: float
    step_s: int
    kw: Sequence[float]
    renewal_s: float
    """When the next plan should take over."""

    @property
    def end_s(self) -> float:
        return self.start_s + self.step_s * len(self.kw)

    def kw_at(self, at_s: float) -> float:
        return self.kw[int((at_s - self.start_s) // self.step_s)]

    def kwh_between(self, from_s: float, to_s: float) -> float:
        """In all the slots that the span touches."""
        first, last = ((each_s - self.start_s) / self.step_s for each_s in (from_s, to_s))
        return sum(self.kw[int(first) : int(np.ceil(last))]) * self.step_s / 3600


class Model(Generic[D]):
    """As it stands, it suits a device without state."""

    readings: ClassVar[tuple[str, ...]] = ()
    """What can be measured."""

    def __init__(self, device: D, state: State) -> None:
        self.device, self.state, self.horizon = device, state, device.horizon
        self.start_s = self.horizon.start.timestamp()
        self.end_s = self.start_s + self.horizon.length_s

    def rank(self, at_s: float) -> int:
        """Lower ranks are served first from the home's limit."""
        return 0

    def planned(self, at_s: float) -> list[Device]:
        """What bids for the horizon in the device's place, given its state at this time."""
        return [self.device]

    def setpoint(
        self, at_s: float, edge_s: float, course: Course | None, room_kw: float
    ) -> Setpoint:
        """What to do from now, at most until the slot's end. Without a course, control is local."""
        return course.kw_at(at_s) if course else self.at(self._unpriced_kw, at_s), edge_s

    def unreached(self, at_s: float, setpoint: Setpoint) -> Setpoint:
        """What to count on if a setpoint cannot be delivered."""
        return setpoint

    def run(self, from_s: float, to_s: float, kw: float) -> None:
        """Draw this power for a span inside one slot."""

    def gist(self) -> object:
        """The part of its state that a restart must not lose. The rest can be worked out again."""
        return None

    def levels(self) -> Mapping[str, float]:
        """The state at the last slot boundary, by its column in `schedules.csv`."""
        return {}

    def measure(self, reading: str, value: float, at_s: float) -> None:
        """Correct the state. Raises `ValueError` if the value cannot be true."""

    def lapse(self, reading: str, at_s: float) -> None:
        """The last value of a reading can no longer be trusted."""

    def at(self, series: Vector, at_s: float) -> float:
        """Beyond the horizon a series repeats, which is the best guess while files are late."""
        return float(series[int((at_s - self.start_s) // self.horizon.step_s) % len(series)])

    def local(self, at_s: float) -> datetime:
        return datetime.fromtimestamp(at_s, self.horizon.start.tzinfo)

    def count(self, total: str, amount: float) -> None:
        self.state[total] = self.state.get(total, 0.0) + amount

    @cached_property
    def _unpriced_kw(self) -> Vector:
        return self.device.bid(np.zeros(self.horizon.slots)).load_kw

"""What carries one device from clearing to clearing. Times are Unix seconds."""

import re
from abc import ABC
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime
from functools import cached_property
from math import ceil, inf, isfinite
from numbers import Real
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import DeviceError
from bidtree.protocol.messages import Vector

D = TypeVar("D", bound=Device)
State = dict[str, Any]
"""Plain values, so that a journal can hold them."""
Setpoint = tuple[float, float]
"""A power in kW, and the time until which it holds."""

CONTROLLERS: dict[type[Device], "type[Controller[Any]]"] = {}
"""Each controller enters itself here, so that `Device` takes no name from a plug-in's fields."""


@dataclass(frozen=True)
class Reading:
    """Something that a sensor can say about a device. Its name ends its MQTT topic."""

    name: str
    unit: str = ""
    _: KW_ONLY
    kind: Literal["number", "flag", "time"] = "number"
    """A flag is measured as 1 or 0, and a time in Unix seconds."""
    least: float = -inf
    most: float = inf
    full: float | None = None
    """The value that 100 % stands for, if it may be given as a percentage."""
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """Further words, in any case, each with the payload that it means."""
    perishable: bool = True
    """Whether it changes while a message lies retained. If not, it holds until it is revised."""

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]+", self.name):
            raise ValueError(f"a reading's name has only letters, digits, _ and -: {self.name!r}")
        # `power` is kept for what any device really draws.
        if self.name in ("plan", "power", "setpoint"):
            raise ValueError(f"the name {self.name!r} is reserved; give the reading another")
        if self.kind not in ("number", "flag", "time"):
            raise ValueError(f"a reading's kind is 'number', 'flag' or 'time', not {self.kind!r}")
        synonyms = {str(word).lower(): str(meant) for word, meant in self.synonyms.items()}
        object.__setattr__(self, "synonyms", synonyms)


@dataclass(frozen=True)
class Label:
    """How the reports show a level or a counted total."""

    key: str
    words: str
    unit: str = ""
    _: KW_ONLY
    decimals: int = 1

    def __str__(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words


@dataclass(frozen=True)
class Plan:
    """A home's part of a confirmed clearing."""

    start_s: float
    step_s: int
    renewal_s: float
    """When the next plan should take over."""
    kw: dict[str, list[float]]
    """By device."""
    price_per_kwh: list[float]

    @property
    def end_s(self) -> float:
        return self.start_s + self.step_s * len(self.price_per_kwh)

    def slot(self, at_s: float) -> int:
        return int((at_s - self.start_s) // self.step_s)

    def kwh_between(self, device: str, from_s: float, to_s: float) -> float:
        """In all the slots that the span touches."""
        last = ceil((to_s - self.start_s) / self.step_s)
        return sum(self.kw[device][self.slot(from_s) : last]) * self.step_s / 3600


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What the home tells a controller when it asks for a setpoint."""

    at_s: float
    slot_end_s: float
    headroom_kw: float = inf
    """What the home's limit leaves, after the devices that are served first."""
    planned_kw: float | None = None
    """The device's mean in this slot. Without a plan for it, control is local."""
    plan: Plan | None = None


class Controller(Generic[D]):
    """One device through time. It is made anew for each horizon; only `state` carries over.

    A subclass names its type: `class EvController(Controller[Ev], controls=Ev)`.
    """

    device: D
    state: State

    level_labels: ClassVar[Sequence[Label]] = ()
    total_labels: ClassVar[Sequence[Label]] = ()

    def __init__(self, device: D, state: State) -> None:
        vars(self).update(device=device, state=state)

    def __init_subclass__(cls, controls: type[Device] | None = None) -> None:
        super().__init_subclass__()
        is_base = ABC in cls.__bases__ or vars(cls)["__parameters__"]  # abstract, or still generic
        if isinstance(controls, type) and issubclass(controls, Device):
            CONTROLLERS[controls] = cls
        elif controls or not is_base:
            raise TypeError(
                f"{cls.__name__} needs `controls=` with its device's class, "
                "or ABC among its bases if it is only a base"
            )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"self.{name} would be lost; keep values under keys of self.state")

    @property
    def readings(self) -> Sequence[Reading]:
        return ()

    def planned(self, at_s: float) -> Device:
        """What bids for the horizon in the device's place, given its state at this time."""
        return self.device

    def setpoint_kw(self, now: Situation) -> float:
        """What to draw until the home asks again, at the latest when the slot ends."""
        if now.planned_kw is not None:
            return now.planned_kw
        return min(self.at(self._unpriced_kw, now.at_s), now.headroom_kw)

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        """The device drew this power for a span inside one slot."""

    def measure(self, reading: str, value: float, at_s: float) -> None:
        """Correct the state. Raises `ValueError` if the value cannot be true."""

    def lapse(self, reading: str, at_s: float) -> None:
        """The last value of a reading can no longer be trusted."""

    def levels(self) -> Mapping[str, float]:
        """The state by its columns in `schedules.csv`, where it counts at each slot's end."""
        return {}

    def count(self, total: str, amount: float) -> None:
        self.state[total] = self.state.get(total, 0.0) + amount

    def at(self, series: Vector, at_s: float) -> float:
        return float(series[self.slot(at_s)])

    # The rest is not public.

    def priority(self, at_s: float) -> int:
        """The order in which the home's limit is shared: fixed loads at 0, and stores at 2."""
        return 2

    def planned_parts(self, at_s: float) -> list[Device]:
        """For a device that bids as several."""
        planned = self.planned(at_s)
        if not isinstance(planned, Device) or planned.name != self.device.name:
            raise DeviceError(f"device {self.device.name!r} must be planned as a device so named")
        return [planned]

    def timed_setpoint(self, now: Situation) -> Setpoint:
        """For a device that switches inside a slot."""
        kw = self.setpoint_kw(now)
        if not (isinstance(kw, Real) and isfinite(kw)):
            raise DeviceError(f"device {self.device.name!r} must give a finite setpoint, not {kw}")
        return float(kw), now.slot_end_s

    def undelivered(self, at_s: float, setpoint: Setpoint) -> Setpoint:
        """What to count on if a setpoint cannot reach the device."""
        return setpoint

    def curtailed_kw(self, kw: float, excess_kw: float) -> float:
        """The setpoint that takes up as much as it can of an excess over the export limit."""
        return kw

    def durable_state(self) -> object:
        """The part of its state that a restart must not lose. The rest can be worked out again."""
        return None

    @cached_property
    def start_s(self) -> float:
        return self.device.horizon.start.timestamp()

    @property
    def end_s(self) -> float:
        return self.start_s + self.device.horizon.length_s

    def slot(self, at_s: float) -> int:
        """Beyond the horizon a series repeats, which is the best guess while files are late."""
        return int((at_s - self.start_s) // self.device.horizon.step_s) % self.device.horizon.slots

    def local(self, at_s: float) -> datetime:
        return datetime.fromtimestamp(at_s, self.device.horizon.start.tzinfo)

    @cached_property
    def _unpriced_kw(self) -> Vector:
        return self.device.bid(np.zeros(self.device.horizon.slots)).load_kw


class StatelessController(Controller[D], controls=Device):
    """For a type without one of its own. Nothing is known of its needs, so none is held back."""

    def priority(self, at_s: float) -> int:
        return 0

    def setpoint_kw(self, now: Situation) -> float:
        return super().setpoint_kw(replace(now, headroom_kw=inf))


def controller_class(kind: type[Device]) -> type[Controller[Any]]:
    return next(CONTROLLERS[each] for each in kind.__mro__ if each in CONTROLLERS)

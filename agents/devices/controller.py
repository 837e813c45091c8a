"""What carries one device from clearing to clearing. Times are Unix seconds."""

import re
from abc import ABC
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime
from functools import cached_property
from math import inf, isfinite
from numbers import Real
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import DeviceError
from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.messages import Vector

D = TypeVar("D", bound=Device)
State = dict[str, Any]
"""Plain values, so that a journal can hold them."""

OFF_PLAN_KWH = 1.0
"""A device that is this far from what the latest clearing expected has left its plan."""

CRUMB_KWH = 0.02
"""No real device is started for less."""

_ANY_PRICE, _MOST_UNRATED_KW = 1e6, 100.0
# A clock may step by decades.
_LONGEST_GAP_S = 2 * DAY_S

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
class Output:
    """A setpoint in the terms of the device's own controls. Its name ends its MQTT topic."""

    name: str
    value: float | bool
    """A number is published as it is, so it must not stand for more than the setpoint."""
    unit: str = ""
    _: KW_ONLY
    device_class: str | None = None
    """Home Assistant's, such as `current`."""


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


@dataclass(frozen=True)
class ClockStep:
    """A gap in which nothing was commanded: the clock has been set, or the node was down."""

    from_s: float
    to_s: float
    returns: bool = False
    """Whether it undoes the step before."""
    was_down: bool = False
    """Whether time has really passed, as far as anybody knows."""

    @property
    def seconds(self) -> float:
        return self.to_s - self.from_s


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


@dataclass(frozen=True, kw_only=True, eq=False)
class Circumstances(Situation):
    """What the built-in controllers are told besides. Vectors begin with the present slot."""

    ahead_kw: Vector
    """The device's plan."""
    price_per_kwh: Vector
    """Minus infinity where a plan is yet to come."""
    room_kw: Vector
    """What the caps leave it, on average, beside the other devices' plans."""
    top_kw: Vector
    """What they leave it if the others give way. In the present slot, both assume that the home
    gets the cap that it asks for."""
    last_kw: float
    done_kwh: float
    """Drawn in this slot, under this plan."""
    off_kwh: float
    """How far it is ahead of what the latest clearing expected."""
    patient: bool
    """Whether a better plan or higher caps are about to come."""
    planned_net_kw: float
    unplanned_kw: float | None
    """By how much the rest of the home is above that, if it is measured."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Claim:
    """What a device asks of the home's cap."""

    kw: float
    until_s: float
    reason: str = ""
    """Why, if that is not simply its plan or its local control."""
    as_planned_kw: float | None = None
    """What the plan means for this moment, if that is not the slot's mean."""
    least_kw: float = 0.0
    most_kw: float = -inf
    """How far a cap may lower it, and an export cap raise it."""
    min_kw: float = 0.0
    """It takes nothing rather than less."""
    step_kw: float = 0.0
    """It takes only whole steps of this size, such as amperes. Its other powers are such too."""
    rests: bool = True
    """Whether it stays off for a while once a cap has stopped it."""
    kwh: float = inf
    """It is asked again once it has drawn this."""
    slack_s: float = inf
    """How long it could wait."""
    urgent: bool = False
    insists: bool = False
    """Whether it will want as much in the next slot, whatever the plan has there."""
    spare_kwh: float = inf
    """What it could lose of this claim and still meet its need. Negative if that falls short."""
    beyond_reach_kwh: float = 0.0
    """What would fall short under any cap."""
    need: str = ""
    """What would suffer, in words."""
    extra_kw: Vector | float = 0.0
    """What it means to take ahead, beyond its plan."""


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

    is_commanded: ClassVar[bool] = True
    """Otherwise its setpoint is only a forecast, which a meter replaces."""

    def priority(self, at_s: float) -> int:
        """The order in which the home's cap is shared: fixed loads at 0, and stores at 2."""
        return 2

    def planned_parts(self, at_s: float) -> list[Device]:
        """For a device that bids as several."""
        planned = self.planned(at_s)
        if not isinstance(planned, Device) or planned.name != self.device.name:
            raise DeviceError(f"device {self.device.name!r} must be planned as a device so named")
        return [planned]

    def foreseen_parts(self, at_s: float) -> list[Device]:
        """As it would bid if nothing could surprise it."""
        return self.planned_parts(at_s)

    def claim_now(self, now: Circumstances) -> Claim:
        kw = self.setpoint_kw(now)
        if not (isinstance(kw, Real) and isfinite(kw)):
            raise DeviceError(f"device {self.device.name!r} must give a finite setpoint, not {kw}")
        kw = float(kw)
        return Claim(kw=kw, until_s=now.slot_end_s, least_kw=min(kw, 0.0), most_kw=0.0)

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        """For the slots from the present one on: what cannot be trimmed, and its highest power."""
        return np.minimum(planned_kw, 0.0), planned_kw

    def undelivered_kw(self, at_s: float, kw: float) -> float:
        """What to count on if a setpoint cannot reach the device."""
        return kw

    def setpoint_outputs(self, setpoint_kw: float, at_s: float) -> Sequence[Output]:
        """What is published beside a setpoint. Only their values may depend on the arguments."""
        return ()

    def stored_kwh(self, at_s: float) -> float:
        """What it holds, less what it needs. Only its changes through readings matter."""
        no_price = np.zeros(self.device.horizon.slots)
        return -float(np.sum(self.planned(at_s).bid(no_price).load_kw)) * self.device.horizon.step_h

    def plan_premise(self) -> object:
        """When this changes to something else than None, a clearing is due."""
        return None

    def step_clock(self, step: ClockStep) -> None:
        """Mend the times in its state. A plug-in is only told that it drew nothing."""
        horizon, at_s = self.device.horizon, max(step.from_s, step.to_s - _LONGEST_GAP_S)
        while at_s < step.to_s and not step.returns:
            from_s, at_s = at_s, min(horizon.edge_before_s(at_s) + horizon.step_s, step.to_s)
            self.advance(from_s, at_s, 0.0)

    def rated_kw(self) -> tuple[float, float]:
        """The least and most that it can draw. A reading far outside that is in the wrong unit."""
        return -_MOST_UNRATED_KW, _MOST_UNRATED_KW

    def uptake_kw(self, setpoint_kw: float) -> float:
        """What it is expected to take of a setpoint."""
        return setpoint_kw

    def note_setpoint(self, from_s: float, to_s: float, kw: float) -> None:
        """Called before `advance`, with what it was told."""

    def note_power(self, setpoint_kw: float, kw: float | None, at_s: float) -> None:
        """What it was measured to take of a settled setpoint. None when that reading lapses."""

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        """For `replay`: what the real device would take, and until when."""
        return setpoint_kw, until_s

    def unrestrained_kw(self, setpoint_kw: float) -> float:
        """For `replay`: what a setpoint that holds nothing back allows the real device."""
        return setpoint_kw

    def simulated_readings(self, at_s: float) -> Mapping[str, float]:
        """For `replay`: what its sensors would say. A lone number reads its lone level."""
        names = [each.name for each in self.readings if each.kind == "number"]
        levels = list(self.levels().values())
        return {names[0]: float(levels[0])} if len(names) == len(levels) == 1 else {}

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
    """For a type without one of its own. Nothing is known of its needs, so it is trimmed last."""

    def priority(self, at_s: float) -> int:
        return 0

    def claim_now(self, now: Circumstances) -> Claim:
        claim = super().claim_now(replace(now, headroom_kw=inf))
        least_kw, most_kw = self._range_kw(now.at_s)
        least_kw, most_kw = min(least_kw, claim.kw), min(most_kw, 0.0)
        slack_s = 0.0 if claim.kw > max(least_kw, 0.0) else inf
        return replace(claim, least_kw=least_kw, most_kw=most_kw, slack_s=slack_s, urgent=True)

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        least_kw, most_kw = self._range_kw(at_s)
        return min(max(setpoint_kw, least_kw), most_kw), until_s

    def _range_kw(self, at_s: float) -> tuple[float, float]:
        """What it bids for this slot when nothing could be dearer, and when nothing cheaper."""
        slot = self.slot(at_s)
        if slot not in self._ranges_kw:
            spike = _ANY_PRICE * (np.arange(self.device.horizon.slots) == slot)
            bids = (self.device.bid(sign * spike) for sign in (1, -1))
            least_kw, most_kw = (float(bid.load_kw[slot]) for bid in bids)
            self._ranges_kw[slot] = least_kw, most_kw
        return self._ranges_kw[slot]

    @cached_property
    def _ranges_kw(self) -> dict[int, tuple[float, float]]:
        return {}


def controller_class(kind: type[Device]) -> type[Controller[Any]]:
    return next(CONTROLLERS[each] for each in kind.__mro__ if each in CONTROLLERS)

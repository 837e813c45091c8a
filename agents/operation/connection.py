"""A node's connection to the grid, at a home or a feeder: its limits, its meter and its cap."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from bidtree.agents.devices.controller import Reading, State
from bidtree.agents.node import Node
from bidtree.agents.operation.caps import BySlot
from bidtree.agents.operation.meter import Meter
from bidtree.agents.operation.peaks import Peaks
from bidtree.protocol.messages import UNBOUNDED_KW, Vector

Sensor = tuple[str, str]
"""A device, or `OWN` for the node itself, and one of its readings."""
OWN = ""
METER = OWN, "meter"
OUTSIDE_LIMITS = (OWN, "import_limit"), (OWN, "export_limit")
"""By side."""

LAG_S = 10.0
"""How long a real device may take to follow a setpoint, and a meter to show that."""
QUARTER_S = 900.0
"""Urgency is compared in these steps, so that devices take turns no faster."""

_LIFTED = dict.fromkeys(("none", "null", ""), f"{UNBOUNDED_KW:g}")
_MOST_KW = 1e9


@dataclass(frozen=True, eq=False)
class Wish:
    """What a member asks of the node above it. `protocol.messages.Demand` explains the fields."""

    rungs_kw: Vector
    slack_s: float


class Member(ABC):
    """Whatever gets a share of a node's cap: a node in the same process, or one across a link."""

    homes: int
    drawn_kw = unforeseen_kw = short_kwh = 0.0
    asks_after = 0

    @abstractmethod
    def wish(self, at_s: float) -> Wish:
        """The same object for as long as nothing has changed."""

    @abstractmethod
    def hold(self, cap_kw: Vector, at_s: float) -> None:
        """Take a cap for the slots from the present one on."""


class Connection(Member):
    def __init__(self, node: Node, at_s: float, saved: State, lag_s: float) -> None:
        self.node, self.homes, self.at_s, self.lag_s = node, node.homes, at_s, lag_s
        self.until_s = at_s
        """When it must next be looked at."""
        self.slots = node.horizon.slots + 1
        self.cap = BySlot(0, np.full((2, self.slots), inf))
        """From above."""
        margin_kw = node.mqtt.meter_margin_kw if node.mqtt else None
        self.meter = Meter(
            saved.get("meter", {}), sqrt(self.homes) if margin_kw is None else margin_kw
        )
        self.outside_kw: list[float | None] = saved.get("outside_kw", [None, None])
        self.peaks = Peaks(saved.get("peaks", {}))
        self.session: int = saved.get("session", 0)
        """The latest clearing that it has entered."""
        self.readings: dict[Sensor, Reading] = {
            METER: Reading("meter", "kW", least=-_MOST_KW, most=_MOST_KW),
            **{
                each: Reading(each[1], "kW", least=0, synonyms=_LIFTED, perishable=False)
                for each in OUTSIDE_LIMITS
            },
        }
        self.problems: Mapping[str, str] = {}
        """Of its process, for its broker to hear."""
        self._reachable = True
        self.keeps_limits = True
        """Only the simpler controls that `replay` compares with do not."""
        self.corrected = False
        """Whether something has changed that no restart could work out again."""
        self._heard_s: dict[str, float] = {}
        self._coming: Node | None = None
        self._limits: BySlot | None = None
        self._slot: int | None = None

    def saved(self) -> State:
        own = {"meter": self.meter.saved(), "outside_kw": self.outside_kw, "session": self.session}
        return own | ({"peaks": self.peaks.saved()} if self.pays_for_peak else {})

    def durable_state(self) -> object:
        """When this changes, the state is worth a write."""
        return self.outside_kw, self.peaks.by_month_kw

    def know(self, node: Node) -> None:
        """Take the node's settings for another horizon, which hold from its start."""
        if node.horizon.start.timestamp() > self.at_s:
            self._coming = node
        elif node.horizon.end.timestamp() > self.at_s:
            self._enter(node)
        self._limits = None
        self.reconsider()

    def enter_clearing(self, session: int) -> None:
        """All that has surprised it so far goes into this one."""
        if session < self.session:  # the root has lost its journal, and its clock has gone back
            self.asks_after = 0
        self.session = session

    def reconsider(self) -> None:
        self.until_s = min(self.until_s, self.at_s)

    def step_clock(self, to_s: float) -> None:
        """Be at another time, with none having passed. Readings keep their age."""
        seconds, self.at_s, self.until_s, self._coming = to_s - self.at_s, to_s, to_s, None
        self.meter.step_clock(seconds)
        for device in {device for device, _ in self.readings}:
            heard_s = self.heard_s(device)
            heard_s |= {reading: at_s + seconds for reading, at_s in heard_s.items()}
        self._limits, self.corrected = None, True

    @property
    def reachable(self) -> bool:
        """Whether its broker hears it, and so whether setpoints get to the devices."""
        return self._reachable

    @reachable.setter
    def reachable(self, reachable: bool) -> None:
        if reachable != self._reachable:
            self._reachable = reachable
            self.reconsider()

    @property
    def shift(self) -> int:
        return self.node.horizon.shift_at(self.at_s)

    @property
    def limits_kw(self) -> Vector:
        """Its own, by side and slot. Past the known horizon the series repeat."""
        shift = self.shift
        if self._limits is None or self._limits.shift != shift:
            shifts, limits_kw = shift + np.arange(self.slots), np.zeros((2, self.slots))
            for node in filter(None, (self.node, self._coming)):
                slots = shifts - (node.horizon.shift or 0)
                own_kw = np.array([node.import_limit_kw, node.export_limit_kw])
                held = (slots >= 0) | (node is self.node)
                limits_kw[:, held] = own_kw[:, slots[held] % node.horizon.slots]
            outside_kw = [[inf if each is None else each] for each in self.outside_kw]
            limits_kw = np.minimum(limits_kw, outside_kw)
            self._limits = BySlot(
                shift, limits_kw if self.keeps_limits else np.full_like(limits_kw, inf)
            )
        return self._limits.kw

    @property
    def cap_kw(self) -> Vector:
        """The most that it may draw and feed in: within its own limits and its cap from above."""
        return np.minimum(self.cap.since(self.shift), self.limits_kw)

    def heard_s(self, device: str) -> dict[str, float]:
        """When each reading that counts was measured."""
        return self._heard_s

    def measure(self, sensor: Sensor, value: float) -> None:
        """Raises `ValueError` if a device's controller refuses it."""
        if sensor == METER:
            before = self.meter.stale, self.meter.estimates
            self.meter.read(value, self.at_s)
            self._observe()
            if before != (self.meter.stale, self.meter.estimates):
                self.reconsider()
            return
        side, limit_kw = OUTSIDE_LIMITS.index(sensor), value if value < _MOST_KW else None
        if limit_kw != self.outside_kw[side]:
            self.outside_kw = [
                limit_kw if n == side else kw for n, kw in enumerate(self.outside_kw)
            ]
            self._limits = None
            self._ask()
            self.reconsider()

    def lapse(self, sensor: Sensor) -> None:
        if sensor == METER:
            self.meter.lapse()
            self.reconsider()

    def warnings(self) -> dict[str, str]:
        """By what they are about."""
        found = {}
        if self.meter.stale:
            found["meter"] = (
                "The meter has no fresh reading, so the model is used, "
                f"with a margin of {self.meter.margin_kw:.3g} kW."
            )
        untrimmable_kw, reading_kw = self._untrimmable_kw(), self.meter.reading_kw
        if reading_kw is not None:  # a peak that is only kept in mind is no overload
            untrimmable_kw = np.minimum(untrimmable_kw, [reading_kw, -reading_kw])
        over_kw = untrimmable_kw - self.limits_kw[:, 0]
        for side, what in enumerate(("Load", "Export")):
            if over_kw[side] > 0.01:
                found[what] = (
                    f"{what} that cannot be trimmed is {over_kw[side]:.2f} kW over the limit."
                )
        return found

    @abstractmethod
    def run_to(self, to_s: float) -> None:
        """Let time pass."""

    @abstractmethod
    def _observe(self) -> None:
        """Work out the other load from the latest readings."""

    @abstractmethod
    def _untrimmable_kw(self) -> Vector:
        """By side."""

    @property
    def pays_for_peak(self) -> bool:
        return bool(self.node.tariff and self.node.tariff.peak_per_kw)

    def _note_load(self, from_s: float, to_s: float, modelled_kw: float) -> None:
        if self.pays_for_peak:
            self.peaks.note(self.node.horizon, from_s, to_s, self._load_kw(modelled_kw))

    def _peak_room_kw(self, needed_kw: float) -> float:
        """The most to draw now for the sake of its peak. What cannot wait always has room."""
        if not (self.node.tariff and self.pays_for_peak and self.keeps_limits):
            return inf
        from_kw = self.node.tariff.peak_from_kw
        return max(self.peaks.room_kw(self.node.horizon, self.at_s, from_kw), needed_kw)

    def _watch_peak(self, modelled_kw: float) -> None:
        if self.node.tariff and self.pays_for_peak and self.keeps_limits:
            from_kw, kw = (
                self.node.tariff.peak_from_kw,
                max(self._load_kw(modelled_kw), modelled_kw),
            )
            due_s = self.peaks.due_s(self.node.horizon, self.at_s, from_kw, kw)
            self.until_s = min(self.until_s, due_s)

    def _load_kw(self, modelled_kw: float) -> float:
        return modelled_kw if self.meter.reading_kw is None else self.meter.reading_kw

    def _ask(self) -> None:
        self.asks_after = self.session

    def _enter(self, node: Node) -> None:
        self.node = node

    def _catch_up(self) -> None:
        """Do what the passing of time asks for."""
        if self._coming and self._coming.horizon.start.timestamp() <= self.at_s:
            coming, self._coming = self._coming, None
            self._enter(coming)
        if self._slot != self.shift:
            self._slot = self.shift
            self.meter.begin_slot(self.at_s)
        self.meter.release(self.at_s)

    @property
    def _edge_s(self) -> float:
        return self.node.horizon.edge_before_s(self.at_s) + self.node.horizon.step_s

    @property
    def _quarter_s(self) -> float:
        return (self.at_s // QUARTER_S + 1) * QUARTER_S

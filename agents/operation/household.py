"""One home through time: it follows its latest plan, and controls itself where there is none."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from math import inf
from typing import Any

from bidtree.agents.control.car import Car
from bidtree.agents.control.job import Job
from bidtree.agents.control.panels import Panels
from bidtree.agents.control.stores import Cell, Room, Tank
from bidtree.agents.devices.appliance import Appliance
from bidtree.agents.devices.base import Device
from bidtree.agents.devices.battery import Battery
from bidtree.agents.devices.controller import Course, Model, State
from bidtree.agents.devices.ev import Ev
from bidtree.agents.devices.heat_pump import HeatPump
from bidtree.agents.devices.pv import Pv
from bidtree.agents.devices.water_heater import WaterHeater
from bidtree.agents.node import Node

_MODELS: dict[type[Device], type[Model[Any]]] = {
    Ev: Car,
    Appliance: Job,
    WaterHeater: Tank,
    HeatPump: Room,
    Battery: Cell,
    Pv: Panels,
}
_INSTANT_S = 1e-5


@dataclass(frozen=True)
class Plan:
    start_s: float
    step_s: int
    renewal_s: float
    kw: dict[str, list[float]]
    """By device."""
    price_per_kwh: list[float]

    def slot(self, at_s: float) -> int | None:
        slot = int((at_s - self.start_s) // self.step_s)
        return slot if 0 <= slot < len(self.price_per_kwh) else None

    def course(self, device: str) -> Course | None:
        kw = self.kw.get(device)
        return None if kw is None else Course(self.start_s, self.step_s, kw, self.renewal_s)


class Household:
    def __init__(self, home: Node, at_s: float, saved: State | None = None) -> None:
        saved = deepcopy(saved or {})
        self.at_s: float = saved.get("at_s", at_s)
        self.until_s: float = saved["until_s"] if saved else at_s
        """When the setpoints may next change."""
        self.setpoints_kw: dict[str, float] = saved.get("setpoints_kw", {})
        self.states: dict[str, State] = saved.get("states", {})
        self.plans = [Plan(**each) for each in saved.get("plans", ())]
        self.reachable = True
        """Whether setpoints get to the devices."""
        self.keeps_limits = True
        self._coming: Node | None = None
        self._enter(home)

    def saved(self) -> State:
        kept = {key: vars(self)[key] for key in ("at_s", "until_s", "setpoints_kw", "states")}
        return kept | {"plans": [asdict(plan) for plan in self.plans]}

    def know(self, home: Node) -> None:
        """Take the home's settings for another horizon, which hold from its start."""
        if home.horizon.start.timestamp() > self.at_s:
            self._coming = home
        elif home.horizon.end.timestamp() > self.at_s:
            self._enter(home)
            self.reconsider()

    def adopt(self, plan: Plan) -> None:
        """The plan before it holds until this one starts."""
        earlier = [each for each in self.plans if each.start_s < plan.start_s]
        begun = [each for each in earlier if each.start_s <= self.at_s]
        self.plans = [*begun[-1:], *earlier[len(begun) :], plan]
        self.reconsider()

    @property
    def plan(self) -> Plan | None:
        """The one in force."""
        return next((p for p in reversed(self.plans) if p.slot(self.at_s) is not None), None)

    @property
    def control(self) -> str:
        return "plan" if self.plan else "local"

    def gist(self) -> object:
        """When this changes, the state is worth a write."""
        slot = self.home.horizon.shift_at(self.at_s)
        rounded_kw = [round(kw, 3) for kw in self.setpoints_kw.values()]
        return slot, round(self.until_s), rounded_kw, [each.gist() for each in self.models.values()]

    def reconsider(self) -> None:
        self.until_s = min(self.until_s, self.at_s)

    def advance(self, to_s: float, ran: Callable[[float, float], None] | None = None) -> None:
        """Run the devices up to a time, and tell `ran` of each span of constant setpoints."""
        while True:
            if self.at_s >= self.until_s:
                self._decide()
            if self.at_s >= to_s:
                return
            from_s, self.at_s = self.at_s, min(self.until_s, to_s)
            for name, model in self.models.items():
                model.run(from_s, self.at_s, self.setpoints_kw.get(name, 0.0))
            if ran:
                ran(from_s, self.at_s)

    def outlook(self, start_s: float) -> State:
        """The states that are expected when a plan starts: all that its bids need to know."""
        ahead = Household(self.home, self.at_s, self.saved())
        ahead.keeps_limits, ahead._coming = self.keeps_limits, self._coming
        ahead.advance(start_s)
        return {"at_s": ahead.at_s, "states": ahead.states}

    def _enter(self, home: Node) -> None:
        self.home, self.models = home, models_of(home, self.states, self.at_s)

    def _decide(self) -> None:
        at_s = self.at_s
        if self._coming and self._coming.horizon.start.timestamp() <= at_s:
            self._enter(self._coming)
            self._coming = None
        horizon, plan, setpoints_kw = self.home.horizon, self.plan, dict[str, float]()
        until_s = edge_s = horizon.edge_before_s(at_s) + horizon.step_s
        slot = (horizon.shift_at(at_s) - (horizon.shift or 0)) % horizon.slots
        limit_kw = float(self.home.import_limit_kw[slot]) if self.keeps_limits else inf
        for name, model in sorted(self.models.items(), key=lambda each: each[1].rank(at_s)):
            room_kw = max(limit_kw - sum(setpoints_kw.values()), 0.0)
            setpoint = model.setpoint(at_s, edge_s, plan.course(name) if plan else None, room_kw)
            setpoints_kw[name], own_s = (
                setpoint if self.reachable else model.unreached(at_s, setpoint)
            )
            until_s = min(until_s, own_s)
        for name, model in self.models.items():
            if isinstance(model, Panels) and self.keeps_limits and not plan:
                excess_kw = -sum(setpoints_kw.values()) - float(self.home.export_limit_kw[slot])
                setpoints_kw[name] = model.curtailed_kw(setpoints_kw[name], max(excess_kw, 0.0))
        self.setpoints_kw = {name: setpoints_kw[name] for name in self.models}
        self.until_s = until_s if until_s > at_s else min(at_s + _INSTANT_S, edge_s)


def models_of(home: Node, states: dict[str, State], at_s: float) -> dict[str, Model[Any]]:
    """A device that is new, or has changed its type, starts from its settings."""
    models = {}
    for device in home.devices:
        kind = type(device)
        if states.get(device.name, {}).get("type") != kind.__name__:
            states[device.name] = {"type": kind.__name__, "since_s": at_s}
        models[device.name] = _MODELS.get(kind, Model)(device, states[device.name])
    return models


def bidding(home: Node, outlook: State) -> Node:
    """The home as it bids for its horizon."""
    models = models_of(home, deepcopy(outlook["states"]), outlook["at_s"]).values()
    return replace(home, devices=tuple(d for each in models for d in each.planned(outlook["at_s"])))

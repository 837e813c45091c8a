"""One home through time: it follows its latest plan, and controls itself where there is none."""

import json
import reprlib
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, replace
from math import inf
from typing import Any

from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.controller import (
    Controller,
    Plan,
    Reading,
    Situation,
    State,
    controller_class,
)
from bidtree.agents.node import Node

Sensor = tuple[str, str]
"""A device, and one of its readings."""

_INSTANT_S = 1e-5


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
        self.corrected = False
        """Whether a reading has come or lapsed, which no restart could work out again."""
        self._coming: Node | None = None
        self._enter(home)

    def saved(self) -> State:
        kept = {key: vars(self)[key] for key in ("at_s", "until_s", "setpoints_kw")}
        return kept | {"states": self.checked_states(), "plans": [asdict(p) for p in self.plans]}

    def checked_states(self) -> dict[str, State]:
        """The states, if a restart would find each as it is now."""
        for name, controller in self.controllers.items():
            if cause := _unstorable(controller):
                device = f"node {self.home.name!r}, device {name!r}"
                raise DeviceError(f"{device} has a state that cannot be stored: {cause}")
        return self.states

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
        return next((p for p in reversed(self.plans) if p.start_s <= self.at_s < p.end_s), None)

    @property
    def control(self) -> str:
        return "plan" if self.plan else "local"

    def durable_state(self) -> object:
        """When this changes, the state is worth a write."""
        slot = self.home.horizon.shift_at(self.at_s)
        rounded_kw = [round(kw, 3) for kw in self.setpoints_kw.values()]
        own = [each.durable_state() for each in self.controllers.values()]
        return slot, round(self.until_s), rounded_kw, own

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
            for name, controller in self.controllers.items():
                with blaming(name, self.home.name):
                    controller.advance(from_s, self.at_s, self.setpoints_kw.get(name, 0.0))
            if ran:
                ran(from_s, self.at_s)

    def outlook(self, start_s: float) -> State:
        """The states that are expected when a plan starts: all that its bids need to know."""
        ahead = Household(self.home, self.at_s, self.saved())
        ahead.keeps_limits, ahead._coming = self.keeps_limits, self._coming
        ahead.advance(start_s)
        return {"at_s": ahead.at_s, "states": ahead.checked_states()}

    def _enter(self, home: Node) -> None:
        self.home, self.controllers = home, controllers_of(home, self.states, self.at_s)
        self.readings: dict[Sensor, Reading] = {}
        for name, controller in self.controllers.items():
            with blaming(name, home.name):
                self.readings |= {(name, each.name): each for each in controller.readings}

    def _decide(self) -> None:
        at_s = self.at_s
        if self._coming and self._coming.horizon.start.timestamp() <= at_s:
            self._enter(self._coming)
            self._coming = None
        horizon, plan, setpoints_kw = self.home.horizon, self.plan, dict[str, float]()
        until_s = edge_s = horizon.edge_before_s(at_s) + horizon.step_s
        slot = (horizon.shift_at(at_s) - (horizon.shift or 0)) % horizon.slots
        limit_kw = float(self.home.import_limit_kw[slot]) if self.keeps_limits else inf
        for name in sorted(self.controllers, key=lambda n: self.controllers[n].priority(at_s)):
            controller = self.controllers[name]
            now = Situation(
                at_s=at_s,
                slot_end_s=edge_s,
                headroom_kw=max(limit_kw - sum(setpoints_kw.values()), 0.0),
                planned_kw=plan.kw[name][plan.slot(at_s)] if plan and name in plan.kw else None,
                plan=plan,
            )
            with blaming(name, self.home.name):
                setpoint = controller.timed_setpoint(now)
            setpoints_kw[name], own_s = (
                setpoint if self.reachable else controller.undelivered(at_s, setpoint)
            )
            until_s = min(until_s, own_s)
        if self.keeps_limits and not plan:
            export_kw = float(self.home.export_limit_kw[slot])
            for name, controller in self.controllers.items():
                excess_kw = max(-sum(setpoints_kw.values()) - export_kw, 0.0)
                setpoints_kw[name] = controller.curtailed_kw(setpoints_kw[name], excess_kw)
        self.setpoints_kw = {name: setpoints_kw[name] for name in self.controllers}
        self.until_s = until_s if until_s > at_s else min(at_s + _INSTANT_S, edge_s)


def controllers_of(home: Node, states: dict[str, State], at_s: float) -> dict[str, Controller[Any]]:
    """A device that is new, or has changed its type, starts from its settings."""
    controllers = {}
    for device in home.devices:
        kind = type(device)
        if states.get(device.name, {}).get("type") != kind.__name__:
            states[device.name] = {"type": kind.__name__, "since_s": at_s}
        with blaming(device.name, home.name):
            controllers[device.name] = controller_class(kind)(device, states[device.name])
    return controllers


def bidding(home: Node, outlook: State) -> Node:
    """The home as it bids for its horizon."""
    at_s, parts = outlook["at_s"], []
    for name, controller in controllers_of(home, deepcopy(outlook["states"]), at_s).items():
        with blaming(name, home.name):
            parts += controller.planned_parts(at_s)
    return replace(home, devices=tuple(parts))


def _unstorable(controller: Controller[Any]) -> str | None:
    if controller.state.get("type") != type(controller.device).__name__:
        return "its key `type` is bidtree's, and was changed"
    if _survives_json(controller.state):
        return None
    key, value = next(each for each in controller.state.items() if not _survives_json(dict([each])))
    return (
        f"its key {key!r} holds {reprlib.repr(value)}; use only finite floats, ints, bools, "
        "texts, None, lists, and dicts with texts as keys"
    )


def _survives_json(state: State) -> bool:
    try:
        return bool(json.loads(json.dumps(state, allow_nan=False)) == state)
    except (TypeError, ValueError):
        return False

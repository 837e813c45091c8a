"""The states of a home's devices: their controllers, and what they bid from."""

import json
import reprlib
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.controller import Controller, State, controller_class
from bidtree.agents.node import Node
from bidtree.agents.pacing import paced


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
    return paced(replace(home, devices=tuple(parts)))


def check_storable(home: str, controllers: Mapping[str, Controller[Any]]) -> None:
    """Raises unless a restart would find each state as it is now."""
    for name, controller in controllers.items():
        if cause := _unstorable(controller):
            device = f"node {home!r}, device {name!r}"
            raise DeviceError(f"{device} has a state that cannot be stored: {cause}")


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

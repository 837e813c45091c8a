"""The mistakes in a plug-in's controller that show before it has run."""

from collections.abc import Iterator, Sequence

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.controller import Controller, Label, Reading, controller_class
from bidtree.agents.devices.registry import BUILT_IN_TOTALS

_METHODS = ("planned", "setpoint_kw", "advance", "measure", "lapse", "levels")
_HELPERS = ("count", "at", "slot", "local", "start_s", "end_s")
_STATE_KEYS = ("type", "since_s", "heard_s")
_FIGURES = ("load_kw", "generation_cost", "energy_kwh", "peak_kw", "overload_kwh", "imbalance_kwh")
"""What `replay.json` has beside the totals."""


def controller_mistakes(device: Device) -> Iterator[str]:
    kind = controller_class(type(device))
    state = {"type": type(device).__name__, "since_s": device.horizon.start.timestamp()}
    try:
        with blaming(device.name):
            yield from (f"{kind.__name__}.{each}" for each in _mistakes(kind(device, state)))
    except DeviceError as error:
        yield str(error).removeprefix(f"device {device.name!r} ")


def _mistakes(controller: Controller[Device]) -> Iterator[str]:
    kind = type(controller)
    for name in _METHODS:
        if not callable(getattr(kind, name)):
            yield f"{name} must be a method"
    for name in _HELPERS:
        if getattr(kind, name) is not getattr(Controller, name):
            yield f"{name} hides a member of Controller; call it _{name}"
    for name, entry in (("level_labels", Label), ("total_labels", Label), ("readings", Reading)):
        value = getattr(controller, name)
        if entry is Label and value is not getattr(kind, name):
            yield f"{name} must be an attribute of the class"
        elif callable(value):
            yield f"{name} needs @property"
        elif not (isinstance(value, Sequence) and all(isinstance(each, entry) for each in value)):
            yield f"{name} must be a list or tuple, such as [{entry.__name__}(...)]"
        elif name == "total_labels":
            # A total with a built-in one's key would be added to that row, under its words.
            taken = {*_STATE_KEYS, *_FIGURES, *(t.key for t in BUILT_IN_TOTALS if t not in value)}
            yield from (f"{name} has the reserved key {t.key!r}" for t in value if t.key in taken)

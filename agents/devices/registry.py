"""Device types by their name in a tree file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bidtree.agents.devices import ev_controller  # noqa: F401 - it enters itself as it is imported
from bidtree.agents.devices.appliance import Appliance
from bidtree.agents.devices.base import Device
from bidtree.agents.devices.battery import Battery
from bidtree.agents.devices.controller import Label, controller_class
from bidtree.agents.devices.ev import Ev
from bidtree.agents.devices.heat_pump import HeatPump
from bidtree.agents.devices.load import Load
from bidtree.agents.devices.pv import Pv
from bidtree.agents.devices.water_heater import WaterHeater

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

ENTRY_POINT_GROUP = "bidtree.devices"

BUILT_IN: dict[str, type[Device]] = {
    "ev": Ev,
    "water_heater": WaterHeater,
    "load": Load,
    "pv": Pv,
    "battery": Battery,
    "heat_pump": HeatPump,
    "appliance": Appliance,
}
_BUILT_IN_CONTROLLERS = [controller_class(kind) for kind in BUILT_IN.values()]
BUILT_IN_LEVELS = [label for each in _BUILT_IN_CONTROLLERS for label in each.level_labels]
BUILT_IN_TOTALS = [label for each in _BUILT_IN_CONTROLLERS for label in each.total_labels]


def level_label(key: str, own: Sequence[Label]) -> Label:
    """The device's own, or else a built-in one. Without either, the key stands for itself."""
    return next((each for each in (*own, *BUILT_IN_LEVELS) if each.key == key), Label(key, key))


def type_names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *sorted(_plugins().names)]))


def device_class(type_name: str) -> type[Device] | None:
    """The class for a type. A plug-in is imported only if a tree uses it."""
    if type_name in BUILT_IN:
        return BUILT_IN[type_name]
    for entry in _plugins().select(name=type_name):
        found = entry.load()
        if not (isinstance(found, type) and issubclass(found, Device)):
            raise TypeError(f"{entry.value} is not a subclass of bidtree.Device")
        return found
    return None


def _plugins() -> "EntryPoints":
    # Imported here to spare the memory of a home that has only built-in devices.
    from importlib.metadata import entry_points

    return entry_points(group=ENTRY_POINT_GROUP)

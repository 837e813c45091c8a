"""Settings as plain values that the loader reads back to the same thing, and those as YAML."""

from collections.abc import Callable
from datetime import datetime
from functools import cache
from importlib.metadata import entry_points
from math import isinf
from sys import modules
from typing import Any

import numpy as np
import yaml

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.registry import BUILT_IN, ENTRY_POINT_GROUP
from bidtree.agents.node import Node
from bidtree.agents.settings.fields import Setting, Settings, settings_of
from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.topology.treefile.sections import TREE_FORMAT
from bidtree.topology.treefile.tree import Tree

Substitute = Callable[[Any], Any]
"""What to write in place of a value, or None for the value itself."""

_YAML_WORDS = {"y", "n", "yes", "no", "on", "off", "true", "false", "null", "inf", "nan"}


def tree_values(tree: Tree) -> dict[str, Any]:
    """A whole tree file that refers to no other file."""
    return {
        "version": TREE_FORMAT,
        "currency": tree.currency,
        "horizon": horizon_values(tree.horizon),
        "market": values_of(tree.market),
        "supply": values_of(tree.supply),
        "tree": values_of(tree.root),
    }


def horizon_values(horizon: Horizon) -> dict[str, Any]:
    """The `horizon` block, with a start that does not depend on when it is read."""
    length: dict[str, float] = {"hours": horizon.length_s / 3600}
    if horizon.calendar_days:
        length = {"days": len(horizon.days_s())}
    elif horizon.length_s % 3600 == 0:
        length = {"hours": horizon.length_s // 3600}
    return {
        "start": _plain(horizon.start),
        "timezone": str(horizon.start.tzinfo),
        **length,
        "step_minutes": horizon.step_minutes,
    }


def values_of(settings: Settings, substitute: Substitute = lambda _: None) -> dict[str, Any]:
    """The block of any settings; that of a node has its children or devices."""
    block: dict[str, Any] = {}
    if isinstance(settings, Device):
        block["type"] = _type_name(type(settings))
    for key, setting in settings_of(settings).items():
        value = getattr(settings, key)
        if (written := substitute(value)) is not None:
            if written != setting.default:
                block[key] = written
        elif not _goes_without_saying(value, setting):
            block[key] = _plain(value, substitute)
    if isinstance(settings, Node):
        members = {"children": settings.children, "devices": settings.devices}
        block |= {key: _plain(each, substitute) for key, each in members.items() if each}
        actual = {each.name: each for each in settings.actual_devices}
        for device, own in zip(settings.devices, block.get("devices", ()), strict=True):
            if device.name in actual:
                own["actual"] = _differences(actual[device.name], device)
    return block


def _differences(actual: Device, planned: Device) -> dict[str, Any]:
    values = (
        (key, *(_plain(getattr(d, key)) for d in (actual, planned))) for key in settings_of(actual)
    )
    return {key: own for key, own, other in values if own not in (None, other)}


@cache
def _type_name(cls: type) -> str:
    for name, built_in in BUILT_IN.items():
        if built_in is cls:
            return name
    # The plug-in that made this device is imported already; others stay untouched.
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        if entry.module in modules and entry.load() is cls:
            return entry.name
    raise TypeError(f"{cls.__name__} is not registered as a device type")


def _goes_without_saying(value: Any, setting: Setting) -> bool:
    if value is None:
        return True
    if setting.required or setting.default is None:
        return False
    wordy = setting.kind == "series" or (isinstance(value, float) and isinf(value))
    return wordy and bool(np.all(value == setting.default))


def _plain(value: Any, substitute: Substitute = lambda _: None) -> Any:
    if isinstance(value, Settings):
        return values_of(value, substitute)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [_plain(each, substitute) for each in value]
    if isinstance(value, datetime):
        return value.isoformat()
    return str(value) if isinstance(value, Clock) else value


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> Any:
        # PyYAML quotes only what YAML 1.1 would misread; 1.2 also takes `1e3` and `0o7` as numbers.
        is_word = text[:1].isalpha() and text.lower() not in _YAML_WORDS
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if is_word else '"')

    def represent_block(self, block: dict[str, Any]) -> Any:
        return self.represent_mapping("tag:yaml.org,2002:map", block, flow_style=False)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(dict, _Dumper.represent_block)


def to_yaml(values: Any) -> str:
    """Plain values as ASCII text on which YAML 1.1 and 1.2 readers agree."""
    return str(
        yaml.dump(values, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=96)
    )

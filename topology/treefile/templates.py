"""Templates for similar nodes, and the `<placeholders>` that tell them apart."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bidtree.agents.devices.registry import BUILT_IN
from bidtree.agents.market.tariff import Tariff
from bidtree.agents.node import Node
from bidtree.agents.settings.fields import Settings, displaced
from bidtree.topology.parsing.validation import mismatch, suggestion
from bidtree.topology.treefile.document import Block, Items, line_of
from bidtree.topology.treefile.reader import Place, Reader

PLACEHOLDER = re.compile(r"<([^<>]+)>")
NOT_IN_TEMPLATES = ("name", "children", "homes")

_MAX_DEPTH = 8
"""Deeper than any key of a node's own lies."""


class Templates:
    def __init__(self, reader: Reader, place: Place) -> None:
        self._reader = reader
        self._places: dict[str, Place] = {}
        self._blocks: dict[str, Mapping[str, Any] | None] = {}
        self._open: list[str] = []
        if place.value not in (None, "") and reader.is_block(place):
            self._places = {str(n): place.inside(n, f"template {str(n)!r}") for n in place.value}
        for name in self._places:
            self._block(name)

    def applied(self, place: Place) -> Mapping[str, Any] | None:
        """The block laid over the template that it names. None after a mistake is noted."""
        block: Mapping[str, Any] = place.value
        if "template" not in block:
            return block
        name = block["template"]
        if not isinstance(name, str | int):
            message = mismatch("the name of a template", name)
        elif str(name) in self._open:
            message = f"templates build on each other in a circle: {', '.join(self._open)}"
        elif len(self._open) > _MAX_DEPTH:
            message = f"templates build on each other deeper than the limit of {_MAX_DEPTH}"
        elif str(name) not in self._places:
            hint = suggestion(str(name), self._places) if self._places else "there are no templates"
            message = f"unknown template {str(name)!r}; {hint}"
        else:
            base = self._block(str(name))
            return None if base is None else _node_over(base, without(block, "template"))
        self._reader.complain(place, "template", message)
        return None

    def _block(self, name: str) -> Mapping[str, Any] | None:
        if name not in self._blocks:
            place, block = self._places[name], None
            if self._reader.is_block(place):
                for key in NOT_IN_TEMPLATES:
                    if key in place.value:
                        self._reader.complain(place, key, "belongs in a node, not in a template")
                self._open.append(name)
                block = self.applied(place)
                self._open.pop()
            self._blocks[name] = block and without(block, *NOT_IN_TEMPLATES)
        return self._blocks[name]


def without(block: Mapping[str, Any], *keys: str) -> Block:
    return Block.of(block, {key: value for key, value in block.items() if key not in keys})


def over(base: Mapping[str, Any], own: Mapping[str, Any], cls: type[Settings] | None) -> Block:
    """A key also replaces the one that says the same in other terms, as amperes do kW."""
    if cls and (replaced := displaced(cls, own.keys())):
        base = without(base, *replaced)
    block = Block.of(own, {**base, **own})
    block.lines = getattr(base, "lines", {}) | block.lines
    return block


def _node_over(base: Mapping[str, Any], own: Mapping[str, Any]) -> Block:
    """The tariff and the devices are merged. Any other key is replaced whole."""
    block = over(base, own, Node)
    if all(isinstance(each.get("tariff"), Mapping) for each in (base, own)):
        block["tariff"] = over(base["tariff"], own["tariff"], Tariff)
    if all(isinstance(each.get("devices"), list | tuple) for each in (base, own)):
        block["devices"] = _devices_over(base["devices"], own["devices"])
    return block


def _devices_over(below: Sequence[Any], above: Sequence[Any]) -> Items:
    """A device changes the template's one of the same name, or else of the same type."""
    devices = Items.of(below, below)
    unchanged = {n: device for n, device in enumerate(below) if isinstance(device, Mapping)}
    for position, device in enumerate(above):
        same = (n for n, other in unchanged.items() if _is_same_device(device, other))
        if (n := next(same, None)) is not None:
            kind = BUILT_IN.get(str(device.get("type", unchanged[n].get("type"))))
            devices[n] = over(unchanged.pop(n), device, kind)
        else:
            devices.append(device)
        if line := line_of(above, position):
            devices.lines[len(devices) - 1 if n is None else n] = line
    return devices


def _is_same_device(device: Any, other: Mapping[str, Any]) -> bool:
    if not isinstance(device, Mapping):
        return False
    if "name" in device:
        return bool(device["name"] == other.get("name", other.get("type")))
    return bool(device.get("type") == other.get("type"))


class Filler:
    """Puts one home's values in place of the placeholders in its block."""

    def __init__(self) -> None:
        self.devices_left_out = 0
        self._name: Any = None
        self._value_of: Callable[[str], str] = str
        self._used: list[str | None] = []
        """What each placeholder so far stood for; None for the home's name."""
        self._plain: dict[int, Any] = {}
        """Long lists are searched once. Holding each one keeps its id from being used again."""

    def filled(self, block: Mapping[str, Any], value_of: Callable[[str], str]) -> Block:
        """An empty value leaves its key out, and a device whose values are all empty.

        The home's name does not count as one of a device's values.
        """
        self._name, self._value_of, self._used = block.get("name"), value_of, []
        return Block.of(block, self._entries(block, depth=0))

    def _entries(self, block: Mapping[str, Any], depth: int) -> dict[str, Any]:
        entries = {}
        for key, value in block.items():
            entry = value if key == "children" else self._fill(value, depth, key)
            if not isinstance(entry, str) or entry or entry is value:
                entries[key] = entry
        return entries

    def _look_up(self, match: re.Match[str]) -> str:
        found = self._value_of(match[1])
        self._used.append(None if match[0] in ("<name>", self._name) else found)
        return found

    def _fill(self, value: Any, depth: int, key: str = "") -> Any:
        if isinstance(value, str):
            whole = PLACEHOLDER.fullmatch(value)
            return self._look_up(whole) if whole else PLACEHOLDER.sub(self._look_up, value)
        if id(value) in self._plain or depth > _MAX_DEPTH:
            return value
        used, before, filled = self._used, len(self._used), value
        if isinstance(value, Mapping):
            entries = self._entries(value, depth + 1)
            # Without its condition, `where` would keep every row.
            kept = dict.fromkeys(value, "") if key == "where" else {}
            filled = Block.of(value, kept | entries)
        elif isinstance(value, list | tuple):
            filled = Items(line_of(value))
            for position, item in enumerate(value):
                start = len(used)
                item = self._fill(item, depth + 1)
                if key != "devices" or any(used[start:]) or "" not in used[start:]:
                    if line := line_of(value, position):
                        filled.lines[len(filled)] = line
                    filled.append(item)
                else:
                    self.devices_left_out += 1
        if len(used) == before:
            self._plain[id(value)] = filled = value
        return filled

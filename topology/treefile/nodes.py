"""Reads the `tree` block: nodes, their devices, and the homes in tables."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.controller_checks import controller_mistakes
from bidtree.agents.devices.registry import device_class, type_names
from bidtree.agents.grid.network import Grid
from bidtree.agents.node import Node
from bidtree.agents.pacing import paced
from bidtree.agents.settings.fields import settings_of
from bidtree.topology.datafiles.decoding import FileError
from bidtree.topology.datafiles.homes import HomeRows, Row
from bidtree.topology.datafiles.options import HomeTable
from bidtree.topology.parsing.validation import mismatch, nearest, suggestion
from bidtree.topology.parsing.values import to_number
from bidtree.topology.treefile.document import Block, line_of
from bidtree.topology.treefile.reader import NULL, Place, Reader
from bidtree.topology.treefile.templates import Filler, Templates, over, without

MAX_LEVELS = 32
MAX_NODES = 100_000
MAX_DEVICES_IN_HOME = 1_000
MAX_NODE_SLOTS = 50_000_000
"""Nodes and devices times slots, which bounds the memory that the series take."""

STRUCTURE = ("children", "devices", "homes", "template")


class NodeReader:
    def __init__(self, reader: Reader, templates: Place) -> None:
        self._reader = reader
        self._templates, self._filler = Templates(reader, templates), Filler()
        self._node_lines: dict[str, int | None] = {}
        self._nodes = self._devices_read = 0
        self._listed: dict[str, list[Place]] = defaultdict(list)
        """Homes from tables, by the name of the node that they hang from."""
        self._table_failed = False
        self._siblings: list[list[Place]] = [[]]
        """For each level that is being read, its nodes so far, with their templates applied."""
        self.has_actual = self.has_tariff = False
        self.home_lines: dict[str, int | None] = {}
        """Of homes and fleets, by name. A feeder whose children all have mistakes is not one."""
        self.phases: dict[str, int] = {}
        """By name, since a node forgets them once its amperes are in kW."""

    def root(self, place: Place) -> Node | None:
        # Counting first refuses an oversized tree before any work is spent on it.
        waiting = [place.value]
        while waiting:
            block = waiting.pop()
            self._count(place, 1)
            if isinstance(block, Mapping) and isinstance(block.get("children"), list | tuple):
                waiting += block["children"][: MAX_NODES + 1 - len(waiting)]
        root = self._node(place, level=1)
        for top in self._siblings[0]:
            _refuse_connection(self._reader, top, "the root has no parent whose grid it is on")
        return root and paced(root)

    def subtree(self, place: Place) -> Node | None:
        """A node that has a parent elsewhere, and so may be a home."""
        node = self._node(place, level=2)
        return node and paced(node)

    def _count(self, place: Place, nodes: int, devices: int = 0) -> None:
        self._nodes += nodes
        self._devices_read += devices
        slots = self._reader.horizon.slots if self._reader.horizon else 1
        if self._nodes > MAX_NODES:
            raise self._reader.fatal(place, f"more nodes than the limit of {MAX_NODES:,}")
        if (self._nodes + self._devices_read) * slots > MAX_NODE_SLOTS:
            message = f"nodes and devices times slots exceed the limit of {MAX_NODE_SLOTS:,}"
            raise self._reader.fatal(place, message)

    def _node(self, place: Place, level: int) -> Node | None:
        reader = self._reader
        if not reader.is_block(place):
            return None
        name = place.value.get("name")
        if isinstance(name, str | int) and name != "":
            place = replace(place, where=f"node {str(name)!r}")
            self._claim(str(name), place, self._node_lines, "node")
        if level > MAX_LEVELS:
            reader.complain(place, None, f"deeper than the limit of {MAX_LEVELS} levels")
            return None
        if "template" in place.value:
            if (block := self._templates.applied(place)) is None:
                return None
            block = self._filler.filled(
                block, lambda key: str(name) if key == "name" else f"<{key}>"
            )
            place = replace(place, value=block)

        self.has_tariff |= place.value.get("tariff") not in (None, *NULL)
        if "devices" in place.value or "fleet" in place.value:
            self.home_lines[str(name)] = place.line
        has_listed = str(name) in self._listed
        self._siblings[-1].append(place)
        self._siblings.append([])
        children = self._children(place, level)
        grid = self._grid(place, self._siblings.pop())
        devices, actual = self._devices(place)
        node = reader.read(
            Node,
            place,
            others=(*STRUCTURE, "grid"),
            grid=grid,
            is_root=level == 1,
            children=tuple(filter(None, children)),
            devices=tuple(filter(None, devices)),
            actual_devices=tuple(filter(None, actual)),
        )
        if node and place.value.get("phases") not in (None, *NULL):
            self.phases[node.name] = int(to_number(place.value["phases"]))
        self._check_role(place, level, has_listed)
        return node

    def _grid(self, place: Place, children: list[Place]) -> Grid | None:
        reader, block = self._reader, place.value
        if block.get("grid") in (None, *NULL):
            is_misspelt = any(nearest(str(key), ["grid"]) for key in block if key != "grid")
            for child in () if is_misspelt else children:
                _refuse_connection(reader, child, f"its parent, {place.where}, has no grid")
            return None
        if "devices" in block or "fleet" in block:
            kind = "home" if "devices" in block else "fleet"
            message = f"a {kind} has no children to connect; put the grid on its parent"
            reader.complain(place, "grid", message)
            return None
        # Imported on demand, since a deployed home reads its bundle here too.
        from bidtree.topology.treefile.grids import read_grid

        return read_grid(reader, place, children)

    def _check_role(self, place: Place, level: int, has_listed: bool) -> None:
        block, complain = place.value, self._reader.complain
        known = [*settings_of(Node), *STRUCTURE]
        is_feeder = has_listed or any(key in block for key in ("children", "homes", "fleet"))
        # A misspelt `children` is one mistake, not two, and so is a table that cannot be read.
        excused = self._table_failed or any(
            nearest(str(key), known) in STRUCTURE for key in block if key not in known
        )
        if is_feeder and "devices" in block:
            complain(place, "devices", "a node has children or devices, not both")
        elif "devices" in block and level == 1:
            message = "the root is the central coordinator; put these in a home under children"
            complain(place, "devices", message)
        elif not is_feeder and "devices" not in block and not excused:
            complain(place, None, "expected children (a feeder) or devices (a home)")

    def _children(self, place: Place, level: int) -> list[Node | None]:
        name = str(place.value.get("name"))
        feeders = self._read_table(place, name) if "homes" in place.value else {}
        listed = self._listed.pop(name, [])
        entries = self._entries(place, "children", "child")
        children = [self._node(entry, level + 1) for entry in (*entries, *listed)]

        written = [
            str(entry.value.get("name"))
            for entry, child in zip(entries, children, strict=False)
            if child and child.role != "home"
        ]
        for feeder, first in feeders.items():
            if feeder not in self._listed:
                continue
            if written or not all(children[: len(entries)]):
                # Among feeders that are written out, a new one would be a slip with no limit.
                del self._listed[feeder]
                hint = suggestion(feeder, written) if written else "add it to children"
                if feeder not in self._node_lines or written:
                    message = f"no node below this one is named {feeder!r}; {hint}"
                    self._reader.complain(first, "feeder", message)
            else:
                self._count(place, 1)
                block = Block.of(first.value, {"name": first.value["feeder"]})
                children.append(self._node(replace(first, value=block), level + 1))
        return children

    def _read_table(self, owner: Place, owner_name: str) -> dict[str, Place]:
        """List each row's home under its feeder, and return where each feeder is first named."""
        place, feeders = owner.inside("homes", owner.named("homes")), dict[str, Place]()
        others = [*settings_of(Node), "devices", "template"]
        options = self._reader.read(HomeTable, place, others=others)
        failed_before, self._table_failed = self._table_failed, True
        if options is None:
            return {}
        self._filler.devices_left_out = 0
        try:
            homes = HomeRows(self._reader.file_cache, options)
            self._count(place, len(homes.rows))
            pattern = without(place.value, *settings_of(HomeTable))
            if "name" not in pattern:
                pattern["name"] = f"<{homes.name_column}>"
            if options.feeder or (column := homes.column_called("feeder")):
                pattern["feeder"] = options.feeder or f"<{column}>"
            rows = [self._home(replace(place, value=pattern), row) for row in homes]
        except FileError as error:
            self._reader.complain(place, None, str(error))
            return {}
        for home in filter(None, rows):
            feeder = str(home.value.get("feeder", owner_name))
            feeders.setdefault(feeder, home)
            self._listed[feeder].append(replace(home, value=without(home.value, "feeder")))
        if not rows:
            self._reader.complain(place, "file", f"{homes.table.file} has no homes")
        names = [str(home.value.get("name")) for home in rows if home]
        homes.note(names, self._filler.devices_left_out)
        self._table_failed = failed_before or not all(rows)
        return feeders

    def _home(self, pattern: Place, row: Row) -> Place | None:
        chosen = {key: pattern.value[key] for key in ("name", "template") if key in pattern.value}
        chosen = self._filler.filled(chosen, row.cell)
        if "name" not in chosen:
            raise row.of.table.error("the home has no name", row.row)

        def value_of(column: str) -> Any:
            is_own_name = column == "name" and not row.of.column_called("name")
            return chosen["name"] if is_own_name else row.cell(column)

        block = without(pattern.value, "template")
        if "template" in chosen:
            block["template"] = chosen["template"]
        whole = self._templates.applied(replace(pattern, value=block))
        return (
            None if whole is None else replace(pattern, value=self._filler.filled(whole, value_of))
        )

    def _entries(self, place: Place, key: str, noun: str) -> list[Place]:
        if key not in place.value:
            return []
        items = place.value[key]
        if not isinstance(items, list | tuple) or not items:
            self._reader.complain(place, key, mismatch(f"a list with at least one {noun}", items))
            return []
        if key == "devices" and len(items) > MAX_DEVICES_IN_HOME:
            raise self._reader.fatal(
                place, f"more devices than the limit of {MAX_DEVICES_IN_HOME:,}"
            )
        return place.entries(key, noun)

    def _devices(self, home: Place) -> tuple[list[Device | None], list[Device | None]]:
        """As they are planned for, and those with `actual` as they are."""
        entries = [e for e in self._entries(home, "devices", "device") if self._reader.is_block(e)]
        self._count(home, 0, len(entries))
        given = {str(entry.value.get("name")) for entry in entries}
        lines: dict[str, int | None] = {}
        seen: Counter[str] = Counter()
        devices, actual = [], []
        for entry in entries:
            cls = self._device_class(entry)
            if cls is None:
                continue
            kind, name = entry.value["type"], entry.value.get("name")
            seen[kind] += 1
            if name is None:
                numbered = (kind if n == 1 else f"{kind}-{n}" for n in count(seen[kind]))
                name = next(each for each in numbered if each not in given and each not in lines)
            entry = replace(entry, where=home.named(f"device {str(name)!r}"))
            self._claim(str(name), entry, lines, "device in this home")
            # A plug-in may have a field of that name.
            others = ("type",) if "actual" in settings_of(cls) else ("type", "actual")
            devices.append(device := self._reader.read(cls, entry, others, name=str(name)))
            if device and "actual" in others and "actual" in entry.value:
                actual.append(self._actual(device, entry))
            if device is not None and not device.built_in:
                for message in controller_mistakes(device):
                    self._reader.complain(entry, "type", message)
        return devices, actual

    def _actual(self, device: Device, entry: Place) -> Device | None:
        reader, place = self._reader, entry.inside("actual", entry.named("actual"))
        self.has_actual = True
        if not reader.is_block(place):
            return None
        for key in ("type", "name", "actual"):
            if key in place.value:
                reader.complain(place, key, "belongs to the device itself, not inside actual")
        ways = getattr(device, "ALTERNATIVES", ())
        used = [way for way in ways if way & set(place.value)]
        replaced = {key for way in ways if used and way not in used for key in way}
        block = over(without(entry.value, *replaced), place.value, type(device))
        opens_files, warnings = reader.opens_files, list(reader.warnings)
        reader.opens_files &= reader.reads_actual
        actual = reader.read(
            type(device), replace(place, value=block), ("type", "actual"), name=device.name
        )
        # What cannot be met in reality is for `replay` to find.
        reader.opens_files, reader.warnings = opens_files, warnings
        return actual if reader.reads_actual else None

    def _device_class(self, entry: Place) -> type[Device] | None:
        kind = entry.value.get("type")
        if not isinstance(kind, str) or not kind:
            message = mismatch(f"one of {', '.join(type_names())}", kind)
        else:
            try:
                if cls := device_class(kind):
                    return cls
                message = f"unknown device type {kind!r}; {suggestion(kind, type_names())}"
            except Exception as error:  # noqa: BLE001 - a plug-in's import may raise anything
                message = f"the plug-in for {kind!r} cannot be loaded: {error}"
        self._reader.complain(entry, "type", message)
        return None

    def _claim(self, name: str, place: Place, lines: dict[str, int | None], noun: str) -> None:
        if name in lines:
            first = f" (line {lines[name]})" if lines[name] else ""
            self._reader.complain(place, "name", f"another {noun} has this name{first}")
        lines.setdefault(name, line_of(place.value, "name"))


def _refuse_connection(reader: Reader, node: Place, cause: str) -> None:
    for key in ("bus", "phase"):
        if node.value.get(key) not in (None, *NULL):
            reader.complain(node, key, cause)

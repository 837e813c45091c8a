"""From a tree file, or the same as a dict, to a `Tree`."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

from bidtree.agents.config import Market, Node
from bidtree.agents.devices.base import Device
from bidtree.agents.devices.registry import device_class, type_names
from bidtree.agents.market.supply import CostCurve, Supply
from bidtree.agents.settings import settings_of
from bidtree.topology.document import line_of, read_document
from bidtree.topology.errors import InputError, Problem
from bidtree.topology.expectations import mismatch, suggestion
from bidtree.topology.reader import Place, Reader
from bidtree.topology.sections import Header, HorizonSettings
from bidtree.topology.tree import Tree

MAX_LEVELS = 32

_SECTIONS = ("horizon", "market", "supply", "tree")


def load(path: str | PathLike[str]) -> Tree:
    """Read and check a tree file. Raises `InputError` with every mistake in it."""
    content, problems = read_document(Path(path))
    return _Loader(Reader(str(path), problems)).tree(content)


def from_dict(content: Mapping[str, Any]) -> Tree:
    """Check a tree given as Python values, laid out as in a tree file."""
    return _Loader(Reader(None)).tree(content)


def with_market(tree: Tree, **overrides: Any) -> Tree:
    """The tree with some market settings replaced, which are checked like those in a file."""
    reader = Reader(None)
    block = {key: getattr(tree.market, key) for key in settings_of(Market)}
    block |= {key: value for key, value in overrides.items() if value is not None}
    market = reader.read(Market, Place(block))
    if market is None:
        raise InputError(reader.problems)
    limited = [node.name for node in tree.root.walk() if node.limits(market)]
    if limited and market.method == "paper":
        more = f" and {len(limited) - 1} more have" if len(limited) > 1 else " has"
        message = (
            f"method paper cannot keep limits, and node {limited[0]!r}{more} one; "
            "use method nested (--method nested)"
        )
        raise InputError([Problem(message)])
    return replace(tree, market=market)


class _Loader:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._node_lines: dict[str, int | None] = {}

    def tree(self, content: Any) -> Tree:
        reader = self._reader
        if not isinstance(content, Mapping):
            message = mismatch("a tree file with the keys supply and tree", content)
            raise InputError([Problem(message, reader.file, line_of(content))])
        top = Place(content, line=line_of(content))
        header = reader.read(Header, top, others=_SECTIONS)
        places = {key: top.inside(key, key) for key in _SECTIONS}
        for key in ("horizon", "market"):
            if places[key].value in (None, ""):
                places[key] = replace(places[key], value={})

        timing = reader.read(HorizonSettings, places["horizon"])
        reader.horizon = timing.horizon() if timing else None
        market = reader.read(Market, places["market"])
        supply = reader.read(Supply, places["supply"])
        if (
            supply
            and market
            and (cause := CostCurve(supply, market.penalty_per_kwh).unlimited_profit())
        ):
            reader.complain(places["supply"], "sources", cause)
        root = self._node(places["tree"], level=1)

        if reader.problems or not (header and reader.horizon and market and supply and root):
            raise InputError(sorted(reader.problems, key=lambda problem: problem.line or 0))
        return Tree(header.currency, reader.horizon, market, supply, root, tuple(reader.warnings))

    def _node(self, place: Place, level: int) -> Node | None:
        reader = self._reader
        if not reader.is_block(place):
            return None
        block = place.value
        if isinstance(name := block.get("name"), str | int) and name != "":
            place = replace(place, where=f"node {str(name)!r}")
            self._claim(str(name), place, self._node_lines, "node")
        if level > MAX_LEVELS:
            reader.complain(place, None, f"deeper than the limit of {MAX_LEVELS} levels")
            return None

        children = [
            self._node(entry, level + 1) for entry in self._entries(place, "children", "child")
        ]
        devices = self._devices(place)
        problems_before = len(reader.problems)
        node = reader.read(
            Node,
            place,
            others=("children", "devices"),
            children=tuple(filter(None, children)),
            devices=tuple(filter(None, devices)),
        )
        # A misspelt `children` is one mistake, not two.
        misspelt = any(
            f"mean {key!r}" in problem.message
            for problem in reader.problems[problems_before:]
            for key in ("children", "devices")
        )
        if "children" in block and "devices" in block:
            reader.complain(place, "devices", "a node has children or devices, not both")
        elif "devices" in block and level == 1:
            message = "the root is the central coordinator; put these in a home under children"
            reader.complain(place, "devices", message)
        elif "children" not in block and "devices" not in block and not misspelt:
            reader.complain(place, None, "expected children (a feeder) or devices (a home)")
        return node

    def _entries(self, place: Place, key: str, noun: str) -> list[Place]:
        if key not in place.value:
            return []
        items = place.inside(key, "")
        if not isinstance(items.value, list | tuple) or not items.value:
            got = None if isinstance(items.value, list | tuple) else items.value
            self._reader.complain(place, key, mismatch(f"a list with at least one {noun}", got))
            return []
        return [items.inside(n, place.named(f"{noun} {n + 1}")) for n in range(len(items.value))]

    def _devices(self, home: Place) -> list[Device | None]:
        entries = [e for e in self._entries(home, "devices", "device") if self._reader.is_block(e)]
        given = {str(entry.value.get("name")) for entry in entries}
        lines: dict[str, int | None] = {}
        seen: Counter[str] = Counter()
        devices = []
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
            devices.append(self._reader.read(cls, entry, others=("type",), name=str(name)))
        return devices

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

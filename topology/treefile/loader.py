"""From a tree file, or the same as a dict, to a `Tree`."""

import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from bidtree.agents.hosted.packing import slow_homes
from bidtree.agents.node import Node
from bidtree.agents.settings.fields import settings_of
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.link import Link
from bidtree.agents.settings.market import MarketSettings
from bidtree.topology.errors import InputError, Problem, mistake
from bidtree.topology.parsing.validation import mismatch
from bidtree.topology.treefile.document import line_of, read_document
from bidtree.topology.treefile.failsafes import failsafe_warnings
from bidtree.topology.treefile.futile_settings import futile_settings
from bidtree.topology.treefile.nodes import NodeReader
from bidtree.topology.treefile.origins import Origins
from bidtree.topology.treefile.reader import GiveUpError, Place, Reader, checked
from bidtree.topology.treefile.sections import HorizonSettings, TreeHeader
from bidtree.topology.treefile.supply import RETAIL, read_supply, require_tariffs, trading_warnings
from bidtree.topology.treefile.tree import Tree
from bidtree.topology.treefile.unit_warnings import unit_warnings

_SECTIONS = ("horizon", "market", "supply", "templates", "tree")
_MOST_ALIKE = 10


def load(path: str | PathLike[str]) -> Tree:
    """Read and check a tree file. Raises `InputError` with every mistake in it."""
    return _load(path, reads_actual=False)


def load_with_actual(path: Path) -> Tree:
    """With what really happens too."""
    return _load(path, reads_actual=True)


def _load(path: str | PathLike[str], reads_actual: bool) -> Tree:
    content, problems = read_document(Path(path))
    reader = Reader(str(path), problems, Path(path).parent)
    reader.reads_actual = reads_actual
    return _read(content, reader)


def from_dict(content: Mapping[str, Any], folder: str | PathLike[str] = ".") -> Tree:
    """Check a tree given as Python values, laid out as in a tree file.

    The paths of files that it refers to are relative to `folder`.
    """
    return _read(content, Reader(None, folder=Path(folder)))


class RollingFile:
    """A tree file that is resolved for one horizon after another. Each file is read once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._content, self._problems = read_document(path)
        self._file_cache = Reader(None, folder=path.parent).file_cache
        self.outline = self._resolved(None, opens_files=False)
        """Its first horizon, whatever state its files are in, and without their values."""

    def at(self, shift: int) -> Tree:
        return self._resolved(self.outline.horizon.shifted(shift), opens_files=True)

    def with_actual(self, period: Horizon) -> Tree:
        return self._resolved(period, opens_files=True, reads_actual=True)

    def _resolved(
        self, horizon: Horizon | None, opens_files: bool, reads_actual: bool = False
    ) -> Tree:
        reader = Reader(str(self._path), self._problems, self._path.parent)
        reader.reads_actual = reads_actual
        reader.file_cache, reader.opens_files = self._file_cache, opens_files
        return _read(self._content, reader, horizon)


def load_to_deploy(path: Path) -> Tree:
    """Files that are kept fresh may have left the first horizon behind; the present will do."""
    try:
        return load(path)
    except InputError:
        with suppress(InputError):
            file = RollingFile(path)
            if file.outline.timetable:
                return file.at(file.outline.horizon.shift_at(time.time()) + 1)
        raise


def load_to_check(path: Path) -> Tree:
    """Takes every tree whose series `deploy` takes, and reads `actual` as well if it can."""
    try:
        return load_with_actual(path)
    except InputError as error:
        with suppress(InputError):
            if (tree := load_to_deploy(path)).horizon.shift is not None:
                warning = (
                    "checked from the next slot on, which is all that deploy needs. run, solve "
                    f"and replay begin at {tree.horizon.origin:%Y-%m-%d %H:%M} and would stop: "
                    f"{error.problems[0]}"
                )
                return replace(tree, warnings=(warning, *tree.warnings))
        raise


def with_market(tree: Tree, **overrides: Any) -> Tree:
    """The tree with some market settings replaced, which are checked like those in a file."""
    block = {key: getattr(tree.market, key) for key in settings_of(MarketSettings)}
    block |= {key: value for key, value in overrides.items() if value is not None}
    market = checked(MarketSettings, block)
    nodes = list(tree.root.walk()) if market.method == "paper" else []
    for cannot, names in (
        (
            "keep limits",
            [n.name for n in nodes if replace(n.limits(market), tariff=None) or n.grid],
        ),
        ("price a tariff that homes share", [n.name for n in nodes if n.tariff and not n.devices]),
    ):
        if names:
            more = f" and {len(names) - 1} more have" if len(names) > 1 else " has"
            message = (
                f"method paper cannot {cannot}, and node {names[0]!r}{more} one; "
                "use method nested (--method nested)"
            )
            raise mistake(message, *(() if overrides.get("method") else tree.method_place))
    return replace(tree, market=market)


def _read(content: Any, reader: Reader, moved: Horizon | None = None) -> Tree:
    if not isinstance(content, Mapping):
        message = mismatch("a tree file with the key tree, and usually supply", content)
        raise mistake(message, reader.file, line_of(content))
    with suppress(GiveUpError):
        tree = _tree(Place(content, line=line_of(content)), reader, moved)
        if tree and not reader.problems:
            return tree
    raise InputError(_condensed(sorted(reader.problems, key=lambda problem: problem.line or 0)))


def _tree(top: Place, reader: Reader, moved: Horizon | None) -> Tree | None:
    header = reader.read(TreeHeader, top, others=_SECTIONS)
    places = {key: top.inside(key, key) for key in _SECTIONS}
    for key in ("horizon", "market", "templates"):
        if places[key].value in (None, "", "~", "null"):
            places[key] = replace(places[key], value={})

    timing = reader.read(HorizonSettings, places["horizon"])
    reader.horizon = horizon = moved or (timing.horizon() if timing else None)
    if header and header.schedule and horizon:
        reader.origins = Origins()
        if not horizon.stretched_from and (cause := header.schedule.misfit(horizon)):
            reader.complain(top, "schedule", cause)
    market = reader.read(MarketSettings, places["market"])
    retail = "supply" not in top.value
    supply = read_supply(reader, Place(RETAIL) if retail else places["supply"], market)
    nodes = NodeReader(reader, places["templates"])
    root = nodes.root(places["tree"])
    if retail and root:
        require_tariffs(reader, top, root, nodes)
    if not (header and horizon and market and supply and root):
        return None
    if root.link or any(fault.action == "partition" for fault in root.faults or ()):
        key = "link" if root.link else "faults"
        message = "the root has no link to a parent; a `link` at the top of the file serves all"
        reader.complain(places["tree"], key, message)
    names = {node.name for node in root.walk()}
    generated = {}
    for node in root.walk():
        if node.fleet:
            generated[node.name] = node.fleet.homes, f"homes of the fleet {node.name!r}"
            streets = len(node.fleet.streets), f"streets of the fleet {node.name!r}"
            generated.setdefault(f"{node.name}-street", streets)
    for name in sorted(names):
        stem, _, number = name.rpartition("-")
        count, what = generated.get(stem, (0, ""))
        if number.isdecimal() and number == str(int(number)) and 0 < int(number) <= count:
            reader.complain(
                places["tree"], None, f"node {name!r} has the name of one of the {what}"
            )
    root = _with_links(root, header.link) if header.link else root
    warnings = (
        *unit_warnings(market, supply, root),
        *trading_warnings(supply),
        *(futile_settings(root, nodes.phases, not retail) if reader.opens_files else ()),
        *slow_homes(root),
        *failsafe_warnings(root, reader.origins or Origins()),
        *reader.file_cache.warnings,
        *reader.warnings,
    )
    method_place = reader.file, line_of(top.value, "market", "method")
    file_notes = tuple(reader.file_cache.file_notes)
    tree = Tree(header.currency, horizon, market, supply, root, warnings, file_notes, method_place)
    tree = replace(tree, timetable=header.schedule, origins=reader.origins or tree.origins)
    start_given = timing is not None and timing.start is not None
    return replace(tree, start_given=start_given, has_actual=nodes.has_actual)


def _with_links(node: Node, default: Link) -> Node:
    linked = [replace(child, link=child.link or default) for child in node.linked_children]
    return replace(node, children=tuple(_with_links(c, default) for c in linked) or node.children)


def _condensed(problems: list[Problem]) -> list[Problem]:
    """One mistake in a template or a file would otherwise be listed for every home."""
    alike = defaultdict(list)
    for problem in problems:
        alike[problem.line, problem.message, problem.where.rpartition(", ")[2]].append(problem)
    condensed = []
    for first, *others in alike.values():
        if len(others) >= _MOST_ALIKE:
            message = f"{first.message} (and in {len(others):,} more places)"
            condensed.append(replace(first, message=message))
        else:
            condensed += [first, *others]
    return condensed

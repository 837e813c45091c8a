"""Gives a tree's values another number of homes or cars, or other feeders."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, count, pairwise
from math import ceil
from typing import Any

from bidtree.agents.settings.fields import Setting, Settings, integer
from bidtree.scripts.experiment.cars import with_cars
from bidtree.scripts.experiment.dotted_paths import Values, below, walk
from bidtree.topology.errors import mistake
from bidtree.topology.treefile.nodes import MAX_LEVELS, MAX_NODES

_NODE_POWERS = ("import_limit_kw", "export_limit_kw", "fallback_kw")
_SOURCE_POWERS = ("min_kw", "max_kw", "ramp_kw_per_hour")
_FIXED_POWERS = ("fixed_load_kw", "fixed_generation_kw")


@dataclass(frozen=True, kw_only=True)
class Shape(Settings):
    """What is left out stays as in the tree file."""

    homes: int | None = integer("How many homes.", default=None, least=1)
    cars: int | None = integer("How many cars.", default=None, least=0, most=MAX_NODES)
    fan_out: int | None = integer("Children of a coordinator.", default=None, least=1)
    depth: int | None = integer(
        "Links from the root to a home.", default=None, least=1, most=MAX_LEVELS - 1
    )
    pack: bool | None = Setting("flag", "Host homes in the lowest feeders.", None).declared()

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.fan_out == 1 and self.depth is None:
            yield "fan_out", "1 makes a chain, whose length must be given as depth"


def shaped(tree: Values, shape: Shape, usual_link: Any) -> Values:
    """`usual_link` is for new feeders in a tree that had none to take one from."""
    root, supply = tree["tree"], tree["supply"]
    if shape.homes:
        written = sum("devices" in node for node in walk(root))
        if written * shape.homes / _homes_in(root) > MAX_NODES:
            raise mistake(f"makes more nodes than the limit of {MAX_NODES:,}; use a fleet")
        supply = _scaled_supply(supply, shape.homes / _homes_in(root))
        (root,) = _multiplied(root, _shares(shape.homes, _homes_by_leaf(root)))
    if shape.cars is not None:
        root = with_cars(root, shape.cars)
    if shape.depth or shape.fan_out:
        root = _Regrouping(root, shape.fan_out, usual_link).of(root, shape.depth)
    if shape.pack is not None:
        root = _packed(root, shape.pack)
    return tree | {"tree": root, "supply": supply}


def _homes_by_leaf(node: Values) -> list[int]:
    return [each.get("fleet", {}).get("homes", 1) for each in walk(node) if not below(each)]


def _homes_in(node: Values) -> int:
    return sum(_homes_by_leaf(node))


def _shares(total: int, weights: list[int]) -> Iterator[int]:
    """Whole numbers in proportion to the weights, which add up to the total."""
    ends = list(accumulate(weights, initial=0))
    return (b - a for a, b in pairwise(ceil(total * end / ends[-1]) for end in ends))


def _times(block: Values, keys: tuple[str, ...], factor: float) -> Values:
    def scaled(value: Any) -> Any:
        return [factor * each for each in value] if isinstance(value, list) else factor * value

    return block | {key: scaled(block[key]) for key in keys if key in block}


def _scaled_supply(supply: Values, factor: float) -> Values:
    """The same marginal price at `factor` times the load."""
    sources = [
        _times(_times(source, _SOURCE_POWERS, factor), ("quadratic_cost",), 1 / factor)
        for source in supply["sources"]
    ]
    return _times(supply, _FIXED_POWERS, factor) | {"sources": sources}


def _multiplied(node: Values, homes: Iterator[int]) -> list[Values]:
    """What takes a node's place: copies of a home, or a fleet or feeder with limits to match."""
    if "devices" in node:
        return [
            node | {"name": f"{node['name']}_{n + 1}", "faults": None} if n else node
            for n in range(next(homes))
        ]
    if "fleet" in node:
        grown = node | {"fleet": node["fleet"] | {"homes": next(homes)}}
    elif children := [each for child in below(node) for each in _multiplied(child, homes)]:
        grown = node | {"children": children}
    else:
        return []
    factor = _homes_in(grown) / _homes_in(node)
    return [_times(grown, _NODE_POWERS, factor)] if factor else []


class _Regrouping:
    """Replaces plain feeders. One with limits, faults or a grid keeps its place and homes."""

    def __init__(self, root: Values, fan_out: int | None, usual_link: Any) -> None:
        self._fan_out, self._usual_link = fan_out, usual_link
        taken = {node["name"] for node in walk(root) if not _is_plain_feeder(node) or node is root}
        self._names = (name for n in count(1) if (name := f"feeder-{n}") not in taken)

    def of(self, node: Values, depth: int | None) -> Values:
        if depth == 0:
            setting = _own_setting(node)
            raise mistake(
                f"leaves no room for node {node['name']!r}, whose {setting} would be lost; use a "
                f"greater depth, or take its {setting} out of the tree"
            )
        if "grid" in node:
            return node  # each child has its bus, which a new feeder would not
        members = list(_members(node))
        replaced = [each for each in members if _is_plain_feeder(each)]
        homes = [each for each in members if not below(each)]
        kept = [
            self.of(each, depth and depth - 1)
            for each in members
            if below(each) and not _is_plain_feeder(each)
        ]
        groups = self._groups(homes, depth, replaced, node) if homes else []
        return node | {"children": groups + kept}

    def _groups(
        self, homes: list[Values], depth: int | None, replaced: list[Values], parent: Values
    ) -> list[Values]:
        fan_out = self._fan_out or next(f for f in count(1) if f ** (depth or 1) >= len(homes))
        links = [each.get("link") for each in replaced] or [self._usual_link]
        pack = any(each.get("pack") for each in replaced)

        def grouped(some: list[Values], levels: int) -> list[Values]:
            if levels == 1:
                return some
            if any(link != links[0] for link in links):
                raise mistake(
                    f"the feeders below {parent['name']!r} have different links, so that of a new "
                    "one is not known; set link for all"
                )
            parts = min(fan_out, len(some)) if depth else ceil(len(some) / fan_out ** (levels - 1))
            feeders, start = [], 0
            for size in _shares(len(some), [1] * parts):
                feeder = {"name": next(self._names), "link": links[0], "pack": pack and levels == 2}
                feeders.append(
                    feeder | {"children": grouped(some[start : start + size], levels - 1)}
                )
                start += size
            return feeders

        return grouped(homes, depth or next(n for n in count(1) if fan_out**n >= len(homes)))


def _own_setting(node: Values) -> str | None:
    return next((key for key in (*_NODE_POWERS, "faults", "grid") if node.get(key)), None)


def _is_plain_feeder(node: Values) -> bool:
    return bool(below(node)) and not _own_setting(node)


def _members(node: Values) -> Iterator[Values]:
    """The nodes below, as far as homes and feeders that are kept."""
    for child in below(node):
        yield child
        if _is_plain_feeder(child):
            yield from _members(child)


def _packed(node: Values, pack: bool) -> Values:
    if not (children := below(node)):
        return node
    lowest = all("devices" in child for child in children)
    return node | {"pack": pack and lowest, "children": [_packed(each, pack) for each in children]}

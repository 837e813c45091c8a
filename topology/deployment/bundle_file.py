"""`node.yaml`: one node's part of a tree file, with its parent's and children's public keys."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from bidtree.agents.node import Node
from bidtree.agents.settings.fields import Settings, integer, section, text
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.timetable import Timetable
from bidtree.protocol.keys import is_key
from bidtree.protocol.sockets import parse_address
from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.deployment.bundle import NODE_FILE, Bundle, Parent
from bidtree.topology.deployment.failsafe_file import read_failsafes
from bidtree.topology.errors import InputError, mistake
from bidtree.topology.treefile.document import line_of, read_document
from bidtree.topology.treefile.expand import Substitute, horizon_values, to_yaml, values_of
from bidtree.topology.treefile.nodes import NodeReader
from bidtree.topology.treefile.reader import GiveUpError, Place, Reader
from bidtree.topology.treefile.sections import HorizonSettings
from bidtree.topology.treefile.supply import read_supply
from bidtree.topology.treefile.tree import Tree

BUNDLE_FORMAT = 1

_HEADING = "# Written by `bidtree deploy`. Change the tree file and deploy again.\n"
_SECTIONS = ("horizon", "market", "supply", "parent", "node", "children")


@dataclass(frozen=True, kw_only=True)
class _BundleHeader(Settings):
    bundle: int = integer("The file's format.", least=1)
    currency: str = text("A label for money.")
    schedule: Timetable | None = section("When the root clears.", Timetable, default=None)

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.bundle > BUNDLE_FORMAT:
            yield "bundle", f"this bidtree reads format {BUNDLE_FORMAT}; a newer one is needed"


def bundle_text(
    tree: Tree, node: Node, parent: Node | None, keys: Mapping[str, str], substitute: Substitute
) -> str:
    """Only what this node needs, so that a change elsewhere leaves its bundle as it is."""

    def real(each: Node) -> Node:
        hosted = tuple(map(real, each.children))
        elsewhere = {"link": None, "faults": None, "failsafe_kw": None, "actual_devices": ()}
        return replace(each, public_key=keys.get(each.name), children=hosted, **elsewhere)  # type: ignore[arg-type]

    own = real(node.own_part())
    values: dict[str, Any] = {
        "bundle": BUNDLE_FORMAT,
        "currency": tree.currency,
        "horizon": horizon_values(tree.horizon.shifted(0)),
    }
    if tree.timetable:
        values["schedule"] = values_of(tree.timetable)
    if parent and parent.address:
        values["market"] = {"penalty_per_kwh": tree.market.penalty_per_kwh}
        upstream = Parent(name=parent.name, address=parent.address, public_key=keys[parent.name])
        values["parent"] = values_of(upstream)
    else:
        values |= {"market": values_of(tree.market), "supply": values_of(tree.supply, substitute)}
    values["node"] = values_of(own, substitute)
    if own.linked_children:
        values["children"] = values["node"].pop("children")
    return _HEADING + to_yaml(values)


def read_bundle(
    path: Path, shift: int | None = None, file_cache: FileCache | None = None
) -> Bundle:
    file = path / NODE_FILE if path.is_dir() else path
    if not file.exists():
        message = f"not a bundle: expected a folder with {NODE_FILE}, as `bidtree deploy` writes"
        raise mistake(message, path)
    content, problems = read_document(file)
    if not isinstance(content, Mapping) or "bundle" not in content:
        raise mistake("not a bundle; `bidtree deploy` makes them of a tree", path)
    reader = Reader(str(file), problems, file.parent)
    if file_cache:
        reader.file_cache = file_cache
    with suppress(GiveUpError):
        bundle = _bundle(Place(content, line=line_of(content)), reader, file, shift)
        if bundle and not reader.problems:
            return bundle
    raise InputError(reader.problems)


def _bundle(top: Place, reader: Reader, file: Path, shift: int | None) -> Bundle | None:
    header = reader.read(_BundleHeader, top, others=_SECTIONS)
    if header is None:
        return None
    places = {key: top.inside(key, key) for key in _SECTIONS}
    timing = reader.read(HorizonSettings, places["horizon"])
    reader.horizon = timing.horizon() if timing else None
    if header.schedule and reader.horizon:
        reader.horizon, reader.opens_files = reader.horizon.shifted(shift or 0), shift is not None
    market = reader.read(MarketSettings, places["market"])
    parent = _parent(reader, places["parent"]) if "parent" in top.value else None
    supply = None if "parent" in top.value else read_supply(reader, places["supply"], market)
    if isinstance(places["children"].value, list):
        entries = top.entries("children", "child")
        children = tuple(filter(None, (reader.read(Node, entry) for entry in entries)))
        node = reader.read(Node, places["node"], children=children)
        if node and node.address is None:
            reader.complain(places["node"], "address", "missing: a node with children needs one")
    else:
        node = NodeReader(reader, Place({})).subtree(places["node"])
    if not (market and node):
        return None
    # Of the values rather than the text, so that a copy with other line ends still resumes.
    # Under a timetable the values change with the horizon, so it is of what they are made from.
    decisive = (
        json.dumps(top.value) if header.schedule else to_yaml([values_of(node), values_of(market)])
    )
    digest = sha256(decisive.encode()).hexdigest()
    return Bundle(
        file.parent,
        digest,
        header.currency,
        replace(node, is_root=parent is None),
        market,
        parent,
        supply,
        header.schedule,
        read_failsafes(file.parent) if header.schedule else {},
    )


def _parent(reader: Reader, place: Place) -> Parent | None:
    if parent := reader.read(Parent, place):
        try:
            parse_address(parent.address)
        except ValueError as error:
            reader.complain(place, "address", str(error))
        if not is_key(parent.public_key):
            reader.complain(place, "public_key", "expected 64 hexadecimal digits")
    return parent

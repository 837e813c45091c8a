"""Reads a node's `grid` with its network file, and checks its children's `bus` and `phase`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidtree.agents.grid.network import PHASES, Attachment, Grid, Network
from bidtree.agents.settings.fields import settings_of
from bidtree.topology.errors import InputError
from bidtree.topology.grids.attachments import AttachmentChecks
from bidtree.topology.grids.conversion import converted, row_label
from bidtree.topology.grids.no_load import judged_without_load
from bidtree.topology.grids.pandapower_file import PandapowerFile, read_pandapower
from bidtree.topology.grids.ratings import Ratings
from bidtree.topology.parsing.values import UnexpectedError, to_number
from bidtree.topology.treefile.reader import NULL, GiveUpError, Place, Reader


def read_grid(reader: Reader, node: Place, children: Sequence[Place]) -> Grid | None:
    """With its network in place of the file's name. None after a mistake is noted."""
    place, known = node.inside("grid", node.named("grid")), len(reader.problems)
    if isinstance(place.value, str):
        place = replace(place, value={"file": place.value})
    grid = reader.read(Grid, place)
    # The file is read even if the limits have mistakes, so that all are listed at once.
    file = place.value.get("file") if isinstance(place.value, Mapping) else None
    network = grid.network if grid else None
    if isinstance(file, str) and file.strip() and not network:
        network = _network_in(reader, place, file, grid)
    attachments = _checked_attachments(reader, node, network, children)
    if not (grid and network):
        return None
    grid = replace(grid, file=None, network=network)
    if attachments and len(reader.problems) == known:
        problem, warning = judged_without_load(grid, attachments)
        if problem:
            reader.complain(node, "grid", problem)
        reader.warnings += [f"{place.where}: {warning}."] if warning else []
    return grid


def _network_in(reader: Reader, place: Place, file: str, grid: Grid | None) -> Network | None:
    cache = reader.file_cache
    path = reader.folder / file.replace("\\", "/")  # as written on Windows
    found = cache.once((path, "network"), lambda: _read(path))
    if isinstance(found, InputError):
        for problem in found.problems:
            reader.complain(place, "file", str(problem))
        return None
    network, left_out, warnings, ratings = found
    if grid and (not_kept := ratings.warning(grid)):
        warnings = [*warnings, not_kept]
    note = "a pandapower network" + (f"; left out: {', '.join(left_out)}" if left_out else "")
    cache.file_notes[str(path), note] = None
    cache.warnings |= {f"{path}: {warning}.": None for warning in warnings}
    return network


def _read(path: Path) -> tuple[Network, list[str], list[str], Ratings] | InputError:
    try:
        file = read_pandapower(path)
        network, left_out, warnings = network_of(file)
    except InputError as error:
        return error
    return network, left_out, warnings, Ratings(file, network)


def network_of(file: PandapowerFile) -> tuple[Network, list[str], list[str]]:
    """With what was left out, and warnings. Raises `InputError` with every mistake."""
    found = converted(file)
    reader, network = Reader(file.name, found.problems), None
    with suppress(GiveUpError):
        tables: dict[str, Any] = {
            table: tuple(
                reader.read(setting.holds, Place(row, row_label(table, row)))
                for row in found.values[table]
            )
            for table, setting in settings_of(Network).items()
            if setting.holds
        }
        if not any(None in rows for rows in tables.values()):
            rest = found.values | dict.fromkeys(tables, ())
            network = reader.read(Network, Place(rest), **tables)
    if network is None or reader.problems:
        raise InputError(reader.problems)
    return network, found.left_out, found.warnings


def _checked_attachments(
    reader: Reader, parent: Place, network: Network | None, children: Sequence[Place]
) -> list[Attachment]:
    """From the blocks themselves, so that another mistake in a child does not hide these."""
    checks = AttachmentChecks(network) if network else None
    attachments = []
    for child in children:
        if child.value.get("bus") in (None, *NULL):
            reader.complain(child, "bus", "missing: its parent has a grid, so it needs a bus in it")
        elif checks and (attachment := _attachment(child.value)):
            attachments.append(attachment)
            for key, message in checks.problems(attachment):
                reader.complain(child, key, message)
    if checks and any(each.phases != PHASES for each in attachments):
        for message in checks.zero_sequence_problems():
            reader.complain(parent, "grid", message)
    return attachments


def _attachment(block: Mapping[str, Any]) -> Attachment | None:
    """None if `bus` is no index, which is reported as the node is read."""
    try:
        bus = to_number(block["bus"])
    except UnexpectedError:
        return None
    phase = str(block.get("phase")).lower()
    phases = phase if phase in tuple(PHASES) else PHASES
    return Attachment(int(bus), phases) if bus >= 0 and bus.is_integer() else None

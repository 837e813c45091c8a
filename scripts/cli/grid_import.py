"""What `import-grid` prints: a tree file with a home at each load of a pandapower network."""

import json
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from string import Template

import yaml

from bidtree.agents.grid.network import PHASES, Attachment
from bidtree.agents.settings.words import plural
from bidtree.topology.errors import InputError, Problem, mistake
from bidtree.topology.grids.attachments import AttachmentChecks
from bidtree.topology.grids.conversion import LOADS, OTHER_INJECTIONS, row_label
from bidtree.topology.grids.pandapower_file import PandapowerFile, Row, read_pandapower
from bidtree.topology.grids.ratings import Ratings
from bidtree.topology.treefile.grids import network_of
from bidtree.topology.treefile.loader import from_dict

_INDENT = " " * 8


def imported_tree(path: Path) -> tuple[str, list[str]]:
    """The tree file, and warnings about all that it does not have as the network has it."""
    file = read_pandapower(path)
    if not str(path.absolute()).isprintable():
        raise mistake("a tree file cannot hold this path; rename the file or its folder", path)
    network, _, warnings = network_of(file)
    checks = AttachmentChecks(network)
    homes = list(_homes(file, checks, warnings))
    if not homes:
        message = "has no load in service at a supplied bus, so there is nowhere to put a home"
        raise mistake(message, path)

    lines = [_entry(number, *home) for number, home in enumerate(homes, 1)]
    others = [
        _described(table, row) for table in OTHER_INJECTIONS for row in file.in_service(table)
    ]
    if others:
        lines += ["# Left out. To keep one, give the home at its bus a pv, a battery or a load:"]
        lines += [f"#   {other}" for other in others]
        count = plural(len(others), "generator, store or motor", "generators, stores or motors")
        warnings.append(f"left out {count}; the end of the tree file lists each, with its bus")
    layout = files("bidtree.scripts.cli").joinpath("imported_grid.yaml").read_text(encoding="utf-8")
    text = Template(layout).substitute(
        # In full, since the output may be saved anywhere.
        file=json.dumps(str(path.absolute()), ensure_ascii=False),
        children="\n".join(_INDENT + line for line in lines),
    )
    try:
        grid = from_dict(yaml.safe_load(text)).root.children[0].grid
    except InputError as error:
        # What `check` would say, but of the network: the user has not seen this tree's nodes.
        raise InputError([Problem(each.message, file.name) for each in error.problems]) from None
    if grid and (not_kept := Ratings(file, network).warning(grid)):
        warnings.append(not_kept)
    return text, warnings


def _homes(
    file: PandapowerFile, checks: AttachmentChecks, warnings: list[str]
) -> Iterator[tuple[Attachment, str]]:
    """Each with the load that it stands for."""
    for table in LOADS:
        if idle := len(file.tables.get(table, ())) - len(file.in_service(table)):
            warnings.append(f"no home for {plural(idle, table)} out of service")
        for row in file.in_service(table):
            label, bus = row_label(table, row), row.get("bus")
            if not isinstance(bus, int | float) or not float(bus).is_integer():
                raise mistake("expected the index of a bus", file.name, where=f"{label}, bus")
            phases, change = _phases(row) if table == "asymmetric_load" else ([PHASES], None)
            warnings += [f"{label} {change}"] if change else []
            for attachment in (Attachment(int(bus), each) for each in phases):
                causes = [cause for _, cause in checks.problems(attachment)]
                warnings += [f"no home for {label}: {cause}" for cause in causes]
                if not causes:
                    yield attachment, f"{label}, {round(_kw(row), 2):g} kW"


def _phases(load: Row) -> tuple[list[str], str | None]:
    """One entry for each home, and how that differs from the load."""
    powers = {p: (load.get(f"p_{p}_mw") or 0, load.get(f"q_{p}_mvar") or 0) for p in PHASES}
    used = [phase for phase, power in powers.items() if any(power)]
    if used and powers["a"] == powers["b"] == powers["c"]:
        return [PHASES], None
    if load.get("type") == "delta":
        return [PHASES], "lies between phases, which a home cannot; its home is balanced"
    if len(used) in (1, 2):
        return used, "is on two phases, so it has a home on each" if len(used) == 2 else None
    how = "differs between its three phases" if used else "has no power that shows its phase"
    return [PHASES], f"{how}; its home is balanced"


def _kw(row: Row) -> float:
    cells = [row.get(key) for key in ("p_mw", "pn_mech_mw", *(f"p_{p}_mw" for p in PHASES))]
    return 1e3 * sum(cell for cell in cells if isinstance(cell, int | float))


def _described(table: str, row: Row) -> str:
    return f"{row_label(table, row)} at bus {row.get('bus')!r}, {round(_kw(row), 2):g} kW"


def _entry(number: int, attachment: Attachment, origin: str) -> str:
    own = "template: house"
    if attachment.phases != PHASES:
        own = f"phase: {attachment.phases}, template: single-phase-house"
    return f"- {{name: home-{number}, bus: {attachment.bus}, {own}}} # {origin}"

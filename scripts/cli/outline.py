"""What `check` prints."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bidtree.agents.grid.network import PHASES
from bidtree.agents.node import Node
from bidtree.agents.settings.words import plural
from bidtree.protocol.messages import Vector
from bidtree.topology.treefile.tree import Tree

MOST_FILE_NOTES = 20


def outline(tree: Tree) -> str:
    horizon, market, nodes = tree.horizon, tree.market, list(tree.root.walk())
    roles = [node.role for node in nodes]
    generated = sum(node.fleet.homes for node in nodes if node.fleet)
    counts = [
        plural(roles.count("feeder"), "feeder"),
        plural(roles.count("home"), "home"),
        plural(sum(len(node.devices) for node in nodes), "device"),
        *([f"{plural(generated, 'more home')} in fleets"] if generated else []),
        plural(sum(1 for _ in tree.root.processes()), "process", "processes"),
    ]
    lines = [
        f"Horizon  {horizon.start:%Y-%m-%d %H:%M} to {horizon.end:%Y-%m-%d %H:%M} "
        f"{horizon.start.tzinfo}, {plural(horizon.slots, 'slot')} of {horizon.step_minutes} min",
        f"Market   {market.method}, gap {market.gap:g}, "
        f"at most {plural(market.max_rounds, 'round')}, "
        f"penalty {market.penalty_per_kwh:g} {tree.currency}/kWh",
        *(
            f"Source   {name}: {_span(source.price_per_kwh)} {tree.currency}/kWh"
            + (f", quadratic cost {source.quadratic_cost:g}" if source.quadratic_cost else "")
            for name, source in zip(tree.supply.names, tree.supply.sources, strict=True)
        ),
        *_files(tree),
        "",
        *_branch(tree.root, "", ""),
        "",
        *(f"warning: {warning}" for warning in tree.warnings),
        f"OK: {', '.join(counts)}",
    ]
    return "\n".join(lines)


def _files(tree: Tree) -> Iterator[str]:
    by_file = defaultdict(list)
    for file, how in tree.file_notes:
        by_file[file].append(how)
    for file, file_notes in by_file.items():
        yield f"File     {file}"
        for how in file_notes[:MOST_FILE_NOTES]:
            first, *others = how.split("; ")
            yield f"         - {first}"
            yield from (f"           {part}" for part in others)
        if len(file_notes) > MOST_FILE_NOTES:
            yield f"         - and {len(file_notes) - MOST_FILE_NOTES} more"


def _branch(node: Node, head: str, indent: str) -> Iterator[str]:
    notes: list[str] = [node.role]
    for side, limit_kw in (("import", node.import_limit_kw), ("export", node.export_limit_kw)):
        if np.isfinite(limit_kw).any():
            notes.append(f"{side} limit {_span(limit_kw)} kW")
    if tariff := node.tariff:
        notes.append(
            f"buys at {_span(tariff.import_per_kwh)}, sells at {_span(tariff.export_per_kwh)}"
        )
        if tariff.peak_per_kw:
            notes.append(f"{tariff.peak_per_kw:g} per kW of peak above {tariff.peak_from_kw:g} kW")
    if node.bus is not None:
        notes.append(f"bus {node.bus}" + (f", phase {node.phase}" if node.phase else ""))
    if node.fleet:
        notes.append(f"{plural(node.fleet.homes, 'home')}, seed {node.fleet.seed}")
        if (street_kw := node.fleet.street_limit_kw) is not None:
            size = f" of {_span(street_kw)} kW" if np.isfinite(street_kw).any() else ""
            notes.append(plural(len(node.fleet.streets), "street") + size)
        if node.fleet.fuse_kw is not None and node.fleet.has_fuses:
            notes.append(f"fuses of {_span(node.fleet.fuse_kw)} kW")
    if node.pack:
        notes.append("packed")
    devices = ", ".join(device.name for device in node.devices)
    yield f"{head}{node.name} ({', '.join(notes)})" + (f": {devices}" if devices else "")
    yield from (f"{indent}|  {line}" for line in _grid(node))
    for child in node.children:
        last = child is node.children[-1]
        yield from _branch(
            child, indent + ("`- " if last else "|- "), indent + ("   " if last else "|  ")
        )


def _grid(node: Node) -> Iterator[str]:
    if not ((grid := node.grid) and (network := grid.network)):
        return
    ratings = ", ".join(f"{1e3 * each.sn_mva * each.parallel:,.0f}" for each in network.trafo[:5])
    ratings += ", ..." * (len(network.trafo) > 5)
    length_m = 1e3 * sum(line.length_km for line in network.line)
    fed_at = ", ".join(dict.fromkeys(f"{each.vm_pu:.4g}" for each in network.ext_grid))
    yield (
        f"grid: {plural(len(network.bus), 'bus', 'buses')}, "
        f"{plural(len(network.line), 'line')} ({length_m:,.0f} m), "
        f"{plural(len(network.trafo), 'transformer')}{ratings and f' ({ratings} kVA)'}, "
        f"fed at {fed_at} pu"
    )
    single = sum(each.phases != PHASES for each in node.attachments)
    yield (
        f"limits: {grid.min_voltage_pu:g} to {grid.max_voltage_pu:g} pu, "
        f"{grid.max_loading_percent:g}% loading; power factor {grid.power_factor:g}; "
        + (plural(single, "single-phase child", "single-phase children") if single else "balanced")
    )


def _span(values: Vector) -> str:
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"

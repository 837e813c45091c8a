"""What is kept of one run. The fields are the columns of the CSV files."""

import os
import platform
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from statistics import fmean, median

import zmq

from bidtree.agents.market.figures import Level
from bidtree.agents.node import Node
from bidtree.scripts.experiment.grid_figures import GridExtremes
from bidtree.scripts.report.rounds import by_level, lengths_s
from bidtree.topology.results.result import Result
from bidtree.topology.treefile.tree import Tree


@dataclass(frozen=True)
class RunFigures:
    rounds: int
    seconds: float
    floor_s: float
    round_ms: float
    """The median round, which leaves out what the first spends on warming up."""
    round_floor_ms: float
    relative_gap: float | None
    objective: float
    lower_bound: float | None
    generation_cost: float
    peak_kw: float
    overload_kwh: float
    silent_rounds: int
    processes: int


@dataclass(frozen=True)
class LevelFigures:
    """Means per round."""

    level: int
    processes: int
    computing_ms: float
    wire_ms: float
    waiting_ms: float
    bytes_down: float
    bytes_up: float
    messages: float
    payload_bytes_per_link: float
    """One link's prices and bids, without repeats and signs of life."""


@dataclass(frozen=True)
class RunRecord:
    fingerprint: str
    seed: int
    settings: dict[str, str]
    started: str
    load_average: float
    machine: dict[str, str]
    status: str
    error: str = ""
    figures: RunFigures | None = None
    levels: tuple[LevelFigures, ...] = ()
    planned_grids: GridExtremes | None = None
    uncoordinated_grids: GridExtremes | None = None


def figures_of(tree: Tree, result: Result) -> RunFigures:
    def round_trip_s(node: Node) -> float:
        traffic, link = result.nodes[node.name], node.quality
        sizes_bytes = traffic.bytes_down_per_round, traffic.bytes_up_per_round
        return sum(map(link.transit_s, sizes_bytes))

    round_floor_s = _longest_s(tree.root, result, round_trip_s)
    award_floor_s = _longest_s(tree.root, result, lambda node: 2 * node.quality.delay_s)
    return RunFigures(
        rounds=result.rounds,
        seconds=result.seconds,
        floor_s=result.rounds * round_floor_s + award_floor_s,
        round_ms=1000 * median(lengths_s(result.history)),
        round_floor_ms=1000 * round_floor_s,
        relative_gap=result.relative_gap,
        objective=result.objective,
        lower_bound=result.lower_bound,
        generation_cost=result.generation_cost,
        peak_kw=result.peak_kw,
        overload_kwh=result.overload_kwh,
        silent_rounds=sum(result.nodes[each.name].silent_rounds for each in tree.root.processes()),
        processes=sum(1 for _ in tree.root.processes()),
    )


def levels_of(tree: Tree, result: Result) -> tuple[LevelFigures, ...]:
    levels, nodes = [], [tree.root]
    for rounds in by_level(result.history).values():
        links = [result.nodes[node.name] for node in nodes]
        payload_bytes = fmean(each.bytes_down_per_round + each.bytes_up_per_round for each in links)
        levels.append(_means(rounds, payload_bytes))
        nodes = [child for node in nodes for child in node.linked_children]
    return tuple(levels)


def machine() -> dict[str, str]:
    cpu = platform.machine()
    with suppress(OSError):
        if model := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M):
            cpu = model[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "bidtree": version("bidtree"),
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "clarabel", "pyzmq")},
        "libzmq": zmq.zmq_version(),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "cpu": cpu,
        "cores": str(cores),
        "memory_gib": f"{os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 2**30:.1f}",
    }


def _longest_s(node: Node, result: Result, link_s: Callable[[Node], float]) -> float:
    """Along the slowest path down. Nobody waits for a node that is gone."""
    present = (child for child in node.linked_children if result.nodes[child.name].confirmed)
    return max((link_s(child) + _longest_s(child, result, link_s) for child in present), default=0)


def _means(rounds: Sequence[Level], payload_bytes: float) -> LevelFigures:
    return LevelFigures(
        level=rounds[0].level,
        processes=rounds[0].processes,
        computing_ms=1000 * fmean(each.computing_s for each in rounds),
        wire_ms=1000 * fmean(each.wire_s for each in rounds),
        waiting_ms=1000 * fmean(each.waiting_s for each in rounds),
        bytes_down=fmean(each.bytes_down for each in rounds),
        bytes_up=fmean(each.bytes_up for each in rounds),
        messages=fmean(each.messages for each in rounds),
        payload_bytes_per_link=payload_bytes,
    )

"""Runs benchmarks, and prints and stores what they find."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from bidtree.agents.settings.words import plural
from bidtree.scripts.bench import grids, on_off, oven, spawn, tariffs, towns
from bidtree.scripts.bench.suites import SUITES, Bench, Finding, Measurement, Timing
from bidtree.scripts.text import aligned

BENCH_FORMAT = 1

_SUITES = SUITES | {
    "town": towns.against_solve,
    "city": towns.city,
    "streets": towns.against_pypsa,
    "spawn": spawn.starting_and_ending,
    "on-off": on_off.excess_over_solve,
    "oven": oven.neighbour_gives_way,
    "grid": grids.on_real_networks,
    "tariffs": tariffs.excess_over_solve,
}
_TIMING_WIDTHS = (28, 22, 9, 9, 21, 10)


def run_suites(bench: Bench, suites: Sequence[str], machine: dict[str, Any], out: Path) -> None:
    """`out` is written again after each suite, so an interruption loses only the one under way."""
    found: dict[str, list[Any]] = {}
    click.echo(", ".join(f"{key} {value}" for key, value in machine.items()))
    for name in suites:
        click.echo(f"\n{name}: {_SUITES[name].__doc__}")
        found[name] = []
        for finding in _SUITES[name](bench):
            click.echo(f"  {_text(finding)}")
            found[name].append(_stored(finding))
        stored = {"format": BENCH_FORMAT, "machine": machine, "share": bench.share, "suites": found}
        out.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")
    click.echo(f"\nWrote {out}")


def _text(finding: Finding) -> str:
    if isinstance(finding, Timing):
        row = [
            finding.instance,
            finding.contender,
            f"{finding.seconds:.2f} s",
            f"{finding.peak_mb:,.0f} MB",
            f"objective {finding.objective:,.3f}",
            plural(finding.rounds, "round") if finding.rounds else "",
        ]
        return aligned([row], left=2, widths=_TIMING_WIDTHS)[0]
    return finding if isinstance(finding, str) else f"{finding.measure}: {finding.value:,.2f}"


def _stored(finding: Finding) -> Any:
    if isinstance(finding, Measurement):
        # Readers of format 1 may look these keys up. Null has always meant no bound.
        return asdict(finding) | {"least": None, "most": None}
    return finding if isinstance(finding, str) else asdict(finding)

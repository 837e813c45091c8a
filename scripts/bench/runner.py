"""Runs benchmarks, and prints and stores what they find."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from bidtree.scripts.bench.suites import SUITES, Bench, Line, Timing, Verdict

BENCH_FORMAT = 1


def run_suites(bench: Bench, suites: Sequence[str], machine: dict[str, Any], out: Path) -> None:
    """`out` is written again after each suite, so an interruption loses only the one under way."""
    found: dict[str, list[Any]] = {}
    click.echo(", ".join(f"{key} {value}" for key, value in machine.items()))
    for name in suites:
        click.echo(f"\n{name}: {SUITES[name].__doc__}")
        found[name] = []
        for line in SUITES[name](bench):
            click.echo(f"  {_text(line, judged=bench.share == 1)}")
            found[name].append(line if isinstance(line, str) else asdict(line))
        stored = {"format": BENCH_FORMAT, "machine": machine, "share": bench.share, "suites": found}
        out.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")
    click.echo(f"\nWrote {out}")


def _text(line: Line, judged: bool) -> str:
    if isinstance(line, Timing):
        rounds = f"  {line.rounds} rounds" if line.rounds else ""
        return (
            f"{line.instance:28} {line.contender:22} {line.seconds:7.2f} s {line.peak_mb:7,.0f} MB"
            f"  objective {line.objective:,.3f}{rounds}"
        )
    if isinstance(line, Verdict):
        target = f"at least {line.least:g}" if line.least else f"at most {line.most:g}"
        verdict = f" ({'met' if line.met else 'MISSED'}: {target})" if judged else ""
        return f"{line.measure}: {line.value:,.2f}{verdict}"
    return line

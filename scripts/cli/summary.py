"""What `run` and `solve` print."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np

from bidtree.agents.market.figures import Round
from bidtree.agents.settings.words import plural
from bidtree.scripts.text import aligned, linear_model
from bidtree.topology.results.result import GridFigures, GridResult, Result
from bidtree.topology.treefile.tree import Tree

MOST_WARNINGS = 10

_FILES = ("result.json", "schedules.csv", "report.html")

_HEADLINES = {
    "optimal": "Optimal",
    "round_limit": "Stopped at the round limit",
    "deadline": "Stopped at the deadline",
    "interrupted": "Interrupted, with the best plan so far",
    "rounded": "Rounded to plans that on/off devices and meters can follow",
    "grid_exceeded": "The best plan found, but it exceeds a grid's limits",
    "degraded": "Degraded: some nodes were silent",
}


@contextmanager
def progress(tree: Tree) -> Iterator[Callable[[Round], None]]:
    """One line that is rewritten on a terminal; elsewhere, at most a line a second."""
    terminal = sys.stderr.isatty()
    shown_s = -1.0

    def show(text: str) -> None:
        click.echo(
            f"\r\x1b[K{text}" if terminal else text, err=True, nl=not terminal, color=terminal
        )

    def on_round(round_: Round) -> None:
        nonlocal shown_s
        if terminal or time.monotonic() - shown_s >= 1:
            shown_s = time.monotonic()
            gap = _gap(round_.relative_gap)
            show(f"round {round_.round}  gap {gap}  objective {round_.objective:,.4f}")

    if terminal:
        show(f"starting {plural(sum(1 for _ in tree.root.processes()), 'process', 'processes')}")
    try:
        yield on_round
    finally:
        if terminal:
            show("")


def _headline(result: Result) -> str:
    how = (
        f"{plural(result.rounds, 'round')} of {result.method}" if result.rounds else "in one piece"
    )
    gap = _gap(result.relative_gap)
    return f"{_HEADLINES[result.status]}: {how}, {result.seconds:.2f} s, gap {gap}"


def summary(result: Result, out: Path) -> str:
    before, money = result.uncoordinated, result.currency
    bound = "none" if result.lower_bound is None else f"{result.lower_bound:,.4f}"
    grids = [node.grid for node in result.nodes.values() if node.grid]
    if grids and result.lower_bound is not None:
        bound += f" for {linear_model(len(grids))}"
    files = (*_FILES, "grids.json") if grids else _FILES
    has_tariffs = bool(result.tariff_cost or before.tariff_cost)
    supply = [
        _row(f"generation cost ({money})", before.generation_cost, result.generation_cost),
        _row(f"payment ({money})", before.payment, result.payment),
    ]
    rows = [
        ("", "uncoordinated", "planned", "change"),
        *(supply if before.generation_cost or result.generation_cost or not has_tariffs else ()),
        *[_row(f"tariffs ({money})", before.tariff_cost, result.tariff_cost)] * has_tariffs,
        _row("peak (kW)", before.peak_kw, result.peak_kw),
        _row("peak-to-average", before.peak_to_average, result.peak_to_average),
        *_grid_rows(grids),
    ]
    warnings = [f"warning: {warning}" for warning in result.warnings[:MOST_WARNINGS]]
    if len(result.warnings) > MOST_WARNINGS:
        warnings.append(f"... and {len(result.warnings) - MOST_WARNINGS} more in result.json")
    blocks = [
        [
            _headline(result),
            f"Objective {result.objective:,.4f} {money}; proven lower bound {bound}",
        ],
        aligned(rows),
        warnings,
        [f"Wrote {', '.join(str(out / name) for name in files if (out / name).is_file())}"],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _grid_rows(grids: list[GridResult]) -> Iterator[tuple[str, str, str, str]]:
    """The extremes over all grids."""
    for label, key, extreme, decimals in (
        (
            ("lowest voltage (pu)", "min_voltage_pu", np.min, 3),
            ("highest voltage (pu)", "max_voltage_pu", np.max, 3),
            ("highest loading (%)", "max_loading_percent", np.max, 1),
        )
        if grids
        else ()
    ):
        before = _extreme([grid.uncoordinated for grid in grids], key, extreme, decimals)
        yield label, before, _extreme(grids, key, extreme, decimals), ""


def _extreme(
    plans: Sequence[GridFigures | None], key: str, extreme: Callable[..., float], decimals: int
) -> str:
    values = [extreme(getattr(each, key)) for each in plans if each]
    if np.isnan(values).any():
        return "no power flow"
    # A node that never bid has no uncoordinated load.
    return f"{extreme(values):.{decimals}f}" if len(values) == len(plans) else "-"


def _row(label: str, before: float | None, after: float | None) -> tuple[str, str, str, str]:
    first, second = ("-" if value is None else f"{value:z,.2f}" for value in (before, after))
    if before is None or after is None or abs(before) < 0.005:
        return label, first, second, ""
    return label, first, second, f"{(after - before) / abs(before):+z.0%}"


def _gap(gap: float | None) -> str:
    return "unproven" if gap is None else f"{gap:.1e}"

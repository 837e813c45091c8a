"""Makes the runs that are still missing, and writes what all of them show."""

import os
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import click

from bidtree.agents.settings.words import plural
from bidtree.scripts import plans
from bidtree.scripts.experiment import tables
from bidtree.scripts.experiment.design import SHAPE_KEYS, Design
from bidtree.scripts.experiment.grid_figures import grid_extremes
from bidtree.scripts.experiment.page import experiment_html
from bidtree.scripts.experiment.points import Point, plan_experiment
from bidtree.scripts.experiment.results import ExperimentResults
from bidtree.scripts.experiment.run_log import RunLog, run_log_in
from bidtree.scripts.experiment.run_record import RunRecord, figures_of, levels_of, machine
from bidtree.scripts.files import replace_file
from bidtree.scripts.text import aligned
from bidtree.topology.errors import InputError, RunError

_FILES = {
    "runs.csv": tables.runs_csv,
    "levels.csv": tables.levels_csv,
    "experiment.html": experiment_html,
}


def run_experiment(file: Path, out: Path) -> tuple[ExperimentResults, bool]:
    """The results, and whether Ctrl-C cut the experiment short."""
    design, points = plan_experiment(file)
    interrupted = False
    with run_log_in(out) as run_log:
        for line in run_log.unreadable_lines:
            click.echo(
                f"warning: line {line} of {out / 'runs.jsonl'} is damaged; skipped.", err=True
            )
        try:
            _run_missing(design, points, run_log)
        except KeyboardInterrupt:
            interrupted = True
        results = ExperimentResults(design, points, run_log.runs)
        if results.runs:
            for name, text_of in _FILES.items():
                replace_file(out / name, text_of(results))
    return results, interrupted


def summary(results: ExperimentResults, out: Path) -> str:
    if not results.runs:
        return "No run has finished."
    shape_varies = any(key in SHAPE_KEYS and key != "cars" for key in results.design.grid)
    blocks = [
        "Medians, with the least and the most; the floor is what the links alone would take.",
        "\n".join(aligned(tables.overview(results), left=0)),
        "\n".join(aligned(tables.by_level(results), left=0)) if shape_varies else "",
        "\n".join(aligned(tables.grids(results), left=0)) if results.has_grids else "",
        "\n".join(tables.hosting_capacities(results)),
        "\n".join(f"warning: {each}" for each in tables.cautions(results)),
        f"Wrote {', '.join(_FILES)} to {out}",
    ]
    return "\n\n".join(filter(None, blocks))


def _run_missing(design: Design, points: Sequence[Point], run_log: RunLog) -> None:
    # Every point has its turn before any is repeated, so a busy spell does not hit one alone.
    wanted = {(point.fingerprint, seed): point for seed in design.seeds for point in points}
    done = {key for key, run in run_log.runs.items() if not run.error}
    missing = [(point, key[1]) for key, point in wanted.items() if key not in done]
    words = f"{plural(len(missing), 'run')} to make"
    if kept := len(wanted) - len(missing):
        words += f"; {kept:,} done earlier"
    if others := len(done - wanted.keys()):
        words += f"; {others:,} in runs.jsonl with another tree or seed, kept but not shown"
    click.echo(f"{words}.", err=True)

    def described(job: tuple[Point, int] | None) -> str | None:
        return job and tables.described(
            {key: job[0].labels[key] for key in design.grid} | {"seed": str(job[1])}
        )

    terminal = sys.stderr.isatty()
    with click.progressbar(
        missing,
        show_pos=True,
        item_show_func=lambda job: (described(job) or "")[:40],
        width=16,
        file=sys.stderr,
        hidden=not (terminal and missing),
    ) as jobs:
        for number, job in enumerate(jobs, 1):
            run_log.add(run := _run(*job))
            if not terminal:
                click.echo(f"{number}/{len(missing)}  {described(job)}: {run.status}", err=True)


def _run(point: Point, seed: int) -> RunRecord:
    started = datetime.now(UTC).isoformat(timespec="seconds")
    load_average = round(os.getloadavg()[0], 2)
    run = partial(
        RunRecord, point.fingerprint, seed, dict(point.labels), started, load_average, machine()
    )
    try:
        tree = point.tree(seed)
        result = plans.run(tree, schedules=False)
    except Exception as error:  # noqa: BLE001 - one run must not end the others
        known = isinstance(error, RunError | InputError)
        return run("failed", error=str(error) if known else repr(error))
    return run(
        result.status,
        figures=figures_of(tree, result),
        levels=levels_of(tree, result),
        planned_grids=grid_extremes(tree, result, uncoordinated=False),
        uncoordinated_grids=grid_extremes(tree, result, uncoordinated=True),
    )

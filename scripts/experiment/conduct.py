"""Makes the runs that are still missing, and writes what all of them show."""

import os
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import click

from bidtree.scripts import plans
from bidtree.scripts.experiment import tables
from bidtree.scripts.experiment.design import SHAPE_KEYS, Design
from bidtree.scripts.experiment.findings import Findings
from bidtree.scripts.experiment.logbook import Logbook, logbook_in
from bidtree.scripts.experiment.measures import Run, figures_of, levels_of, machine
from bidtree.scripts.experiment.page import experiment_html
from bidtree.scripts.experiment.points import Point, plan_experiment
from bidtree.scripts.report.saving import save
from bidtree.scripts.text import plural
from bidtree.topology.errors import InputError, RunError

_FILES = {
    "runs.csv": tables.runs_csv,
    "levels.csv": tables.levels_csv,
    "experiment.html": experiment_html,
}


def conduct(file: Path, out: Path) -> tuple[Findings, bool]:
    """The findings, and whether Ctrl-C cut the experiment short."""
    design, points = plan_experiment(file)
    interrupted = False
    with logbook_in(out) as logbook:
        for line in logbook.unreadable_lines:
            click.echo(
                f"warning: line {line} of {out / 'runs.jsonl'} is damaged; skipped.", err=True
            )
        try:
            _run_missing(design, points, logbook)
        except KeyboardInterrupt:
            interrupted = True
        findings = Findings(design, points, logbook.runs)
        if findings.runs:
            for name, text_of in _FILES.items():
                save(out / name, text_of(findings))
    return findings, interrupted


def summary(findings: Findings, out: Path) -> str:
    if not findings.runs:
        return "No run has finished."
    shape_varies = any(key in SHAPE_KEYS for key in findings.design.grid)
    blocks = [
        "Medians, with the least and the most; the floor is what the links alone would take.",
        tables.aligned(tables.overview(findings)),
        tables.aligned(tables.by_level(findings)) if shape_varies else "",
        "\n".join(f"warning: {each}" for each in tables.cautions(findings)),
        f"Wrote {', '.join(_FILES)} to {out}",
    ]
    return "\n\n".join(filter(None, blocks))


def _run_missing(design: Design, points: Sequence[Point], logbook: Logbook) -> None:
    # Every point has its turn before any is repeated, so a busy spell does not hit one alone.
    wanted = {(point.fingerprint, seed): point for seed in design.seeds for point in points}
    done = {key for key, run in logbook.runs.items() if not run.error}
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
            logbook.add(run := _run(*job))
            if not terminal:
                click.echo(f"{number}/{len(missing)}  {described(job)}: {run.status}", err=True)


def _run(point: Point, seed: int) -> Run:
    started = datetime.now(UTC).isoformat(timespec="seconds")
    load_average = round(os.getloadavg()[0], 2)
    run = partial(
        Run, point.fingerprint, seed, dict(point.labels), started, load_average, machine()
    )
    try:
        tree = point.tree(seed)
        result = plans.run(tree, schedules=False)
    except Exception as error:  # noqa: BLE001 - one run must not end the others
        known = isinstance(error, RunError | InputError)
        return run("failed", error=str(error) if known else repr(error))
    return run(result.status, figures=figures_of(tree, result), levels=levels_of(tree, result))

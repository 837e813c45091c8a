"""`bidtree report`, `experiment` and `replay`. Like the others, they import when they run."""

import sys
from pathlib import Path

import click

from bidtree.agents.settings.words import plural
from bidtree.scripts.cli.interrupts import INTERRUPTED
from bidtree.scripts.cli.options import PATH, out_option, tree_argument
from bidtree.topology.errors import RunError


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option(
    "--home", "homes", metavar="NAME", multiple=True, help="Include this home. May be repeated."
)
def report(folder: Path, homes: tuple[str, ...]) -> None:
    """Write DIR/report.html again, from the result of run or solve in DIR."""
    from bidtree.scripts.files import replace_file
    from bidtree.scripts.report.plan import report_of_folder

    if folder.name == "result.json" and folder.is_file():
        folder = folder.parent
    replace_file(folder / "report.html", report_of_folder(folder, homes))
    click.echo(f"Wrote {folder / 'report.html'}")


@click.command()
@click.argument("file", type=PATH)
@click.option(
    "--out", type=PATH, metavar="DIR", help="Output folder.  [default: results/ and FILE's name]"
)
def experiment(file: Path, out: Path | None) -> None:
    """Run a tree over a grid of settings, or carry on with the runs that are missing."""
    from bidtree.scripts.experiment.runner import run_experiment, summary

    out = out or Path("results", file.stem)
    results, interrupted = run_experiment(file, out)
    click.echo(summary(results, out))
    if interrupted:
        sys.exit(INTERRUPTED)
    if results.failed:
        failed = f"{len(results.failed):,} of {plural(results.planned, 'run')} failed"
        raise RunError(f"{failed}; the same command tries them again")


@click.command()
@tree_argument
@click.option(
    "--days",
    type=click.IntRange(1, 3660),
    default=7,
    show_default=True,
    help="Calendar days from the horizon's start.",
)
@click.option(
    "--every-minutes",
    type=click.IntRange(1),
    help="From one clearing to the next. Default: the tree's schedule.",
)
@click.option("--cold", is_flag=True, help="Start no clearing from the last one's prices.")
@out_option
def replay(tree_file: Path, days: int, every_minutes: int | None, cold: bool, out: Path) -> None:
    """Clear again and again on a simulated clock, and compare with simpler control."""
    from bidtree.scripts.cli.replay_output import run_replay

    click.echo(run_replay(tree_file, days, every_minutes, not cold, out))


COMMANDS = (report, experiment, replay)

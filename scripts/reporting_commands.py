"""`bidtree report` and `bidtree experiment`. Like the others, they import when they run."""

import sys
from pathlib import Path

import click

from bidtree.scripts.options import INTERRUPTED, PATH
from bidtree.topology.errors import RunError


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option(
    "--home", "homes", metavar="NAME", multiple=True, help="Include this home. May be repeated."
)
def report(folder: Path, homes: tuple[str, ...]) -> None:
    """Write DIR/report.html again, from the result of run or solve in DIR."""
    from bidtree.scripts.report.plan import report_of_folder
    from bidtree.scripts.report.saving import save

    if folder.name == "result.json" and folder.is_file():
        folder = folder.parent
    save(folder / "report.html", report_of_folder(folder, homes))
    click.echo(f"Wrote {folder / 'report.html'}")


@click.command()
@click.argument("file", type=PATH)
@click.option(
    "--out", type=PATH, metavar="DIR", help="Output folder.  [default: results/ and FILE's name]"
)
def experiment(file: Path, out: Path | None) -> None:
    """Run a tree over a grid of settings, or carry on with the runs that are missing."""
    from bidtree.scripts.experiment.conduct import conduct, summary

    out = out or Path("results", file.stem)
    findings, interrupted = conduct(file, out)
    click.echo(summary(findings, out))
    if interrupted:
        sys.exit(INTERRUPTED)
    if findings.failed:
        failed = f"{len(findings.failed):,} of {findings.planned:,} runs failed"
        raise RunError(f"{failed}; the same command tries them again")

"""The `bidtree` command.

Each command imports what it needs when it runs, so that `--help` is quick and a home stays small.
"""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

from bidtree.agents.devices.checks import DeviceError
from bidtree.scripts.cli import deployment_commands, reporting_commands
from bidtree.scripts.cli.interrupts import INTERRUPTED, CleanInterrupts
from bidtree.scripts.cli.options import (
    BAD_INPUT,
    FAILED,
    PATH,
    out_option,
    tree_argument,
)
from bidtree.topology import ONE_THREAD
from bidtree.topology.errors import InputError, RunError, mistake

_SUITES = (
    "town",
    "city",
    "streets",
    "solve",
    "peers",
    "kernel",
    "million",
    "round",
    "memory",
    "spawn",
    "on-off",
    "oven",
    "grid",
    "tariffs",
    "trees",
)
_schedules_option = click.option(
    "--schedules",
    type=click.Choice(["all", "none"]),
    default="all",
    callback=lambda _context, _option, word: word == "all",
    help="`none` skips schedules.csv, which takes a large fleet longer than its clearing.",
)


class _Commands(click.Group):
    """Turns what can go wrong into a message and an exit status."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        with CleanInterrupts():
            return super().main(*arguments, **options)

    # click would take an interrupt in either of these for an abort, with status 1.
    def make_context(self, *arguments: Any, **options: Any) -> click.Context:
        with CleanInterrupts():
            return super().make_context(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with CleanInterrupts():
                return super().invoke(ctx)
        except InputError as error:
            click.echo(error, err=True)
            if len(error.problems) > 1:
                click.echo(f"{len(error.problems)} mistakes; nothing was started.", err=True)
            sys.exit(BAD_INPUT)
        except (RunError, DeviceError) as error:
            click.echo(f"error: {error}", err=True)
            sys.exit(FAILED)


@contextmanager
def _in_bulk() -> Iterator[None]:
    """A tree is millions of objects that live to the end, so looking for garbage seldom pays."""
    usual = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bidtree")
def main() -> None:
    """Coordinate cars, heaters and batteries through a tree of market processes."""


for _command in (*deployment_commands.COMMANDS, *reporting_commands.COMMANDS):
    main.add_command(_command)


@main.command()
@click.argument("path", type=PATH, default="tree.yaml")
def init(path: Path) -> None:
    """Write a commented starter tree to PATH (default: tree.yaml)."""
    from importlib.resources import files

    path = path / "tree.yaml" if path.is_dir() else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(files("bidtree.scripts.cli").joinpath("starter.yaml").read_bytes())
    except OSError as error:
        cause = "exists already; give another name" if path.exists() else error.strerror
        raise mistake(str(cause), path) from None
    click.echo(f"Wrote {path}. Next: bidtree run {path}")


@main.command("import-grid")
@click.argument("file", type=PATH)
def import_grid(file: Path) -> None:
    """Print a tree file with a home at each load of a pandapower network.

    FILE is the network as `pandapower.to_json` writes it.
    """
    from bidtree.scripts.cli.grid_import import imported_tree

    text, warnings = imported_tree(file)
    for warning in warnings:
        click.echo(f"warning: {file}: {warning}.", err=True)
    # A tree file is UTF-8, whatever the terminal's encoding.
    click.echo(text.encode(), nl=False)


@main.command()
@tree_argument
@_in_bulk()
def check(tree_file: Path) -> None:
    """Validate a tree file and print the tree."""
    from bidtree.scripts.cli.outline import outline
    from bidtree.topology.treefile.loader import load_to_check, with_market

    click.echo(outline(with_market(load_to_check(tree_file))))


@main.command()
@tree_argument
@_in_bulk()
def expand(tree_file: Path) -> None:
    """Print an equivalent tree file with every template, table and file written out."""
    from bidtree.topology.treefile.expand import to_yaml, tree_values
    from bidtree.topology.treefile.loader import load_to_check

    tree = load_to_check(tree_file)
    for warning in tree.warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(to_yaml(tree_values(tree.written_out())), nl=False)


@main.command()
@tree_argument
@out_option
@click.option("--method", metavar="nested|paper", help="Overrides market.method.")
@click.option("--gap", type=float, help="Stop at this relative gap. Overrides market.gap.")
@click.option("--max-rounds", type=int, help="Overrides market.max_rounds.")
@_schedules_option
@click.option(
    "--launcher",
    type=click.Choice(["local", "dask"]),
    help="Where the processes run: on this machine (the default), or on a Dask cluster's workers.",
)
@click.option("--scheduler", metavar="ADDRESS", help="The Dask scheduler, such as tcp://head:8786.")
@_in_bulk()
def run(
    tree_file: Path,
    out: Path,
    launcher: str | None,
    scheduler: str | None,
    schedules: bool,
    **market: Any,
) -> None:
    """Spawn the tree as processes, clear the market and write the plan."""
    from bidtree.topology.launch.forker import Forker

    if (launcher == "dask") != (scheduler is not None):
        raise click.UsageError("--launcher dask and --scheduler ADDRESS go together")
    os.environ.update(ONE_THREAD)  # the cores are for the nodes
    # The prepared process goes first, so that its imports run beside those below.
    with closing(Forker()) if scheduler is None else nullcontext(scheduler) as site:
        from bidtree.scripts.cli.summary import progress, summary
        from bidtree.scripts.plans import run_on
        from bidtree.topology.results.result import Interrupted
        from bidtree.topology.treefile.loader import load, with_market

        tree = with_market(load(tree_file), **market)
        try:
            with progress(tree) as on_round:
                result = run_on(site, tree, out, on_round, schedules)
        except Interrupted as interrupted:
            click.echo(summary(interrupted.result, out))
            sys.exit(INTERRUPTED)
    click.echo(summary(result, out))


@main.command()
@tree_argument
@out_option
@_schedules_option
@_in_bulk()
def solve(tree_file: Path, out: Path, schedules: bool) -> None:
    """Solve the same problem in one piece, with full knowledge."""
    import bidtree
    from bidtree.scripts.cli.summary import summary

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    click.echo(summary(bidtree.solve(bidtree.load(tree_file), out, schedules=schedules), out))


@main.command()
@click.argument("suites", nargs=-1, type=click.Choice(_SUITES))
@click.option("--tree", "trees", type=PATH, multiple=True, help="For `trees`. May be repeated.")
@click.option("--out", type=PATH, metavar="FILE", default="bench.json", show_default=True)
@click.option(
    "--share",
    type=click.FloatRange(0, 10, min_open=True),
    default=1.0,
    help="Scales every size, for a quick look.",
)
@click.option("--repeats", type=click.IntRange(1), default=3, help="Of runs under five seconds.")
@click.option(
    "--within-s", type=click.FloatRange(1), default=900.0, help="Stop any run after this."
)
def bench(suites: tuple[str, ...], trees: tuple[Path, ...], out: Path, **sizes: Any) -> None:
    """Measure time and memory beside the alternatives.

    The manual's page on benchmarks describes the suites. The default is all of them, or only
    `trees` if --tree is given.
    """
    from importlib.util import find_spec
    from tempfile import TemporaryDirectory

    import bidtree

    if not find_spec("psutil"):
        raise mistake("bench needs the extra `bench`: install bidtree with `[bench]`")
    if out.is_dir() or not out.parent.is_dir():
        raise mistake("expected a file in a folder that exists", out)
    for tree in trees:
        bidtree.load(tree)
    from bidtree.scripts.bench.runner import run_suites
    from bidtree.scripts.bench.suites import Bench
    from bidtree.scripts.experiment.run_record import machine

    chosen = [*suites, *["trees"] * bool(trees)] or _SUITES[:-1]
    with TemporaryDirectory() as folder:
        run_suites(
            Bench(Path(folder), trees=trees, **sizes), list(dict.fromkeys(chosen)), machine(), out
        )

"""The two ways to make a plan."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from os import PathLike
from pathlib import Path
from threading import Thread
from typing import TextIO

from bidtree.agents.market.figures import Round
from bidtree.topology.launch.forker import Forker
from bidtree.topology.launch.launcher import Launch
from bidtree.topology.launch.processes import Launcher, Processes, make_room
from bidtree.topology.results.folders import Folders
from bidtree.topology.results.output import Writer, workspace_in
from bidtree.topology.results.result import Interrupted, Result
from bidtree.topology.treefile.loader import with_market
from bidtree.topology.treefile.tree import Tree


def _extras(tree: Tree) -> dict[str, Writer]:
    """They import as they run, so that even a broken installation of the report costs no plan."""

    def write_report(result: Result, file: TextIO) -> None:
        from bidtree.scripts.report import grid_layout, plan

        plan.write_report(result, file, grid_layout.layouts_of(tree.root))

    def write_layouts(_: Result, file: TextIO) -> None:
        from bidtree.scripts.report.grid_layout import layouts_of

        file.write(layouts_of(tree.root).model_dump_json() + "\n")

    has_grid = any(node.grid for node in tree.root.walk())
    return {"report.html": write_report} | ({"grids.json": write_layouts} if has_grid else {})


def _import_report() -> None:
    # A fault shows again, as a warning, when the report is written.
    with suppress(Exception):
        import_module("bidtree.scripts.report.plan")


def run(
    tree: Tree,
    out: str | PathLike[str] | None = None,
    *,
    method: str | None = None,
    gap: float | None = None,
    max_rounds: int | None = None,
    on_round: Callable[[Round], None] | None = None,
    schedules: bool = True,
    scheduler: str | None = None,
) -> Result:
    """Spawn the tree as processes, clear the market and stop them all again.

    With `out`, the result files, the report and the logs are written there. `method`, `gap` and
    `max_rounds` override the tree's own. Ctrl-C raises `Interrupted`, which holds the best plan
    so far. Without `schedules`, no `schedules.csv` is written, which saves a fleet much time.
    With a Dask `scheduler`'s address, the processes run on its workers.
    """
    tree = with_market(tree, method=method, gap=gap, max_rounds=max_rounds)
    folder = None if out is None else Path(out)
    if scheduler is not None:
        return run_on(scheduler, tree, folder, on_round, schedules)
    with closing(Forker()) as forker:
        return run_on(forker, tree, folder, on_round, schedules)


def run_on(
    site: Forker | str,
    tree: Tree,
    out: Path | None,
    on_round: Callable[[Round], None] | None,
    schedules: bool,
) -> Result:
    """`run` with a prepared process that is already starting, or a Dask scheduler's address."""
    with workspace_in(out, schedules) as workspace, ExitStack() as stack:
        launch = Launch(tree, workspace, _launcher(tree, workspace.folders, site), on_round)
        with launch.interruptible():
            if out:
                # While the nodes start and clear, this process mostly waits.
                (importing := Thread(target=_import_report)).start()
                stack.callback(importing.join)
            result = workspace.publish(launch.run(), _extras(tree))
    if launch.interrupted:
        raise Interrupted(result)
    return result


def _launcher(tree: Tree, folders: Folders, site: Forker | str) -> Launcher:
    if isinstance(site, str):
        from bidtree.topology.launch.dask_launcher import DaskLauncher

        return DaskLauncher(site, folders)
    make_room(sum(1 for _ in tree.root.processes()))
    return Processes(site, folders)


def solve(tree: Tree, out: str | PathLike[str] | None = None, *, schedules: bool = True) -> Result:
    """Solve the same problem in one piece, in this process, with full knowledge of every device."""
    from bidtree.topology.centralised import solve_centrally

    with workspace_in(None if out is None else Path(out), schedules) as workspace:
        return workspace.publish(solve_centrally(tree), _extras(tree))

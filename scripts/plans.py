"""The two ways to make a plan."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TextIO

from bidtree.agents.market.figures import Round
from bidtree.topology.centralised import solve_centrally
from bidtree.topology.launch.dask_launcher import DaskLauncher
from bidtree.topology.launch.launcher import Launch
from bidtree.topology.launch.processes import Launcher, Processes, make_room
from bidtree.topology.results.folders import Folders
from bidtree.topology.results.output import workspace_in
from bidtree.topology.results.result import Interrupted, Result
from bidtree.topology.treefile.loader import with_market
from bidtree.topology.treefile.tree import Tree


def _write_report(result: Result, file: TextIO) -> None:
    # Imported here, so that even a broken installation of the report costs no plan.
    from bidtree.scripts.report.plan import write_report

    write_report(result, file)


_EXTRAS = {"report.html": _write_report}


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
    with workspace_in(None if out is None else Path(out), schedules) as workspace:
        launch = Launch(tree, workspace, _launcher(tree, workspace.folders, scheduler), on_round)
        with launch.interruptible():
            result = workspace.publish(launch.run(), _EXTRAS)
    if launch.interrupted:
        raise Interrupted(result)
    return result


def _launcher(tree: Tree, folders: Folders, scheduler: str | None) -> Launcher:
    if scheduler is not None:
        return DaskLauncher(scheduler, folders)
    make_room(sum(1 for _ in tree.root.processes()))
    return Processes(folders)


def solve(tree: Tree, out: str | PathLike[str] | None = None, *, schedules: bool = True) -> Result:
    """Solve the same problem in one piece, in this process, with full knowledge of every device."""
    with workspace_in(None if out is None else Path(out), schedules) as workspace:
        return workspace.publish(solve_centrally(tree), _EXTRAS)

"""What a run did to its grids, with and without coordination."""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.grid.network import Grid
from bidtree.agents.grid.physics import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from bidtree.topology.results.result import GridFigures, Result
from bidtree.topology.treefile.tree import Tree


@dataclass(frozen=True)
class GridExtremes:
    """Over all of a tree's grids and slots. They are None if a power flow does not converge."""

    limits_kept: bool
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    max_loading_percent: float | None = None
    losses_kwh: float | None = None


def grid_extremes(tree: Tree, result: Result, uncoordinated: bool) -> GridExtremes | None:
    """None if the tree has no grid, or one of them has no figures."""
    grids: list[tuple[Grid, GridFigures]] = []
    for node in tree.root.walk():
        if node.grid:
            planned = result.nodes[node.name].grid
            if not (figures := planned and (planned.uncoordinated if uncoordinated else planned)):
                return None
            grids.append((node.grid, figures))
    if not grids:
        return None
    if any(np.isnan(figures.min_voltage_pu).any() for _, figures in grids):
        return GridExtremes(limits_kept=False)
    return GridExtremes(
        limits_kept=all(_keeps(*each) for each in grids),
        min_voltage_pu=min(float(own.min_voltage_pu.min()) for _, own in grids),
        max_voltage_pu=max(float(own.max_voltage_pu.max()) for _, own in grids),
        max_loading_percent=max(float(own.max_loading_percent.max()) for _, own in grids),
        losses_kwh=tree.horizon.step_h * sum(float(own.losses_kw.sum()) for _, own in grids),
    )


def _keeps(grid: Grid, figures: GridFigures) -> bool:
    """Both plans are given the tolerance that the market has."""
    return bool(
        figures.min_voltage_pu.min() >= grid.min_voltage_pu - VOLTAGE_TOLERANCE_PU
        and figures.max_voltage_pu.max() <= grid.max_voltage_pu + VOLTAGE_TOLERANCE_PU
        and figures.max_loading_percent.max() <= grid.max_loading_percent * (1 + LOADING_TOLERANCE)
    )

"""What an AC power flow makes of a plan at a node with a grid."""

from collections.abc import Sequence

import numpy as np

from bidtree.agents.grid.breaches import breaches
from bidtree.agents.grid.physics import Physics
from bidtree.agents.grid.power_flow import Flows
from bidtree.agents.node import Node
from bidtree.protocol.messages import Vector
from bidtree.topology.results.result import GridFigures, GridResult

_LISTED_BRANCHES = 10


class GridCheck:
    """Loads are by slot and child."""

    def __init__(self, node: Node, loads_kw: Vector) -> None:
        assert node.grid is not None
        self._node = node
        self._physics = physics = Physics(node.grid, node.attachments)
        self._flows = physics.power_flow.solve(loads_kw)
        overload_kw = physics.overload_kw(physics.broken_pu(loads_kw))
        self.overload_kwh = node.horizon.step_h * float(overload_kw.sum())
        self.breaches = list(breaches(physics, loads_kw, node.horizon))

    def result(self, uncoordinated_kw: Vector | None) -> GridResult:
        plans = [self._flows]
        if uncoordinated_kw is not None:
            plans.append(self._physics.power_flow.solve(uncoordinated_kw))
        peaks = [self._peak_loadings_percent(flows) for flows in plans]
        # Both plans list the same branches: those that are among the worst in either.
        worst = [sorted(own, key=own.__getitem__, reverse=True)[:_LISTED_BRANCHES] for own in peaks]
        listed = list(dict.fromkeys(name for names in worst for name in names))
        after, *before = (
            self._figures(flows, {name: own[name] for name in listed})
            for flows, own in zip(plans, peaks, strict=True)
        )
        return GridResult(
            **vars(after),
            kept=not self.breaches,
            overload_kwh=self.overload_kwh,
            uncoordinated=before[0] if before else None,
        )

    def _figures(self, flows: Flows, branches: dict[str, float]) -> GridFigures:
        names = [child.name for child in self._node.children]
        own_pu = [flows.voltage_pu[:, own] for own in self._physics.power_flow.voltages_of_child]
        loading_pu = np.abs(flows.current_pu).max(axis=1, initial=0.0)
        return GridFigures(
            min_voltage_pu=flows.voltage_pu.min(axis=1),
            max_voltage_pu=flows.voltage_pu.max(axis=1),
            max_loading_percent=np.where(flows.converged, 100 * loading_pu, np.nan),
            losses_kw=flows.losses_kw,
            child_min_voltage_pu=_extremes(np.fmin, names, own_pu),
            child_max_voltage_pu=_extremes(np.fmax, names, own_pu),
            branch_max_loading_percent=branches,
        )

    def _peak_loadings_percent(self, flows: Flows) -> dict[str, float]:
        peaks: dict[str, float] = {}
        percents = 100 * np.fmax.reduce(np.abs(flows.current_pu), axis=0)
        for name, percent in zip(self._physics.power_flow.branch_of_current, percents, strict=True):
            peaks[name] = round(float(np.fmax(peaks.get(name, np.nan), percent)), 2)
        return peaks


def _extremes(extreme: np.ufunc, names: list[str], own_pu: Sequence[Vector]) -> dict[str, float]:
    """Over the slots whose flow converged."""
    return {
        name: round(float(extreme.reduce(each_pu, axis=None)), 5)
        for name, each_pu in zip(names, own_pu, strict=True)
    }

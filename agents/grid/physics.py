"""A grid's limits as functions of its children's loads: exact from AC flows, and as tangents.

A *state* has each watched voltage and then each current, in per unit; currents are complex. A
*bound* is one side of one of those: the lowest voltages come first, then the highest, then the
currents. Loads are by case and child.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.grid.network import Attachment, Grid
from bidtree.agents.grid.power_flow import Flows, PowerFlow
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import Vector

States = NDArray[np.complex128]

LOW_VOLTAGE, HIGH_VOLTAGE, CURRENT = KINDS = range(3)
VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE = 0.002, 0.01
"""A plan within these keeps the limits. The second is a share of the highest loading allowed."""

_STEP_KW, _STEP_SHARE = 0.05, 1e-3
_RETREAT, _MOST_RETREATS = 0.7, 60
# A child bears strongly on a bound if it has this share of the strongest effect on it.
_STRONG = 0.5
_LEAST_PU_PER_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Tangent:
    """The state as a linear function of the loads, exact at one point."""

    idle: States
    """What it gives for no load."""
    slopes: States
    """By voltage or current, and child; per kW."""


class Physics:
    def __init__(self, grid: Grid, attachments: Sequence[Attachment]) -> None:
        self.grid = grid
        self.power_flow = flow = PowerFlow(grid, attachments)
        voltages, currents = len(flow.voltage_names), len(flow.current_names)
        most_current_pu = grid.max_loading_percent / 100
        self.kinds = np.repeat(KINDS, (voltages, voltages, currents))
        self.watched = np.append(np.arange(voltages), np.arange(voltages + currents))
        """For each bound, its place in a state."""
        self._signs = np.where(self.kinds == LOW_VOLTAGE, -1.0, 1.0)
        by_kind = -grid.min_voltage_pu, grid.max_voltage_pu, most_current_pu
        self._most_pu = np.array(by_kind)[self.kinds]
        self.tolerance_pu = np.where(
            self.kinds == CURRENT, LOADING_TOLERANCE * most_current_pu, VOLTAGE_TOLERANCE_PU
        )

        self.unloaded = self.tangent(np.zeros(len(attachments)))
        effects = np.abs(self.unloaded.slopes)
        steepest = effects.max(axis=1)
        self.kw_per_pu = 1 / np.maximum(steepest, _LEAST_PU_PER_KW)[self.watched]
        """Turns an excess into the load that would undo it, at the child with the most effect."""
        remoteness = [effects[own, n].max() for n, own in enumerate(flow.voltages_of_child)]
        blamed = np.where(effects >= _STRONG * steepest[:, None], remoteness, -1.0).argmax(axis=1)
        keys = self.kinds * len(attachments) + blamed[self.watched]
        self.limits: Indices = np.unique(keys, return_inverse=True)[1]
        """For each bound, its limit. Bounds of one kind are one limit if the remotest child that
        bears strongly on them is the same. So a cable is not fined for each of its sections."""
        self.limit_count = int(self.limits.max()) + 1

    def states(self, loads_kw: Vector) -> tuple[States, Vector]:
        """Each case's state, and the share of its loads for which the flow converged.

        Where that is less than 1, the state is extrapolated from there.
        """
        states, shares = _states(self.power_flow.solve(loads_kw)), np.ones(len(loads_kw))
        for _ in range(_MOST_RETREATS):
            if not (failed := np.isnan(states).any(axis=1)).any():
                break
            shares[failed] *= _RETREAT
            reached = _states(self.power_flow.solve(shares[failed, None] * loads_kw[failed]))
            idle = self.unloaded.idle
            states[failed] = idle + (reached - idle) / shares[failed, None]
        return states, shares

    def tangent(self, load_kw: Vector) -> Tangent:
        """At these loads or, if the network is about to collapse there, at lower ones."""
        for _ in range(_MOST_RETREATS):
            step_kw = max(_STEP_KW, _STEP_SHARE * float(np.abs(load_kw).max()))
            cases_kw = load_kw + step_kw * np.eye(len(load_kw) + 1, len(load_kw), k=-1)
            if (flows := self.power_flow.solve(cases_kw)).converged.all():
                states = _states(flows)
                slopes = (states[1:] - states[0]).T / step_kw
                return Tangent(states[0] - slopes @ load_kw, slopes)
            load_kw = _RETREAT * load_kw
        raise ArithmeticError("the grid's power flow does not converge even without load")

    def excess_pu(self, states: States) -> Vector:
        """By case and bound; negative where it is kept."""
        watched = states[..., self.watched]
        values_pu = np.where(self.kinds == CURRENT, np.abs(watched), watched.real)
        excess_pu: Vector = self._signs * values_pu - self._most_pu
        return excess_pu

    def overload_kw(self, excess_pu: Vector) -> Vector:
        """By case and limit: the worst of its bounds."""
        overload_kw = np.zeros((len(excess_pu), self.limit_count))
        cases, bounds = np.nonzero(excess_pu > 0)
        excess_kw = excess_pu[cases, bounds] * self.kw_per_pu[bounds]
        np.maximum.at(overload_kw, (cases, self.limits[bounds]), excess_kw)
        return overload_kw

    def broken_pu(self, loads_kw: Vector) -> Vector:
        """By case and bound: the whole excess where that is beyond the tolerance, and else 0."""
        excess_pu = self.excess_pu(self.states(loads_kw)[0])
        return np.where(excess_pu > self.tolerance_pu, excess_pu, 0.0)

    def row(self, tangent: Tangent, bound: int, load_kw: Vector) -> tuple[Vector, float]:
        """The factors and the most kW of a row that keeps a bound, for loads near these."""
        idle, slopes = tangent.idle[self.watched[bound]], tangent.slopes[self.watched[bound]]
        turn = self._signs[bound]
        if self.kinds[bound] == CURRENT:
            # A current is limited to a circle, of which a row is the side that faces these loads.
            turn = np.exp(-1j * np.angle(idle + slopes @ load_kw))
        scale = self.kw_per_pu[bound]
        return scale * (turn * slopes).real, scale * (self._most_pu[bound] - (turn * idle).real)


def _states(flows: Flows) -> States:
    return np.hstack([flows.voltage_pu, flows.current_pu], dtype=complex)

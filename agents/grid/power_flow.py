"""AC power flows of a node's grid, by power-grid-model, which only this module imports."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from math import isfinite, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.grid.circuit import Circuit
from bidtree.agents.grid.components import Attributes
from bidtree.agents.grid.network import PHASES, Attachment, Grid

# Far below any limit's tolerance, so that the difference between two flows gives a slope.
_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 200
# Cases are calculated in batches of about this many nodes in all, which bounds the memory.
_NODES_PER_BATCH = 50_000
_BRANCH_KINDS = ("line", "transformer")
_END_NAMES = {
    "line": ("from end", "to end"),
    "transformer": ("high-voltage side", "low-voltage side"),
}


@dataclass(frozen=True, eq=False)
class Flows:
    """One row for each case. A case that did not converge holds NaN."""

    converged: NDArray[np.bool_]
    voltage_pu: NDArray[np.float64]
    """A column for each of `PowerFlow.voltage_names`."""
    current_pu: NDArray[np.complex128]
    """A column for each of `PowerFlow.current_names`, as a share of the rated current.

    Its magnitude is the loading. The real part is in phase with the voltage there, and positive
    when power flows from the branch's first bus to its second. Both parts are smooth in the loads.
    """
    losses_kw: NDArray[np.float64]
    """In all lines and transformers."""


class PowerFlow:
    """Built once for a grid and its children. It cannot be pickled; the grid can."""

    def __init__(self, grid: Grid, attachments: Sequence[Attachment]) -> None:
        assert grid.network is not None
        self._kvar_per_kw = grid.kvar_per_kw
        self.is_symmetric = all(each.phases == PHASES for each in attachments)
        self._phase_names = [""] if self.is_symmetric else [f", phase {p}" for p in PHASES]
        circuit = Circuit(grid.network, (each.bus for each in attachments))
        self._position = {node: n for n, node in enumerate(circuit.rated_kv)}
        self._phase_shares = np.array(
            [[(phase in c.phases) / len(c.phases) for phase in PHASES] for c in attachments]
        )

        self.voltage_names: list[str] = []
        """Each bus and phase that has a child, such as `bus 17, phase a`."""
        self.voltages_of_child: list[list[int]] = []
        """For each child, its places in `voltage_names`."""
        self._watch_voltages(circuit, attachments)
        self.current_names: list[str] = []
        """Each phase of each line and transformer, at both ends where those differ.

        Of lines that carry the same current only the weakest is here, and of idle ones none.
        """
        self.branch_of_current: list[str] = []
        """For each of those, the line or transformer alone, such as `line 4 (Elm Street)`."""
        self._watch_currents(circuit)
        self._load_kind = "sym_load" if self.is_symmetric else "asym_load"
        self._model = self._built(circuit, attachments, grid.network.f_hz)

    def solve(self, load_kw: NDArray[np.float64]) -> Flows:
        """The flows for loads given as [cases, children], positive when consumed."""
        load_kw, step = np.asarray(load_kw, float), max(_NODES_PER_BATCH // len(self._position), 1)
        flows = Flows(
            np.zeros(len(load_kw), bool),
            np.empty((len(load_kw), len(self.voltage_names))),
            np.empty((len(load_kw), len(self.current_names)), complex),
            np.empty(len(load_kw)),
        )
        for first in range(0, len(load_kw), step):
            cases = slice(first, first + step)
            for key, values in vars(self._batch(load_kw[cases])).items():
                getattr(flows, key)[cases] = values
        for values in (flows.voltage_pu, flows.current_pu, flows.losses_kw):
            values[~flows.converged] = np.nan
        return flows

    def _watch_voltages(self, circuit: Circuit, attachments: Sequence[Attachment]) -> None:
        columns: dict[tuple[int, int], int] = {}
        for bus, phases in attachments:
            own = [0] if self.is_symmetric else [PHASES.index(phase) for phase in phases]
            self.voltages_of_child.append([columns.setdefault((bus, p), len(columns)) for p in own])
        self.voltage_names = [f"bus {bus}{self._phase_names[phase]}" for bus, phase in columns]
        self._voltage_nodes = [self._position[circuit.node_of[bus]] for bus, _ in columns]
        self._voltage_phases = [phase for _, phase in columns]

    def _watch_currents(self, circuit: Circuit) -> None:
        """Ends are numbered as `_batch` lays them out: by kind, then by end, then by branch."""
        ends = [
            (branch, end)
            for kind in _BRANCH_KINDS
            for end in (0, 1)
            for branch in circuit.branches
            if branch.kind == kind
        ]
        self._watched_ends = [n for n, (b, end) in enumerate(ends) if isfinite(b.rated_a[end])]
        self._end_nodes, rated_va = [], []
        for branch, end in (ends[n] for n in self._watched_ends):
            side = f", {_END_NAMES[branch.kind][end]}" if isfinite(sum(branch.rated_a)) else ""
            self.current_names += [branch.label + side + phase for phase in self._phase_names]
            self.branch_of_current += [branch.label] * len(self._phase_names)
            self._end_nodes.append(self._position[branch.nodes[end]])
            three_phase_va = sqrt(3) * 1e3 * circuit.rated_kv[branch.nodes[end]]
            # Power counts into the branch at both ends, so the second one's sign is turned.
            rated_va.append(three_phase_va * branch.rated_a[end] * (-1 if end else 1))
        self._rated_va = np.array(rated_va)[:, None] / len(self._phase_names)

    def _built(self, circuit: Circuit, attachments: Sequence[Attachment], f_hz: float) -> Any:
        from power_grid_model import PowerGridModel, initialize_array

        def at(node: int, attributes: Attributes) -> Attributes:
            return {"node": self._position[node], "status": 1} | attributes

        idle: Attributes = {"type": 0, "p_specified": 0, "q_specified": 0}  # constant power
        tables: dict[Any, list[Attributes]] = {
            "node": [{"u_rated": 1e3 * kv} for kv in circuit.rated_kv.values()],
            "source": [at(*each) for each in circuit.sources],
            "shunt": [at(*each) for each in circuit.shunts],
            self._load_kind: [at(circuit.node_of[each.bus], idle) for each in attachments],
        }
        for branch in circuit.branches:
            first, second = (self._position[node] for node in branch.nodes)
            ends = {"from_node": first, "to_node": second, "from_status": 1, "to_status": 1}
            tables.setdefault(branch.kind, []).append(ends | branch.attributes)
        self._branch_kinds = [kind for kind in _BRANCH_KINDS if kind in tables]
        arrays, ids, dataset = {}, count(), "input"
        for kind, rows in tables.items():
            arrays[kind] = array = initialize_array(dataset, kind, len(rows))
            for n, row in enumerate(rows):
                for key, value in (row | {"id": next(ids)}).items():
                    array[key][n] = value
        return PowerGridModel(arrays, system_frequency=f_hz)

    def _batch(self, load_kw: NDArray[np.float64]) -> Flows:
        power_w = 1e3 * (load_kw if self.is_symmetric else load_kw[..., None] * self._phase_shares)
        power_w = np.ascontiguousarray(power_w)
        loads = {"p_specified": power_w, "q_specified": power_w * self._kvar_per_kw}
        at_ends = ["p_from", "q_from", "p_to", "q_to"]
        output = self._model.calculate_power_flow(
            symmetric=self.is_symmetric,
            # It factorises the network once for all cases, which Newton-Raphson cannot.
            calculation_method="iterative_current",
            error_tolerance=_TOLERANCE_PU,
            max_iterations=_MAX_ITERATIONS,
            update_data={self._load_kind: loads},
            output_component_types={"node": ["u_pu"]} | dict.fromkeys(self._branch_kinds, at_ends),
            continue_on_batch_error=True,
            threading=-1,
        )
        # power-grid-model takes NaN for "as before".
        converged = np.asarray(np.isfinite(load_kw).all(axis=1))
        if error := self._model.batch_error:
            converged[error.failed_scenarios] = False

        def by_phase(values: NDArray[Any]) -> NDArray[Any]:
            return values.reshape(len(load_kw), -1, len(self._phase_names))

        voltage_pu = by_phase(output["node"]["u_pu"])
        with np.errstate(all="ignore"):  # a failed case holds anything
            conjugate_va = [
                by_phase(output[kind][f"p_{end}"] - 1j * output[kind][f"q_{end}"])
                for kind in self._branch_kinds
                for end in ("from", "to")
            ]
            into_ends_va = np.concatenate(conjugate_va or [voltage_pu[:, :0]], axis=1)
            current_pu = into_ends_va[:, self._watched_ends] / self._rated_va
            current_pu /= voltage_pu[:, self._end_nodes]
            losses_kw = into_ends_va.real.sum(axis=(1, 2)) / 1e3
        return Flows(
            converged & np.isfinite(voltage_pu).all(axis=(1, 2)),
            voltage_pu[:, self._voltage_nodes, self._voltage_phases],
            current_pu.reshape(len(load_kw), -1),
            losses_kw,
        )

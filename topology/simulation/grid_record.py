"""What a replay's loads did to one grid, from an AC flow of every instant."""

import numpy as np

from bidtree.agents.grid.physics import Physics
from bidtree.protocol.messages import Vector


class GridRecord:
    def __init__(self, physics: Physics, slots: int, step_h: float) -> None:
        self._physics, self._step_h = physics, step_h
        self.min_voltage_pu, self.max_voltage_pu, self.max_loading_percent = np.full(
            (3, slots), np.nan
        )
        """Each slot's extremes, over the instants at which the flow converged."""
        self.losses_kw = np.zeros(slots)
        self.overload_kwh = self.collapsed_h = 0.0
        self._spans: list[tuple[int, float, Vector]] = []

    def note(self, slot: int, hours: float, loads_kw: Vector) -> None:
        """The children drew this for a while."""
        self._spans.append((slot, hours, loads_kw))

    def work_out(self) -> None:
        """Flows are quicker together, so what has been noted waits for this."""
        if not self._spans:
            return
        slots, hours, loads_kw = map(np.array, zip(*self._spans, strict=True))
        physics, self._spans = self._physics, []
        flows = physics.power_flow.solve(loads_kw)
        loading_pu = np.abs(flows.current_pu).max(axis=1, initial=0.0)
        np.fmin.at(self.min_voltage_pu, slots, flows.voltage_pu.min(axis=1))
        np.fmax.at(self.max_voltage_pu, slots, flows.voltage_pu.max(axis=1))
        np.fmax.at(self.max_loading_percent, slots, 100 * loading_pu)
        np.add.at(self.losses_kw, slots, np.nan_to_num(flows.losses_kw) * hours / self._step_h)
        overloads_kw = physics.overload_kw(physics.broken_pu(loads_kw))
        self.overload_kwh += float(hours @ overloads_kw.sum(axis=1))
        self.collapsed_h += float(hours @ ~flows.converged)

    def series(self) -> dict[str, Vector]:
        keys = "min_voltage_pu", "max_voltage_pu", "max_loading_percent", "losses_kw"
        return {key: getattr(self, key) for key in keys}

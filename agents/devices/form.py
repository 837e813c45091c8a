"""What a batch of devices can do, in the terms of the kernel."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bidtree.agents.devices import engine, kernel
from bidtree.agents.devices.base import Matrix
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import Vector

NOTHING = np.zeros((1, 1))


@dataclass(frozen=True, eq=False)
class Form:
    """Each device has a fixed load and cost, and any number of choices of one kind."""

    count: int
    step_h: float
    fixed_kw: Matrix = field(default_factory=lambda: NOTHING)
    fixed_costs: Vector | float = 0.0
    kind: int = kernel.OPTION
    devices: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """Whose each choice is."""
    figures: Matrix = field(default_factory=lambda: NOTHING)
    series: Mapping[str, Matrix] = field(default_factory=dict)
    """Both by choice, as `kernel.cheapest_load` names them."""

    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        """Each device's load and benefit."""
        choices, slots = len(self.devices), len(price_per_kwh)
        filled = [np.zeros((choices, slots)), np.zeros(choices)]
        if choices:
            series = np.zeros((choices, kernel.SERIES_OF_KIND[self.kind], slots))
            for name, values in self.series.items():
                series[:, kernel.SERIES.index(name)] = values
            order = np.argsort(price_per_kwh, kind="stable")
            buffers = np.zeros((kernel.BUFFERS, kernel.SEGMENTS_PER_SLOT * slots))
            given = [self.all_figures, series, price_per_kwh, order, buffers]
            engine.call(kernel.cheapest_loads, [self.kind, float(self.step_h)], given, filled)
        return self.totals(*filled)

    def totals(self, loads_kw: Matrix, own_costs: Vector) -> tuple[Matrix, Vector]:
        """Each device's load and benefit, from those of the choices."""
        total_kw = np.zeros((self.count, loads_kw.shape[1])) + self.fixed_kw
        if self._one_each:
            total_kw += loads_kw
        else:
            np.add.at(total_kw, self.devices, loads_kw)
        return total_kw, 0.0 - np.bincount(self.devices, own_costs, self.count) - self.fixed_costs

    @cached_property
    def all_figures(self) -> Matrix:
        return self.figures + np.zeros((len(self.devices), kernel.FIGURES))

    @cached_property
    def _one_each(self) -> bool:
        return np.array_equal(self.devices, np.arange(self.count))

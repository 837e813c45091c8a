"""Water heater, battery and heat pump as one problem: a store, with inputs that cost money.

Arrays have a row for each device and a column for each slot; either may be one for all.
"""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices import engine, kernel
from bidtree.agents.devices.batch import Batch, Followed, Matrix
from bidtree.agents.devices.kernel import Store
from bidtree.protocol.messages import Vector

Input = tuple[Matrix, Matrix]
"""The most kWh that may be added in each slot, and the cost of each."""


@dataclass(frozen=True, eq=False)
class Courses:
    """The stores' cheapest plans."""

    inputs_kwh: list[Matrix]
    level_kwh: Matrix
    costs: Vector
    """Of shortfall, discomfort and the final level; not of the inputs."""


class Stores:
    def __init__(
        self,
        count: int,
        slots: int,
        *,
        wanted_kwh: Matrix | None = None,
        band_kwh: tuple[Matrix, Matrix] | None = None,
        **figures: Matrix,
    ) -> None:
        """`figures` are the fields of the kernel's `Store`."""
        self._count, self._slots = count, slots
        self._figures = np.empty((count, len(Store._fields)))
        for column, name in enumerate(Store._fields):
            self._figures[:, column, None] = (Store._field_defaults | figures)[name]
        nothing = np.zeros((1, slots))
        wanted_kwh = nothing if wanted_kwh is None else wanted_kwh
        self._fixed = [self._by_slot(each) for each in (wanted_kwh, *(band_kwh or (nothing,) * 2))]

    def cheapest(self, drift_kwh: Matrix, *inputs: Input) -> Courses:
        """Minimise the cost of the inputs plus each store's own."""
        count, slots = self._count, self._slots
        most_kwh, costs = (self._side_by_side([each[n] for each in inputs]) for n in (0, 1))
        work = np.zeros((5, kernel.SEGMENTS_PER_SLOT * slots))
        filled = [np.empty((count, len(inputs) * slots)), np.empty((count, slots)), np.empty(count)]
        given = [self._figures, self._by_slot(drift_kwh), *self._fixed, most_kwh, costs, work]
        engine.call(kernel.plan_stores, given, filled)
        used_kwh = [filled[0][:, n * slots : (n + 1) * slots] for n in range(len(inputs))]
        return Courses(used_kwh, filled[1], filled[2])

    def _by_slot(self, values: Matrix) -> Matrix:
        return values if values.shape[1] == self._slots else values.repeat(self._slots, axis=1)

    def _side_by_side(self, parts: list[Matrix]) -> Matrix:
        if len(parts) == 1:
            return self._by_slot(parts[0])
        joined = np.empty((max(map(len, parts), default=1), len(parts) * self._slots))
        for n, part in enumerate(parts):
            joined[:, n * self._slots : (n + 1) * self._slots] = part
        return joined


@dataclass(frozen=True, eq=False)
class Heaters(Batch):
    """Stores of heat or cold, each with one electric input."""

    stores: Stores
    drift_kwh: Matrix
    max_kw: Matrix
    cop: Matrix
    kwh_per_c: Matrix
    step_h: float

    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        kwh_per_kw = self.cop * self.step_h
        element = self.max_kw * kwh_per_kw, price_per_kwh / self.cop
        courses = self.stores.cheapest(self.drift_kwh, element)
        return courses.inputs_kwh[0] / kwh_per_kw, -courses.costs

    def follow(self, load_kw: Matrix, benefits: Vector) -> Followed:
        courses = self.stores.cheapest(self.drift_kwh + load_kw * self.cop * self.step_h)
        return Followed(
            load_kw, -courses.costs, {"temperature_c": courses.level_kwh / self.kwh_per_c}
        )

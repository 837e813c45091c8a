"""Water heater, battery and heat pump as one problem: a store, with inputs that cost money."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices import kernel
from bidtree.agents.devices.kernel import Store
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, eq=False)
class Input:
    """Energy that may be added to the store in each slot."""

    most_kwh: Vector
    cost_per_kwh: Vector


@dataclass(frozen=True, eq=False)
class Course:
    """A store's cheapest plan."""

    inputs_kwh: Vector
    """One row for each input."""
    level_kwh: Vector
    cost: float
    """Of shortfall, discomfort and the final level; not of the inputs."""


def cheapest_course(
    store: Store,
    drift_kwh: Vector,
    inputs: Sequence[Input],
    wanted_kwh: Vector | None = None,
    band_kwh: tuple[Vector, Vector] | None = None,
) -> Course:
    """Minimise the cost of the inputs plus the store's own."""
    slots = len(drift_kwh)
    drift = drift_kwh.tolist()
    wanted = [0.0] * slots if wanted_kwh is None else wanted_kwh.tolist()
    low, high = ([], []) if band_kwh is None else (edge.tolist() for edge in band_kwh)
    most = [kwh for each in inputs for kwh in each.most_kwh.tolist()]
    costs = [cost for each in inputs for cost in each.cost_per_kwh.tolist()]
    lengths, slopes = ([0.0] * (kernel.SEGMENTS_PER_SLOT * slots) for _ in range(2))
    begins, used = ([0.0] * len(most) for _ in range(2))
    worthwhile, short, levels = ([0.0] * slots for _ in range(3))

    final_kwh = kernel.forward(
        store, drift, wanted, low, high, most, costs, lengths, slopes, begins, worthwhile
    )
    kernel.backward(store, final_kwh, drift, wanted, most, begins, worthwhile, used, short)
    cost = kernel.simulate(store, drift, wanted, low, high, used, short, levels)
    return Course(np.array(used).reshape(-1, slots), np.array(levels), cost)

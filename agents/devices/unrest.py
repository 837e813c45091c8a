"""What a calm plan avoids, as a second cost for devices that state their constraints."""

from collections.abc import Iterable

import numpy as np

from bidtree.agents.solver.program import Linear


def unrest(loads_kw: Iterable[Linear], slots: int) -> Linear:
    """Each kW into or out of a device counts 1, and up to 1 more for being late.

    So a battery with nothing to gain rests. Lateness counts more for a device that could start
    sooner, so cars are served one after another as they arrive, each at full power.
    """
    flexible = [load_kw for load_kw in loads_kw if len(load_kw.rows)]
    flexible.sort(key=lambda load_kw: load_kw.rows.min())
    lateness, parts = np.arange(slots) / slots, [Linear.fixed(np.zeros(slots))]
    for load_kw, haste in zip(flexible, np.linspace(1, 0.5, len(flexible)), strict=True):
        either_way = Linear(load_kw.rows, load_kw.columns, np.abs(load_kw.factors), np.zeros(slots))
        parts.append(either_way * (1 + haste * lateness))
    return Linear.sum(parts)

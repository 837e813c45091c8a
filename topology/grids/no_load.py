"""What a power flow without any load shows to be wrong with a grid."""

from collections.abc import Sequence

import numpy as np

from bidtree.agents.grid.network import Attachment, Grid
from bidtree.agents.grid.power_flow import PowerFlow

_PLAUSIBLE_PU = 0.7, 1.4
_ADVICE = "check the transformers' voltages and shift_degree, and the external grids' va_degree"


def judged_without_load(
    grid: Grid, attachments: Sequence[Attachment]
) -> tuple[str | None, str | None]:
    """Why the network cannot be right, and a warning if it already breaks a voltage limit."""
    flow = PowerFlow(grid, attachments)
    flows = flow.solve(np.zeros((1, len(attachments))))
    if not flows.converged[0]:
        return f"its power flow has no solution even without load; {_ADVICE}", None

    def outside(least_pu: float, most_pu: float) -> str | None:
        excess_pu = np.maximum(least_pu - flows.voltage_pu[0], flows.voltage_pu[0] - most_pu)
        worst = int(excess_pu.argmax())
        name, voltage_pu = flow.voltage_names[worst], flows.voltage_pu[0, worst]
        return (
            f"without any load, {name} is at {voltage_pu:.3f} pu"
            if excess_pu[worst] > 5e-4
            else None
        )

    if found := outside(*_PLAUSIBLE_PU):
        return f"{found}; {_ADVICE}", None
    found = outside(grid.min_voltage_pu, grid.max_voltage_pu)
    limits = f"{grid.min_voltage_pu:g} to {grid.max_voltage_pu:g} pu"
    return None, found and f"{found}, outside the limits of {limits}"

"""Sentences on where, when and by how much a plan breaks a grid's limits."""

from collections.abc import Iterator

from bidtree.agents.grid.physics import CURRENT, KINDS, LOW_VOLTAGE, Physics
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.periods import periods
from bidtree.protocol.messages import Vector


def breaches(physics: Physics, loads_kw: Vector, horizon: Horizon) -> Iterator[str]:
    """For each kind of limit, the worst place and all the times. Loads are by slot and child."""
    converged, all_broken_pu = physics.states(loads_kw)[1] == 1, physics.broken_pu(loads_kw)
    if not converged.all():
        yield (
            "the grid cannot carry the plan at all, as its power flow does not converge "
            f"({periods(horizon, ~converged)})."
        )
    for kind in KINDS:
        broken_pu = all_broken_pu * (physics.kinds == kind) * converged[:, None]
        if broken_pu.any():
            worst = _described(physics, kind, broken_pu.max(axis=0))
            yield f"{worst} ({periods(horizon, broken_pu.any(axis=1))})."


def _described(physics: Physics, kind: int, worst_pu: Vector) -> str:
    grid, flow, bound = physics.grid, physics.power_flow, int(worst_pu.argmax())
    place, excess_pu = int(physics.watched[bound]), float(worst_pu[bound])
    places = physics.watched[worst_pu > 0]
    if kind == CURRENT:
        voltages = len(flow.voltage_names)
        others = len({flow.branch_of_current[n - voltages] for n in places}) - 1
        text = (
            f"{flow.current_names[place - voltages]} is loaded to "
            f"{grid.max_loading_percent + 100 * excess_pu:.1f}%, above its limit of "
            f"{grid.max_loading_percent:g}%"
        )
    else:
        others = len(places) - 1
        sign, verb, side, limit_pu = (
            (-1, "falls", "below", grid.min_voltage_pu)
            if kind == LOW_VOLTAGE
            else (1, "rises", "above", grid.max_voltage_pu)
        )
        text = (
            f"the voltage at {flow.voltage_names[place]} {verb} to "
            f"{limit_pu + sign * excess_pu:.3f} pu, {side} its limit of {limit_pu:g} pu"
        )
    more = f"; {others} more {'places are' if others > 1 else 'place is'} beyond it too"
    return text + more * (others > 0)

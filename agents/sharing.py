"""A home shares its awarded load out among its devices anew, so that they change power less."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.unrest import unrest
from bidtree.agents.market.pool import summed
from bidtree.agents.solver.program import Linear, Program
from bidtree.agents.solver.ties import break_ties
from bidtree.protocol.messages import Bid

# As shares of the largest load.
_ROUNDING, _VISIBLE = 1e-8, 1e-6


def shared_calmly(devices: Sequence[Device], mixes: Mapping[str, Bid]) -> Mapping[str, Bid]:
    """The same total at no less benefit. On/off devices and plug-ins keep their mixes."""
    program, stated = Program(), {}
    for device in devices:
        if device.built_in and not device.switching:
            before = program.mark()
            if len((load_kw := device.constrain(program)).rows):
                stated[device.name] = load_kw, before, program.mark()
    if len(stated) < 2:
        return mixes
    awarded, loads_kw = [mixes[name] for name in stated], [each[0] for each in stated.values()]
    total, size_kw = summed(awarded), max(each.typical for each in loads_kw)
    program.equal(Linear.sum(loads_kw), total.load_kw)
    typical_cost = size_kw * devices[0].horizon.step_h
    if not (solution := program.solve(typical_cost)).converged:
        return mixes
    solution = break_ties(program, solution, unrest(loads_kw, len(total.load_kw)), typical_cost)

    shares_kw = np.array([solution.value(load_kw) for load_kw in loads_kw])
    benefits = [-solution.cost_between(before, after) for _, before, after in stated.values()]
    # The parent expects the very total, so each slot's busiest device takes the solver's rounding.
    left_kw = total.load_kw - shares_kw.sum(axis=0)
    shares_kw[np.abs(shares_kw).argmax(axis=0), np.arange(len(left_kw))] += left_kw
    shares = list(map(Bid, shares_kw, benefits))
    if (
        np.abs(left_kw).max() > _ROUNDING * size_kw
        or sum(benefits) < total.benefit - _ROUNDING * typical_cost
        or _changes(shares, size_kw) > _changes(awarded, size_kw)
    ):
        return mixes
    return {**mixes, **dict(zip(stated, shares, strict=True))}


def _changes(plans: Iterable[Bid], size_kw: float) -> int:
    steps_kw = np.diff([plan.load_kw for plan in plans], prepend=0.0, append=0.0)
    return int((np.abs(steps_kw) > _VISIBLE * size_kw).sum())

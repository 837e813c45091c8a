"""The master with on/off members: each takes one pattern, and any mix of that one's bids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from bidtree.agents.market.master import convex_weights
from bidtree.agents.market.pool import Recipe, loads_of, summed, weighted
from bidtree.agents.market.room import RoomCost, supply_room
from bidtree.agents.market.row_set import MOST_CORRECTIONS, RowSet, mixed_loads_kw
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.supply import CostCurve, SupplySolution
from bidtree.agents.solver.program import Program
from bidtree.protocol.messages import Bid, Room, Vector

Columns = Mapping[int, Bid]
"""Bids that can be mixed, by number."""
Above = RoomCost | CostCurve

# So few choices are tried in turn, which spares a lone home's parent the loading of HiGHS.
_FEW_CHOICES = 8
_MOST_NODES, _GAP = 200, 2e-4


@dataclass(frozen=True, eq=False)
class Selection:
    recipe: Recipe
    members: Mapping[str, Bid]
    cost: float
    room: Room
    """What the node's load costs near this one."""
    local_price_per_kwh: Vector
    """With the price of the node's kW limits."""
    congestion: Congestion

    @property
    def load_kw(self) -> Vector:
        return summed(self.members.values()).load_kw


def best_mix(columns: Mapping[str, Columns], row_set: RowSet, above: Above) -> Selection:
    """With one pattern for each member."""
    for _ in range(MOST_CORRECTIONS):
        selection = _best_mix(columns, row_set, above)
        if not row_set.correct(loads_of(selection.members.values())):
            break
    return selection


def _best_mix(columns: Mapping[str, Columns], row_set: RowSet, above: Above) -> Selection:
    model = _Model({name: [own] for name, own in columns.items()}, row_set, above)
    solution = model.program.solve(model.typical_cost)
    shares = iter(convex_weights(solution.value(model.weights), model.firsts).tolist())
    recipe = {
        name: {number: share for number, share in zip(own, shares, strict=False) if share}
        for name, own in columns.items()
    }
    members = {name: weighted(columns[name], weights) for name, weights in recipe.items()}
    total = summed(members.values())
    if isinstance(above, RoomCost):
        room, cost = above.room, above.of(total.load_kw)
    else:
        assert model.balance is not None
        dispatch = SupplySolution(model.balance, solution).dispatch(total.load_kw)
        room, cost = supply_room(above, dispatch, total.load_kw), dispatch.cost
    cost += float(row_set.limits.cost(total.load_kw)) - total.benefit
    cost += row_set.further_penalty(loads_of(members.values()))
    local_price = solution.dual(model.passed) / row_set.limits.step_h
    congestion = model.congestion_of(solution)
    if not row_set.all_ones:
        local_price += congestion.shared_per_kwh
    return Selection(recipe, members, cost, room, local_price, congestion)


def promising_choices(
    patterns: Mapping[str, Sequence[Columns]], row_set: RowSet, above: Above, within_s: float
) -> list[Sequence[int]]:
    """Places of one pattern for each member. The best that was found is among them."""
    sizes = [len(own) for own in patterns.values()]
    if prod(sizes) <= _FEW_CHOICES:
        return list(product(*map(range, sizes)))
    # Imported here, as scipy.optimize is too large for a node that never needs it.
    from bidtree.agents.solver.mixed_integer import NoSolutionError, search_briefly

    model = _Model(patterns, row_set, above)
    try:
        values = search_briefly(model.program, model.typical_cost, _GAP, _MOST_NODES, within_s)
    except NoSolutionError:
        return []
    by_member = np.split(model.shares.at(values), np.cumsum(sizes)[:-1])
    return [[int(own.argmax()) for own in by_member]]


class _Model:
    def __init__(
        self, patterns: Mapping[str, Sequence[Columns]], row_set: RowSet, above: Above
    ) -> None:
        limits = row_set.limits
        groups = [columns for own in patterns.values() for columns in own]
        loads_kw = np.array([bid.load_kw for columns in groups for bid in columns.values()])
        benefits = np.array([bid.benefit for columns in groups for bid in columns.values()])
        sizes = [sum(map(len, own)) for own in patterns.values()]
        self.firsts = np.cumsum([0, *sizes[:-1]])
        typical_kw = max(float(np.abs(loads_kw).max()), 1e-3)
        self.typical_cost = typical_kw * limits.step_h * limits.penalty_per_kwh * 1e-2

        self.program = program = Program()
        self.weights = program.variables(len(benefits), lower=0.0)
        program.equal(self.weights.totals(sizes), 1.0)
        self.shares = self.weights.totals([len(columns) for columns in groups])
        if len(groups) > len(patterns):
            program.equal(self.shares, program.switches(len(groups)))
        best_benefits = np.repeat(np.maximum.reduceat(benefits, self.firsts), sizes)
        program.minimise(self.weights * (best_benefits - benefits))
        load_kw = program.variables(loads_kw.shape[1], typical=typical_kw)
        # What an interior-point method leaves in place of zero would fill the matrix.
        loads_kw[np.abs(loads_kw) < 1e-9 * typical_kw] = 0.0
        self.passed = program.equal(self.weights.through(loads_kw.T), load_kw)
        self.congestion_of = row_set.constrain(
            program, load_kw, lambda: mixed_loads_kw(self.weights, loads_kw, sizes), typical_kw
        )
        self.balance = above.constrain(program, load_kw, typical_kw)

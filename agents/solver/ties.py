"""A second choice among a program's best solutions.

An interior-point method ends in the middle of them, where a bound has a dual only if they all
touch it. So they are the points that keep those bounds as they are, and whatever is squared.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.solver.program import Linear, Program, Solution

# A bound is touched if its dual is above this share of its slack. In doubt it had better be.
_TOUCHING, _TIE = 1e-4, 1e-9


def break_ties(
    program: Program, best: Solution, second_cost: Linear, typical_cost: float
) -> Solution:
    """As cheap as `best`, with its duals, and with the lowest sum of `second_cost`."""
    equal, at_most, costs, squares = program.parts()
    sizes = np.zeros(len(at_most))
    np.maximum.at(sizes, at_most.rows, np.abs(at_most.factors))
    slacks = np.maximum(-best.value(at_most), 0.0)
    touched = best.inequality_duals * sizes**2 > _TOUCHING * typical_cost * slacks
    kept = [equal, at_most[touched], squares]
    free = _free_variables(kept, program.size)
    if not free[second_cost.columns].any():
        return best

    # The unknowns are moves from `best`, so that standing still is feasible beyond all rounding.
    second = Program()
    second.variables(int(free.sum()))
    for rows in kept:
        second.equal(_change(rows, free), 0.0)
    second.at_most(_change(at_most[~touched], free), slacks[~touched])
    second.minimise(change := _change(second_cost, free))
    moves = second.solve(change.typical)
    values = best.values.copy()
    values[free] += moves.values
    found = replace(best, values=values, costs=costs.at(values), squares=squares.at(values))
    dearer = found.costs.sum() - best.costs.sum()
    as_cheap = dearer <= _TIE * max(float(np.abs(best.costs).sum()), 1e-2 * typical_cost)
    return found if moves.converged and as_cheap else best


def _free_variables(kept: list[Linear], count: int) -> NDArray[np.bool_]:
    """A variable cannot move if it is the only one that could in a row that is kept."""
    free, before = np.ones(count, dtype=bool), -1
    while before != (before := int(free.sum())):
        for each in kept:
            moving = free[each.columns] & (each.factors != 0)
            alone = np.bincount(each.rows[moving], minlength=len(each)) == 1
            free[each.columns[moving & alone[each.rows]]] = False
    return free


def _change(of: Linear, free: NDArray[np.bool_]) -> Linear:
    """How an expression changes with the moves of the free variables."""
    terms, places = free[of.columns], np.cumsum(free) - 1
    return Linear(of.rows[terms], places[of.columns[terms]], of.factors[terms], np.zeros(len(of)))

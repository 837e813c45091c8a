"""A linear program with on/off switches, solved by HiGHS."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from bidtree.agents.solver.program import Linear, Program, Solution
from bidtree.agents.solver.silence import silenced
from bidtree.protocol.messages import Vector

_LIMIT_REACHED = 1
# No count of nodes bounds the cuts, the strong branching or the searches within the search.
_BRIEFLY = {
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}
# Where tangents touch a square: this far from its relaxed value, in its variable's typical size.
_TANGENTS = (0.0, *(sign * 2.0**-n for n in range(-1, 6) for sign in (-1, 1)))


class NoSolutionError(Exception):
    """With HiGHS's own words for the cause."""

    def __init__(self, message: str, out_of_time: bool) -> None:
        super().__init__(message)
        self.out_of_time = out_of_time


@dataclass(frozen=True)
class IntegerSolution:
    solution: Solution
    """Its duals are those of the relaxed problem."""
    lower_bound: float


def solve_whole_numbers(
    program: Program, relaxed: Solution, gap: float, within_s: float
) -> IntegerSolution:
    """Breaking ties gets a quarter of `within_s` again."""
    _, _, costs, squares = program.parts()
    slope = _row(program, costs)
    best = _search(program, slope, {"mip_rel_gap": gap, "time_limit": within_s})
    values = best.x
    if program.tie_breaks:
        as_cheap = LinearConstraint(slope[None], -np.inf, best.fun + 1e-9 * abs(best.fun))
        counts = np.sum([_row(program, each) for each in program.tie_breaks], axis=0)
        with suppress(NoSolutionError):
            options = {"mip_rel_gap": 0.0, "time_limit": within_s / 4}
            values = _search(program, counts, options, as_cheap).x
    solution = replace(relaxed, values=values, costs=costs.at(values), squares=squares.at(values))
    return IntegerSolution(solution, best.mip_dual_bound + float(costs.constant.sum()))


def search_briefly(
    program: Program, typical_cost: float, gap: float, most_nodes: int, within_s: float
) -> Vector:
    """Good values, with no bound. Tangents are added to `program` to stand in for its squares.

    The same program gives the same values, unless `within_s` runs out before `most_nodes`.
    """
    if len(squares := program.parts()[3]):
        relaxed = program.solve(typical_cost).squares
        sizes = np.bincount(squares.rows, np.abs(squares.factors), len(squares))
        squared = program.variables(len(squares))
        program.minimise(squared)
        for touch in (relaxed + distance * sizes for distance in _TANGENTS):
            program.at_most(2 * touch * squares - touch**2, squared)
    options = {"mip_rel_gap": gap, "node_limit": most_nodes, "time_limit": within_s}
    slope = _row(program, program.parts()[2]) / typical_cost
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of options that SciPy passes on, or that HiGHS lacks
        values: Vector = _search(program, slope, options | _BRIEFLY).x
    return values


def _search(program: Program, slope: Vector, options: Any, *more: LinearConstraint) -> Any:
    equal, at_most, _, _ = program.parts()

    def matrix(of: Linear) -> Any:
        return sparse.csr_array((of.factors, (of.rows, of.columns)), shape=(len(of), program.size))

    whole = np.zeros(program.size, dtype=int)
    whole[np.concatenate(program.switch_columns)] = 1
    bounds = Bounds(np.where(whole, 0, -np.inf), np.where(whole, 1, np.inf))
    rows = [
        LinearConstraint(matrix(equal), -equal.constant, -equal.constant),
        LinearConstraint(matrix(at_most), -np.inf, -at_most.constant),
        *more,
    ]
    with silenced():
        found = milp(slope, integrality=whole, bounds=bounds, constraints=rows, options=options)
    if found.x is None:
        raise NoSolutionError(found.message, out_of_time=found.status == _LIMIT_REACHED)
    return found


def _row(program: Program, of: Linear) -> Vector:
    return np.bincount(of.columns, of.factors, minlength=program.size).astype(float)

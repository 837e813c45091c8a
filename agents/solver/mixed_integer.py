"""A linear program with on/off switches, solved by HiGHS."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from bidtree.agents.solver.program import Linear, Program, Solution
from bidtree.protocol.messages import Vector


@dataclass(frozen=True)
class IntegerSolution:
    solution: Solution
    """Its duals are those of the relaxed problem."""
    lower_bound: float


def solve_whole_numbers(
    program: Program, relaxed: Solution, gap: float, within_s: float
) -> IntegerSolution | None:
    """None if no solution was found in time. Breaking ties gets a quarter of that time again."""
    equal, at_most, costs, squares = program.parts()

    def row(of: Linear) -> Vector:
        return np.bincount(of.columns, of.factors, minlength=program.size).astype(float)

    def matrix(of: Linear) -> Any:
        return sparse.csr_array((of.factors, (of.rows, of.columns)), shape=(len(of), program.size))

    whole = np.zeros(program.size, dtype=int)
    whole[np.concatenate(program.switch_columns)] = 1
    rows = [
        LinearConstraint(matrix(equal), -equal.constant, -equal.constant),
        LinearConstraint(matrix(at_most), -np.inf, -at_most.constant),
    ]

    def search(slope: Vector, gap: float, limit_s: float, *more: LinearConstraint) -> Any:
        options: Any = {"mip_rel_gap": gap, "time_limit": limit_s}
        bounds = Bounds(np.where(whole, 0, -np.inf), np.where(whole, 1, np.inf))
        return milp(
            slope, integrality=whole, bounds=bounds, constraints=[*rows, *more], options=options
        )

    best = search(row(costs), gap, within_s)
    if best.x is None:
        return None
    values = best.x
    if program.tie_breaks:
        as_cheap = LinearConstraint(row(costs)[None], -np.inf, best.fun + 1e-9 * abs(best.fun))
        counts = np.sum([row(each) for each in program.tie_breaks], axis=0)
        fewer = search(counts, 0.0, within_s / 4, as_cheap)
        values = values if fewer.x is None else fewer.x
    solution = replace(relaxed, values=values, costs=costs.at(values), squares=squares.at(values))
    return IntegerSolution(solution, best.mip_dual_bound + float(costs.constant.sum()))

"""The master where members get prices of their own, as on a grid.

Each member has its own share of the damper. With rows of all ones, that is `Master` again.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.master import Above, Master, MasterSolution
from bidtree.agents.market.row_set import RowSet, mixed_loads_kw, summed_loads_kw
from bidtree.agents.market.supply import SupplySolution
from bidtree.agents.solver import interior
from bidtree.agents.solver.program import Program
from bidtree.agents.solver.weighted_rows import Loans, WeightedRows
from bidtree.protocol.messages import Bid, Vector


class RowMaster(Master):
    def __init__(
        self, pools: Mapping[str, Mapping[int, Bid]], row_set: RowSet, sizes_kw: Vector
    ) -> None:
        super().__init__(pools, row_set.limits)
        self._row_set, self._shares = row_set, (sizes_kw / sizes_kw.sum())[:, None]

    def general(
        self, above: Above, typical_price_per_kwh: float, damper: PriceLine | None
    ) -> MasterSolution:
        step_h, swing_kw, shape = self._limits.step_h, self._swing_kw, self._medians_kw.shape
        program = Program()
        weights = program.variables(len(self._costs), lower=0.0)
        program.equal(weights.totals(self._sizes), 1.0)
        program.minimise(weights * self._costs)
        loads_kw = mixed_loads_kw(weights, self._columns_kw, self._sizes) + self._medians_kw.ravel()
        if damper:
            lent_kw = program.variables(len(loads_kw), typical=swing_kw)
            centre, slope = (each.ravel() for each in self._shared_out(damper))
            PriceLine(centre, slope, 0 * centre, step_h).constrain(program, lent_kw, swing_kw)
            loads_kw = loads_kw - lent_kw
        total_kw = program.variables(shape[1], typical=swing_kw) + self._base_kw
        passed = program.equal(summed_loads_kw(loads_kw, shape[1]), total_kw)
        congestion_of = self._row_set.constrain(program, total_kw, lambda: loads_kw, swing_kw)
        typical_kw = max(swing_kw, float(np.abs(self._base_kw).mean()))
        balance = above.constrain(program, total_kw, typical_kw)
        solution = program.solve(typical_cost=swing_kw * typical_price_per_kwh * step_h)
        congestion, local = congestion_of(solution), solution.dual(passed) / step_h
        # Rows of all ones are stated on the total, so its dual has their price already.
        local = local + (np.zeros(shape) if self._row_set.all_ones else congestion.per_kwh)
        return MasterSolution(
            solution.value(weights),
            local if solution.converged else None,
            congestion,
            SupplySolution(balance, solution) if balance else None,
        )

    def dense(
        self, line: PriceLine, unit_price: float, damper: PriceLine | None
    ) -> MasterSolution | None:
        """The rows are each slot's total, and then the limits."""
        rows, unit_kw, (members, slots) = self._row_set.rows, self._swing_kw, self._medians_kw.shape
        centre, give_kw = np.zeros((2, members, slots))
        if damper:
            centre, slope = self._shared_out(damper)
            give_kw = 1 / slope
        # Ranges reach beyond any mix of the bids, so that their ends never bind.
        spare_kw = unit_kw + 2 * give_kw * np.abs(line.at(self._base_kw) - centre)
        least_kw = np.minimum.reduceat(self._loads_kw, self._firsts) - spare_kw
        most_kw = np.maximum.reduceat(self._loads_kw, self._firsts) + spare_kw
        middle_kw = rows.excess_kw((least_kw + most_kw) / 2)
        sway_kw = replace(rows, factors=np.abs(rows.factors)).values_kw(most_kw - least_kw) / 2
        overloads_kw = rows.overload_kw(middle_kw + sway_kw) + unit_kw
        slacks_kw = overloads_kw[rows.overloads] + sway_kw - middle_kw

        # The amounts are the total, each row's slack and each overload.
        count, start_kw = slots + len(rows), least_kw.sum(axis=0)
        widths_kw = np.concatenate([most_kw.sum(axis=0) - start_kw, slacks_kw, overloads_kw])
        slopes, curvatures = np.zeros((2, len(widths_kw)))
        slopes[:slots], slopes[count:] = line.at(start_kw), self._limits.penalty_per_kwh
        curvatures[:slots] = line.slope_per_kwh_kw
        pieces = interior.CostPieces(
            np.arange(count),
            widths_kw / unit_kw,
            slopes / unit_price,
            curvatures * unit_kw / unit_price,
        )
        base_kw = np.append(start_kw - self._base_kw, -rows.excess_kw(self._medians_kw))
        problem = WeightedRows(
            self._columns_kw / unit_kw,
            self._costs / (unit_kw * unit_price * line.step_h),
            self._sizes,
            pieces,
            base_kw / unit_kw,
        ).with_limits(
            rows.slots,
            rows.factors,
            rows.overloads,
            Loans(centre / unit_price, give_kw * unit_price / unit_kw),
        )
        if (found := interior.minimise(problem)) is None:
            return None
        weights, _, duals = found
        congestion = self._row_set.congestion(unit_price * duals[slots:])
        return MasterSolution(weights, unit_price * duals[:slots] + congestion.per_kwh, congestion)

    def _shared_out(self, damper: PriceLine) -> tuple[Vector, Vector]:
        """Each member's price and slope. Together they lend as much as the one damper would."""
        slope = damper.slope_per_kwh_kw / self._shares
        return np.broadcast_to(damper.price_per_kwh, slope.shape), slope

"""All the limits that one node keeps among its members, as rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.rows import KW_LIMITS, Congestion, Rows
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.solver.program import Linear, Program, Solution
from bidtree.protocol.messages import Vector

MOST_CORRECTIONS = 12
"""A master is solved again at most so often, each time with rows that describe its mix better."""
_NOTICEABLE_FACTOR = 0.05


class RowSet:
    """The kW limits and any `further` rows, all exact. `grid.limits.GridRows` adds a grid's.

    Loads are given by member and slot.
    """

    exact = True
    """Whether whatever keeps the rows keeps the limits."""

    def __init__(self, limits: Limits, members: int, further: Rows | None = None) -> None:
        self.limits = limits
        self.rows = Rows.stacked([*limits.sides(members), *filter(None, [further])])

    @property
    def further_rows(self) -> Rows:
        return self.rows[self.rows.limits >= KW_LIMITS]

    @property
    def all_ones(self) -> bool:
        """Whether only the members' total matters, which allows for quicker masters."""
        return bool((self.rows.limits < KW_LIMITS).all())

    def correct(self, loads_kw: Vector) -> bool:
        """Make the rows tell the truth about these loads. Returns whether that changed them."""
        return False

    def age(self) -> None:
        """A round has passed. Rows that have long been slack may go."""

    def further_penalty(self, loads_kw: Vector) -> float:
        """What a bid of these loads must allow for, beside the penalty at the kW limits."""
        if self.all_ones:
            return 0.0
        rows = self.further_rows
        return self._cost(rows.overload_kw(rows.excess_kw(loads_kw)))

    def settled_further_penalty(self, loads_kw: Vector) -> float:
        """The same for schedules, as the objective counts it."""
        return self.further_penalty(loads_kw)

    def breaches(self, loads_kw: Vector, horizon: Horizon) -> list[str]:
        """Sentences on the grid's limits that these loads break."""
        return []

    def congestion(self, duals_per_kwh: Vector) -> Congestion:
        limits = self.limits
        slots = len(limits.import_kw)
        return self.rows.congestion(duals_per_kwh, limits.penalty_per_kwh, limits.step_h, slots)

    def on_total(self, loads_kw: Vector, member: int) -> Limits:
        """The rows as limits on the total, while only one member changes its load."""
        rows = self.further_rows
        factors, slacks_kw = rows.factors[:, member], -rows.excess_kw(loads_kw)
        sides_kw = []
        for sign, limit_kw in ((1.0, self.limits.import_kw), (-1.0, self.limits.export_kw)):
            # A member that hardly moves a row is not asked to mend it.
            moved = sign * factors > _NOTICEABLE_FACTOR
            slots, room_kw = rows.slots[moved], slacks_kw[moved] / np.abs(factors[moved])
            sides_kw.append(limit_kw.copy())
            np.minimum.at(sides_kw[-1], slots, sign * loads_kw.sum(axis=0)[slots] + room_kw)
        return replace(self.limits, import_kw=sides_kw[0], export_kw=sides_kw[1])

    def constrain(
        self, program: Program, total_kw: Linear, loads_kw: Callable[[], Linear], typical_kw: float
    ) -> Callable[[Solution], Congestion]:
        """Returns what reads the prices off a solution. `loads_kw` is as `Rows` takes it."""
        limits = self.limits
        if self.all_ones:
            duals = limits.constrain(program, total_kw, typical_kw)
            return lambda solution: limits.congestion(duals.price_per_kwh(solution))
        # A variable for each member's load keeps the rows short.
        given_kw = loads_kw()
        named_kw = program.variables(len(given_kw), typical=typical_kw)
        program.equal(named_kw, given_kw)
        cost_per_kw = limits.penalty_per_kwh * limits.step_h
        kept = self.rows.constrain(program, named_kw, cost_per_kw, typical_kw)
        rows, slots, own = self.rows, len(total_kw), limits.tariff_alone()
        # Stated on the members' loads as the rows are, so that the total's dual has neither price.
        duals = own.constrain(program, summed_loads_kw(named_kw, slots), typical_kw)
        return lambda solution: (
            rows.congestion(
                solution.dual(kept) / limits.step_h, limits.penalty_per_kwh, limits.step_h, slots
            )
            + own.congestion(duals.price_per_kwh(solution))
        )

    def _cost(self, overload_kw: Vector) -> float:
        return self.limits.penalty_per_kwh * self.limits.step_h * float(overload_kw.sum())


def summed_loads_kw(loads_kw: Linear, slots: int) -> Linear:
    """The total of loads that are given one member after another."""
    by_slot = np.arange(len(loads_kw)).reshape(-1, slots).T
    return loads_kw.take(by_slot.ravel()).totals([by_slot.shape[1]] * slots)


def mixed_loads_kw(weights: Linear, bids_kw: Vector, sizes: list[int]) -> Linear:
    """Each member's weighted bids, one member after another. `sizes` counts their bids."""
    ends = np.cumsum(sizes).tolist()
    runs = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
    return Linear.joined([weights[run].through(bids_kw[run].T) for run in runs])

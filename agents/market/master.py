"""The master problem (equation 6): the best weights on the bids heard so far."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import LoadCost, PriceLine
from bidtree.agents.market.pool import Recipe, loads_of, summed
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.supply import CostCurve, SupplySolution
from bidtree.agents.solver import interior
from bidtree.agents.solver.program import Indices, Program
from bidtree.protocol.messages import Bid, Vector

_NEGLIGIBLE_WEIGHT = 1e-7

# Beyond this many slots, a dense system is larger than the sparse one.
MOST_DENSE_SLOTS = 500


@dataclass(frozen=True, eq=False)
class MasterSolution:
    weights: Vector
    local_price_per_kwh: Vector | None
    """By slot, or by member and slot. None if the solver did not converge."""
    congestion: Congestion
    supply: SupplySolution | None = None
    """At the root."""


@dataclass(frozen=True, eq=False)
class Mix:
    """A master's answer, as bids."""

    recipe: Recipe
    members: Mapping[str, Bid]
    solution: MasterSolution

    @property
    def total(self) -> Bid:
        return summed(self.members.values())

    @property
    def loads_kw(self) -> Vector:
        return loads_of(self.members.values())


Above = PriceLine | CostCurve
"""What a node's load costs: the supply at the root, the parent's price anywhere else."""


def convex_weights(rough: Vector, firsts: Indices) -> Vector:
    """Each pool's sum to 1 whatever the solver made of the problem, so the plan is feasible."""
    weights = np.where((rough > _NEGLIGIBLE_WEIGHT) & (rough < np.inf), rough, 0.0)
    weights[firsts] += np.add.reduceat(weights, firsts) == 0
    sizes = np.diff(firsts, append=len(weights))
    weights /= np.repeat(np.add.reduceat(weights, firsts), sizes)
    return weights


class Master:
    """Minimises the cost above, plus penalties, minus benefit; each pool's weights sum to 1.

    This is for rows of all ones, which see only the total. `RowMaster` takes any rows.
    """

    def __init__(self, pools: Mapping[str, Mapping[int, Bid]], limits: Limits) -> None:
        self._limits = limits
        self._numbers = {name: list(pool) for name, pool in pools.items()}
        self._sizes = [len(pool) for pool in pools.values()]
        self._firsts = np.cumsum([0, *self._sizes[:-1]])
        bids = [bid for pool in pools.values() for bid in pool.values()]
        self._loads_kw = np.array([bid.load_kw for bid in bids])
        self._benefits = np.array([bid.benefit for bid in bids])

        # Each bid as its difference from its pool's slot-wise median, which is often zero.
        by_pool = np.split(self._loads_kw, self._firsts[1:])
        medians_kw = np.array([np.sort(each, axis=0)[len(each) // 2] for each in by_pool])
        self._medians_kw, self._base_kw = medians_kw, medians_kw.sum(axis=0)
        self._columns_kw = self._loads_kw - self._each_bid(medians_kw)
        widest_kw = float(np.abs(self._columns_kw).max())
        self._columns_kw[np.abs(self._columns_kw) < 1e-12 * widest_kw] = 0.0
        self._costs = (
            self._each_bid(np.maximum.reduceat(self._benefits, self._firsts)) - self._benefits
        )
        self._swing_kw = max(widest_kw, 1e-3 * float(np.abs(self._base_kw).max()), 1e-6)

    def best_mix(
        self, above: Above, typical_price_per_kwh: float, damper: PriceLine | None = None
    ) -> Mix:
        """A `damper` is an imaginary supplier beside the node's own, which keeps the prices near
        its own. The loads then do not add up to what passes the limit: such a mix is for pricing.
        """
        solution = None
        dense = len(self._base_kw) <= MOST_DENSE_SLOTS and not self._limits.tariff
        if isinstance(above, PriceLine) and dense:
            solution = self.dense(above, typical_price_per_kwh, damper)
        solution = solution or self.general(above, typical_price_per_kwh, damper)

        weights = convex_weights(solution.weights, self._firsts)
        loads_kw = np.add.reduceat(weights[:, None] * self._loads_kw, self._firsts)
        benefits = np.add.reduceat(weights * self._benefits, self._firsts).tolist()
        shares = iter(weights.tolist())
        recipe = {
            name: {number: share for number, share in zip(numbers, shares, strict=False) if share}
            for name, numbers in self._numbers.items()
        }
        return Mix(recipe, dict(zip(recipe, map(Bid, loads_kw, benefits), strict=True)), solution)

    def general(
        self, above: Above, typical_price_per_kwh: float, damper: PriceLine | None
    ) -> MasterSolution:
        limits, base_kw, swing_kw = self._limits, self._base_kw, self._swing_kw
        program = Program()
        weights = program.variables(len(self._costs), lower=0.0)
        program.equal(weights.totals(self._sizes), 1.0)
        program.minimise(weights * self._costs)
        load_kw = program.variables(len(base_kw), typical=swing_kw) + base_kw
        drawn_kw = weights.through(self._columns_kw.T) + base_kw
        if damper:
            lent_kw = program.variables(len(base_kw), typical=swing_kw)
            damper.constrain(program, lent_kw, swing_kw)
            drawn_kw = drawn_kw - lent_kw
        passed = program.equal(drawn_kw, load_kw)
        duals = limits.constrain(program, load_kw, swing_kw)
        balance = above.constrain(program, load_kw, max(swing_kw, float(np.abs(base_kw).mean())))
        solution = program.solve(typical_cost=swing_kw * typical_price_per_kwh * limits.step_h)
        lowest = solution.value(load_kw) < self._reach_kw(np.minimum) + 1e-9 * swing_kw
        return MasterSolution(
            solution.value(weights),
            solution.dual(passed) / limits.step_h if solution.converged else None,
            limits.congestion(duals.price_per_kwh(solution)),
            SupplySolution(balance, solution, None if damper else lowest) if balance else None,
        )

    def dense(
        self, line: PriceLine, unit_price: float, damper: PriceLine | None
    ) -> MasterSolution | None:
        """The same problem, for the interior-point method."""
        unit_kw, range_kw = self._swing_kw, (self._reach_kw(np.minimum), self._reach_kw(np.maximum))
        cost = LoadCost(line, self._limits, damper, range_kw, unit_kw, unit_price)
        exist = np.nonzero(cost.widths)
        pieces = interior.CostPieces(
            exist[1], cost.widths[exist], cost.slopes[exist], cost.curvatures[exist]
        )
        costs = self._costs / (unit_kw * unit_price * line.step_h)
        base = (cost.start_kw - self._base_kw) / unit_kw
        problem = interior.Problem(self._columns_kw / unit_kw, costs, self._sizes, pieces, base)
        if (found := interior.minimise(problem)) is None:
            return None
        amounts = np.zeros_like(cost.widths)
        weights, amounts[exist], duals = found
        local, congestion = cost.prices(amounts, duals)
        return MasterSolution(weights, local, self._limits.congestion(congestion))

    def _reach_kw(self, extreme: np.ufunc) -> Vector:
        """The least or the most load that any mix has in each slot."""
        reach_kw: Vector = extreme.reduceat(self._loads_kw, self._firsts).sum(axis=0)
        return reach_kw

    def _each_bid(self, by_pool: Vector) -> Vector:
        return np.repeat(by_pool, self._sizes, axis=0)

"""The master problem (equation 6): the best weights on the bids heard so far."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.pool import Recipe, summed
from bidtree.agents.market.supply import CostCurve, SupplySolution
from bidtree.agents.solver import interior
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector

_NEGLIGIBLE_WEIGHT = 1e-7

# Beyond this many slots, a dense system is larger than the sparse one.
_MOST_DENSE_SLOTS = 500


@dataclass(frozen=True, eq=False)
class PriceLine:
    """A price that rises with the load: `price + slope * (load - reference)`."""

    price_per_kwh: Vector
    slope_per_kwh_kw: Vector
    reference_kw: Vector
    step_h: float

    def at(self, load_kw: Vector) -> Vector:
        return self.price_per_kwh + self.slope_per_kwh_kw * (load_kw - self.reference_kw)

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> None:
        program.minimise(self.step_h * self.price_per_kwh * load_kw)
        if self.slope_per_kwh_kw.any():
            weight = self.step_h * self.slope_per_kwh_kw / 2
            program.minimise_squares(load_kw - self.reference_kw, weight)


@dataclass(frozen=True, eq=False)
class MasterSolution:
    weights: Vector
    local_price_per_kwh: Vector | None
    """None if the solver did not converge."""
    congestion_per_kwh: Vector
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


Above = PriceLine | CostCurve
"""What a node's load costs: the supply at the root, the parent's price anywhere else."""


class Master:
    """Minimises the cost above, plus penalties, minus benefit; each pool's weights sum to 1."""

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
        self._base_kw = medians_kw.sum(axis=0)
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
        if isinstance(above, PriceLine) and len(self._base_kw) <= _MOST_DENSE_SLOTS:
            solution = self.dense(above, typical_price_per_kwh, damper)
        solution = solution or self.general(above, typical_price_per_kwh, damper)

        # The weights sum to 1 whatever the solver made of the problem, so the plan is feasible.
        weights = np.where(solution.weights > _NEGLIGIBLE_WEIGHT, solution.weights, 0.0)
        weights[self._firsts] += np.add.reduceat(weights, self._firsts) == 0
        weights /= self._each_bid(np.add.reduceat(weights, self._firsts))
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
        congestion = limits.constrain(program, load_kw, swing_kw)
        balance = above.constrain(program, load_kw, max(swing_kw, float(np.abs(base_kw).mean())))
        solution = program.solve(typical_cost=swing_kw * typical_price_per_kwh * limits.step_h)
        lowest = solution.value(load_kw) < self._reach_kw(np.minimum) + 1e-9 * swing_kw
        return MasterSolution(
            solution.value(weights),
            solution.dual(passed) / limits.step_h if solution.converged else None,
            congestion.price_per_kwh(solution),
            SupplySolution(balance, solution, None if damper else lowest) if balance else None,
        )

    def dense(
        self, line: PriceLine, unit_price: float, damper: PriceLine | None
    ) -> MasterSolution | None:
        """The same problem, with the cost of the load as pieces: export overload, none, import."""
        limits, unit_kw, slots = self._limits, self._swing_kw, len(self._base_kw)
        # The pieces reach beyond any mix of the bids, so that their ends never bind.
        least_kw = self._reach_kw(np.minimum) - unit_kw
        most_kw = self._reach_kw(np.maximum) + unit_kw
        reach_kw = np.zeros(slots)
        if damper:
            outside_kw = np.maximum(*(np.abs(limits.overload_kw(kw)) for kw in (least_kw, most_kw)))
            far = np.abs(line.at(least_kw) - damper.price_per_kwh) + np.abs(
                line.at(most_kw) - damper.price_per_kwh
            )
            reach_kw = (
                outside_kw + far / (damper.slope_per_kwh_kw + line.slope_per_kwh_kw) + unit_kw
            )
        least_kw, most_kw = least_kw - reach_kw, most_kw + reach_kw
        edges_kw = np.clip(
            [least_kw, -limits.export_kw, limits.import_kw, most_kw], least_kw, most_kw
        )
        widths_kw = [*np.diff(edges_kw, axis=0), 2 * reach_kw]
        slopes = [line.at(edges_kw[n]) + (n - 1) * limits.penalty_per_kwh for n in range(3)]
        curvatures = [line.slope_per_kwh_kw] * 3
        slopes.append((damper or line).at(-reach_kw))
        curvatures.append((damper or line).slope_per_kwh_kw)

        kinds, piece_slots = exist = np.nonzero(np.array(widths_kw) > 1e-12 * unit_kw)
        pieces = interior.CostPieces(
            piece_slots,
            np.array(widths_kw)[exist] / unit_kw,
            np.array(slopes)[exist] / unit_price,
            np.array(curvatures)[exist] * unit_kw / unit_price,
        )
        costs = self._costs / (unit_kw * unit_price * limits.step_h)
        base = (least_kw - reach_kw - self._base_kw) / unit_kw
        found = interior.minimise(self._columns_kw / unit_kw, costs, self._sizes, pieces, base)
        if found is None:
            return None
        weights, amounts, prices = found
        load_kw = least_kw + unit_kw * np.bincount(piece_slots, amounts * (kinds < 3), slots)
        congestion = unit_price * prices - line.at(load_kw)
        # Only rounding gives a price to a limit that is out of reach, and its rent would be large.
        in_reach = np.where(congestion > 0, widths_kw[2], widths_kw[0]) > 0
        return MasterSolution(
            weights, unit_price * prices, limits.admissible(congestion * in_reach)
        )

    def _reach_kw(self, extreme: np.ufunc) -> Vector:
        """The least or the most load that any mix has in each slot."""
        reach_kw: Vector = extreme.reduceat(self._loads_kw, self._firsts).sum(axis=0)
        return reach_kw

    def _each_bid(self, by_pool: Vector) -> Vector:
        return np.repeat(by_pool, self._sizes, axis=0)

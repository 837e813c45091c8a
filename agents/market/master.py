"""The master problem (equation 6): the best weights on the bids heard so far."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.pool import Recipe, summed, weighted
from bidtree.agents.market.program import Linear, Program, Solution
from bidtree.protocol.messages import Bid, Vector, Weights

_NEGLIGIBLE_WEIGHT = 1e-7

Handle = TypeVar("Handle")
Handle_co = TypeVar("Handle_co", covariant=True)


class Above(Protocol[Handle_co]):
    """What a node's load costs: the supply at the root, the parent's price anywhere else."""

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> Handle_co: ...


@dataclass(frozen=True, eq=False)
class PriceLine:
    """A price that rises with the load: `price + slope * (load - reference)`."""

    price_per_kwh: Vector
    slope_per_kwh_kw: Vector
    reference_kw: Vector
    step_h: float

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> None:
        program.minimise(self.step_h * self.price_per_kwh * load_kw)
        if self.slope_per_kwh_kw.any():
            weight = self.step_h * self.slope_per_kwh_kw / 2
            program.minimise_squares(load_kw - self.reference_kw, weight)


@dataclass(frozen=True, eq=False)
class Mix(Generic[Handle]):
    """A master's answer."""

    recipe: Recipe
    members: Mapping[str, Bid]
    local_price_per_kwh: Vector
    congestion_per_kwh: Vector
    solution: Solution
    above: Handle

    @property
    def total(self) -> Bid:
        return summed(self.members.values())


def best_mix(
    pools: Mapping[str, Mapping[int, Bid]],
    limits: Limits,
    above: Above[Handle],
    typical_price_per_kwh: float,
    damper: PriceLine | None = None,
) -> Mix[Handle]:
    """Minimise the cost above, plus penalties, minus benefit; each pool's weights sum to 1.

    A `damper` is an imaginary supplier beside the node's own. It keeps the prices near its own,
    and the loads then do not add up to what passes the limit: such a mix is only for pricing.
    """
    base_kw, differences_kw, costs = _columns(pools)
    sizes = [len(pool) for pool in pools.values()]
    swing_kw = max(float(np.abs(differences_kw).max()), 1e-3 * float(np.abs(base_kw).max()), 1e-6)
    typical_kw = max(swing_kw, float(np.abs(base_kw).mean()))

    program = Program()
    weights = program.variables(len(costs), lower=0.0)
    program.equal(weights.totals(sizes), 1.0)
    program.minimise(weights * costs)
    load_kw = program.variables(len(base_kw), typical=swing_kw) + base_kw
    drawn_kw = weights.through(differences_kw.T) + base_kw
    if damper:
        lent_kw = program.variables(len(base_kw), typical=swing_kw)
        damper.constrain(program, lent_kw, swing_kw)
        drawn_kw = drawn_kw - lent_kw
    balance = program.equal(drawn_kw, load_kw)
    congestion = limits.constrain(program, load_kw, swing_kw)
    handle = above.constrain(program, load_kw, typical_kw)
    solution = program.solve(typical_cost=swing_kw * typical_price_per_kwh * limits.step_h)

    by_pool = np.split(solution.value(weights), np.cumsum(sizes[:-1], dtype=int))
    recipe = {name: _tidy(pools[name], raw) for name, raw in zip(pools, by_pool, strict=True)}
    members = {name: weighted(pools[name], recipe[name]) for name in pools}
    local_price = solution.dual(balance) / limits.step_h
    return Mix(recipe, members, local_price, congestion.price_per_kwh(solution), solution, handle)


def _columns(pools: Mapping[str, Mapping[int, Bid]]) -> tuple[Vector, Vector, Vector]:
    """Each bid as its difference from its pool's slot-wise median, which is mostly zeros."""
    bases_kw, differences_kw, costs = [], [], []
    for pool in pools.values():
        loads_kw = np.array([bid.load_kw for bid in pool.values()])
        benefits = np.array([bid.benefit for bid in pool.values()])
        bases_kw.append(np.sort(loads_kw, axis=0)[len(pool) // 2])
        differences_kw.append(loads_kw - bases_kw[-1])
        costs.append(benefits.max() - benefits)
    stacked_kw = np.concatenate(differences_kw)
    stacked_kw[np.abs(stacked_kw) < 1e-12 * np.abs(stacked_kw).max()] = 0.0
    return np.sum(bases_kw, axis=0), stacked_kw, np.concatenate(costs)


def _tidy(pool: Mapping[int, Bid], raw: Vector) -> Weights:
    """Weights that sum to 1 whatever the solver made of the problem, so the plan is feasible."""
    kept = np.where(raw > _NEGLIGIBLE_WEIGHT, raw, 0.0)
    if not kept.any():
        kept[-1] = 1.0
    shares = (kept / kept.sum()).tolist()
    return {number: share for number, share in zip(pool, shares, strict=True) if share}

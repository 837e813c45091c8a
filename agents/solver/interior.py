"""An interior-point method for the one shape of master that feeders solve.

Their masters have many dense columns and few rows, on which a general sparse solver spends most
of a clearing. Here each pool's weights are eliminated in closed form, which leaves one dense
system with a row for each slot. Where it does not converge, the caller turns to Clarabel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bidtree.protocol.messages import Vector

MOST_STEPS = 50
GAP, RESIDUAL = 1e-10, 1e-8
TO_THE_BOUNDARY = 0.995

Solve = Callable[[Vector], Vector]


@dataclass(frozen=True, eq=False)
class CostPieces:
    """Amounts `z` from 0 to `widths`, each in one of the `slots`, at `slope*z + curvature*z²/2`."""

    slots: np.ndarray[tuple[int, ...], np.dtype[np.intp]]
    widths: Vector
    slopes: Vector
    curvatures: Vector


def minimise(problem: "Problem") -> tuple[Vector, Vector, Vector] | None:
    """The cheapest weights and amounts, and the rows' prices. The steps are Mehrotra's."""
    sizes, pieces, base = problem.sizes, problem.pieces, problem.base
    # The weights, the amounts and the amounts' distances from their widths; then their duals.
    x = np.concatenate([1 / np.repeat(sizes, sizes), pieces.widths / 2, pieces.widths / 2])
    s = problem.first_duals * np.sqrt(np.minimum(x, 1)) / x
    prices, pool_prices = np.zeros(len(base)), np.zeros(len(sizes))
    unsolved = 1.0
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            newton, gap = _Newton(problem, x, s, prices, pool_prices), float(x @ s)
            residual = max(unsolved, np.abs(newton.excess).max())
            if problem.is_solved(gap / len(sizes), residual, prices):
                return x[problem.weights], x[problem.amounts], prices
            try:
                newton.factor()
                dx, ds, _, _, reach = newton.step(np.zeros_like(x))
                reach = min(reach, 1.0)
                centring = (float((x + reach * dx) @ (s + reach * ds)) / gap) ** 3
                dx, ds, d_prices, d_pools, reach = newton.step(
                    (centring * gap / len(x) - reach * dx * ds) / x
                )
            except (np.linalg.LinAlgError, ArithmeticError):
                return None
            length = min(TO_THE_BOUNDARY * reach, 1.0)
            x, s, unsolved = x + length * dx, s + length * ds, unsolved * (1 - length)
            prices, pool_prices = prices + length * d_prices, pool_prices + length * d_pools
    return None


class Problem:
    """`weights @ columns = base + amounts`, with a row for each slot.

    Weights come in runs of `sizes`, each summing to 1. All figures should be scaled to about 1.
    """

    def __init__(
        self, columns: Vector, costs: Vector, sizes: Sequence[int], pieces: CostPieces, base: Vector
    ) -> None:
        self.columns, self.costs, self.pieces, self.base = columns, costs, pieces, base
        self.sizes, self.firsts = sizes, np.cumsum([0, *sizes[:-1]])
        self.pools = np.repeat(np.arange(len(sizes)), sizes)
        self.runs = [
            slice(first, first + size) for first, size in zip(self.firsts, sizes, strict=True)
        ]
        self.scaled = np.empty_like(columns)  # reused, since fresh pages cost more than the sums
        first, second = len(costs), len(costs) + len(pieces.widths)
        self.weights, self.amounts, self.rooms = (
            slice(first),
            slice(first, second),
            slice(second, None),
        )

    @property
    def first_duals(self) -> float:
        return max(1.0, float(np.abs(self.pieces.slopes).mean()))

    def is_solved(self, gap_per_pool: float, residual: float, prices: Vector) -> bool:
        return gap_per_pool < GAP and residual < RESIDUAL

    def excess(self, weights: Vector, amounts: Vector, prices: Vector) -> Vector:
        return self.rows_of_bids(weights, self.columns) - self.rows_of_amounts(amounts) - self.base

    def rows_of_bids(self, weights: Vector, columns: Vector) -> Vector:
        return weights @ columns

    def payments(self, columns: Vector, prices: Vector) -> Vector:
        """For each bid."""
        return columns @ prices

    def pool_payments(self, loads: Vector, prices: Vector) -> Vector:
        return loads @ prices

    def rows_of_amounts(self, amounts: Vector) -> Vector:
        return np.bincount(self.pieces.slots, amounts, len(self.base)).astype(float, copy=False)

    def amount_prices(self, prices: Vector) -> Vector:
        return prices[self.pieces.slots]

    def system(self, amount_give: Vector) -> Solve:
        """What finds the change of prices that undoes an excess, given the `scaled` columns."""
        matrix = self.scaled.T @ self.scaled
        diagonal = matrix.reshape(-1)[:: len(self.base) + 1]
        diagonal += self.rows_of_amounts(amount_give) + 1e-14 * diagonal
        return partial(np.linalg.solve, matrix)


class _Newton:
    """The optimality conditions, linearised at one point."""

    def __init__(
        self, problem: Problem, x: Vector, s: Vector, prices: Vector, pool_prices: Vector
    ) -> None:
        self._problem, self._x, self._s = problem, x, s
        pieces, amounts = problem.pieces, x[problem.amounts]
        self.excess = problem.excess(x[problem.weights], amounts, prices)
        payments = problem.payments(problem.columns, prices)
        self._reduced = problem.costs + payments - pool_prices[problem.pools]
        self._margins = pieces.slopes + pieces.curvatures * amounts - problem.amount_prices(prices)

    def factor(self) -> None:
        problem = self._problem
        self._stiffness = stiffness = self._s / self._x
        give = 1 / stiffness[problem.weights]
        bounds = stiffness[problem.amounts] + stiffness[problem.rooms]
        self._amount_give, self._root = 1 / (problem.pieces.curvatures + bounds), np.sqrt(give)
        self._shares = give / np.add.reduceat(give, problem.firsts)[problem.pools]
        # Measuring each column from its pool's mean keeps the weights' sums as they are.
        self._means = np.array([self._shares[run] @ problem.columns[run] for run in problem.runs])
        scaled = np.take(self._means, problem.pools, axis=0, out=problem.scaled, mode="clip")
        np.subtract(problem.columns, scaled, out=scaled)
        scaled *= self._root[:, None]
        self._solve = problem.system(self._amount_give)

    def step(self, target: Vector) -> tuple[Vector, Vector, Vector, Vector, float]:
        """The changes that aim the duals at `target`, and how far they stay inside the bounds."""
        problem = self._problem
        pull = target[problem.weights] - self._reduced
        mean_pull = np.add.reduceat(self._shares * pull, problem.firsts)
        pull = self._root * (pull - mean_pull[problem.pools])
        push = target[problem.amounts] - target[problem.rooms] - self._margins
        unbalanced = problem.rows_of_bids(pull, problem.scaled)
        unbalanced -= problem.rows_of_amounts(self._amount_give * push)
        d_prices = self._solve(self.excess + unbalanced)
        d_amounts = self._amount_give * (push + problem.amount_prices(d_prices))
        d_weights = self._root * (pull - problem.payments(problem.scaled, d_prices))
        dx = np.concatenate([d_weights, d_amounts, -d_amounts])
        ds = target - self._s - self._stiffness * dx
        fastest = max(-float((dx / self._x).min()), -float((ds / self._s).min()), 1e-9)
        return (
            dx,
            ds,
            d_prices,
            problem.pool_payments(self._means, d_prices) - mean_pull,
            1 / fastest,
        )

"""Linear and quadratic programs written as array expressions, and handed to Clarabel."""

from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
from numpy.typing import NDArray

from bidtree.protocol.messages import Vector

Indices = NDArray[np.intp]
Values = Vector | float
Mark = tuple[int, int]
_FAR = 10.0
_TOLERANCE = 1e-11
_NOWHERE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Linear:
    """A vector whose entries are each a constant plus a weighted sum of variables."""

    rows: Indices
    columns: Indices
    factors: Vector
    constant: Vector

    # Makes numpy leave `array * expression` to the methods below.
    __array_ufunc__ = None

    @staticmethod
    def fixed(values: Vector) -> "Linear":
        return Linear(_NOWHERE, _NOWHERE, np.zeros(0), np.asarray(values, dtype=float))

    @staticmethod
    def sum(terms: Sequence["Linear"]) -> "Linear":
        return Linear(
            np.concatenate([term.rows for term in terms]),
            np.concatenate([term.columns for term in terms]),
            np.concatenate([term.factors for term in terms]),
            np.sum([term.constant for term in terms], axis=0),
        )

    @staticmethod
    def joined(parts: Sequence["Linear"]) -> "Linear":
        """One after another."""
        rows = _Rows()
        for part in parts:
            rows.add(part)
        return rows.stacked()

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Linear | Values") -> "Linear":
        if isinstance(other, Linear):
            return Linear.sum([self, other])
        return Linear(self.rows, self.columns, self.factors, self.constant + other)

    def __mul__(self, other: Values) -> "Linear":
        by_term = other[self.rows] if isinstance(other, np.ndarray) else other
        return Linear(self.rows, self.columns, self.factors * by_term, self.constant * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | Values") -> "Linear":
        return self + -other

    def __rsub__(self, other: Values) -> "Linear":
        return -self + other

    def __truediv__(self, other: Values) -> "Linear":
        return self * (1 / other)

    def __getitem__(self, which: slice | NDArray[np.bool_]) -> "Linear":
        constant = self.constant[which]
        new_row = np.full(len(self), -1)
        new_row[which] = np.arange(len(constant))
        rows = new_row[self.rows]
        kept = rows >= 0
        return Linear(rows[kept], self.columns[kept], self.factors[kept], constant)

    def take(self, entries: Indices) -> "Linear":
        """These entries, in any order and as often as they are named."""
        by_row, counts = (
            np.argsort(self.rows, kind="stable"),
            np.bincount(self.rows, None, len(self)),
        )
        rows = np.repeat(np.arange(len(entries)), counts[entries])
        skipped = np.cumsum(counts)[entries] - np.cumsum(counts[entries])
        terms = by_row[np.arange(len(rows)) + skipped[rows]]
        return Linear(rows, self.columns[terms], self.factors[terms], self.constant[entries])

    @property
    def typical(self) -> float:
        """The size of its largest term."""
        return float(max(np.abs(self.factors).max(initial=0.0), np.abs(self.constant).max()))

    def at(self, values: Vector) -> Vector:
        """The entries for given values of the variables."""
        terms = self.factors * values[self.columns]
        return self.constant + np.bincount(self.rows, terms, minlength=len(self))

    def before(self, initial: float) -> "Linear":
        """Each entry's predecessor, with `initial` ahead of the first."""
        head = self[:-1]
        return Linear(head.rows + 1, head.columns, head.factors, np.append(initial, head.constant))

    def total(self) -> "Linear":
        """The sum of all entries, as a vector of one."""
        return self.totals([len(self)])

    def totals(self, sizes: Sequence[int]) -> "Linear":
        """The sums of runs of entries, of the given sizes."""
        run = np.repeat(np.arange(len(sizes)), sizes)
        constant = np.bincount(run, self.constant, minlength=len(sizes)).astype(float)
        return Linear(run[self.rows], self.columns, self.factors, constant)

    def through(self, matrix: Vector) -> "Linear":
        """`matrix @ self`, without the matrix's zeros."""
        scaled = matrix[:, self.rows] * self.factors
        rows, terms = np.nonzero(scaled)
        return Linear(rows, self.columns[terms], scaled[rows, terms], matrix @ self.constant)


@dataclass(frozen=True)
class Constraint:
    """Finds a constraint's dual values in a solution."""

    equality: bool
    rows: slice


@dataclass(frozen=True)
class Solution:
    values: Vector
    equality_duals: Vector
    inequality_duals: Vector
    converged: bool
    costs: Vector
    squares: Vector

    def value(self, expression: Linear) -> Vector:
        return expression.at(self.values)

    def cost_between(self, before: Mark, after: Mark) -> float:
        """The part of the cost that was added between two marks."""
        linear, squares = self.costs[before[0] : after[0]], self.squares[before[1] : after[1]]
        return float(linear.sum() + squares @ squares)

    def dual(self, constraint: Constraint) -> Vector:
        """The rise in cost for each unit added to the constraint's left side."""
        duals = self.equality_duals if constraint.equality else self.inequality_duals
        return duals[constraint.rows]


class _Sparse:
    """A matrix with the attributes that Clarabel reads off SciPy's compressed columns.

    Importing scipy.sparse for this would add half again to the memory of a home with a limit.
    """

    has_canonical_format = True

    def __init__(self, of: Linear, columns: int) -> None:
        rows = max(len(of), 1)
        places, term_place = np.unique(of.columns * rows + of.rows, return_inverse=True)
        self.shape = len(of), columns
        self.data = np.bincount(term_place, of.factors, minlength=len(places)).tolist()
        self.indices = (places % rows).tolist()
        self.indptr = np.searchsorted(places, np.arange(columns + 1) * rows).tolist()


class _Rows:
    """Expressions stacked on top of one another."""

    def __init__(self) -> None:
        self.parts = [Linear.fixed(np.zeros(0))]
        self.count = 0

    def add(self, part: Linear) -> slice:
        first, self.count = self.count, self.count + len(part)
        self.parts.append(Linear(part.rows + first, part.columns, part.factors, part.constant))
        return slice(first, self.count)

    def stacked(self) -> Linear:
        return Linear(
            np.concatenate([part.rows for part in self.parts]),
            np.concatenate([part.columns for part in self.parts]),
            np.concatenate([part.factors for part in self.parts]),
            np.concatenate([part.constant for part in self.parts]),
        )


class Program:
    """A convex cost to minimise under linear constraints.

    The solver's tolerances are relative to the largest numbers that it sees. `typical` sizes let
    it treat a street and a city alike.
    """

    def __init__(self) -> None:
        self.size = 0
        self._equalities, self._inequalities = _Rows(), _Rows()
        self._costs, self._squares = _Rows(), _Rows()
        self.switch_columns: list[Indices] = []
        self.tie_breaks: list[Linear] = []

    def variables(
        self, size: int, lower: Values = -np.inf, upper: Values = np.inf, typical: float = 0.0
    ) -> Linear:
        """New variables within bounds. Their typical size defaults to their range, or else to 1."""
        low, high = np.full(size, lower, dtype=float), np.full(size, upper, dtype=float)
        # A variable without room becomes a constant: interior-point methods need an interior.
        free = low < high
        rows = np.flatnonzero(free)
        if not typical:
            widest = float((high[free] - low[free]).max(initial=0.0))
            typical = widest if 0 < widest < np.inf else 1.0
        columns = np.arange(self.size, self.size + len(rows))
        self.size += len(rows)
        new = Linear(rows, columns, np.full(len(rows), typical), np.where(free, 0.0, low))
        for sign, bound in ((-1.0, low), (1.0, high)):
            bounded = free & np.isfinite(bound)
            if bounded.any():
                self.at_most(sign * new[bounded], sign * bound[bounded])
        return new

    def switches(self, size: int) -> Linear:
        """New variables of 0 or 1. `solve` relaxes them; `mixed_integer` does not."""
        new = self.variables(size, 0.0, 1.0)
        self.switch_columns.append(new.columns)
        return new

    def prefer_few(self, amount: Linear) -> None:
        """Among equally cheap whole-number solutions, keep the sum of its positive entries low."""
        counted = self.variables(len(amount), 0.0, 1.0)
        self.at_most(amount, counted)
        self.tie_breaks.append(counted)

    def excess(self, amount: Linear) -> Linear:
        """`max(amount, 0)`, provided that the result is given a cost."""
        typical = float(np.abs(amount.factors).max(initial=0.0))
        positive_part = self.variables(len(amount), lower=0.0, typical=typical)
        self.at_most(amount, positive_part)
        return positive_part

    def equal(self, left: Linear, right: Linear | Values) -> Constraint:
        return Constraint(True, self._equalities.add(left - right))

    def at_most(self, left: Linear, right: Linear | Values) -> Constraint:
        return Constraint(False, self._inequalities.add(left - right))

    def minimise(self, cost: Linear) -> None:
        """Add the sum of these entries to the cost."""
        self._costs.add(cost)

    def minimise_squares(self, amount: Linear, weight: Values) -> None:
        """Add the sum of `weight * amount**2` to the cost."""
        if np.bincount(amount.rows).max(initial=0) > 1:
            # With one variable in each square, the quadratic cost is a diagonal matrix.
            named = self.variables(len(amount), typical=amount.typical)
            self.equal(named, amount)
            amount = named
        self._squares.add(amount * np.sqrt(weight))

    def mark(self) -> Mark:
        return self._costs.count, self._squares.count

    def parts(self) -> list[Linear]:
        """What must be zero, what must not be positive, the costs and what is squared."""
        rows = self._equalities, self._inequalities, self._costs, self._squares
        return [each.stacked() for each in rows]

    def solve(self, typical_cost: float = 1.0) -> Solution:
        return Solver(self, typical_cost).solve()


class Solver:
    """A program in Clarabel's hands, which can be solved again with other bounds."""

    def __init__(
        self, program: Program, typical_cost: float, tolerance: float = _TOLERANCE
    ) -> None:
        equal, at_most, costs, squares = program.parts()
        everything = _Rows()
        everything.add(equal)
        everything.add(at_most)
        limits, size = everything.stacked(), program.size

        row_size = np.zeros(len(limits))
        np.maximum.at(row_size, limits.rows, np.abs(limits.factors))
        # A row without variables holds or fails whatever the solver does.
        used = row_size > 0
        # A far bound is scaled by its constant, or it would blunt the tolerances of all rows.
        row_size = np.where(used, np.maximum(row_size, np.abs(limits.constant) / _FAR), 1.0)
        scaled = (limits / row_size)[used]
        equalities = int(used[: len(equal)].sum())
        self._costs, self._squares, self._split = costs, squares, len(equal)
        self._constants, self._used, self._row_size = limits.constant, used, row_size
        self._typical_cost, self._clarabel = typical_cost, None
        if not size:
            return

        def by_variable(of: Linear, values: Vector) -> Vector:
            return np.bincount(of.columns, values, minlength=size) / typical_cost

        curvature = by_variable(squares, 2 * squares.factors**2)
        slope = by_variable(costs, costs.factors)
        slope += by_variable(squares, 2 * squares.factors * squares.constant[squares.rows])
        curved = np.flatnonzero(curvature)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.direct_solve_method = "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        # Every program here has a solution, so a certificate of the opposite is only noise.
        settings.tol_infeas_rel = 0.0
        # A rough answer needs no refined steps, which are half of the work.
        settings.iterative_refinement_enable = tolerance <= _TOLERANCE
        self._clarabel = clarabel.DefaultSolver(
            _Sparse(Linear(curved, curved, curvature[curved], curvature), size),
            slope.tolist(),
            _Sparse(scaled, size),
            (-scaled.constant).tolist(),
            [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(scaled) - equalities)],
            settings,
        )

    def solve(self, tighter: Sequence[tuple[Constraint, Vector]] = ()) -> Solution:
        """`tighter` lowers the right side of some inequalities by these amounts."""
        duals, split = np.zeros(len(self._used)), self._split
        values, converged = np.zeros(0), True
        if self._clarabel:
            if tighter:
                constants = self._constants.copy()
                for constraint, amounts in tighter:
                    constants[split:][constraint.rows] += amounts
                self._clarabel.update(b=(-constants / self._row_size)[self._used].tolist())
            answer = self._clarabel.solve()
            converged = str(answer.status) in ("Solved", "AlmostSolved")
            values = np.nan_to_num(answer.x, posinf=0.0, neginf=0.0)
            duals[self._used] = np.nan_to_num(answer.z, posinf=0.0, neginf=0.0)
            duals *= self._typical_cost / self._row_size
        costs, squares = self._costs.at(values), self._squares.at(values)
        return Solution(values, duals[:split], duals[split:], converged, costs, squares)

"""A linear program along time, as loops for numba: Mehrotra's interior-point method.

Every variable has two bounds and at most `ENTRIES` coefficients, and the rows are equations. If
they come slot by slot, the normal equations are banded, so the work grows only with the slots.
"""

from typing import Any, NamedTuple

import numpy as np

Array = Any

ENTRIES = 4
LOW, WIDTH, COST, VALUE = range(4)
"""The first of a column's figures."""
_ROOM, _LOW_DUAL, _HIGH_DUAL, _WEIGHT, _PULL, _STEP, _LOW_STEP, _HIGH_STEP = range(4, 12)

_MOST_ITERATIONS, _TO_BOUNDARY = 80, 0.9995
_FIXED, _RESIDUAL, _GAP = 1e-11, 1e-9, 1e-9
_REGULARISATION, _DEPENDENT = 1e-9, 1e-15


class BandedProgram(NamedTuple):
    figures: Array
    rows: Array
    coefficients: Array
    """All three by column. A coefficient of zero is no entry."""
    sides: Array
    duals: Array
    places: Array
    """Each row's place in `duals` and all below, which leave out the rows without entries."""
    steps: Array
    firsts: Array
    offsets: Array
    factor: Array
    """Row `i` of the Cholesky factor has column `k`, from `firsts[i]` on, at `offsets[i] + k`."""


def empty_program(columns: int, rows: int, band: int) -> BandedProgram:
    """`band` is at least the mean length of a row of the factor."""
    return BandedProgram(
        np.empty((columns, _HIGH_STEP + 1)),
        np.empty((columns, ENTRIES), np.intp),
        np.empty((columns, ENTRIES)),
        sides=np.empty(rows),
        duals=np.empty(rows),
        places=np.empty(rows, np.intp),
        steps=np.empty(rows),
        firsts=np.empty(rows, np.intp),
        offsets=np.empty(rows, np.intp),
        factor=np.empty(rows * band),
    )


def _lay_out(lp: BandedProgram, columns: int, rows: int) -> int:
    """Move the lower bounds to zero and drop the empty rows. Returns how many are left."""
    for i in range(rows):
        lp.places[i] = -1
    for j in range(columns):
        for e in range(ENTRIES):
            if lp.coefficients[j, e] != 0:
                lp.sides[lp.rows[j, e]] -= lp.coefficients[j, e] * lp.figures[j, LOW]
                lp.places[lp.rows[j, e]] = 0
    size = 0
    for i in range(rows):
        if lp.places[i] == 0:
            lp.places[i], lp.firsts[size] = size, size
            lp.sides[size], lp.duals[size] = lp.sides[i], 0.0
            size += 1
    for j in range(columns):
        first = size - 1
        for e in range(ENTRIES):
            if lp.coefficients[j, e] != 0:
                first = min(first, lp.places[lp.rows[j, e]])
        for e in range(ENTRIES):
            i = lp.places[lp.rows[j, e]] if lp.coefficients[j, e] != 0 else first
            lp.rows[j, e], lp.firsts[i] = i, min(lp.firsts[i], first)
    end = 0
    for i in range(size):
        lp.offsets[i] = end - lp.firsts[i]
        end += i + 1 - lp.firsts[i]
    return size


def _factorise(lp: BandedProgram, columns: int, size: int) -> None:
    """The diagonal holds its inverse, and zero for a row that the others imply."""
    factor, offsets, firsts = lp.factor, lp.offsets, lp.firsts
    for k in range(offsets[size - 1] + size):
        factor[k] = 0.0
    for j in range(columns):
        for e in range(ENTRIES):
            i, weighted = lp.rows[j, e], lp.figures[j, _WEIGHT] * lp.coefficients[j, e]
            for other in range(ENTRIES if weighted else 0):
                if lp.rows[j, other] <= i:
                    factor[offsets[i] + lp.rows[j, other]] += weighted * lp.coefficients[j, other]
    for i in range(size):
        for k in range(firsts[i], i + 1):
            entry = whole = factor[offsets[i] + k]
            for m in range(max(firsts[i], firsts[k]), k):
                entry -= factor[offsets[i] + m] * factor[offsets[k] + m]
            if k < i:
                factor[offsets[i] + k] = entry * factor[offsets[k] + k]
            else:
                factor[offsets[i] + k] = 1 / np.sqrt(entry) if entry > _DEPENDENT * whole else 0.0


def _substitute(lp: BandedProgram, size: int) -> None:
    factor, offsets, steps = lp.factor, lp.offsets, lp.steps
    for i in range(size):
        step = steps[i]
        for k in range(lp.firsts[i], i):
            step -= factor[offsets[i] + k] * steps[k]
        steps[i] = step * factor[offsets[i] + i]
    for i in range(size - 1, -1, -1):
        steps[i] = step = steps[i] * factor[offsets[i] + i]
        for k in range(lp.firsts[i], i):
            steps[k] -= factor[offsets[i] + k] * step


def _direction(lp: BandedProgram, columns: int, size: int, target: float) -> tuple[float, float]:
    """Newton's, corrected by the steps in place. Returns the longest primal and dual steps."""
    f = lp.figures
    for i in range(size):
        lp.steps[i] = lp.sides[i]
    for j in range(columns):
        if f[j, _WEIGHT]:
            f[j, _LOW_STEP] = (target - f[j, _STEP] * f[j, _LOW_STEP]) / f[j, VALUE]
            f[j, _HIGH_STEP] = (target + f[j, _STEP] * f[j, _HIGH_STEP]) / f[j, _ROOM]
            pull = f[j, COST] - f[j, _LOW_STEP] + f[j, _HIGH_STEP]
            for e in range(ENTRIES):
                pull -= lp.coefficients[j, e] * lp.duals[lp.rows[j, e]]
            f[j, _PULL], moved = pull, f[j, _WEIGHT] * pull - f[j, VALUE]
            for e in range(ENTRIES):
                lp.steps[lp.rows[j, e]] += lp.coefficients[j, e] * moved
    _substitute(lp, size)
    primal = dual = _TO_BOUNDARY
    for j in range(columns):
        if f[j, _WEIGHT]:
            step = -f[j, _PULL]
            for e in range(ENTRIES):
                step += lp.coefficients[j, e] * lp.steps[lp.rows[j, e]]
            f[j, _STEP] = step = step * f[j, _WEIGHT]
            down, up = -step / f[j, VALUE], step / f[j, _ROOM]
            f[j, _LOW_STEP] -= f[j, _LOW_DUAL] * (1 - down)
            f[j, _HIGH_STEP] -= f[j, _HIGH_DUAL] * (1 - up)
            primal = max(primal, down, up)
            dual = max(
                dual, -f[j, _LOW_STEP] / f[j, _LOW_DUAL], -f[j, _HIGH_STEP] / f[j, _HIGH_DUAL]
            )
    return _TO_BOUNDARY / primal, _TO_BOUNDARY / dual


def _gap_after(f: Array, columns: int, primal: float, dual: float) -> float:
    gap = 0.0
    for j in range(columns):
        step = primal * f[j, _STEP]
        gap += (f[j, VALUE] + step) * (f[j, _LOW_DUAL] + dual * f[j, _LOW_STEP])
        gap += (f[j, _ROOM] - step) * (f[j, _HIGH_DUAL] + dual * f[j, _HIGH_STEP])
    return gap


def _is_feasible(lp: BandedProgram, columns: int, size: int) -> bool:
    for i in range(size):
        lp.steps[i] = lp.sides[i]
    for j in range(columns):
        for e in range(ENTRIES):
            lp.steps[lp.rows[j, e]] -= lp.coefficients[j, e] * lp.figures[j, VALUE]
    feasible = True
    for i in range(size):
        feasible &= abs(lp.steps[i]) < _RESIDUAL
    return feasible


def minimise(lp: BandedProgram, columns: int, rows: int, typical_cost: float) -> bool:
    """Fill `duals`, and each `VALUE` as counted from `LOW`. Returns whether it converged."""
    f, size = lp.figures, _lay_out(lp, columns, rows)
    for j in range(columns):
        for k in range(VALUE, _HIGH_STEP + 1):
            f[j, k] = 0.0
        if f[j, WIDTH] > _FIXED:
            f[j, VALUE] = f[j, _ROOM] = half = f[j, WIDTH] / 2
            f[j, _LOW_DUAL] = max(f[j, COST], 0.0) + typical_cost / half
            f[j, _HIGH_DUAL] = max(-f[j, COST], 0.0) + typical_cost / half
    for _ in range(_MOST_ITERATIONS):
        gap = _gap_after(f, columns, 0.0, 0.0)
        if gap < _GAP * typical_cost and _is_feasible(lp, columns, size):
            return True
        for j in range(columns):
            if f[j, WIDTH] > _FIXED:
                barrier = f[j, _LOW_DUAL] / f[j, VALUE] + f[j, _HIGH_DUAL] / f[j, _ROOM]
                f[j, _WEIGHT], f[j, _STEP] = 1 / (barrier + _REGULARISATION * typical_cost), 0.0
        _factorise(lp, columns, size)
        target = primal = dual = 0.0
        for _ in range(2):  # to predict, and to correct
            primal, dual = _direction(lp, columns, size, target)
            target = (_gap_after(f, columns, primal, dual) / gap) ** 3 * gap / (2 * columns)
        for i in range(size):
            lp.duals[i] += dual * lp.steps[i]
        for j in range(columns):
            f[j, VALUE] += primal * f[j, _STEP]
            f[j, _ROOM] -= primal * f[j, _STEP]
            f[j, _LOW_DUAL] += dual * f[j, _LOW_STEP]
            f[j, _HIGH_DUAL] += dual * f[j, _HIGH_STEP]
    return False

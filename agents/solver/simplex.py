"""A small dense simplex method that starts from a feasible point, and so stays feasible.

An interior-point method ends in the middle of the best points. This ends at a vertex, where few
entries are positive, and keeps its rows to rounding.
"""

import numpy as np

from bidtree.protocol.messages import Vector

_LEAST_PIVOT, _OVERSTEP, _LEAST_GAIN = 1e-10, 1e-13, 1e-9
_STEPS_PER_COLUMN = 4


class Simplex:
    """Points `x >= 0` for which `matrix @ x` is at most `fall` below and `rise` above its start.

    The matrix's entries should be about 1 at most.
    """

    def __init__(self, matrix: Vector, start: Vector, fall: Vector, rise: Vector) -> None:
        rows, self._size = matrix.shape
        self._columns = np.vstack([matrix.T, np.eye(rows)])
        self._values = np.append(start, np.zeros(rows))
        self._lowest = np.append(np.zeros(self._size), -rise)
        self._highest = np.append(np.full(self._size, np.inf), fall)
        self._basis, self._inverse = self._size + np.arange(rows), np.eye(rows)

    def minimise(self, costs: Vector) -> Vector:
        """Go on from the last point. A search that takes too long returns the best so far."""
        costs, values = np.append(costs, np.zeros(len(self._basis))), self._values
        pivoted = True
        for _ in range(_STEPS_PER_COLUMN * len(costs)):
            if pivoted:
                reduced = costs - self._columns @ (costs[self._basis] @ self._inverse)
                reduced[self._basis] = 0.0
                free = np.where(reduced < 0, values < self._highest, values > self._lowest)
                gains = np.abs(reduced) * free
            entering = int(gains.argmax())
            if gains[entering] < _LEAST_GAIN:
                break
            gains[entering] = 0.0
            pivoted = self._move(entering, rising=bool(reduced[entering] < 0))
        return np.maximum(values[: self._size], 0.0)

    def _move(self, entering: int, rising: bool) -> bool:
        """Move one variable as far as it can go. Returns whether the basis changed."""
        basis, values, sign = self._basis, self._values, 1.0 if rising else -1.0
        column = self._inverse @ self._columns[entering]
        rates, speeds = -sign * column, np.abs(column)
        ends = np.where(rates > 0, self._highest[basis], self._lowest[basis])
        rows = np.flatnonzero(speeds > _LEAST_PIVOT)
        reaches = np.maximum((ends - values[basis])[rows] / rates[rows], 0.0)
        furthest = (reaches + _OVERSTEP / speeds[rows]).min(initial=np.inf)
        own_end = (self._highest if rising else self._lowest)[entering]
        if (own_reach := abs(own_end - values[entering])) <= furthest:
            if own_reach < np.inf:
                values[basis] += own_reach * rates
                values[entering] = own_end
            return False
        # Of the rows that block about as soon, the largest pivot is the safest.
        place = (speeds[rows] * (reaches <= furthest)).argmax()
        row, reach = rows[place], reaches[place]
        values[basis] += reach * rates
        values[entering] += sign * reach
        values[basis[row]], basis[row] = ends[row], entering
        pivot_row = self._inverse[row] / column[row]
        self._inverse -= np.outer(column, pivot_row)
        self._inverse[row] = pivot_row
        return True

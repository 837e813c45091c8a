"""A grid's limits as rows over its children's caps, so that any loads within the caps keep them.

Caps are by child and side: the most that each may draw, and the most that it may feed in. A row
is at its worst in one corner of them. That need not be where all draw the most, since load on one
phase lifts the voltage of another. The factors are those of the unloaded network, and AC flows at
the worst corners correct the right sides.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from bidtree.agents.grid.physics import CURRENT, HIGH_VOLTAGE, Physics
from bidtree.protocol.messages import EXPORT, IMPORT, Vector

_ACCURACY = 0.15
"""As a share of the tolerance."""
_MOST_CORNERS, _REMEMBERED_CAPS = 12, 512
# The right sides follow the AC flows for some steps, and from then on only tighten.
_FREE_STEPS, _MOST_STEPS = 3, 10
_TRACE_FACTOR = 1e-4
# A row that the unloaded network's factors put below this share of its limit needs no corner.
_FAR_FROM_LIMIT = 0.5


class Envelope:
    def __init__(self, physics: Physics) -> None:
        self._physics, currents = physics, np.flatnonzero(physics.kinds == CURRENT)
        # A current has two rows, for power that flows one way and the other.
        self._bounds = bounds = np.append(np.arange(len(physics.kinds)), currents)
        self._watched, kinds = physics.watched[bounds], physics.kinds[bounds]
        slopes = physics.unloaded.slopes[self._watched]
        steepest = slopes[np.arange(len(bounds)), np.abs(slopes).argmax(axis=1)]
        turns = np.where(kinds == HIGH_VOLTAGE, 1.0, -1.0) + 0j
        turns[currents] = np.exp(-1j * np.angle(steepest[currents]))
        turns[len(physics.kinds) :] = -turns[currents]
        self._turns, self._is_current = turns, kinds == CURRENT
        self._kw_per_pu = physics.kw_per_pu[bounds]
        self._factors = (self._kw_per_pu * turns * slopes.T).real.T
        self._factors[np.abs(self._factors) < _TRACE_FACTOR] = 0.0
        by_side = np.stack([self._factors, -self._factors], axis=2)
        self.factors: Vector = np.maximum(by_side, 0.0).reshape(len(bounds), -1)
        """By row, and by child and side. None is negative."""
        self.tolerance_kw = physics.tolerance_pu[bounds] * self._kw_per_pu
        self._unloaded_kw = -self._excess_kw(np.zeros((1, slopes.shape[1])))[0]
        self._most_kw = lru_cache(_REMEMBERED_CAPS)(self._measured_kw)

    def most_kw(self, caps_kw: Vector) -> Vector:
        """Each row's right side, which is exact for these caps and good for similar ones."""
        return self._most_kw(caps_kw.tobytes())

    def keeps(self, caps_kw: Vector, tolerated: float) -> bool:
        """Within this share of the tolerance."""
        excess_kw = self.factors @ caps_kw.ravel() - self.most_kw(caps_kw)
        return bool((excess_kw <= tolerated * self.tolerance_kw).all())

    def fitted(self, caps_within: Callable[[Vector], Vector], start_kw: Vector) -> Vector:
        """The caps that a function gives for right sides that are true of those very caps."""
        most_kw, accuracy_kw = self.most_kw(start_kw), _ACCURACY * self.tolerance_kw
        for step in range(_MOST_STEPS):
            caps_kw = caps_within(most_kw)
            values_kw, true_kw = self.factors @ caps_kw.ravel(), self.most_kw(caps_kw)
            too_loose = (most_kw > true_kw + accuracy_kw) & (values_kw > true_kw + accuracy_kw)
            too_tight = (most_kw < true_kw - accuracy_kw) & (values_kw > most_kw - accuracy_kw)
            if not (too_loose.any() or (step < _FREE_STEPS and too_tight.any())):
                return caps_kw
            most_kw = true_kw if step < _FREE_STEPS else np.minimum(most_kw, true_kw)
        return caps_within(most_kw)

    def _measured_kw(self, caps: bytes) -> Vector:
        caps_kw = np.frombuffer(caps).reshape(-1, 2)
        corners_kw = self._worst_corners_kw(caps_kw)
        linear_kw = corners_kw @ self._factors.T
        # Each row takes the linear model's error from the corner that is hardest on it.
        nearest, rows = linear_kw.argmax(axis=0), np.arange(len(self._factors))
        most_kw: Vector = (linear_kw - self._excess_kw(corners_kw))[nearest, rows]
        return most_kw

    def _worst_corners_kw(self, caps_kw: Vector) -> Vector:
        """All draw the most, all feed in the most, and the corners of the most strained rows."""
        high_kw, low_kw = caps_kw[:, IMPORT], -caps_kw[:, EXPORT]
        corners_kw, worst_kw = [high_kw, low_kw], self.factors @ caps_kw.ravel()
        strains = worst_kw / np.maximum(self._unloaded_kw, self.tolerance_kw)
        seen_kw = np.maximum(self._factors @ high_kw, self._factors @ low_kw)
        for _ in range(_MOST_CORNERS):
            # A corner serves every row that it brings near to its worst.
            unseen = worst_kw - seen_kw > self.tolerance_kw
            if not (waiting := unseen & (strains > _FAR_FROM_LIMIT)).any():
                break
            row = int(np.where(waiting, strains, 0.0).argmax())
            corners_kw.append(np.where(self._factors[row] >= 0, high_kw, low_kw))
            seen_kw = np.maximum(seen_kw, self._factors @ corners_kw[-1])
        return np.array(corners_kw)

    def _excess_kw(self, loads_kw: Vector) -> Vector:
        """By case and row, from AC flows."""
        states = self._physics.states(loads_kw)[0]
        excess_pu = self._physics.excess_pu(states)[:, self._bounds]
        watched = states[:, self._watched]
        other_way = self._is_current & ((self._turns * watched).real < 0)
        excess_kw: Vector = self._kw_per_pu * (excess_pu - 2 * other_way * np.abs(watched))
        return excess_kw

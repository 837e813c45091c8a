"""A node's cap when it has heard of none for now."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

import numpy as np

from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.protocol.messages import Vector

DailySteps = Mapping[Clock, float]
"""Values that hold from a local clock time on, around midnight."""
UNLIMITED: DailySteps = {Clock(0): inf}


@dataclass(frozen=True)
class Failsafe:
    """It goes by the clock alone, so a node and its parent agree on it without any file or link."""

    homes: int = 1
    import_kw: DailySteps = field(default_factory=lambda: UNLIMITED)
    export_kw: DailySteps = field(default_factory=lambda: UNLIMITED)


class FailsafeBySlot:
    def __init__(self, failsafe: Failsafe, horizon: Horizon) -> None:
        self._sides = failsafe.import_kw, failsafe.export_kw
        self._horizon = horizon.stretched(horizon.slots + 1)
        self._latest: tuple[int, Vector] | None = None

    def kw(self, shift: int) -> Vector:
        """By side and slot, from this one on."""
        if self._latest is None or self._latest[0] != shift:
            self._latest = shift, np.array([self._by_slot(side, shift) for side in self._sides])
        return self._latest[1]

    def _by_slot(self, steps: DailySteps, shift: int) -> Vector:
        if len(steps) == 1:
            return np.full(self._horizon.slots, max(steps.values()))
        return self._horizon.shifted(shift).daily_mean(steps)

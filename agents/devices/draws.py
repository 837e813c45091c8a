"""What a type makes a fleet's devices from. Each use takes the next draws, so order matters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, eq=False)
class Draws:
    """Turns uniform draws into columns with a value for each home. It has the fleet's weather."""

    uniform: Iterator[Matrix]
    horizon: Horizon
    outdoor_c: Vector
    sunshine: Vector | None

    def between(self, low: float, high: float) -> Matrix:
        values: Matrix = (low + (high - low) * next(self.uniform)).round(4)
        return values

    def one_of(self, *options: float) -> Matrix:
        values: Matrix = np.array(options)[(next(self.uniform) * len(options)).astype(int)]
        return values

    def clock(self, from_h: float, to_h: float) -> Matrix:
        """Seconds of the day in steps of five minutes, most often midway."""
        hours = (self.between(from_h, to_h) + self.between(from_h, to_h)) / 2
        return (hours * 12).round() * 300

    def window(self, from_h: float, to_h: float, hours: float) -> Matrix:
        """The share of each slot inside a daily window that opens at some time between these."""
        horizon, opens_s = self.horizon, self.clock(from_h, to_h)[:, 0]
        inside_s = horizon.daily_windows(opens_s, opens_s + 3600 * hours, horizon.edges_s)
        return inside_s / horizon.step_s

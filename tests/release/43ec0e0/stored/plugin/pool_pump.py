"""A variable-speed pool pump, whose every further kW filters less water than the last."""

from dataclasses import dataclass

import numpy as np

from bidtree import Bid, Device, Linear, Program, Schedule, Vector, number, series


@dataclass(frozen=True, kw_only=True, eq=False)
class PoolPump(Device):
    max_kw: float = number("Power at full speed.", "kW", above=0)
    value_per_kwh: Vector = series("What the first kWh is worth.", "per kWh", default=0.3, least=0)

    def bid(self, price_per_kwh: Vector) -> Bid:
        # The value of one more kWh falls in a line to zero at full speed; stop at the price.
        value = np.maximum(self.value_per_kwh, 1e-12)
        load_kw = self.max_kw * np.clip(1 - price_per_kwh / value, 0, 1)
        return Bid(load_kw, self._benefit(load_kw))

    def follow(self, award: Bid) -> Schedule:
        """Optional: the true benefit of a mix of bids, and columns for schedules.csv."""
        speed = {"speed_percent": 100 * award.load_kw / self.max_kw}
        return Schedule(award.load_kw, self._benefit(award.load_kw), speed)

    def constrain(self, program: Program) -> Linear:
        """Optional: the same model for `bidtree solve`."""
        worth = self.horizon.step_h * self.value_per_kwh
        load_kw = program.variables(self.horizon.slots, 0, self.max_kw)
        program.minimise(-worth * load_kw)
        program.minimise_squares(load_kw, worth / (2 * self.max_kw))
        return load_kw

    def _benefit(self, load_kw: Vector) -> float:
        useful_kw = load_kw - load_kw**2 / (2 * self.max_kw)
        return self.horizon.step_h * float(self.value_per_kwh @ useful_kw)

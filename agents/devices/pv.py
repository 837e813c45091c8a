"""Solar panels."""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.market.program import Linear, Program
from bidtree.agents.settings import flag, series
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Pv(Device):
    """Solar panels, which stop feeding in while the price is negative."""

    available_kw: Vector = series("What the panels can produce.", "kW", least=0)
    curtailable: bool = flag("Whether they may produce less than that.", default=True)

    def bid(self, price_per_kwh: Vector) -> Bid:
        curtailed = self.curtailable & (price_per_kwh < 0)
        return Bid(np.where(curtailed, 0.0, -self.available_kw), 0.0)

    def constrain(self, program: Program) -> Linear:
        most_kw = 0.0 if self.curtailable else -self.available_kw
        return program.variables(self.horizon.slots, -self.available_kw, most_kw)

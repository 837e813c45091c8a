"""A load that ignores prices."""

from dataclasses import dataclass

from bidtree.agents.devices.base import Device
from bidtree.agents.market.program import Linear, Program
from bidtree.agents.settings import series
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Load(Device):
    """Consumption that does not respond to prices."""

    kw: Vector = series("Power drawn; negative feeds in.", "kW")

    def bid(self, price_per_kwh: Vector) -> Bid:
        return Bid(self.kw, 0.0)

    def constrain(self, program: Program) -> Linear:
        return Linear.fixed(self.kw)

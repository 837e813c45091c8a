"""Solar panels."""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns, Matrix
from bidtree.agents.settings.fields import flag, series
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Pv(BatchedDevice):
    """Solar panels, which stop feeding in while the price is negative."""

    available_kw: Vector = series("What the panels can produce.", "kW", least=0)
    curtailable: bool = flag("Whether they may produce less than that.", default=True)

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        return _Panels(columns["available_kw"], columns["curtailable"])

    def constrain(self, program: Program) -> Linear:
        most_kw = 0.0 if self.curtailable else -self.available_kw
        return program.variables(self.horizon.slots, -self.available_kw, most_kw)


@dataclass(frozen=True, eq=False)
class _Panels(Batch):
    available_kw: Matrix
    curtailable: Matrix

    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        curtailed = (self.curtailable > 0) & (price_per_kwh < 0)
        return np.where(curtailed, 0.0, -self.available_kw), np.zeros(len(self.available_kw))

"""A load that ignores prices."""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.draws import Draws
from bidtree.agents.settings.fields import series
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Load(BatchedDevice):
    """Consumption that does not respond to prices."""

    kw: Vector = series("Power drawn; negative feeds in.", "kW")

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        return _Loads(columns["kw"])

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        morning_kw = draws.between(0.2, 0.8) * draws.window(5.5, 8.5, hours=1.5)
        evening_kw = draws.between(0.3, 1.2) * draws.window(15.5, 19.5, hours=4)
        return {"kw": (draws.between(0.1, 0.4) + morning_kw + evening_kw).round(4)}

    def constrain(self, program: Program) -> Linear:
        return Linear.fixed(self.kw)


class _Loads(Batch):
    def __init__(self, load_kw: Matrix) -> None:
        self._load_kw, self._total = load_kw, Bid(load_kw.sum(axis=0), 0.0)

    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        return self._load_kw, np.zeros(len(self._load_kw))

    def total(self, price_per_kwh: Vector) -> Bid:
        return self._total

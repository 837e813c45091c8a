"""A load that ignores prices."""

from dataclasses import dataclass

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.settings.fields import series
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Load(BatchedDevice):
    """Consumption that does not respond to prices."""

    kw: Vector = series("Power drawn; negative feeds in.", "kW")

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        return Batch(Form(columns.count, columns.horizon.step_h, fixed_kw=columns["kw"]))

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        morning_kw = draws.between(0.2, 0.8) * draws.window(5.5, 8.5, hours=1.5)
        evening_kw = draws.between(0.3, 1.2) * draws.window(15.5, 19.5, hours=4)
        return {"kw": (draws.between(0.1, 0.4) + morning_kw + evening_kw).round(4)}

    def constrain(self, program: Program) -> Linear:
        return Linear.fixed(self.kw)

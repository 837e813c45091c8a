"""A load that ignores prices."""

from dataclasses import dataclass

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.controller import Circumstances, Claim, Controller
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


class LoadController(Controller[Load], controls=Load):
    is_commanded = False

    def priority(self, at_s: float) -> int:
        return 0

    def claim_now(self, now: Circumstances) -> Claim:
        kw = self.at(self.device.kw, now.at_s)
        return Claim(kw=kw, until_s=now.slot_end_s, least_kw=kw)

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        load_kw = self.device.horizon.ahead(self.device.kw, at_s, len(planned_kw))
        return load_kw, load_kw

    def rated_kw(self) -> tuple[float, float]:
        most_kw = max(super().rated_kw()[1], float(abs(self.device.kw).max()))
        return -most_kw, most_kw

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        return self.at(self.device.kw, at_s), until_s

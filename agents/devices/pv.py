"""Solar panels."""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.controller import (
    Situation,
    StatelessController,
)
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.settings.fields import flag, series
from bidtree.agents.settings.horizon import Clock
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector

_CLEAR_DAY = {Clock(3600 * h): max(np.sin(np.pi * (h - 5.5) / 14), 0.0) * 0.8 for h in range(24)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Pv(BatchedDevice):
    """Solar panels, which stop feeding in while the price is negative."""

    available_kw: Vector = series("What the panels can produce.", "kW", least=0)
    curtailable: bool = flag("Whether they may produce less than that.", default=True)

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        available_kw, panels = columns["available_kw"], np.arange(columns.count)
        curtailing = {"most": available_kw * columns["curtailable"]}
        step_h = columns.horizon.step_h
        return Batch(Form(columns.count, step_h, -available_kw, devices=panels, series=curtailing))

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        given = draws.sunshine
        sunshine = draws.horizon.daily_mean(_CLEAR_DAY) if given is None else given
        return {"available_kw": (draws.between(2, 10) * sunshine).round(4)}

    def constrain(self, program: Program) -> Linear:
        most_kw = 0.0 if self.curtailable else -self.available_kw
        return program.variables(self.horizon.slots, -self.available_kw, most_kw)


class PvController(StatelessController[Pv], controls=Pv):
    def setpoint_kw(self, now: Situation) -> float:
        all_kw = -self.at(self.device.available_kw, now.at_s)
        if now.planned_kw is None or not self.device.curtailable:
            return all_kw
        return max(now.planned_kw, all_kw)

    def curtailed_kw(self, kw: float, excess_kw: float) -> float:
        return min(kw + excess_kw, 0.0) if self.device.curtailable else kw

"""Solar panels."""

from dataclasses import dataclass, replace

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns
from bidtree.agents.devices.controller import Circumstances, Claim, Controller
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.settings.fields import flag, series
from bidtree.agents.settings.horizon import Clock
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector

_CLEAR_DAY = {Clock(3600 * h): max(np.sin(np.pi * (h - 5.5) / 14), 0.0) * 0.8 for h in range(24)}
_NOTICEABLE_KW = 1e-3
# A setpoint is the inverter's limit, so it stays this far above what was seen, to find more sun.
_PROBE, _PROBE_KW = 1.2, 0.2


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


class PvController(Controller[Pv], controls=Pv):
    """Its state is what the panels were last measured to have, `seen_kw`."""

    def priority(self, at_s: float) -> int:
        return 0

    def claim_now(self, now: Circumstances) -> Claim:
        all_kw, planned_kw = -self._available_kw(now.at_s), now.planned_kw
        claim = Claim(kw=all_kw, until_s=now.slot_end_s, least_kw=all_kw)
        if not self.device.curtailable:
            return claim
        forecast_kw = -self.at(self.device.available_kw, now.at_s)
        if planned_kw is not None and planned_kw > max(forecast_kw, all_kw) + _NOTICEABLE_KW:
            claim = replace(claim, kw=planned_kw, least_kw=planned_kw, reason="curtailed")
        # No clearing can bring the sun back.
        return replace(claim, most_kw=0.0, as_planned_kw=claim.kw)

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        all_kw = -self.device.horizon.ahead(self.device.available_kw, at_s, len(planned_kw))
        expected_kw = np.where(planned_kw < 0, np.maximum(planned_kw, all_kw), all_kw)
        return expected_kw, expected_kw

    def note_power(self, setpoint_kw: float, kw: float | None, at_s: float) -> None:
        if kw is None:
            self.state.pop("seen_kw", None)
            return
        # At its limit, it has at least that much.
        at_limit = self.device.curtailable and kw <= 0.95 * setpoint_kw + _NOTICEABLE_KW
        before_kw = self.state.get("seen_kw", self.at(self.device.available_kw, at_s))
        self.state["seen_kw"] = max(-kw, before_kw if at_limit else 0.0)

    def rated_kw(self) -> tuple[float, float]:
        return min(super().rated_kw()[0], -float(self.device.available_kw.max())), 0.0

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        all_kw = -self.at(self.device.available_kw, at_s)
        return max(setpoint_kw, all_kw) if self.device.curtailable else all_kw, until_s

    def unrestrained_kw(self, setpoint_kw: float) -> float:
        return -np.inf

    def _available_kw(self, at_s: float) -> float:
        if (seen_kw := self.state.get("seen_kw")) is None:
            return self.at(self.device.available_kw, at_s)
        return float(_PROBE * seen_kw + _PROBE_KW if self.device.curtailable else seen_kw)

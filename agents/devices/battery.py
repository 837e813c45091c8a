"""A home battery."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules, Columns, number_like
from bidtree.agents.devices.controller import Circumstances, Claim, Label, Reading
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.storage import StoreController, Stores, clip, end_cost
from bidtree.agents.settings.fields import Setting, number
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector

_LEVEL = Label("level_kwh", "stored energy", "kWh")
_NO_POWER_KW = 0.01


def _permission(meaning: str) -> Any:
    """None where it is left out, since a written default would change a stored bundle's digest."""
    return Setting("flag", f"{meaning} Default: true.", None).declared()


@dataclass(frozen=True, kw_only=True, eq=False)
class Battery(BatchedDevice):
    """A battery. At negative prices it may alternate between charging and discharging in a slot."""

    capacity_kwh: float = number("The most it holds.", "kWh", least=0)
    max_kw: float = number("Charging power.", "kW", least=0)
    max_discharge_kw: float | None = number_like("max_kw", "Discharging power.", "kW", least=0)
    initial_kwh: float | None = number_like(
        "capacity_kwh", "Level at the start.", "kWh", half=True, least=0
    )
    final_kwh: float | None = number_like("initial_kwh", "Level wanted at the end.", "kWh", least=0)
    min_kwh: float = number("It is not discharged below this.", "kWh", default=0.0, least=0)
    efficiency: float = number("Efficiency, each way.", default=0.95, above=0, most=1)
    wear_cost_per_kwh: float = number(
        "Cost of each kWh discharged.", "per kWh", default=0.0, least=0
    )
    end_cost_per_kwh: float = end_cost()
    may_export: bool | None = _permission("If false, it gives only what its own home takes.")
    may_charge_from_grid: bool | None = _permission(
        "If false, it takes only what the panels have beyond the fixed loads."
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        for key in ("initial_kwh", "final_kwh", "min_kwh"):
            if (getattr(self, key) or 0.0) > self.capacity_kwh:
                yield key, f"expected at most capacity_kwh ({self.capacity_kwh:g})"

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        return _Batteries(columns)

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        capacity_kwh = draws.between(5, 15)
        return {
            "capacity_kwh": capacity_kwh,
            "max_kw": (capacity_kwh * draws.between(0.3, 0.5)).round(4),
            "initial_kwh": (capacity_kwh * draws.between(0.2, 0.6)).round(4),
            "wear_cost_per_kwh": draws.between(0.01, 0.04),
        }

    def constrain(self, program: Program) -> Linear:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        most_out_kw, initial_kwh, final_kwh = map(
            self.value, ("max_discharge_kw", "initial_kwh", "final_kwh")
        )
        in_kw = program.variables(slots, 0.0, self.max_kw)
        out_kw = program.variables(slots, 0.0, most_out_kw)
        level_kwh = program.variables(slots, min(self.min_kwh, initial_kwh), self.capacity_kwh)
        added_kwh = step_h * (self.efficiency * in_kw - out_kw / self.efficiency)
        program.equal(level_kwh, level_kwh.before(initial_kwh) + added_kwh)
        if self.max_kw and most_out_kw:
            program.at_most(in_kw / self.max_kw + out_kw / most_out_kw, 1.0)
        program.minimise(self.wear_cost_per_kwh * step_h * out_kw)
        program.minimise(self.end_cost_per_kwh * program.excess(final_kwh - level_kwh[-1:]))
        return in_kw - out_kw


class _Batteries(Batch):
    def __init__(self, columns: Columns) -> None:
        self._step_h, self._efficiency = columns.horizon.step_h, columns["efficiency"]
        self._in_kw, self._wear = columns["max_kw"], columns["wear_cost_per_kwh"]
        self._out_kw, initial_kwh = columns["max_discharge_kw"], columns["initial_kwh"]
        self._stores = Stores(
            columns,
            initial_kwh=initial_kwh,
            final_kwh=columns["final_kwh"],
            min_kwh=np.minimum(columns["min_kwh"], initial_kwh),
            max_kwh=columns["capacity_kwh"],
        )
        # From full discharge, the level is raised by holding back, and then by charging.
        step_h, efficiency = self._step_h, self._efficiency
        hold_kwh = self._out_kw * step_h / efficiency
        form = self._stores.form(
            drift=-hold_kwh,
            most=hold_kwh,
            kw_per_kwh=efficiency / step_h,
            cost_per_kwh=-self._wear * efficiency,
            second_most=self._in_kw * step_h * efficiency,
            second_kw_per_kwh=1 / (efficiency * step_h),
        )
        # The same product as in the kernel, so that a battery at rest draws exactly nothing.
        full_kw = hold_kwh * (efficiency / step_h)
        wear_costs = self._wear_costs(full_kw) * columns.horizon.slots
        super().__init__(replace(form, fixed_kw=-full_kw, fixed_costs=wear_costs))

    def follow(self, load_kw: Matrix, benefits: Vector) -> BatchSchedules:
        step_h, efficiency = self._step_h, self._efficiency
        in_kw, out_kw = np.maximum(load_kw, 0.0), np.maximum(-load_kw, 0.0)
        # Alternating in the time left leaves the load as it is and sheds energy from the store.
        spare_share = np.maximum(1 - _ratio(in_kw, self._in_kw) - _ratio(out_kw, self._out_kw), 0.0)
        spare_kw = spare_share * _ratio(self._in_kw * self._out_kw, self._in_kw + self._out_kw)
        shed_kwh_per_kw = (1 / efficiency - efficiency) * step_h
        shed_kwh = spare_kw * shed_kwh_per_kw
        # The tiny reward settles ties, so that nothing is shed that could be kept.
        keeping = shed_kwh, -_ratio(self._wear * step_h, shed_kwh_per_kw) - 1e-12
        added_kwh = step_h * _stored(load_kw, efficiency)
        plans = self._stores.cheapest(added_kwh - shed_kwh, keeping)
        alternated_kw = _ratio(shed_kwh - plans.input_kwh, shed_kwh_per_kw)
        costs = plans.costs + self._wear_costs(out_kw + alternated_kw)
        return BatchSchedules(load_kw, -costs, {_LEVEL.key: plans.level_kwh})

    def _wear_costs(self, out_kw: Matrix) -> Vector:
        costs: Vector = (self._wear * out_kw).sum(axis=1) * self._step_h
        return costs


class BatteryController(StoreController[Battery], controls=Battery):
    initial_field, final_field = "initial_kwh", "final_kwh"
    level_labels = (_LEVEL,)

    @property
    def readings(self) -> Sequence[Reading]:
        full_kwh = self.device.capacity_kwh
        return (Reading("level", "kWh", least=0, most=full_kwh, full=full_kwh),)

    def priority(self, at_s: float) -> int:
        return 4

    def claim_now(self, now: Circumstances) -> Claim:
        least_kw, _, most_kw = self._bounds_kw(now.at_s, now.slot_end_s)
        planned_kw = wanted_kw = now.planned_kw or 0.0
        if now.unplanned_kw is not None and abs(planned_kw) > _NO_POWER_KW:
            covering_kw = planned_kw - now.planned_net_kw - now.unplanned_kw
            if abs(now.planned_net_kw) < _NO_POWER_KW:
                wanted_kw = covering_kw
            elif planned_kw < 0 < now.planned_net_kw:
                # It covers a part of the house, and was never meant to export.
                wanted_kw = clip(covering_kw, planned_kw, 0.0)
        kw = clip(wanted_kw, least_kw, most_kw)
        reason = "meter" if abs(wanted_kw - planned_kw) > _NO_POWER_KW else ""
        if not reason and abs(kw - planned_kw) > _NO_POWER_KW:
            reason = "full" if planned_kw > 0 else "empty"
        return Claim(
            kw=kw,
            until_s=now.slot_end_s,
            reason=reason,
            least_kw=least_kw,
            most_kw=most_kw,
            rests=False,
        )

    def stored_kwh(self, at_s: float) -> float:
        return self._level_now(at_s)

    def _plannable_level(self) -> float:
        return clip(self.level, 0.0, self.device.capacity_kwh)

    def _step(self, kwh: float, hours: float, at_s: float) -> float:
        return self.level + float(_stored(kwh, self.device.efficiency))

    def _bounds_kwh(self, hours: float, at_s: float) -> tuple[float, float, float]:
        battery = self.device
        least_kwh = min(battery.min_kwh - self.level, 0.0) * battery.efficiency
        most_kwh = (battery.capacity_kwh - self.level) / battery.efficiency
        return least_kwh, self.state.get("kwh", 0.0), most_kwh

    def rated_kw(self) -> tuple[float, float]:
        return -self.device.value("max_discharge_kw"), self.device.max_kw


def _stored(drawn: Any, efficiency: Any) -> Any:
    """What the store gains of a net power or energy at the meter."""
    return np.where(drawn > 0, drawn * efficiency, drawn / efficiency)


def _ratio(part: Matrix, whole: Matrix) -> Matrix:
    """Zero where the whole is, since the part then is too."""
    return part / np.where(whole > 0, whole, np.inf)

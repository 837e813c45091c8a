"""A home battery."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidtree.agents.devices.base import end_cost
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns, Followed, Matrix
from bidtree.agents.devices.storage import Stores
from bidtree.agents.settings.fields import number
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Battery(BatchedDevice):
    """A battery. At negative prices it may alternate between charging and discharging in a slot."""

    capacity_kwh: float = number("The most it holds.", "kWh", least=0)
    max_kw: float = number("Charging power.", "kW", least=0)
    max_discharge_kw: float | None = number(
        "Discharging power. Default: `max_kw`.", "kW", default=None, least=0
    )
    initial_kwh: float | None = number(
        "Level at the start. Default: half of `capacity_kwh`.", "kWh", default=None, least=0
    )
    final_kwh: float | None = number(
        "Level wanted at the end. Default: `initial_kwh`.", "kWh", default=None, least=0
    )
    min_kwh: float = number("It is not discharged below this.", "kWh", default=0.0, least=0)
    efficiency: float = number("Efficiency, each way.", default=0.95, above=0, most=1)
    wear_cost_per_kwh: float = number(
        "Cost of each kWh discharged.", "per kWh", default=0.0, least=0
    )
    end_cost_per_kwh: float = end_cost()

    def problems(self) -> Iterator[tuple[str, str]]:
        for key in ("initial_kwh", "final_kwh", "min_kwh"):
            if (getattr(self, key) or 0.0) > self.capacity_kwh:
                yield key, f"expected at most capacity_kwh ({self.capacity_kwh:g})"

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        return _Batteries(columns)

    def constrain(self, program: Program) -> Linear:
        slots, step_h = self.horizon.slots, self.horizon.step_h
        most_out_kw = self.max_kw if self.max_discharge_kw is None else self.max_discharge_kw
        initial_kwh = self.capacity_kwh / 2 if self.initial_kwh is None else self.initial_kwh
        final_kwh = initial_kwh if self.final_kwh is None else self.final_kwh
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
        self._out_kw = columns.unless_none("max_discharge_kw", self._in_kw)
        initial_kwh = columns.unless_none("initial_kwh", columns["capacity_kwh"] / 2)
        self._stores = Stores(
            columns.count,
            columns.horizon.slots,
            initial_kwh=initial_kwh,
            final_kwh=columns.unless_none("final_kwh", initial_kwh),
            end_cost_per_kwh=columns["end_cost_per_kwh"],
            min_kwh=np.minimum(columns["min_kwh"], initial_kwh),
            max_kwh=columns["capacity_kwh"],
        )

    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        step_h, efficiency = self._step_h, self._efficiency
        # From full discharge, the level is raised by holding back and by charging.
        hold_kwh, charge_kwh = self._out_kw * step_h / efficiency, self._in_kw * step_h * efficiency
        hold_cost, charge_cost = (
            (price_per_kwh - self._wear) * efficiency,
            price_per_kwh / efficiency,
        )
        # Where charging is the cheaper of the two, they go together: it shares the slot's time.
        alternates = (charge_cost < hold_cost) & (charge_kwh > 0)
        hold_share = np.where(alternates, _ratio(hold_kwh, hold_kwh + charge_kwh), 0.0)
        courses = self._stores.cheapest(
            -hold_kwh,
            (~alternates * hold_kwh, hold_cost),
            (
                charge_kwh + alternates * hold_kwh,
                charge_cost + hold_share * (hold_cost - charge_cost),
            ),
        )
        first_kwh, second_kwh = courses.inputs_kwh
        out_kw = (hold_kwh - first_kwh - hold_share * second_kwh) * efficiency / step_h
        in_kw = (1 - hold_share) * second_kwh / efficiency / step_h
        return in_kw - out_kw, -courses.costs - self._wear_costs(out_kw)

    def follow(self, load_kw: Matrix, benefits: Vector) -> Followed:
        step_h, efficiency = self._step_h, self._efficiency
        in_kw, out_kw = np.maximum(load_kw, 0.0), np.maximum(-load_kw, 0.0)
        # Alternating in the time left leaves the load as it is and sheds energy from the store.
        spare_share = np.maximum(1 - _ratio(in_kw, self._in_kw) - _ratio(out_kw, self._out_kw), 0.0)
        spare_kw = spare_share * _ratio(self._in_kw * self._out_kw, self._in_kw + self._out_kw)
        shed_kwh_per_kw = (1 / efficiency - efficiency) * step_h
        shed_kwh = spare_kw * shed_kwh_per_kw
        # The tiny reward settles ties, so that nothing is shed that could be kept.
        keeping = shed_kwh, -_ratio(self._wear * step_h, shed_kwh_per_kw) - 1e-12
        added_kwh = step_h * (efficiency * in_kw - out_kw / efficiency)
        courses = self._stores.cheapest(added_kwh - shed_kwh, keeping)
        alternated_kw = _ratio(shed_kwh - courses.inputs_kwh[0], shed_kwh_per_kw)
        costs = courses.costs + self._wear_costs(out_kw + alternated_kw)
        return Followed(load_kw, -costs, {"level_kwh": courses.level_kwh})

    def _wear_costs(self, out_kw: Matrix) -> Vector:
        costs: Vector = (self._wear * out_kw).sum(axis=1) * self._step_h
        return costs


def _ratio(part: Matrix, whole: Matrix) -> Matrix:
    """Zero where the whole is, since the part then is too."""
    return part / np.where(whole > 0, whole, np.inf)

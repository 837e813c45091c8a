"""A home battery."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidtree.agents.devices.base import Device, Schedule, end_cost
from bidtree.agents.devices.kernel import Store
from bidtree.agents.devices.storage import Input, cheapest_course
from bidtree.agents.market.program import Linear, Program
from bidtree.agents.settings import number
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Battery(Device):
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

    def bid(self, price_per_kwh: Vector) -> Bid:
        slots, step_h, efficiency = self.horizon.slots, self.horizon.step_h, self.efficiency
        # From full discharge, the level is raised by holding back and by charging.
        hold_kwh, charge_kwh = self._out_kw * step_h / efficiency, self.max_kw * step_h * efficiency
        hold_cost = (price_per_kwh - self.wear_cost_per_kwh) * efficiency
        charge_cost = price_per_kwh / efficiency
        # Where charging is the cheaper of the two, they go together: it shares the slot's time.
        alternates = (charge_cost < hold_cost) & (charge_kwh > 0)
        both_kwh = hold_kwh + charge_kwh
        both_cost = (hold_cost * hold_kwh + charge_cost * charge_kwh) / (both_kwh or 1.0)
        inputs = [
            Input(np.where(alternates, 0.0, hold_kwh), hold_cost),
            Input(
                np.where(alternates, both_kwh, charge_kwh),
                np.where(alternates, both_cost, charge_cost),
            ),
        ]
        course = cheapest_course(self._store, np.full(slots, -hold_kwh), inputs)
        first_kwh, second_kwh = course.inputs_kwh
        held_kwh = np.where(alternates, second_kwh * hold_kwh / (both_kwh or 1.0), first_kwh)
        out_kw = (hold_kwh - held_kwh) * efficiency / step_h
        in_kw = (first_kwh + second_kwh - held_kwh) / efficiency / step_h
        return Bid(in_kw - out_kw, -course.cost - self._wear_cost(out_kw))

    def follow(self, award: Bid) -> Schedule:
        step_h, efficiency = self.horizon.step_h, self.efficiency
        in_kw, out_kw = np.maximum(award.load_kw, 0.0), np.maximum(-award.load_kw, 0.0)
        # Alternating in the time left leaves the load as it is and sheds energy from the store.
        shed_kwh_per_kw = (1 / efficiency - efficiency) * step_h
        spare_kw = np.zeros_like(in_kw)
        if self.max_kw and self._out_kw and shed_kwh_per_kw:
            spare_share = np.maximum(1 - in_kw / self.max_kw - out_kw / self._out_kw, 0.0)
            spare_kw = spare_share / (1 / self.max_kw + 1 / self._out_kw)
        shed_kwh = spare_kw * shed_kwh_per_kw
        wear_per_kwh_shed = self.wear_cost_per_kwh * step_h / (shed_kwh_per_kw or 1.0)
        # The tiny reward settles ties, so that nothing is shed that could be kept.
        keeping = Input(shed_kwh, np.full_like(in_kw, -wear_per_kwh_shed - 1e-12))
        added_kwh = step_h * (efficiency * in_kw - out_kw / efficiency)
        course = cheapest_course(self._store, added_kwh - shed_kwh, [keeping])
        shedding_cost = wear_per_kwh_shed * float((shed_kwh - course.inputs_kwh[0]).sum())
        cost = course.cost + self._wear_cost(out_kw) + shedding_cost
        return Schedule(award.load_kw, -cost, {"level_kwh": course.level_kwh})

    def constrain(self, program: Program) -> Linear:
        slots, step_h, store = self.horizon.slots, self.horizon.step_h, self._store
        in_kw = program.variables(slots, 0.0, self.max_kw)
        out_kw = program.variables(slots, 0.0, self._out_kw)
        level_kwh = program.variables(slots, store.min_kwh, self.capacity_kwh)
        added_kwh = step_h * (self.efficiency * in_kw - out_kw / self.efficiency)
        program.equal(level_kwh, level_kwh.before(store.initial_kwh) + added_kwh)
        if self.max_kw and self._out_kw:
            program.at_most(in_kw / self.max_kw + out_kw / self._out_kw, 1.0)
        program.minimise(self.wear_cost_per_kwh * step_h * out_kw)
        program.minimise(self.end_cost_per_kwh * program.excess(store.final_kwh - level_kwh[-1:]))
        return in_kw - out_kw

    def _wear_cost(self, out_kw: Vector) -> float:
        return self.wear_cost_per_kwh * float(out_kw.sum()) * self.horizon.step_h

    @property
    def _out_kw(self) -> float:
        return self.max_kw if self.max_discharge_kw is None else self.max_discharge_kw

    @cached_property
    def _store(self) -> Store:
        initial_kwh = self.capacity_kwh / 2 if self.initial_kwh is None else self.initial_kwh
        return Store(
            initial_kwh=initial_kwh,
            final_kwh=initial_kwh if self.final_kwh is None else self.final_kwh,
            end_cost_per_kwh=self.end_cost_per_kwh,
            min_kwh=min(self.min_kwh, initial_kwh),
            max_kwh=self.capacity_kwh,
        )

"""What a node pays at its own meter, on top of the supply's cost."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.settings.fields import Settings, number, series
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.solver.program import Linear, Program, Solution
from bidtree.protocol.messages import Vector

Slots = NDArray[np.bool_]
MONTH = "%Y-%m"
"""Names a calendar month."""


class Period(NamedTuple):
    """Slots that share one peak."""

    slots: slice
    paid_kw: float
    """A peak up to this adds nothing to the bill."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Tariff(Settings):
    """Prices on a node's net load. Nobody above or below it is told of them."""

    horizon: Horizon
    import_per_kwh: Vector = series("Paid for what it draws.", "per kWh", default=0.0)
    export_per_kwh: Vector = series("Earned for what it feeds in.", "per kWh", default=0.0)
    peak_per_kw: float = number(
        "Paid for its highest load in any slot; under a schedule, in each calendar month.",
        "per kW",
        default=0.0,
        least=0,
    )
    peak_from_kw: float = number(
        "Only the part of the peak above this is paid for.", "kW", default=0.0, least=0
    )
    monthly: tuple[Period, ...] = ()
    """Under a schedule. Otherwise the horizon has one peak."""
    standing_cost: float = 0.0
    """Only a `relaxed` tariff has one."""

    @property
    def periods(self) -> tuple[Period, ...]:
        whole = (Period(slice(0, self.horizon.slots), self.peak_from_kw),)
        return (self.monthly or whole) if self.peak_per_kw else ()

    @property
    def spread_per_kwh(self) -> Vector:
        return self.import_per_kwh - self.export_per_kwh

    @property
    def inverted(self) -> Slots:
        """Where export pays more than import costs, so that the cost is not convex."""
        return self.spread_per_kwh < 0

    def by_month(self, peaks_kw: Mapping[str, float]) -> "Tariff":
        """With a peak for each calendar month, of which these have been reached already."""
        periods, first = [], 0
        for month, own in groupby(f"{time:{MONTH}}" for time in self.horizon.times):
            last = first + len(list(own))
            paid_kw = max(self.peak_from_kw, peaks_kw.get(month, 0.0))
            periods.append(Period(slice(first, last), paid_kw))
            first = last
        return replace(self, monthly=tuple(periods))

    def price_per_kwh(self, load_kw: Vector) -> Vector:
        """That of the way in which the meter turns."""
        return np.where(load_kw < 0, self.export_per_kwh, self.import_per_kwh)

    def cost(self, load_kw: Vector) -> Any:
        """Slots are the last axis. Any axis before it counts plans."""
        cost = self.horizon.step_h * (self.price_per_kwh(load_kw) * load_kw).sum(axis=-1)
        for slots, paid_kw in self.periods:
            cost += self.peak_per_kw * np.maximum(load_kw[..., slots].max(axis=-1) - paid_kw, 0.0)
        return cost + self.standing_cost

    def peak_kw(self, load_kw: Vector) -> Vector:
        """By slot: up to where the load could rise without adding to the charge on its peak."""
        peak_kw = np.full(len(load_kw), np.inf)
        for slots, paid_kw in self.periods:
            peak_kw[slots] = max(paid_kw, load_kw[slots].max())
        return peak_kw

    def committed(self, exporting: Slots) -> "Tariff":
        """Convex, and never below the true cost: each inverted slot has one of its two prices."""
        return self._level(np.where(exporting, self.export_per_kwh, self.import_per_kwh))

    def relaxed(self, reach_kw: Vector) -> "Tariff":
        """Convex, and never above the true cost between a least and a most load.

        In each inverted slot, that is the chord from one end to the other.
        """
        sold_kw, bought_kw = np.maximum(-reach_kw[0], 0.0), np.maximum(reach_kw[1], 0.0)
        width_kw = sold_kw + bought_kw
        sold_share = sold_kw / np.where(width_kw > 0, width_kw, 1.0)
        price = self.import_per_kwh - sold_share * self.spread_per_kwh
        hourly = (self.spread_per_kwh * sold_share * bought_kw)[self.inverted].sum()
        return replace(self._level(price), standing_cost=self.horizon.step_h * float(hourly))

    def constrain(
        self, program: Program, load_kw: Linear, typical_kw: float
    ) -> Callable[[Solution], Vector]:
        """For a convex tariff. Returns what reads its marginal price off a solution."""
        step_h, charged = self.horizon.step_h, self.spread_per_kwh > 0
        program.minimise(step_h * self.export_per_kwh * load_kw)
        program.minimise(Linear.fixed(np.array([self.standing_cost])))
        bought_kw = program.variables(int(charged.sum()), lower=0.0, typical=typical_kw)
        program.minimise(step_h * self.spread_per_kwh[charged] * bought_kw)
        rows = [(np.flatnonzero(charged), program.at_most(load_kw[charged], bought_kw))]
        for slots, paid_kw in self.periods:
            own, over_kw = (
                np.arange(len(load_kw))[slots],
                program.variables(1, 0.0, np.inf, typical_kw),
            )
            program.minimise(self.peak_per_kw * over_kw)
            rows.append((own, program.at_most(load_kw[slots] - over_kw.take(0 * own), paid_kw)))

        def marginal_per_kwh(solution: Solution) -> Vector:
            price = self.export_per_kwh.copy()
            for own, constraint in rows:
                price[own] += solution.dual(constraint) / step_h
            return price

        return marginal_per_kwh

    def _level(self, price_per_kwh: Vector) -> "Tariff":
        """With one price for both ways in each inverted slot."""
        return replace(
            self,
            import_per_kwh=np.where(self.inverted, price_per_kwh, self.import_per_kwh),
            export_per_kwh=np.where(self.inverted, price_per_kwh, self.export_per_kwh),
        )

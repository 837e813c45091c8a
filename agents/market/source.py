"""One source of power, and what it would earn at a price."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from bidtree.agents.settings.fields import Settings, number, series, text
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.solver.program import Constraint, Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Source(Settings):
    """A generator or grid connection, costing `price_per_kwh * g + quadratic_cost * g²` an hour."""

    horizon: Horizon
    name: str | None = text("A label. Default: `source-1`, `source-2`, ...", default=None)
    price_per_kwh: Vector = series("Linear cost.", "per kWh", default=0.0)
    quadratic_cost: float = number("Quadratic cost.", "per kW² and hour", default=0.0, least=0)
    min_kw: Vector = series(
        "Least output; negative means that it can absorb.", "kW", default=0.0, unlimited=-inf
    )
    max_kw: Vector = series("Most output.", "kW", default=inf, unlimited=inf)
    ramp_kw_per_hour: float = number(
        "Fastest change of output.", "kW/h", default=inf, least=0, unlimited=inf
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        times = self.horizon.times
        for slot in np.flatnonzero(self.max_kw < self.min_kw)[:1]:
            when = f"{times[slot]:%Y-%m-%d %H:%M}"
            yield "max_kw", f"expected at least min_kw ({self.min_kw[slot]:g} at {when})"
            return
        for slot in np.flatnonzero(self.high_kw < self.low_kw - 1e-9)[:1]:
            when = f"{times[slot]:%Y-%m-%d %H:%M}"
            yield "ramp_kw_per_hour", f"too slow to stay between min_kw and max_kw around {when}"

    @property
    def ramp_kw(self) -> float:
        """The largest change from one slot to the next."""
        return self.ramp_kw_per_hour * self.horizon.step_h if self.horizon.slots > 1 else inf

    @cached_property
    def low_kw(self) -> Vector:
        """The least output from which every slot's minimum can be reached."""
        return -self._reachable(-self.min_kw)

    @cached_property
    def high_kw(self) -> Vector:
        return self._reachable(self.max_kw)

    def cost(self, output_kw: Vector) -> float:
        hourly = self.price_per_kwh @ output_kw + self.quadratic_cost * (output_kw @ output_kw)
        return self.horizon.step_h * float(hourly)

    def marginal_cost_per_kwh(self, output_kw: Vector) -> Vector:
        return self.price_per_kwh + 2 * self.quadratic_cost * output_kw

    def constrain(self, program: Program, typical_kw: float) -> tuple[Linear, list[Constraint]]:
        """Return the output, and the constraints on ramping up and down if there are any."""
        step_h = self.horizon.step_h
        output_kw = program.variables(self.horizon.slots, self.low_kw, self.high_kw, typical_kw)
        program.minimise(step_h * self.price_per_kwh * output_kw)
        if self.quadratic_cost:
            program.minimise_squares(output_kw, step_h * self.quadratic_cost)
        if self.ramp_kw == inf:
            return output_kw, []
        rise_kw = output_kw[1:] - output_kw[:-1]
        return output_kw, [program.at_most(sign * rise_kw, self.ramp_kw) for sign in (1.0, -1.0)]

    def feasible(self, output_kw: Vector) -> Vector:
        """A solver's output, moved by its rounding errors to obey bounds and ramps exactly."""
        return self._reachable(np.clip(output_kw, self.low_kw, self.high_kw))

    def least_net_cost(self, price_per_kwh: Vector, ramp_price: Vector) -> float:
        """A lower bound on cost minus revenue, exact at the right prices of ramping.

        Any `ramp_price` gives a true bound. `price_per_kwh` must not allow unlimited profit.
        """
        step_h, low_kw, high_kw = self.horizon.step_h, self.low_kw, self.high_kw
        margin = self.price_per_kwh - price_per_kwh
        ramp_rent = 0.0
        if self.ramp_kw < inf:
            margin = margin - np.diff(ramp_price, prepend=0.0, append=0.0) / step_h
            ramp_rent = self.ramp_kw * float(np.abs(ramp_price).sum())
        if self.quadratic_cost:
            output_kw = np.clip(-margin / (2 * self.quadratic_cost), low_kw, high_kw)
        else:
            if self.ramp_kw < inf:
                # Shifting all slots alike gains nothing, so some best output touches a bound (or
                # zero), and no slot is further from there than the ramps allow.
                bounds_kw = np.concatenate([low_kw, high_kw, [0.0]])
                far_kw = np.abs(bounds_kw[np.isfinite(bounds_kw)]).max() + self.ramp_kw * len(
                    margin
                )
                low_kw, high_kw = np.maximum(low_kw, -far_kw), np.minimum(high_kw, far_kw)
            output_kw = np.where(margin > 0, low_kw, np.where(margin < 0, high_kw, 0.0))
        hourly = margin @ output_kw + self.quadratic_cost * (output_kw @ output_kw)
        return step_h * float(hourly) - ramp_rent

    def _reachable(self, top_kw: Vector) -> Vector:
        """The highest path under `top_kw` that obeys the ramp."""
        if self.ramp_kw == inf:
            return top_kw
        climb_kw = self.ramp_kw * np.arange(len(top_kw))
        forwards = np.minimum.accumulate(top_kw - climb_kw) + climb_kw
        backwards = np.minimum.accumulate((top_kw + climb_kw)[::-1])[::-1] - climb_kw
        reachable_kw: Vector = np.minimum(top_kw, np.minimum(forwards, backwards))
        return reachable_kw

"""What a node's load costs, in the form that the interior-point method takes.

Slots are the last axis. Any axis before it counts nodes, so one node and many share this code.
"""

from dataclasses import dataclass

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, eq=False)
class PriceLine:
    """A price that rises with the load: `price + slope * (load - reference)`."""

    price_per_kwh: Vector
    slope_per_kwh_kw: Vector
    reference_kw: Vector
    step_h: float

    def at(self, load_kw: Vector) -> Vector:
        return self.price_per_kwh + self.slope_per_kwh_kw * (load_kw - self.reference_kw)

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> None:
        program.minimise(self.step_h * self.price_per_kwh * load_kw)
        if self.slope_per_kwh_kw.any():
            weight = self.step_h * self.slope_per_kwh_kw / 2
            program.minimise_squares(load_kw - self.reference_kw, weight)


class LoadCost:
    """Four pieces in each slot: export overload, none, import overload, and the damper's loan.

    `widths`, `slopes` and `curvatures` are in units of `unit_kw` and `unit_price`.
    """

    def __init__(
        self,
        line: PriceLine,
        limits: Limits,
        damper: PriceLine | None,
        range_kw: tuple[Vector, Vector],
        unit_kw: Vector | float,
        unit_price: Vector | float,
    ) -> None:
        """`range_kw` is the least and the most load that any mix of the bids has."""
        self._line, self._limits = line, limits
        self._unit_kw, self._unit_price = unit_kw, unit_price
        # The pieces reach beyond any mix of the bids, so that their ends never bind.
        least_kw, most_kw = range_kw[0] - unit_kw, range_kw[1] + unit_kw
        loan_kw = np.zeros_like(least_kw)
        if damper:
            ends_kw = least_kw, most_kw
            outside_kw = np.maximum(*(np.abs(limits.overload_kw(kw)) for kw in ends_kw))
            far = np.add(*(np.abs(line.at(kw) - damper.price_per_kwh) for kw in ends_kw))
            loan_kw = outside_kw + far / (damper.slope_per_kwh_kw + line.slope_per_kwh_kw) + unit_kw
        self._least_kw, most_kw = least_kw - loan_kw, most_kw + loan_kw
        self.start_kw = self._least_kw - loan_kw
        """The members' load while all amounts are zero."""
        edges_kw = [self._least_kw, -limits.export_kw, limits.import_kw, most_kw]
        edges_kw = [np.minimum(np.maximum(kw, self._least_kw), most_kw) for kw in edges_kw]
        widths = np.array([*np.diff(edges_kw, axis=0), 2 * loan_kw]) / unit_kw
        self.widths = np.where(widths > 1e-12, widths, 0.0)
        slopes = [line.at(edges_kw[n]) + (n - 1) * limits.penalty_per_kwh for n in range(3)]
        self.slopes = np.array([*slopes, (damper or line).at(-loan_kw)]) / unit_price
        curvatures = [*[line.slope_per_kwh_kw] * 3, (damper or line).slope_per_kwh_kw]
        self.curvatures = np.array(curvatures) * unit_kw / unit_price

    def prices(self, amounts: Vector, duals: Vector) -> tuple[Vector, Vector]:
        """The local price and the congestion price of a solution."""
        load_kw = self._least_kw + self._unit_kw * amounts[:3].sum(axis=0)
        local = self._unit_price * duals
        congestion = local - self._line.at(load_kw)
        # Only rounding gives a price to a limit that is out of reach, and its rent would be large.
        in_reach = np.where(congestion > 0, self.widths[2], self.widths[0]) > 0
        return local, self._limits.admissible(congestion * in_reach)

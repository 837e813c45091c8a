"""Hosted homes' limits and tariffs, in the one form that the kernel knows.

That is a price added to each slot, and a bound on each side with a price for passing it. A tariff's
import price is what is added. Its lower export price is an export bound of 0, which costs the
difference to pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Matrix
from bidtree.agents.market.limits import Limits
from bidtree.agents.node import Node
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import EXPORT, IMPORT, Vector


def misfit(home: Node) -> str | None:
    """What of its tariff this form cannot hold."""
    if (tariff := home.tariff) is None:
        return None
    if tariff.peak_per_kw:
        return "a charge on its peak"
    if tariff.inverted.any():
        return "an export price above its import price"
    if np.isfinite(home.export_limit_kw[tariff.spread_per_kwh > 0]).any():
        return "an export limit as well as a tariff"
    return None


@dataclass(frozen=True, eq=False)
class Meters:
    """A row for each home that has a limit or a tariff. Many may share one."""

    added_per_kwh: Matrix
    bounds_kw: Matrix
    passing_per_kwh: Matrix
    """Both by row, side and slot."""
    limits: Limits
    """Without the tariffs."""
    has_tariff: NDArray[np.bool_]

    @staticmethod
    def of(each: Sequence[Limits], slots: int, penalty_per_kwh: float, step_h: float) -> "Meters":
        limits_kw = np.reshape([(own.import_kw, own.export_kw) for own in each], (-1, 2, slots))
        limits = Limits(limits_kw[:, IMPORT], limits_kw[:, EXPORT], penalty_per_kwh, step_h)
        added_per_kwh = np.reshape([own.opening_per_kwh() for own in each], (-1, slots))
        bounds_kw, passing_per_kwh = limits_kw.copy(), np.full_like(limits_kw, penalty_per_kwh)
        for row, own in enumerate(each):
            if own.tariff:
                lower = own.tariff.spread_per_kwh > 0
                bounds_kw[row, EXPORT, lower] = 0.0
                passing_per_kwh[row, EXPORT, lower] = own.tariff.spread_per_kwh[lower]
        has_tariff = np.array([own.tariff is not None for own in each])
        return Meters(added_per_kwh, bounds_kw, passing_per_kwh, limits, has_tariff)

    def cost(self, rows: Indices, load_kw: Matrix) -> Vector:
        hourly = self.added_per_kwh[rows] * load_kw
        for side, sign in ((IMPORT, 1.0), (EXPORT, -1.0)):
            beyond_kw = np.maximum(sign * load_kw - self.bounds_kw[rows, side], 0.0)
            hourly += self.passing_per_kwh[rows, side] * beyond_kw
        cost: Vector = self.limits.step_h * hourly.sum(axis=1)
        return cost

    def rent(self, rows: Indices, congestion_per_kwh: Matrix) -> Vector:
        """At prices of the bounds alone."""
        import_kw, export_kw = self.bounds_kw[rows].swapaxes(0, 1)
        bounds = replace(self.limits, import_kw=import_kw, export_kw=export_kw)
        rent: Vector = bounds.rent(congestion_per_kwh)
        return rent

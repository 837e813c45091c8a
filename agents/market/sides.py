"""Where export pays more than import costs, a meter's cost is not convex: it must pick a side.

Like an on/off device, the node first bids with its cost relaxed, which proves the bound. When the
root asks for rounding, it commits to importing or exporting in each such slot. The choice only sets
that slot's price, so a poor one costs money but can always be followed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.pool import net_cost
from bidtree.agents.market.tariff import Slots, Tariff
from bidtree.agents.solver.program import Indices, Linear, Program
from bidtree.protocol.messages import Bid, Guide, Vector

TRIAL_ROUNDS = 4
"""Until it has chosen, a feeder has its members try sides once in so many rounds."""
_PASSES, _TRACE_KW, _GAIN = 3, 1e-6, 1e-9
# Trials times slots, which is about what the search costs.
_MOST_WORK = 30_000


class Response(NamedTuple):
    """What a node's members do together under some limits, before those cost anything."""

    total: Bid
    congestion_per_kwh: Vector


def two_sided(tariff: Tariff, reach_kw: Vector) -> Slots:
    """The slots in which there is a choice."""
    slots: Slots = tariff.inverted & (reach_kw[0] < 0) & (reach_kw[1] > 0)
    return slots


def by_turns(slots: Slots) -> Slots:
    """Every other one. A store earns most by turns, which a relaxed plan never shows."""
    turns: Slots = slots & (np.cumsum(slots) % 2 == 0)
    return turns


def trying_sides(guide: Guide, tariff: Tariff, added_per_kwh: Vector) -> Guide:
    """A feeder's guide, whose answers show what its members make of either side."""
    inverted, sides = tariff.inverted, tariff.committed(by_turns(tariff.inverted))
    return replace(
        guide,
        price_per_kwh=guide.price_per_kwh + inverted * (sides.import_per_kwh - added_per_kwh),
        spread_per_kwh=np.where(inverted, -tariff.spread_per_kwh / 2, guide.spread_per_kwh),
    )


def constrain_sides(program: Program, tariff: Tariff, load_kw: Linear, reach_kw: Vector) -> None:
    """Add what the true cost is above the relaxed one. With switches relaxed, that is nothing."""
    slots, relaxed = two_sided(tariff, reach_kw), tariff.relaxed(reach_kw)
    if not slots.any():
        return
    (least_kw, most_kw), own_kw, step_h = reach_kw[:, slots], load_kw[slots], tariff.horizon.step_h
    exporting = program.switches(len(own_kw))
    sold_kw = program.variables(len(own_kw), lower=0.0, typical=float(-least_kw.min()))
    program.at_most(sold_kw, -least_kw * exporting)
    program.at_most(own_kw + sold_kw, most_kw * (1 - exporting))
    dearer_per_kwh = (tariff.import_per_kwh - relaxed.import_per_kwh)[slots]
    program.minimise(step_h * (dearer_per_kwh * own_kw + tariff.spread_per_kwh[slots] * sold_kw))
    program.minimise(Linear.fixed(np.array([-relaxed.standing_cost])))


@dataclass(frozen=True, eq=False)
class SideSearch:
    """A local search. Quick answers to plain prices suggest sides, and exact ones judge them."""

    limits: Limits
    """With the true tariff."""
    reach_kw: Vector
    price_per_kwh: Vector
    """From above."""
    respond: Callable[[Limits], Response]
    least_cost: Callable[[Vector], float]
    """Payment minus benefit of the members' own answers to a local price."""

    def best(self, relaxed_kw: Vector) -> Limits:
        free = two_sided(self._tariff, self.reach_kw)
        forced = self.reach_kw[1] <= 0
        starts = [forced | (free & start) for start in (relaxed_kw < -_TRACE_KW, by_turns(free))]
        trials = _MOST_WORK // (len(free) * len(starts) * _PASSES)
        found = [self._descend(start, np.flatnonzero(free), trials) for start in starts]
        return self._committed(min(found, key=lambda each: each[0])[1])

    @property
    def _tariff(self) -> Tariff:
        assert self.limits.tariff is not None
        return self.limits.tariff

    def _committed(self, exporting: Slots) -> Limits:
        return replace(self.limits, tariff=self._tariff.committed(exporting))

    def _descend(self, exporting: Slots, free: Indices, trials: int) -> tuple[float, Slots]:
        best = np.inf, exporting
        for passes_left in reversed(range(_PASSES + 1)):
            total, congestion = self.respond(self._committed(exporting))
            cost = net_cost(total, self.price_per_kwh, self.limits.step_h)
            if (cost := cost + float(self.limits.cost(total.load_kw))) > best[0] - _GAIN:
                break
            # The side on which the load has come to lie is never the dearer one.
            moving = np.abs(total.load_kw) > _TRACE_KW
            best = cost, np.where(moving, total.load_kw < 0, exporting)
            if passes_left:
                exporting = self._swept(exporting, congestion, free[:trials])
        return best

    def _swept(self, exporting: Slots, congestion_per_kwh: Vector, free: Indices) -> Slots:
        """Change one slot after another, alone or with the next, wherever that looks cheaper."""
        as_is, other = congestion_per_kwh, self._tariff.committed(~exporting).import_per_kwh
        changed = np.zeros_like(exporting)
        cost = self.least_cost(self.price_per_kwh + as_is)
        for n in range(len(free)):
            for slots in (free[n : n + 1], free[n : n + 2]):
                trial = changed.copy()
                trial[slots] ^= True
                trial_cost = self.least_cost(self.price_per_kwh + np.where(trial, other, as_is))
                if trial_cost < cost - _GAIN:
                    changed, cost = trial, trial_cost
                    break
        return exporting ^ changed

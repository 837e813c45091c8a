"""On/off plans for a load that needs a set energy and has a minimum power, as a charger has.

In each need, a slot is off or at least at the minimum, except one in which it may stop early.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.switching import Switching
from bidtree.protocol.messages import Bid, Vector

_Slots = NDArray[np.intp]
_TRACE, _NEAREST = 1e-6, 2
# Spread over slots at no less than this times the minimum, a car can still give way later.
_HEADROOM = 1.3
# Prices this close, as a share of their size, count as equal.
_TIE = 1e-3


@dataclass(frozen=True, eq=False)
class BoundedNeed:
    """A need with each slot's bounds while it is on, and its energy in kW times slots."""

    least_kw: Vector
    most_kw: Vector
    total_kw: float

    def within(self, on: _Slots) -> "BoundedNeed":
        """The bounds when only these slots are on, the last of which may stop early."""
        least_kw, most_kw = np.zeros_like(self.most_kw), np.zeros_like(self.most_kw)
        least_kw[on[:-1]], most_kw[on] = self.least_kw[on[:-1]], self.most_kw[on]
        return BoundedNeed(least_kw, most_kw, self.total_kw)

    def closest(self, wanted_kw: Vector) -> Vector:
        """The load with the right energy that differs from `wanted_kw` most evenly."""
        shifts_kw = np.sort([self.least_kw - wanted_kw, self.most_kw - wanted_kw], axis=None)
        totals_kw = np.clip(wanted_kw + shifts_kw[:, None], self.least_kw, self.most_kw).sum(axis=1)
        shift_kw = np.interp(self.total_kw, totals_kw, shifts_kw)
        load_kw: Vector = np.clip(wanted_kw + shift_kw, self.least_kw, self.most_kw)
        return load_kw

    def cheapest(self, order: _Slots) -> Vector:
        room_kw, load_kw = (self.most_kw - self.least_kw)[order], self.least_kw.copy()
        left_kw = self.total_kw - self.least_kw.sum() - (np.cumsum(room_kw) - room_kw)
        load_kw[order] += np.clip(left_kw, 0.0, room_kw)
        return load_kw

    def turned_on(self, order: _Slots, wanted_kw: Vector, enough: NDArray[np.bool_]) -> Vector:
        """Turn slots on in `order` until the energy fits and `enough` says so, and fill them."""
        fits = np.cumsum(self.most_kw[order]) >= self.total_kw * (1 - 1e-12)
        crowded = np.cumsum(self.least_kw[order]) > self.total_kw
        done = np.flatnonzero(fits & (enough | crowded))
        return self.within(order[: done[0] + 1] if len(done) else order).closest(wanted_kw)


class MinimumPower(Switching):
    def __init__(self, needs: Sequence[BoundedNeed], slots: int) -> None:
        needs = [need for need in needs if need.total_kw > 0]
        self._needs = sorted(needs, key=lambda need: _first_and_last(need.most_kw))
        self._zeros = np.zeros(slots)

    def nearest(self, load_kw: Vector) -> Vector:
        return sum((_nearest(need, own_kw) for need, own_kw in self._split(load_kw)), self._zeros)

    def proposals(
        self, load_kw: Vector, price_per_kwh: Vector, count: int, random: np.random.Generator
    ) -> list[Vector]:
        # Evenly spaced, so that between them the proposals cover all the slots of the mix.
        places = (random.permutation(count - _NEAREST) + random.random()) / (count - _NEAREST)
        parts = list(self._split(load_kw))
        plans = [
            sum((_unbroken(need, kw, price_per_kwh, place) for need, kw in parts), self._zeros)
            for place in places
        ]
        # The nearest is the safest, so it comes both among the preferred and last.
        nearest = self.nearest(load_kw)
        return [*sorted([*plans[1:], nearest], key=starts), plans[0], nearest]

    def committed(self, plan_kw: Vector) -> Callable[[Vector], Bid]:
        bounded = []
        for need, own_kw in self._split(plan_kw):
            on = np.flatnonzero(own_kw > _TRACE)
            # The slot that may stop early: the one that does, or else the last.
            early = np.flatnonzero(own_kw[on] < need.least_kw[on] - _TRACE)
            last = early[0] if len(early) else len(on) - 1
            bounded.append(
                need.within(np.append(np.delete(on, last), on[last])) if len(on) else need
            )

        def bid(price_per_kwh: Vector) -> Bid:
            order = np.argsort(price_per_kwh, kind="stable")
            return Bid(sum((each.cheapest(order) for each in bounded), self._zeros), 0.0)

        return bid

    def _split(self, load_kw: Vector) -> Iterator[tuple[BoundedNeed, Vector]]:
        """Each need's part of a load. Two needs share at most the slot between them."""
        left_kw = np.maximum(load_kw, 0.0)
        for need in self._needs:
            own_kw = np.minimum(left_kw, need.most_kw)
            own_kw = np.diff(np.minimum(np.cumsum(own_kw), need.total_kw), prepend=0.0)
            left_kw = left_kw - own_kw
            yield need, own_kw


def starts(load_kw: Vector) -> int:
    return int((np.diff(load_kw > _TRACE, prepend=False) & (load_kw > _TRACE)).sum())


def _first_and_last(most_kw: Vector) -> tuple[int, int]:
    plugged = np.flatnonzero(most_kw)
    return int(plugged[0]), int(plugged[-1])


def _nearest(need: BoundedNeed, load_kw: Vector) -> Vector:
    """Keep the slots that the mix uses most."""
    plugged = np.flatnonzero(need.most_kw)
    share = np.minimum(load_kw[plugged] / need.least_kw[plugged], 1 + load_kw[plugged])
    order = plugged[np.argsort(-share.round(6), kind="stable")]
    used, short = load_kw[order] > _TRACE, load_kw[order] < need.least_kw[order] - _TRACE
    wanted = used if (used & short).sum() <= 1 else load_kw[order] >= need.least_kw[order] / 2
    return need.turned_on(order, load_kw, enough=~np.append(wanted[1:], False))


def _unbroken(need: BoundedNeed, load_kw: Vector, price_per_kwh: Vector, place: float) -> Vector:
    """Keep the slots that are clearly cheap, and gather the rest of the energy in one stretch.

    The stretch grows from `place`, between 0 and 1, through the slots at the marginal price.
    """
    plugged = need.most_kw > 0
    full = plugged & (load_kw >= 0.98 * need.most_kw)
    partly = plugged & ~full & (load_kw > 0.02 * need.least_kw)
    if partly.any():
        marginal = np.average(price_per_kwh[partly], weights=load_kw[partly])
    else:
        marginal = price_per_kwh[load_kw > 0].max(initial=price_per_kwh[plugged].min())
    tie = _TIE * np.abs(price_per_kwh[plugged]).mean()
    kept = full & (price_per_kwh < marginal - tie)
    open_ = plugged & ~kept & (full | partly | (price_per_kwh <= marginal + tie))
    if not open_.any():
        return _nearest(need, load_kw)

    # Next to a slot that is kept, a stretch adds no start.
    beside = open_ & (np.append(kept[1:], False) | np.append(False, kept[:-1]))
    seeds = np.flatnonzero(beside if beside.any() else open_)
    energies = np.cumsum(load_kw[seeds] + _TRACE)
    seed = seeds[np.searchsorted(energies, place * energies[-1])]
    stretches = np.cumsum(~(open_ | kept))
    near = kept | (open_ & (stretches == stretches[seed]))
    others = np.flatnonzero(open_)
    others = others[np.lexsort((np.abs(others - seed), ~near[others]))]
    spare = np.flatnonzero(plugged & ~kept & ~open_)
    spare = spare[np.argsort(price_per_kwh[spare], kind="stable")]
    order = np.concatenate([np.flatnonzero(kept), others, spare])

    level_kw = np.maximum(load_kw[open_].mean(), _HEADROOM * need.least_kw)
    comfortable_kw = np.where(kept, need.most_kw, np.minimum(level_kw, need.most_kw))
    enough = np.cumsum(comfortable_kw[order]) >= need.total_kw
    return need.turned_on(order, load_kw, enough | ~np.append(near[order][1:], False))

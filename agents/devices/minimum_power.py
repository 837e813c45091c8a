"""On/off plans for a load that needs a set energy and has a minimum power, as a charger has.

In each need, a slot is off or at least at the minimum, except one in which it may stop early.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.switching import Commitment, Switching
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector

_Slots = NDArray[np.intp]
_TRACE, _NEAREST = 1e-6, 2
# A relaxation is solved only roughly, and this share of the minimum is no reason to branch.
_ROUGH_SHARE = 1e-4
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

    def uncommitted(self) -> Commitment:
        return _Switches(self, tuple(_Fixed(n, self._zeros, n.most_kw, None) for n in self._needs))

    def committed(self, plan_kw: Vector) -> Commitment:
        fixed = []
        for need, own_kw in self._split(plan_kw):
            on = np.flatnonzero(own_kw > _TRACE)
            if not len(on):
                on = np.array([own_kw.argmax()])
            # The slot that may stop early: the one that does, or else the last.
            short = on[own_kw[on] < need.least_kw[on] - _TRACE]
            early = int(short[0] if len(short) else on[-1])
            bounds = need.within(np.append(on[on != early], early))
            fixed.append(_Fixed(need, bounds.least_kw, bounds.most_kw, early))
        return _Switches(self, tuple(fixed))

    def _split(self, load_kw: Vector) -> Iterator[tuple[BoundedNeed, Vector]]:
        """Each need's part of a load. Two needs share at most the slot between them."""
        left_kw = np.maximum(load_kw, 0.0)
        for need in self._needs:
            own_kw = np.minimum(left_kw, need.most_kw)
            own_kw = np.diff(np.minimum(np.cumsum(own_kw), need.total_kw), prepend=0.0)
            left_kw = left_kw - own_kw
            yield need, own_kw


@dataclass(frozen=True, eq=False)
class _Fixed:
    """A need whose bounds are narrowed by the slots that are fixed on or off."""

    need: BoundedNeed
    least_kw: Vector
    most_kw: Vector
    early: int | None
    """The slot that may stop early, once that is fixed."""

    @property
    def bounds(self) -> BoundedNeed:
        return BoundedNeed(self.least_kw, self.most_kw, self.need.total_kw)

    @property
    def tight_kw(self) -> tuple[Vector, Vector]:
        """Bounds that leave one load are made equal: an interior-point method needs an interior."""
        total_kw = self.need.total_kw
        for bound_kw, sign in ((self.least_kw, 1), (self.most_kw, -1)):
            if sign * (total_kw - bound_kw.sum()) < 1e-9 * total_kw:
                return bound_kw, bound_kw
        return self.least_kw, self.most_kw

    def branches(self, load_kw: Vector) -> list["_Fixed"]:
        """A slot that is too far below the minimum is off, or on, or the one that stops early."""
        short_kw = np.minimum(load_kw, self.need.least_kw - load_kw)
        if (short_kw > _ROUGH_SHARE * self.need.least_kw.max()).sum() <= 1:
            return []
        if self.early is not None:
            short_kw[self.early] = 0.0
        here = np.arange(len(load_kw)) == short_kw.argmax()
        options = [
            replace(self, most_kw=np.where(here, 0.0, self.most_kw)),
            replace(self, least_kw=np.where(here, self.need.least_kw, self.least_kw)),
            *([replace(self, early=int(here.argmax()))] if self.early is None else []),
        ]
        total_kw, slack_kw = self.need.total_kw, 1e-9 * self.need.total_kw
        return [
            each
            for each in map(_Fixed._narrowed, options)
            if each.least_kw.sum() - slack_kw <= total_kw <= each.most_kw.sum() + slack_kw
        ] or [replace(self, least_kw=(kw := _nearest(self.need, load_kw)), most_kw=kw)]

    def _narrowed(self) -> "_Fixed":
        """Once the early slot is known, a slot whose minimum no longer fits the energy is off."""
        if self.early is None:
            return self
        left_kw = self.need.total_kw * (1 + 1e-9) - self.least_kw.sum()
        off = (self.least_kw == 0) & (self.need.least_kw > left_kw)
        off[self.early] = False
        return replace(self, most_kw=np.where(off, 0.0, self.most_kw))


@dataclass(frozen=True, eq=False)
class _Switches(Commitment):
    charger: MinimumPower
    needs: tuple[_Fixed, ...]

    @property
    def key(self) -> bytes:
        return np.array([(each.least_kw, each.most_kw) for each in self.needs]).tobytes()

    def bid(self, price_per_kwh: Vector) -> Bid:
        order = np.argsort(price_per_kwh, kind="stable")
        loads_kw = (each.bounds.cheapest(order) for each in self.needs)
        return Bid(sum(loads_kw, self.charger._zeros), 0.0)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """On the load of each need in turn."""
        least_kw, most_kw = np.hstack([np.zeros((2, 0)), *(each.tight_kw for each in self.needs)])
        return least_kw, most_kw

    def load_kw(self, program: Program, variables: Linear) -> Linear:
        slots, loads_kw = len(self.charger._zeros), [Linear.fixed(self.charger._zeros)]
        for n, each in enumerate(self.needs):
            loads_kw.append(variables[n * slots : (n + 1) * slots])
            program.equal(loads_kw[-1].total(), each.need.total_kw)
        return Linear.sum(loads_kw)

    def bound_excess(
        self, program: Program, variables: Linear, headroom_kw: Vector, over_kw: Linear
    ) -> None:
        """Where the minimum does not fit, its share beyond the headroom is overload at any power,
        except in the slot that stops early."""
        slots = len(headroom_kw)
        for n, each in enumerate(self.needs):
            least_kw = each.need.least_kw
            if (tight := (headroom_kw > 0) & (headroom_kw < least_kw)).any():
                early = program.variables(int(tight.sum()), lower=0.0)
                program.at_most(early.total(), 1.0)
                load_kw, fitting_kw = (
                    variables[n * slots : (n + 1) * slots][tight],
                    headroom_kw[tight],
                )
                share = 1 - fitting_kw / least_kw[tight]
                program.at_most(share * (load_kw - fitting_kw * early), over_kw[tight])

    def closest(self, load_kw: Vector) -> Vector:
        parts = zip(self.needs, self.charger._split(load_kw), strict=True)
        return sum((each.bounds.closest(kw) for each, (_, kw) in parts), self.charger._zeros)

    def branches(self, load_kw: Vector) -> list[Commitment]:
        for n, (_, own_kw) in enumerate(self.charger._split(load_kw)):
            if options := self.needs[n].branches(own_kw):
                before, after = self.needs[:n], self.needs[n + 1 :]
                return [replace(self, needs=(*before, each, *after)) for each in options]
        return []


def starts(load_kw: Vector) -> int:
    return int((np.diff(load_kw > _TRACE, prepend=False) & (load_kw > _TRACE)).sum())


def _first_and_last(most_kw: Vector) -> tuple[int, int]:
    plugged = np.flatnonzero(most_kw)
    return int(plugged[0]), int(plugged[-1])


def _nearest(need: BoundedNeed, load_kw: Vector) -> Vector:
    """Keep the slots that the mix uses most."""
    rounding_kw = 1e-12 * need.total_kw
    whole = (np.minimum(load_kw, need.least_kw - load_kw) > rounding_kw).sum() <= 1
    if whole and abs(load_kw.sum() - need.total_kw) <= rounding_kw:
        return load_kw
    plugged = np.flatnonzero(need.most_kw)
    share = np.minimum(load_kw[plugged] / need.least_kw[plugged], 1 + load_kw[plugged])
    order = plugged[np.argsort(-share.round(6), kind="stable")]
    trace_kw = _ROUGH_SHARE * need.least_kw.max()
    used, short = load_kw[order] > trace_kw, load_kw[order] < need.least_kw[order] - trace_kw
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

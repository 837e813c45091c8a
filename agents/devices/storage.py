"""The exact cheapest plan for one stored quantity, without an LP solver.

The least cost of reaching each level of the store is convex and piecewise linear, so it is a
list of segments sorted by slope. A forward pass updates that list slot by slot: an input merges
a segment, a bound trims, a loss rescales and a comfort cost splits. A backward pass reads off
how much of each input the best final level uses.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import inf

import numpy as np

from bidtree.protocol.messages import Vector

_NEGLIGIBLE_KWH = 1e-13
_CORNER = 1e-12


@dataclass(frozen=True, eq=False)
class Input:
    """Energy that may be added to the store in each slot."""

    most_kwh: Vector
    cost_per_kwh: Vector


@dataclass(frozen=True, eq=False)
class Comfort:
    """A cost in each slot for each kWh by which the store is outside a band."""

    low_kwh: Vector
    high_kwh: Vector
    cost_per_kwh: float


@dataclass(frozen=True, eq=False)
class Draw:
    """Energy taken out, of which a share falls short as the store sinks from full to no service."""

    wanted_kwh: Vector
    no_service_kwh: float
    full_service_kwh: float
    shortfall_cost_per_kwh: float


@dataclass(frozen=True, eq=False)
class Store:
    """`decay * level = level_before + drift + inputs - (wanted - short)` in each slot."""

    initial_kwh: float
    final_kwh: float
    end_cost_per_kwh: float
    decay: float = 1.0
    min_kwh: float = -inf
    max_kwh: float = inf
    comfort: Comfort | None = None
    draw: Draw | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """A store's cheapest plan."""

    inputs_kwh: list[Vector]
    level_kwh: Vector
    cost: float
    """Of shortfall, discomfort and the final level; not of the inputs."""


class _Curve:
    """The least cost by level, up to a constant: segments of rising slope from `start`."""

    def __init__(self, start: float) -> None:
        self.start = start
        self.lengths: list[float] = []
        self.slopes: list[float] = []

    def level_at(self, index: int) -> float:
        return self.start + sum(self.lengths[:index])

    def merge(self, length: float, slope: float) -> float:
        """Add a segment behind those as cheap, and return the level at which it begins."""
        if length <= _NEGLIGIBLE_KWH:
            return inf
        index = bisect_right(self.slopes, slope)
        self.lengths.insert(index, length)
        self.slopes.insert(index, slope)
        return self.level_at(index)

    def split(self, level: float) -> int:
        """Make `level` a corner, and return the number of segments below it."""
        left = level - self.start
        for index, length in enumerate(self.lengths):
            if left <= _NEGLIGIBLE_KWH:
                return index
            if left < length - _NEGLIGIBLE_KWH:
                self.lengths[index : index + 1] = left, length - left
                self.slopes.insert(index, self.slopes[index])
                return index + 1
            left -= length
        return len(self.lengths)

    def trim_below(self, level: float) -> None:
        if level > self.start:
            index = self.split(level)
            del self.lengths[:index], self.slopes[:index]
            self.start = level

    def trim_above(self, level: float) -> None:
        if level < inf:
            index = self.split(level)
            del self.lengths[index:], self.slopes[index:]
            self.start = min(self.start, level)

    def shrink(self, decay: float) -> None:
        self.start /= decay
        self.lengths = [length / decay for length in self.lengths]
        self.slopes = [slope * decay for slope in self.slopes]
        # Under heavy losses old segments dwindle while their slopes would overflow.
        while self.lengths and self.lengths[-1] < _NEGLIGIBLE_KWH:
            del self.lengths[-1], self.slopes[-1]
        while self.lengths and self.lengths[0] < _NEGLIGIBLE_KWH:
            del self.lengths[0], self.slopes[0]

    def charge_below(self, level: float, cost_per_kwh: float) -> None:
        index = self.split(level)
        self.slopes[:index] = [slope - cost_per_kwh for slope in self.slopes[:index]]

    def charge_above(self, level: float, cost_per_kwh: float) -> None:
        index = self.split(level)
        self.slopes[index:] = [slope + cost_per_kwh for slope in self.slopes[index:]]

    def fall_short(
        self, wanted: float, no_service: float, full_service: float, cost: float
    ) -> float:
        """Let up to `wanted` stay in the store at `cost`; return the level above which that pays."""
        self.trim_below(no_service - wanted)
        cold = self.split(full_service)
        cheap = bisect_right(self.slopes, cost)
        worthwhile = self.level_at(cheap)
        # Below full service some shortfall is forced, so each kWh put in raises the level by less.
        forced_per_kwh = wanted / (full_service - no_service)
        stretch = 1 + forced_per_kwh
        for index in range(min(cold, cheap)):
            self.lengths[index] /= stretch
            self.slopes[index] -= forced_per_kwh * (cost - self.slopes[index])
        self.start += max(full_service - self.start, 0.0) * forced_per_kwh / stretch
        forced = max(full_service - worthwhile, 0.0) * forced_per_kwh / stretch
        self.lengths.insert(cheap, max(wanted - forced, 0.0))
        self.slopes.insert(cheap, cost)
        return worthwhile


def cheapest_course(store: Store, drift_kwh: Vector, inputs: Sequence[Input]) -> Course:
    """Minimise the cost of the inputs plus the store's own. Ties go to less energy, sooner."""
    slots, decay, comfort, draw = len(drift_kwh), store.decay, store.comfort, store.draw
    wanted: list[float] = draw.wanted_kwh.tolist() if draw else [0.0] * slots
    drift: list[float] = (drift_kwh - wanted).tolist()
    offers = [(each.most_kwh.tolist(), each.cost_per_kwh.tolist()) for each in inputs]
    # The shortfall is settled before the loss, so its levels are taken before the loss too.
    no_service = draw.no_service_kwh * decay if draw else 0.0
    full_service = draw.full_service_kwh * decay if draw else 0.0
    shortfall_cost = draw.shortfall_cost_per_kwh if draw else 0.0

    curve = _Curve(store.initial_kwh)
    begins = [[0.0] * slots for _ in offers]
    worthwhile = [0.0] * slots
    for slot in range(slots):
        curve.start += drift[slot]
        for begin, (most, cost) in zip(begins, offers, strict=True):
            begin[slot] = curve.merge(most[slot], cost[slot])
        if wanted[slot] > 0:
            worthwhile[slot] = curve.fall_short(
                wanted[slot], no_service, full_service, shortfall_cost
            )
        if decay != 1:
            curve.shrink(decay)
        curve.trim_below(store.min_kwh)
        curve.trim_above(store.max_kwh)
        if comfort:
            curve.charge_below(float(comfort.low_kwh[slot]), comfort.cost_per_kwh)
            curve.charge_above(float(comfort.high_kwh[slot]), comfort.cost_per_kwh)
    curve.charge_below(store.final_kwh, store.end_cost_per_kwh)

    level = curve.level_at(bisect_left(curve.slopes, 0.0))
    used = [[0.0] * slots for _ in offers]
    short = [0.0] * slots
    for slot in reversed(range(slots)):
        level *= decay
        if wanted[slot] > 0:
            forced = wanted[slot] * max(full_service - level, 0.0) / (full_service - no_service)
            short[slot] = min(max(forced, level - worthwhile[slot]), wanted[slot])
            level -= short[slot]
        for index in reversed(range(len(offers))):
            begin_kwh, most_kwh = begins[index][slot], offers[index][0][slot]
            used[index][slot] = min(max(level - begin_kwh, 0.0), most_kwh)
            level -= used[index][slot]
            # Going backwards a loss magnifies rounding, so a level near a corner is put on it.
            if abs(level - begin_kwh) < _CORNER * abs(level):
                level = begin_kwh
        level -= drift[slot]

    inputs_kwh = [np.array(each) for each in used]
    level_kwh = _levels(store, np.sum([drift, short, *inputs_kwh], axis=0))
    return Course(inputs_kwh, level_kwh, _cost(store, level_kwh, sum(short)))


def _levels(store: Store, added_kwh: Vector) -> Vector:
    levels_kwh = accumulate(
        added_kwh.tolist(),
        lambda level, added: (level + added) / store.decay,
        initial=store.initial_kwh,
    )
    return np.array(list(levels_kwh)[1:])


def _cost(store: Store, level_kwh: Vector, short_kwh: float) -> float:
    cost = store.end_cost_per_kwh * max(store.final_kwh - float(level_kwh[-1]), 0.0)
    if store.draw:
        cost += store.draw.shortfall_cost_per_kwh * short_kwh
    if store.comfort:
        within_kwh = np.clip(level_kwh, store.comfort.low_kwh, store.comfort.high_kwh)
        cost += store.comfort.cost_per_kwh * float(np.abs(level_kwh - within_kwh).sum())
    return cost

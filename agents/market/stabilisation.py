"""How method `nested` chooses the prices on which members bid next.

An undamped master prices a slot at the penalty as soon as no known bid avoids it, and bids on
such prices are far from any good plan. So prices take the proximal step of a bundle method.
This only chooses where to ask: no plan and no bound depends on it.

Slots are the centre axis. Any axis before it counts nodes, so one node and many share this code.
"""

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.protocol.messages import Vector

# Drawing the members' whole load from the damper raises a price by this share, at the tightest.
_DAMPER_SLOPE = 0.7
# The step's factor while the surprise is below each multiple of the promised gain, and otherwise.
_LOOSEN = ((0.01, 8.0), (2.0, 2.0))
_TIGHTEN, _LOOSEST = 0.7, 1e6
_SPREAD_OF_MOVE, _OPENING_SPREAD, _LEAST_SPREAD = 0.7, 0.015, 3e-4
_CONGESTED, _TIE = 1e-4, 1e-9
# At a flat price a clearing often ends this soon, and its plan is then as calm as its probes' bids.
_WAVY_ROUNDS = 2

PROBES = 4
"""How many further bids a home makes, on prices near its guide's that it draws by itself."""


def probes(
    price_per_kwh: Vector,
    spread_per_kwh: Vector,
    slope_per_kwh_kw: Vector,
    count: int,
    round_: int,
    random: np.random.Generator,
) -> Vector:
    """Prices near this one, along a new first axis."""
    shape = (count, *price_per_kwh.shape)
    noise = _noise(shape, random)
    if round_ <= _WAVY_ROUNDS:
        # A price that moves with the load loses its ties, and noise then finds the plan sooner.
        stays_flat = has_ties(price_per_kwh) & ~slope_per_kwh_kw.all(axis=-1, keepdims=True)
        noise = np.where(stays_flat, _waves(shape, random), noise)
    return price_per_kwh + spread_per_kwh * noise


def has_ties(price_per_kwh: Vector) -> NDArray[np.bool_]:
    return np.asarray((np.diff(price_per_kwh) == 0).any(axis=-1, keepdims=True))


def levelled(price_per_kwh: Vector) -> Vector:
    """Neighbours that differ by a master's rounding are made equal, or bids would chase that."""
    rounding = _TIE * np.abs(price_per_kwh).max(axis=-1, keepdims=True)
    steps = np.abs(np.diff(price_per_kwh, prepend=np.inf)) > rounding
    last_step = np.maximum.accumulate(steps * np.arange(steps.shape[-1]), axis=-1)
    return np.take_along_axis(price_per_kwh, last_step, axis=-1)


def _noise(shape: tuple[int, ...], random: np.random.Generator) -> Vector:
    """Every other one errs smoothly over time, which stores answer by shifting energy far."""
    noise = random.normal(size=shape)
    if shape[-1] > 1:
        walks = np.cumsum(noise[1::2], axis=-1)
        walks -= walks.mean(axis=-1, keepdims=True)
        noise[1::2] = walks / np.sqrt((walks**2).mean(axis=-1, keepdims=True))
    return noise


def _waves(shape: tuple[int, ...], random: np.random.Generator) -> Vector:
    """On a flat price with these added, a car bids one stretch, each at another time of day."""
    count, *nodes, slots = shape
    starts, speeds = random.random((2, *nodes, 1))
    phases = starts + (1.5 + speeds) * np.arange(slots) / slots
    cycles = np.add.outer(np.arange(count) / count, phases)
    triangles: Vector = 4 * np.abs(cycles - cycles.round()) - 1
    return triangles


class Stabilisation:
    def __init__(self, limits: Limits, price_per_kwh: Vector) -> None:
        """Before any bid is known, the members get this price."""
        self._limits = limits
        self.price_per_kwh = price_per_kwh
        """The local price of the latest round."""
        typical = limits.typical_price_per_kwh(price_per_kwh)
        self.spread_per_kwh = np.zeros_like(price_per_kwh) + _OPENING_SPREAD * typical
        """How far it may yet move."""
        self._centre_per_kwh, self._best_round = price_per_kwh, 0
        self._surprised = np.zeros(typical.shape, bool)
        self._looseness, self._promised = np.ones_like(typical), np.zeros_like(typical)

    def damper(
        self, price_above_per_kwh: Vector, size_kw: Vector | float, best_round: int
    ) -> PriceLine:
        """The imaginary supplier of the master whose duals are the next prices."""
        # A step that brought a surprise and no better bound is taken again, with the new bids.
        again = self._surprised & (best_round <= self._best_round)
        self._centre_per_kwh = np.where(again, self._centre_per_kwh, self.price_per_kwh)
        self._best_round = best_round
        centre, typical = (
            self._centre_per_kwh,
            self._limits.typical_price_per_kwh(price_above_per_kwh),
        )
        # A step in proportion to each slot's own price reaches the penalty in a few rounds.
        slope = self._looseness * _DAMPER_SLOPE * np.maximum(np.abs(centre), typical) / size_kw
        return PriceLine(centre, slope, np.zeros_like(centre), self._limits.step_h)

    def move(
        self, damper: PriceLine, price_per_kwh: Vector, congestion: Vector, slope_above: Vector
    ) -> Vector:
        """Take the new price, and return how fast the members' load would move it."""
        self.price_per_kwh, move = price_per_kwh, np.abs(price_per_kwh - self._centre_per_kwh)
        gains = move**2 / damper.slope_per_kwh_kw
        self._promised = damper.step_h * gains.sum(axis=-1, keepdims=True)
        if self._promised.ndim > self._looseness.ndim:
            # One node's members have prices of their own, but take their steps together.
            self._promised = self._promised.mean(axis=0)
        typical = self._limits.typical_price_per_kwh(price_per_kwh)
        evened = (move + move.mean(axis=-1, keepdims=True)) / 2
        self.spread_per_kwh = _SPREAD_OF_MOVE * evened + _LEAST_SPREAD * typical

        # The damper and the supply above share any extra load, unless a limit leaves it to one.
        above = np.where(np.abs(congestion) > _CONGESTED * typical, np.inf, slope_above)
        # A loosened damper's slope would freeze the members, so they are told of the tightest.
        own = damper.slope_per_kwh_kw / self._looseness
        return own * (1 - 1 / (1 + above / own))

    def for_bound(self, congestion: Vector, price_above_per_kwh: Vector) -> Vector:
        """The congestion price to add to the price that proves the bound.

        Where the limit binds, the members alone settle the local price. So this makes up for
        whatever the price from above differs from its guide.
        """
        typical = self._limits.typical_price_per_kwh(self.price_per_kwh)
        rest = self._limits.admissible(self.price_per_kwh - price_above_per_kwh)
        binds = np.abs(congestion) > _CONGESTED * typical
        return np.where(binds, np.where(rest * congestion > 0, rest, 0.0), congestion)

    def learn(self, surprise: Vector | float) -> None:
        """Take longer steps while new bids beat the old ones by little, for the step taken."""
        factor = np.full_like(self._promised, _TIGHTEN)
        for below, loosen in reversed(_LOOSEN):
            factor[surprise < below * self._promised] = loosen
        self._surprised = factor < 1
        self._looseness = np.clip(self._looseness * factor, 1.0, _LOOSEST)

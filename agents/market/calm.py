"""Among mixes that are no dearer than a given one, a calm one: few changes of power, and early.

A master weights all equally good bids, and their mean changes in every slot. This moves the
weights onto few and calm bids. It comes after a master, so no price and no bound depends on it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bidtree.agents.market.ledger import Ledger
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.method import MasterPlan
from bidtree.agents.market.pool import Pool, Recipe, loads_of
from bidtree.agents.market.supply import CostCurve, Dispatch
from bidtree.agents.solver.program import Indices
from bidtree.agents.solver.simplex import Simplex
from bidtree.protocol.messages import BIDS_PER_ROUND, Vector

_OWN_CHOICE = BIDS_PER_ROUND
"""The number of a member's first bid: what it would do if nobody else were there."""

# A clearing that lasts longer has few ties left, and each of its rounds would pay for the search.
_LAST_ROUND_OF_CALM_BIDS = 10
# Members are mixed anew in groups of this many, so that the work grows only as they do.
_GROUP = 48
# A week of quarter-hours fits. Beyond that, the dense search could make an award late.
_MOST_ROWS = 750
# A grid with more rows leaves little choice, and each of them slows the search.
_MOST_GRID_ROWS, _TRIES_ON_A_GRID = 100, 4
_PASSES, _SMALL_WEIGHT = 4, 0.05
# As shares of a group's size: costs that count as equal, and a load that counts as kept.
_TIE, _ROUNDING, _VISIBLE = 1e-9, 1e-11, 1e-6


@dataclass(frozen=True, eq=False)
class Leeway:
    """How far a load may fall and rise in each slot, at a cost of no more than a price."""

    price_per_kwh: Vector
    fall_kw: Vector
    rise_kw: Vector

    def __bool__(self) -> bool:
        return bool(self.fall_kw.any() or self.rise_kw.any())

    @classmethod
    def none(cls, price_per_kwh: Vector) -> Self:
        return cls(price_per_kwh, np.zeros_like(price_per_kwh), np.zeros_like(price_per_kwh))

    @classmethod
    def unlimited(cls, price_per_kwh: Vector) -> Self:
        return cls(price_per_kwh, *np.full((2, len(price_per_kwh)), np.inf))

    @classmethod
    def of_supply(cls, curve: CostCurve, dispatch: Dispatch, marginal_per_kwh: Vector) -> Self:
        """What the linear sources without a ramp can take up."""
        linear = [
            (source.price_per_kwh, output_kw - source.low_kw, source.high_kw - output_kw)
            for source, output_kw in zip(curve.sources, dispatch.output_kw, strict=True)
            if not source.quadratic_cost and source.ramp_kw == np.inf
        ]
        if not linear:
            return cls.none(marginal_per_kwh)
        prices, falls_kw, rises_kw = np.swapaxes(linear, 0, 1)
        trace_kw = _VISIBLE * np.abs(dispatch.output_kw).max()
        next_price = np.where(rises_kw > trace_kw, prices, np.inf).min(axis=0)
        last_price = np.where(falls_kw > trace_kw, prices, -np.inf).max(axis=0)
        price = np.where(next_price < np.inf, next_price, np.maximum(last_price, marginal_per_kwh))
        fall_kw = np.where(prices >= price, falls_kw, 0.0).sum(axis=0)
        return cls(price, fall_kw, np.where(prices <= price, rises_kw, 0.0).sum(axis=0))

    def within(self, limits: Limits, load_kw: Vector) -> "Leeway":
        """Without adding to any overload or peak, or turning a meter round."""
        fall_kw = np.clip(load_kw + limits.export_kw, 0.0, self.fall_kw)
        rise_kw = np.clip(limits.import_kw - load_kw, 0.0, self.rise_kw)
        if (tariff := limits.tariff) is None:
            return Leeway(self.price_per_kwh, fall_kw, rise_kw)
        turn_kw = np.where(tariff.spread_per_kwh > 0, np.abs(load_kw), np.inf)
        rise_kw = np.minimum(rise_kw, tariff.peak_kw(load_kw) - load_kw)
        return Leeway(
            self.price_per_kwh + tariff.price_per_kwh(load_kw),
            np.where(load_kw < 0, fall_kw, np.minimum(fall_kw, turn_kw)),
            np.where(load_kw < 0, np.minimum(rise_kw, turn_kw), rise_kw),
        )

    def after(self, change_kw: Vector) -> "Leeway":
        fall_kw, rise_kw = np.maximum([self.fall_kw + change_kw, self.rise_kw - change_kw], 0.0)
        return Leeway(self.price_per_kwh, fall_kw, rise_kw)


def calmer_plan(plan: MasterPlan, ledger: Ledger, curve: CostCurve) -> MasterPlan:
    """At the root, where the total may move as far as the supply's price stays the same."""
    leeway = Leeway.of_supply(curve, plan.dispatch, plan.price_per_kwh)
    if not leeway:
        return plan
    recipe = ledger.unfold(plan.weights)
    if not ledger.on_off:
        # Bids that came after the plan may be calmer. On/off ones may be of another commitment.
        recipe = {n: {**dict.fromkeys(ledger.pools[n].active, 0.0), **w} for n, w in recipe.items()}
    leeway = leeway.within(ledger.limits, plan.total.load_kw)
    recipe = calmer(recipe, ledger, leeway)
    total = ledger.bid(recipe)
    calm = replace(plan, total=total, dispatch=curve.serve(total.load_kw)[0])
    if calm.objective > plan.objective + _TIE * max(abs(plan.dispatch.generation_cost), 1.0):
        return plan
    return replace(calm, weights={ledger.record(BIDS_PER_ROUND - 1, recipe): 1.0})


def calmer_bid(recipe: Recipe, ledger: Ledger, price_per_kwh: Vector) -> Recipe:
    """Below the root, for a parent that would take any load at this price."""
    if ledger.round > _LAST_ROUND_OF_CALM_BIDS:
        return recipe
    leeway = Leeway.unlimited(price_per_kwh).within(ledger.limits, ledger.bid(recipe).load_kw)
    return calmer(recipe, ledger, leeway)


def calmer(
    recipe: Recipe, ledger: Ledger, leeway: Leeway, members: list[str] | None = None
) -> Recipe:
    """Other weights on the bids that the recipe names, even with a weight of 0."""
    names = [name for name in (recipe if members is None else members) if len(recipe[name]) > 1]
    if ledger.row_set.exact or not names:
        return _calmer(recipe, ledger, leeway, names)
    # A grid's rows are only true near the mixes that corrected them, so this one is checked.
    row_set, before_kw = ledger.row_set, loads_of(ledger.members(recipe))
    for _ in range(_TRIES_ON_A_GRID):
        if len(row_set.further_rows) > _MOST_GRID_ROWS:
            break
        calm = _calmer(recipe, ledger, leeway, names)
        after_kw = loads_of(ledger.members(calm))
        if row_set.further_penalty(after_kw) <= row_set.further_penalty(before_kw):
            return calm
        row_set.correct(after_kw)
    return recipe


def _calmer(recipe: Recipe, ledger: Ledger, leeway: Leeway, names: list[str]) -> Recipe:
    calm, count = dict(recipe), -(-len(names) // _GROUP)
    for first in range(count):
        group = _Group({name: recipe[name] for name in names[first::count]}, ledger.pools)
        if not ledger.row_set.all_ones:
            group.keep(ledger, calm)
        weights = group.calmest(leeway, ledger.step_h)
        calm |= group.recipe(weights)
        if leeway:
            leeway = leeway.after((weights - group.start) @ group.loads_kw)
    return calm


class _Group:
    """Some members' bids, a row each."""

    def __init__(self, recipe: Recipe, pools: Mapping[str, Pool]) -> None:
        self._names = list(recipe)
        self._keys = [(name, number) for name in recipe for number in sorted(recipe[name])]
        bids = [pools[name].bids[number] for name, number in self._keys]
        sizes = [len(weights) for weights in recipe.values()]
        self._members = np.repeat(np.arange(len(sizes)), sizes)
        self._firsts = np.cumsum([0, *sizes[:-1]])
        self.start = np.array([recipe[name][number] for name, number in self._keys])
        self.loads_kw = np.array([bid.load_kw for bid in bids])
        self._benefits = np.array([bid.benefit for bid in bids])
        self._least_kw = np.minimum.reduceat(self.loads_kw, self._firsts)
        self._flexible_kw = self.loads_kw - self._least_kw[self._members]
        self._size_kw = max(float(np.abs(self.loads_kw).max()), 1e-6)
        self._limit_rows_kw, self._slacks_kw = np.zeros((0, len(bids))), np.zeros(0)

    def keep(self, ledger: Ledger, recipe: Recipe) -> None:
        """Add to no overload of these rows, where it matters which member draws the power."""
        rows, places = ledger.row_set.rows, {name: n for n, name in enumerate(ledger.pools)}
        factors = rows.factors[:, [places[name] for name, _ in self._keys]]
        self._limit_rows_kw = factors * self._flexible_kw.T[rows.slots]
        self._slacks_kw = np.maximum(-rows.excess_kw(loads_of(ledger.members(recipe))), 0.0)

    def recipe(self, weights: Vector) -> Recipe:
        recipe: dict[str, dict[int, float]] = {name: {} for name in self._names}
        for row in np.flatnonzero(weights).tolist():
            name, number = self._keys[row]
            recipe[name][number] = float(weights[row])
        return recipe

    def calmest(self, leeway: Leeway, step_h: float) -> Vector:
        rows, fall, rise = self._rows(leeway, step_h)

        def keeps_rows(weights: Vector) -> bool:
            change = rows @ (weights - self.start)
            return bool(np.maximum(change - rise, -change - fall).max() <= _ROUNDING)

        own_choices = np.array([number == _OWN_CHOICE for _, number in self._keys], dtype=float)
        if keeps_rows(own_choices):
            return own_choices
        if len(rows) > _MOST_ROWS:
            return self.start
        unrest = self._unrest(self.loads_kw, self._members) * (1 - own_choices / 2)
        # The trace tells equal bids apart, or the search could end between them.
        costs = unrest = unrest + 1e-3 * np.linspace(0, 1, len(unrest)) ** 2
        simplex, found = Simplex(rows, self.start, fall, rise), [self.start]
        for _ in range(_PASSES):
            weights = simplex.minimise(costs)
            weights[weights < _ROUNDING / 100] = 0.0
            if not keeps_rows(weights):
                break
            found.append(weights / np.add.reduceat(weights, self._firsts)[self._members])
            if np.array_equal(found[-1] > 0, found[-2] > 0):
                break
            # A bid brings all its changes however little weight it has, so the light ones go.
            costs = unrest / (weights + _SMALL_WEIGHT)
        return min(found, key=self._unrest_of_mix)

    def _rows(self, leeway: Leeway, step_h: float) -> tuple[Vector, Vector, Vector]:
        """The slots' loads, the cost and each member's sum, and how far each may fall and rise."""
        price, size_kw = leeway.price_per_kwh, self._size_kw
        costs = step_h * self._flexible_kw @ price - self._benefits
        costs -= np.minimum.reduceat(costs, self._firsts)[self._members]
        size = max(step_h * size_kw * float(np.abs(price).max()), float(costs.max()) * 1e-3, 1e-9)
        # Under tariffs the price may be 0, and the whole bill is in the benefit.
        size = max(size, 0.1 * float(np.abs(self._benefits).max()))
        costs = np.where(costs > _TIE * size, costs / size, 0.0)
        sums = self._members == np.arange(len(self._names))[:, None]
        slots = self._flexible_kw.any(axis=0) & (
            np.minimum(leeway.fall_kw, leeway.rise_kw) < np.inf
        )
        kept, free = np.zeros(len(sums)), np.full(len(self._slacks_kw), np.inf)
        return (
            np.vstack(
                [self._flexible_kw.T[slots] / size_kw, costs, sums, self._limit_rows_kw / size_kw]
            ),
            np.concatenate([leeway.fall_kw[slots] / size_kw, [np.inf], kept, free]),
            np.concatenate(
                [leeway.rise_kw[slots] / size_kw, [0.0], kept, self._slacks_kw / size_kw]
            ),
        )

    def _unrest_of_mix(self, weights: Vector) -> float:
        mixes_kw = np.add.reduceat(weights[:, None] * self.loads_kw, self._firsts)
        return float(self._unrest(mixes_kw, np.arange(len(mixes_kw))).sum())

    def _unrest(self, loads_kw: Vector, members: Indices) -> Vector:
        """For each load: its changes, plus up to one more for being late."""
        flexible_kw = np.maximum(loads_kw - self._least_kw[members], 0.0)
        # What all of a member's bids have in common may be a household's load, which is no choice.
        steps_kw = np.abs(np.diff([loads_kw, flexible_kw], prepend=0.0, append=0.0))
        changes = (steps_kw > _VISIBLE * self._size_kw).sum(axis=2).min(axis=0)
        times = np.linspace(0, 1, loads_kw.shape[1])
        energies = flexible_kw.sum(axis=1) + _VISIBLE * self._size_kw
        unrest: Vector = changes + flexible_kw @ times / energies
        return unrest

"""Plans in which a tank is hot at the end of some slot of each *window* of its hygiene.

A mix of plans that are hot at different times need never be hot, so the tank commits to its slots
as an on/off device does. Until then its bids keep the first open window, exactly. Where a horizon
has later ones, leaving them out keeps the bids quick and the bound true.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import floor, inf

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.hygiene_costs import costs_if_hot
from bidtree.agents.devices.switching import Commitment, Switching
from bidtree.agents.devices.tank import Hygiene, Tank
from bidtree.agents.settings.horizon import DAY_S
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector

GRACE_S = DAY_S
"""A cycle that is late from the start is placed within this time, which has its cheap hours."""
NEAR_SHARE = 0.5
"""Under a schedule, no cycle is made on purpose until only this share of the period is left."""

_Mask = NDArray[np.bool_]
# A relaxation is solved only roughly, and such a trace is no reason to branch.
_ROUNDING_C, _ROUGH_C = 1e-9, 1e-3
# At so many times the dearest kWh, the kernel's cost for discomfort acts as a constraint.
_FORBIDDING = 1e4
_TIE = 1e-9


def plans_if_due(tank: Tank, hygiene: Hygiene) -> "HygienePlans | None":
    is_hot = hygiene.is_reached(tank.initial_c)
    due_s = hygiene.period_s - (0.0 if is_hot else hygiene.last_days_ago * DAY_S)
    # A slot that ends beyond the horizon may be in time too.
    due = floor(due_s / tank.horizon.step_s + _TIE) - 1
    return HygienePlans(tank, hygiene, due) if due < tank.horizon.slots else None


class HygienePlans(Switching):
    def __init__(self, tank: Tank, hygiene: Hygiene, due: int) -> None:
        """`due` is the last slot that ends in time for the first cycle."""
        self.tank, self.hot_c, self._due = tank, hygiene.temperature_c, due
        horizon, slots = tank.horizon, tank.horizon.slots
        self.steps = [tank.step(horizon.step_h, slot) for slot in range(slots)]
        self._period = floor(hygiene.period_s / horizon.step_s + _TIE)
        self._hottest_c = self.temperatures_c(np.full(slots, tank.max_kw))
        self._reachable = np.flatnonzero(self._hottest_c >= self.hot_c - _ROUNDING_C)
        if horizon.shift is not None:
            # Topping up the last cycle would push the next beyond the horizon, and so look cheap.
            self._reachable = self._reachable[self._reachable >= due - NEAR_SHARE * self._period]

        # Window n begins with slot n. One that full power cannot keep lasts until it can.
        soonest = np.append(self._reachable, slots)[np.searchsorted(self._reachable, range(slots))]
        lasts = np.arange(slots) + self._period - 1
        lasts[0] = due if soonest[0] <= due else min(GRACE_S // horizon.step_s, slots) - 1
        lasts = np.maximum(lasts, soonest)
        self.ends = lasts[lasts < slots] + 1
        """For each window inside the horizon, the slot after it."""
        self.candidates: _Mask = np.zeros(slots, dtype=bool)
        self.candidates[self._reachable[self._reachable < self.ends.max(initial=0)]] = True

    def warnings(self) -> Iterator[str]:
        horizon, goal = self.tank.horizon, f"{self.hot_c:g} °C for hygiene"
        if not len(self._reachable):
            best_c = self._hottest_c.max()
            yield f"{goal} is due, but even at full power the tank reaches only {best_c:.1f} °C"
        elif self._reachable[0] > self._due:
            by = horizon.at(float(self.ends[0] * horizon.step_s))
            yield f"{goal} cannot be reached in time; it is planned by {by:%Y-%m-%d %H:%M}"
        elif np.diff(self._reachable, append=horizon.slots).max() > self._period:
            yield f"{goal} cannot always be reached in time, as too much water is drawn"

    def constrain(self, program: Program) -> Linear:
        hot = program.switches(int(self.candidates.sum()))
        slots = np.flatnonzero(self.candidates)
        by_slot = replace(hot, rows=slots[hot.rows], constant=np.zeros(len(self.steps)))
        return self.uncommitted().load_kw(program, by_slot)

    def valued(self, plan_kw: Vector, mix: Bid) -> Bid:
        return Bid(plan_kw, self.tank.follow(Bid(plan_kw, 0.0)).benefit)

    def nearest(self, load_kw: Vector) -> Vector:
        return self._raised(load_kw, self._hottest_slots(load_kw))

    def proposals(
        self, load_kw: Vector, price_per_kwh: Vector, count: int, random: np.random.Generator
    ) -> list[Vector]:
        """The mix made hot where that is cheapest, and the best plans that are hot there."""
        costs = _HotSlots(self, np.zeros_like(self.candidates)).costs_if_hot(price_per_kwh)
        plans = [self.nearest(load_kw)]
        for hot in self._cheapest_slots(costs - costs.min() + _TIE, count // 2):
            plans += [self._raised(load_kw, hot), _HotSlots(self, hot).bid(price_per_kwh).load_kw]
        return (plans * count)[:count]

    def uncommitted(self) -> Commitment:
        return _HotSlots(self, np.zeros_like(self.candidates))

    def committed(self, plan_kw: Vector) -> Commitment:
        return _HotSlots(self, self._hottest_slots(plan_kw))

    def temperatures_c(self, load_kw: Vector) -> Vector:
        """As in a real tank, which refuses nobody water, and whose thermostat stops at the top."""
        tank, levels_c = self.tank, [self.tank.initial_c]
        for step, kwh in zip(self.steps, (load_kw * tank.horizon.step_h).tolist(), strict=True):
            levels_c.append(min(step.after_c(levels_c[-1], kwh), tank.top_c))
        return np.array(levels_c[1:])

    def open_window(self, hot: _Mask) -> _Mask | None:
        """The candidates of the first window that has none of these slots."""
        before = np.append(0, np.cumsum(hot))
        for first in np.flatnonzero(before[self.ends] == before[: len(self.ends)])[:1]:
            slots = np.arange(len(hot))
            window: _Mask = self.candidates & (first <= slots) & (slots < self.ends[first])
            return window
        return None

    @cached_property
    def coldest_c(self) -> Vector:
        return np.minimum(self.temperatures_c(np.zeros(len(self.steps))), self.hot_c)

    def _hottest_slots(self, load_kw: Vector) -> _Mask:
        lacking_c = self.hot_c - self.temperatures_c(load_kw)
        # Among slots that are hot already: few, and those that leave the plan most freedom.
        costs = np.maximum(lacking_c, 0.0) + _TIE * (lacking_c + self.tank.top_c)
        return next(self._cheapest_slots(costs, 1))

    def _cheapest_slots(self, costs: Vector, count: int) -> Iterator[_Mask]:
        """Sets with a slot in every window, by the sum of their costs. Each begins otherwise."""
        ends, onward = self.ends, np.where(self.candidates, costs, inf)
        for first in reversed(range(1, len(ends))):
            onward[first - 1] += onward[first : ends[first]].min()
        firsts = np.flatnonzero(self.candidates[: ends[0]])
        for slot in firsts[np.argsort(onward[firsts], kind="stable")][:count]:
            hot = np.arange(len(costs)) == slot
            while (first := slot + 1) < len(ends):
                slot = first + onward[first : ends[first]].argmin()
                hot[slot] = True
            yield hot

    def _raised(self, load_kw: Vector, hot: _Mask) -> Vector:
        """With what these slots lack added as late as possible."""
        tank, step_h = self.tank, self.tank.horizon.step_h
        if (self.temperatures_c(load_kw)[hot] >= self.hot_c - _ROUNDING_C).all():
            return load_kw
        floors_c = np.where(hot, self.hot_c, -inf)
        for slot in reversed(range(1, len(hot))):
            if floors_c[slot] > tank.inlet_c:
                before_c = self.steps[slot].before_c(floors_c[slot], tank.max_kw * step_h)
                floors_c[slot - 1] = max(floors_c[slot - 1], before_c)
        level_c, raised_kw = tank.initial_c, load_kw.copy()
        for slot, step in enumerate(self.steps):
            after_c = step.after_c(level_c, load_kw[slot] * step_h)
            if (wanted_c := min(max(after_c, floors_c[slot]), tank.top_c)) != after_c:
                raised_kw[slot] = step.drawn_kwh(level_c, wanted_c) / step_h
            level_c = wanted_c
        return np.clip(raised_kw, 0.0, tank.max_kw)

    def bid_within(self, floors_c: Vector, price_per_kwh: Vector) -> Bid:
        tank = self.tank
        dearest = np.abs(price_per_kwh).max() + tank.shortfall_cost_per_kwh + tank.end_cost_per_kwh
        floors_kwh = self.steps[0].balance.kwh_per_c * floors_c[None]
        batch = tank.batch_of(
            tank.columns_of([tank]),
            band_kwh=(floors_kwh, np.full_like(floors_kwh, inf)),
            discomfort_cost_per_kwh=_FORBIDDING * (dearest or 1.0),
        )
        load_kw, benefits = batch.form.bids(price_per_kwh)
        return Bid(load_kw[0], float(benefits[0]))


@dataclass(frozen=True, eq=False)
class _HotSlots(Commitment):
    plans: HygienePlans
    hot: _Mask
    """The slots that it is bound to."""

    @property
    def key(self) -> bytes:
        return self.hot.tobytes()

    def bid(self, price_per_kwh: Vector) -> Bid:
        if (window := self.plans.open_window(self.hot)) is None:
            return self.loose_bid(price_per_kwh)
        costs = np.where(window, self.costs_if_hot(price_per_kwh), inf)
        return self._with(int(costs.argmin())).loose_bid(price_per_kwh)

    def loose_bid(self, price_per_kwh: Vector) -> Bid:
        return self.plans.bid_within(self._floors_c, price_per_kwh)

    def costs_if_hot(self, price_per_kwh: Vector) -> Vector:
        plans = self.plans
        return costs_if_hot(plans.tank, plans.steps, price_per_kwh, self._floors_c, plans.hot_c)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """On whether each slot is hot."""
        settled = self.plans.open_window(self.hot) is None
        return self.hot.astype(float), (self.hot if settled else self.plans.candidates).astype(
            float
        )

    def load_kw(self, program: Program, variables: Linear) -> Linear:
        plans, possible = self.plans, self.bounds[1] > 0
        load_kw, tank_c = plans.tank.load_and_temperature(program)
        floors_c = plans.coldest_c + variables * (plans.hot_c - plans.coldest_c)
        program.at_most(floors_c[possible], tank_c[possible])
        if plans.open_window(self.hot) is not None:
            # A running count keeps the row of each window short.
            count = program.variables(len(variables))
            program.equal(count, count.before(0.0) + variables)
            inside = count.take(plans.ends - 1) - count.before(0.0)[: len(plans.ends)]
            program.at_most(-inside, -1.0)
        return load_kw

    def branches(self, load_kw: Vector) -> Sequence[Commitment]:
        """One for each slot of the first window in which the load leaves it cold, hottest first."""
        plans, levels_c = self.plans, self.plans.temperatures_c(load_kw)
        window = plans.open_window(self.hot | (levels_c >= plans.hot_c - _ROUGH_C))
        if window is None:
            return []
        return [self._with(slot) for slot in np.argsort(-levels_c, kind="stable") if window[slot]]

    @property
    def _floors_c(self) -> Vector:
        return np.where(self.hot, self.plans.hot_c, -inf)

    def _with(self, slot: int) -> "_HotSlots":
        return replace(self, hot=self.hot | (np.arange(len(self.hot)) == slot))

"""What is above the root: the production cost C(D) of equation 2."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.market.figures import LoadFigures
from bidtree.agents.market.source import Source
from bidtree.agents.settings.fields import Settings, records, series
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.solver.program import Constraint, Linear, Program, Solution
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, eq=False)
class Dispatch:
    """How the sources serve one load."""

    output_kw: list[Vector]
    imbalance_kw: Vector
    """Positive where load is not served, negative where power is left over."""
    generation_cost: float
    cost: float
    """With the penalty for the imbalance."""


@dataclass(frozen=True, eq=False)
class Offer:
    """A price, with the supply's own term of the bound at that price."""

    price_per_kwh: Vector
    bound_term: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Supply(Settings):
    """The sources, and the load and generation outside the tree."""

    horizon: Horizon
    sources: tuple[Source, ...] = records("The sources; at least one.", Source)
    fixed_load_kw: Vector = series("Load outside the tree (the paper's d₀).", "kW", default=0.0)
    fixed_generation_kw: Vector = series(
        "Generation that is not dispatched (the paper's g₀).", "kW", default=0.0
    )
    warm_markup_per_kwh: Vector | float = 0.0
    """What the tree's load added to the opening price in an earlier clearing."""

    def problems(self) -> Iterator[tuple[str, str]]:
        if not self.sources:
            yield "sources", "expected at least one source"
        for name in dict.fromkeys(name for name in self.names if self.names.count(name) > 1):
            yield "sources", f"more than one source is named {name!r}"

    @property
    def names(self) -> list[str]:
        return [source.name or f"source-{n}" for n, source in enumerate(self.sources, 1)]


class CostCurve:
    """The supply with a penalty on imbalance, which gives every load a cost."""

    def __init__(self, supply: Supply, penalty_per_kwh: float) -> None:
        self.sources = supply.sources
        self.penalty_per_kwh = penalty_per_kwh
        self.horizon = supply.horizon
        self._markup_per_kwh = supply.warm_markup_per_kwh
        self.net_fixed_kw = supply.fixed_load_kw - supply.fixed_generation_kw

        # A linear source without a bound caps (or floors) the price at its own: in each slot, or
        # on average if a ramp ties its slots together. Each cap remembers who set it.
        slots, penalty = self.horizon.slots, "the penalty on imbalance (market.penalty_per_kwh)"
        self._caps = {penalty: np.full(slots, penalty_per_kwh)}
        self._floors = {penalty: np.full(slots, -penalty_per_kwh)}
        self._mean_caps: dict[str, float] = {}
        self._mean_floors: dict[str, float] = {}
        for name, source in zip(supply.names, self.sources, strict=True):
            for bound_kw, none, by_slot, on_average in (
                (source.high_kw, inf, self._caps, self._mean_caps),
                (source.low_kw, -inf, self._floors, self._mean_floors),
            ):
                if source.quadratic_cost or none not in bound_kw:
                    continue
                if source.ramp_kw < inf:
                    on_average[f"source {name!r}"] = float(source.price_per_kwh.mean())
                else:
                    price = np.where(bound_kw == none, source.price_per_kwh, none)
                    by_slot[f"source {name!r}"] = price
        self._cap: Vector = np.min(list(self._caps.values()), axis=0)
        self._floor: Vector = np.max(list(self._floors.values()), axis=0)

    def unlimited_profit(self) -> str | None:
        """The cause, if power can be bought and sold at a gain without end."""
        for slot in np.flatnonzero(self._cap < self._floor)[:1]:
            caps = {name: float(cap[slot]) for name, cap in self._caps.items()}
            floors = {name: float(floor[slot]) for name, floor in self._floors.items()}
            return _arbitrage(f"at {self.horizon.times[slot]:%Y-%m-%d %H:%M}", caps, floors)
        caps = self._mean_caps | {"the other sources": float(self._cap.mean())}
        floors = self._mean_floors | {"the other sources": float(self._floor.mean())}
        if min(caps.values()) < max(floors.values()):
            return _arbitrage("on average", caps, floors)
        return None

    def opening_offer(self) -> Offer:
        """The cheapest marginal cost before the tree draws anything: what homes would chase."""
        price = np.full(self.horizon.slots, self.penalty_per_kwh)
        for source in self.sources:
            output_kw = np.clip(self.net_fixed_kw, source.low_kw, source.high_kw)
            has_room = (output_kw < source.high_kw) | (source.high_kw > 0)
            price[has_room] = np.minimum(price, source.marginal_cost_per_kwh(output_kw))[has_room]
        price += self._markup_per_kwh
        return self.offer(price, [np.zeros(self.horizon.slots - 1) for _ in self.sources])

    def opening_slope(self) -> Vector:
        steepest = max(2 * source.quadratic_cost for source in self.sources)
        return np.full(self.horizon.slots, steepest)

    def serve(self, load_kw: Vector) -> tuple[Dispatch, Vector]:
        """The cheapest dispatch for a given load, and its marginal price."""
        typical_kw = max(float(np.abs(load_kw).max()), 1e-3)
        program = Program()
        balance = self.constrain(program, Linear.fixed(load_kw), typical_kw)
        solution = program.solve(typical_cost=typical_kw * self.penalty_per_kwh * 1e-2)
        served = SupplySolution(balance, solution, lowest=np.ones(len(load_kw), dtype=bool))
        return served.dispatch(load_kw), served.offer().price_per_kwh

    def figures(self, load_kw: Vector) -> LoadFigures:
        dispatch, price_per_kwh = self.serve(load_kw)
        return LoadFigures(load_kw, price_per_kwh, dispatch.generation_cost, self.horizon.step_h)

    def offer(self, price_per_kwh: Vector, ramp_prices: list[Vector]) -> Offer:
        """The nearest price at which profit is limited, with min over D of C(D) - price * D."""
        price = np.clip(price_per_kwh, self._floor, self._cap)
        mean = float(price.mean())
        lowest = max(self._mean_floors.values(), default=-inf)
        highest = min(self._mean_caps.values(), default=inf)
        if not lowest <= mean <= highest:
            edge, target = (self._cap, lowest) if mean < lowest else (self._floor, highest)
            price = price + (edge - price) * (target - mean) / (float(edge.mean()) - mean)
            price = np.clip(price, self._floor, self._cap)
        term = self.horizon.step_h * float(price @ self.net_fixed_kw)
        for source, ramp_price in zip(self.sources, ramp_prices, strict=True):
            term += source.least_net_cost(price, ramp_price)
        return Offer(price, term)

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> "Balance":
        slots, step_h = self.horizon.slots, self.horizon.step_h
        typical_kw = max(typical_kw, float(np.abs(self.net_fixed_kw).max()))
        outputs = [source.constrain(program, typical_kw) for source in self.sources]
        unserved_kw = program.variables(slots, lower=0.0, typical=typical_kw)
        surplus_kw = program.variables(slots, lower=0.0, typical=typical_kw)
        program.minimise(self.penalty_per_kwh * step_h * (unserved_kw + surplus_kw))
        supplied_kw = Linear.sum([unserved_kw, -surplus_kw, *(output for output, _ in outputs)])
        return Balance(self, outputs, program.equal(load_kw + self.net_fixed_kw, supplied_kw))

    def dispatch(self, load_kw: Vector, rough_kw: list[Vector]) -> Dispatch:
        """Serve a load exactly, from a solver's outputs for nearly the same load."""
        output_kw = [s.feasible(rough) for s, rough in zip(self.sources, rough_kw, strict=True)]
        best = self._priced(load_kw, output_kw)
        # Sources with room take up the solver's rounding, which the penalty would magnify.
        for index, source in enumerate(self.sources):
            output_kw = list(best.output_kw)
            margin = np.sign(best.imbalance_kw) * source.marginal_cost_per_kwh(output_kw[index])
            taken_kw = np.where(margin < self.penalty_per_kwh, best.imbalance_kw, 0.0)
            output_kw[index] = source.feasible(output_kw[index] + taken_kw)
            best = min(best, self._priced(load_kw, output_kw), key=lambda each: each.cost)
        return best

    def _priced(self, load_kw: Vector, output_kw: list[Vector]) -> Dispatch:
        imbalance_kw = load_kw + self.net_fixed_kw - np.sum(output_kw, axis=0)
        cost = sum(s.cost(kw) for s, kw in zip(self.sources, output_kw, strict=True))
        penalty = self.penalty_per_kwh * self.horizon.step_h * float(np.abs(imbalance_kw).sum())
        return Dispatch(output_kw, imbalance_kw, cost, cost + penalty)


@dataclass(frozen=True)
class Balance:
    """The supply's part in a program."""

    curve: CostCurve
    outputs: list[tuple[Linear, list[Constraint]]]
    constraint: Constraint


class SupplySolution:
    """Reads the dispatch and the marginal price off a solution."""

    def __init__(
        self, balance: Balance, solution: Solution, lowest: NDArray[np.bool_] | None = None
    ) -> None:
        """`lowest` marks the slots in which the load can only rise."""
        self._lowest = lowest
        self.curve, self.outputs, self.served = balance.curve, balance.outputs, balance.constraint
        self._solution = solution

    def dispatch(self, load_kw: Vector) -> Dispatch:
        return self.curve.dispatch(
            load_kw, [self._solution.value(output) for output, _ in self.outputs]
        )

    def slope_per_kwh_kw(self) -> Vector:
        """How fast the price rises with the load; infinite where no source has room."""
        outputs_kw = [self._solution.value(output) for output, _ in self.outputs]
        near_kw = 1e-4 * float(np.abs(outputs_kw).max())
        kw_per_price = np.zeros(self.curve.horizon.slots)
        for source, output_kw in zip(self.curve.sources, outputs_kw, strict=True):
            free = (source.low_kw + near_kw < output_kw) & (output_kw < source.high_kw - near_kw)
            ramping = np.abs(np.diff(output_kw)) > source.ramp_kw - near_kw
            free &= ~(np.append(ramping, False) | np.append(False, ramping))
            kw_per_price[free] += 1 / (2 * source.quadratic_cost) if source.quadratic_cost else inf
        return np.divide(1.0, kw_per_price, np.full_like(kw_per_price, inf), where=kw_per_price > 0)

    def offer(self) -> Offer:
        horizon = self.curve.horizon
        ramp_prices = [
            self._solution.dual(ramps[0]) - self._solution.dual(ramps[1])
            if ramps
            else np.zeros(horizon.slots - 1)
            for _, ramps in self.outputs
        ]
        price = self._solution.dual(self.served) / horizon.step_h
        if self._lowest is not None and not any(ramps for _, ramps in self.outputs):
            # There any lower price is a dual too, and the solver returns the middle one. The
            # paper's is the cost of one more kWh, unless power is already left over.
            rises = self._lowest & (price > -0.999 * self.curve.penalty_per_kwh)
            price = np.where(rises, np.maximum(price, self._next_kwh_price()), price)
        return self.curve.offer(price, ramp_prices)

    def _next_kwh_price(self) -> Vector:
        prices = [np.full(self.curve.horizon.slots, self.curve.penalty_per_kwh)]
        outputs_kw = [self._solution.value(output) for output, _ in self.outputs]
        near_kw = 1e-6 * max(float(np.abs(outputs_kw).max()), 1.0)
        for source, output_kw in zip(self.curve.sources, outputs_kw, strict=True):
            has_room = output_kw < source.high_kw - near_kw
            prices.append(np.where(has_room, source.marginal_cost_per_kwh(output_kw), inf))
        lowest: Vector = np.min(prices, axis=0)
        return lowest


def _arbitrage(when: str, caps: dict[str, float], floors: dict[str, float]) -> str:
    seller, buyer = min(caps, key=caps.__getitem__), max(floors, key=floors.__getitem__)
    return (
        f"profit would be unlimited: {when}, any amount can be bought from {seller} at "
        f"{caps[seller]:g} and sold to {buyer} at {floors[buyer]:g} per kWh; bound a source with "
        "max_kw or min_kw, or check the prices and their units"
    )

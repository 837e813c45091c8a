"""A home's subproblem (equation 7): the best that its devices can do together at a price.

Their own answers are that if they keep the home's limits, and pay its tariff's plain import
price. Otherwise a small program decides.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.battery_rules import battery_rows
from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.switching import Commitment
from bidtree.agents.devices.unrest import unrest
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.pool import loads_of, net_cost, summed, weighted
from bidtree.agents.market.room import RoomCost
from bidtree.agents.market.row_set import RowSet
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.stabilisation import has_ties
from bidtree.agents.solver.program import Linear, Program
from bidtree.agents.solver.ties import break_ties
from bidtree.protocol.messages import Bid, Vector

TRACE_KW = 1e-9
_MOST_PASSES, _EXACT = 200, 1e-9


def checked_bid(device: Device, price_per_kwh: Vector) -> Bid:
    """A device's bid, in arrays that it can no longer change."""
    with blaming(device.name):
        bid = device.bid(price_per_kwh.copy())
        load_kw, benefit = np.array(bid.load_kw, dtype=float), float(bid.benefit)
    if load_kw.shape != price_per_kwh.shape or not np.isfinite(load_kw.sum() + benefit):
        raise DeviceError(
            f"device {device.name!r} must bid a finite benefit, and a finite load in each slot"
        )
    return Bid(load_kw, benefit)


def least_cost(devices: Sequence[Device], price_per_kwh: Vector) -> float:
    """Their lowest payment minus benefit, at a price by slot, or by device and slot."""
    prices = np.broadcast_to(price_per_kwh, (len(devices), price_per_kwh.shape[-1]))
    return sum(
        net_cost(checked_bid(device, price), price, device.horizon.step_h)
        for device, price in zip(devices, prices, strict=True)
    )


def home_rows(devices: Sequence[Device], limits: Limits) -> RowSet:
    return RowSet(limits, len(devices), battery_rows(devices))


@dataclass(frozen=True)
class Flexibility:
    """What one device can do."""

    bid: Callable[[Vector], Bid]
    constrain: Callable[[Program], Linear] | None = None
    """Without it, the home finds out from the device's bids, by column generation to the end."""
    closest: Callable[[Vector], Vector] = np.asarray
    """Takes the solver's rounding out of a load."""

    @staticmethod
    def of_device(device: Device) -> "Flexibility":
        # Relaxed switches would add nothing to a program but size.
        stated = device.switching.uncommitted() if device.switching else device
        constrain = stated.constrain if device.built_in else None
        return Flexibility(partial(checked_bid, device), constrain)

    @staticmethod
    def of(commitment: Commitment) -> "Flexibility":
        return Flexibility(commitment.bid, commitment.constrain, commitment.closest)


@dataclass(frozen=True, eq=False)
class Answer:
    bids: Mapping[str, Bid]
    """By device."""
    congestion: Congestion
    """The price of the home's limits and tariff."""
    local_price_per_kwh: Vector
    """What the devices see, apart from the rules of its batteries."""


class Subproblem:
    """It serves one round, in which what it learns at one price helps at the next."""

    def __init__(self, devices: Mapping[str, Flexibility], row_set: RowSet) -> None:
        self._devices, self._row_set, self._limits = devices, row_set, row_set.limits
        self._columns: dict[str, list[Bid]] = {
            name: [] for name, device in devices.items() if device.constrain is None
        }

    def at(self, price_per_kwh: Vector) -> Answer:
        return self.within(RoomCost.at(price_per_kwh, self._limits.step_h))

    def along(self, line: PriceLine) -> Answer:
        return self.within(RoomCost.along(line))

    def within(self, cost: RoomCost) -> Answer:
        opening = self._limits.congestion(self._limits.opening_per_kwh())
        price, step_h = cost.room.price_per_kwh + opening.per_kwh, cost.step_h
        own = {name: device.bid(price) for name, device in self._devices.items()}
        answer, total_kw = Answer(own, opening, price), summed(own.values()).load_kw
        cycling = any(_cycles(own[name], price) for name in own if name not in self._columns)
        if self._fits(own, total_kw) and not cycling and cost.is_flat_at(total_kw):
            return answer
        typical_kw = max(float(np.abs(total_kw).max()), 1e-3)
        typical_cost = typical_kw * step_h * self._limits.typical_price_per_kwh(price)[0]
        better = {name: own[name] for name in self._columns}
        for _ in range(_MOST_PASSES):
            for name, bid in better.items():
                self._columns[name].append(bid)
            if (solved := self._solve(cost, typical_kw, typical_cost)) is None:
                break  # the answer so far is feasible, and its congestion price admissible
            answer, price = solved, solved.local_price_per_kwh
            better = {}
            for name in self._columns:
                bid, known = self._devices[name].bid(price), answer.bids[name]
                gain = net_cost(known, price, step_h) - net_cost(bid, price, step_h)
                if gain > _EXACT * typical_cost * len(price):
                    better[name] = bid
            if not better:
                break
        return answer

    def _fits(self, bids: Mapping[str, Bid], total_kw: Vector) -> bool:
        rows, tariff = self._row_set.rows, self._limits.tariff
        if rows and rows.excess_kw(loads_of(bids.values())).max() >= TRACE_KW:
            return False
        return tariff is None or not (
            (total_kw[tariff.spread_per_kwh > 0] < -TRACE_KW).any()
            or (total_kw > tariff.peak_kw(0 * total_kw) + TRACE_KW).any()
        )

    def _solve(self, cost: RoomCost, typical_kw: float, typical_cost: float) -> Answer | None:
        """The answer from what is known."""
        program, stated, mixed = Program(), {}, {}
        loads_kw = []
        for name, device in self._devices.items():
            if device.constrain:
                before = program.mark()
                loads_kw.append(device.constrain(program))
                stated[name] = loads_kw[-1], before, program.mark()
            else:
                columns = self._columns[name]
                mixed[name] = weights = program.variables(len(columns), lower=0.0)
                program.equal(weights.total(), 1.0)
                program.minimise(weights * np.array([-bid.benefit for bid in columns]))
                loads_kw.append(weights.through(np.array([bid.load_kw for bid in columns]).T))
        total_kw = program.variables(len(cost.room.price_per_kwh), typical=typical_kw)
        balance = program.equal(Linear.sum(loads_kw), total_kw)
        congestion_of = self._row_set.constrain(
            program, total_kw, lambda: Linear.joined(loads_kw), typical_kw
        )
        cost.constrain(program, total_kw, typical_kw)
        solution = program.solve(typical_cost)
        if not solution.converged:
            return None
        if has_ties(cost.room.price_per_kwh + self._limits.opening_per_kwh()):
            second_cost = unrest((each[0] for each in stated.values()), len(total_kw))
            solution = break_ties(program, solution, second_cost, typical_cost)
        bids = {
            name: Bid(
                self._devices[name].closest(solution.value(load_kw)),
                -solution.cost_between(before, after),
            )
            for name, (load_kw, before, after) in stated.items()
        }
        for name, weights in mixed.items():
            shares = np.maximum(solution.value(weights), 0.0)
            shares = (shares / shares.sum()).tolist()
            bids[name] = weighted(dict(enumerate(self._columns[name])), dict(enumerate(shares)))
        congestion, local = congestion_of(solution), solution.dual(balance) / cost.step_h
        if not self._row_set.all_ones:
            local += congestion.shared_per_kwh
        return Answer({name: bids[name] for name in self._devices}, congestion, local)


def _cycles(bid: Bid, price_per_kwh: Vector) -> bool:
    """Whether it buys and sells at one price, as a battery without losses may for nothing."""
    sold = price_per_kwh[bid.load_kw < -TRACE_KW].tolist()
    return not set(sold).isdisjoint(price_per_kwh[bid.load_kw > TRACE_KW].tolist())

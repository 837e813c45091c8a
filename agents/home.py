"""The home coordinator: it bids for its devices, whose details go no further."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import ceil
from zlib import crc32

import numpy as np

from bidtree.agents.branching import Branching, Proposal
from bidtree.agents.coordinator import Coordinator
from bidtree.agents.devices.base import Device, Schedule
from bidtree.agents.devices.checks import blaming
from bidtree.agents.market.ledger import Ledger
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.pool import loads_of, net_cost, summed, weighted
from bidtree.agents.market.room import RoomCost
from bidtree.agents.market.sides import Response
from bidtree.agents.market.stabilisation import PROBES, levelled, probes
from bidtree.agents.node import Node
from bidtree.agents.relaxation import Pattern
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool, confirming
from bidtree.agents.sharing import shared_calmly
from bidtree.agents.subproblem import Answer, Flexibility, Subproblem, home_rows, least_cost
from bidtree.protocol.messages import (
    BIDS_PER_ROUND,
    ROOMS,
    Ack,
    Award,
    Bid,
    Bids,
    Rounding,
    Vector,
    Weights,
)

SHAPED_FROM_ROUND = 10
"""A clearing that lasts this long has few homes to shape many slots, and bids on plain prices
come too slowly for that. So a home then answers its guide's slope too, at these shares of it."""
_SHAPED_SLOPES = (1.0, 0.1)
# A branch and bound gets so many nodes, and fewer on a horizon of more than so many slots.
_NODES, _ALONE_NODES, _FULL_SEARCH_SLOTS = 32, 150, 32
_STRAY = 0.1


class Home(Coordinator):
    def __init__(self, node: Node, market: MarketSettings, epoch: int = 0) -> None:
        self._devices = {device.name: Flexibility.of_device(device) for device in node.devices}
        fallbacks_kw = dict.fromkeys(self._devices, np.zeros(node.horizon.slots))
        row_set = home_rows(node.devices, node.limits(market))
        super().__init__(node, Ledger(fallbacks_kw, row_set, epoch))
        switching = {device.name: device.switching for device in node.devices if device.switching}
        self._branching = Branching(dict(self._devices), switching, row_set)
        self._patterns: dict[int, Pattern] = {}
        """Of the bids made in a search, by number."""
        self._proposed: list[Proposal] = []
        self._least_cost = 0.0
        """At the price of the search's first round."""
        self._suggested_per_kwh: Vector | None = None

    def close(self, answers: Mapping[str, Bids]) -> Bids:
        answer = super().close(answers)
        answer = replace(
            answer,
            on_off_homes=int(answer.on_off),
            home=True,
            suggested_per_kwh=self._suggested_per_kwh,
        )
        if not self._proposed:
            return answer
        labels = tuple(each.label if answer.on_off else 0 for each in self._proposed)
        return replace(answer, bound_term=self._least_cost, proven=False, patterns=labels)

    def hosted_bids(self) -> dict[str, Bids]:
        prices, rounding = self._prices, self._prices.rounding
        self._suggested_per_kwh = None
        if self._first_kw is None:
            self._first_per_kwh = prices.price_per_kwh
        self._proposed = self._search(rounding) if rounding and rounding.rooms else []
        if self._proposed:
            by_device = {name: [p.bids[name] for p in self._proposed] for name in self._devices}
        elif rounding and not rounding.commit:
            by_device = {device.name: self._proposals(device) for device in self.node.devices}
        else:
            if rounding:
                self._commit(rounding.weights)
            answers = self._answers()
            if prices.guide and prices.guide.room:
                cost = RoomCost(prices.guide.room, self.ledger.step_h)
                answers[-1] = last = self._subproblem().within(cost)
                self._suggested_per_kwh = last.local_price_per_kwh - last.congestion.shared_per_kwh
            self._congestion_by_round[prices.round] = answers[0].congestion
            by_device = {name: [each.bids[name] for each in answers] for name in self._devices}
        congestion = self.congestion(prices.round).per_kwh
        local_per_kwh, bids = self.ledger.by_member(prices.price_per_kwh + congestion), {}
        for device in self.node.devices:
            own, price = by_device[device.name], local_per_kwh[device.name]
            local = replace(prices, price_per_kwh=price)
            # The bound rests on the devices' own exact bids, not on a solver's tolerance.
            best = self._devices[device.name].bid(price) if congestion.any() else own[0]
            answer = local.answer(0, tuple(own), net_cost(best, price, self.ledger.step_h), True)
            bids[device.name] = replace(answer, on_off=device.switching is not None)
        return bids

    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        awards = self.award(award)
        self._branching.release()
        mixes = self._mixes(
            {name: own.weights for name, own in awards.items()}, award.price_per_kwh
        )
        if self.ledger.row_set.all_ones and any(len(own.weights) > 1 for own in awards.values()):
            mixes = shared_calmly(self.node.devices, mixes)
        schedules: dict[str, Schedule] = {}
        for device in self.node.devices:
            with blaming(device.name):
                schedules[device.name] = device.follow(_whole(device, mixes[device.name]))
        ack, account = self._confirm(award, awards, confirming(award, schedules))
        cost = least_cost(self.node.devices, np.array([a.price_per_kwh for a in awards.values()]))
        return ack, [replace(account, schedules=schedules, least_cost=cost)]

    def bids_alone(self, price_per_kwh: Vector) -> dict[str, Bid]:
        """By device, if this price were all that it ever heard."""
        bids = self._subproblem().at(price_per_kwh).bids
        if self._meter.undecided:
            self._commit_sides(summed(bids.values()).load_kw, price_per_kwh)
            bids = self._subproblem().at(price_per_kwh).bids
        return {device.name: _whole(device, bids[device.name]) for device in self.node.devices}

    def _subproblem(self) -> Subproblem:
        return Subproblem(self._devices, self.ledger.row_set)

    def _choose_sides(self, relaxed_kw: Vector) -> None:
        """It can ask its devices whatever it likes."""
        self._commit_sides(relaxed_kw, self._prices.price_per_kwh)
        # Its first bid was made on a relaxed tariff, which it would never follow by itself.
        self._first_kw = loads_of(self._subproblem().at(self._first_per_kwh).bids.values())

    def _commit_sides(self, relaxed_kw: Vector, price: Vector) -> None:
        ledger = self.ledger

        def respond(limits: Limits) -> Response:
            ledger.row_set.limits = limits
            answer = self._subproblem().at(price)
            return Response(summed(answer.bids.values()), answer.congestion.shared_per_kwh)

        self._meter.commit(relaxed_kw, price, respond, partial(least_cost, self.node.devices))

    def _answers(self) -> list[Answer]:
        prices, subproblem = self._prices, self._subproblem()
        if (guide := prices.guide) is None:
            return [subproblem.at(prices.price_per_kwh)]
        shaped = prices.round >= SHAPED_FROM_ROUND and guide.slope_per_kwh_kw.any()
        slopes = [share * guide.slope_per_kwh_kw for share in _SHAPED_SLOPES if shaped]
        random, count = self._random(self.node.name), PROBES - len(slopes)
        around = guide.price_per_kwh, guide.spread_per_kwh, guide.slope_per_kwh_kw
        nearby = probes(*around, count, prices.round, random)
        answers = [subproblem.at(prices.price_per_kwh)]
        level = levelled(guide.price_per_kwh)
        same = np.array_equal(level, prices.price_per_kwh)
        answers += [answers[0] if same else subproblem.at(level)]
        return (
            answers
            + [subproblem.at(price) for price in nearby]
            + [
                subproblem.along(
                    PriceLine(guide.price_per_kwh, s, guide.reference_kw, self.ledger.step_h)
                )
                for s in slopes
            ]
        )

    def _mixes(self, weights: Mapping[str, Weights], price_per_kwh: Vector) -> Mapping[str, Bid]:
        """Each device's weighted bids. With no weights, the answer to the price alone."""
        if not all(weights.values()):
            return self._subproblem().at(price_per_kwh).bids
        return {name: weighted(self.ledger.pools[name].bids, own) for name, own in weights.items()}

    def _rounded_mixes(self) -> Mapping[str, Bid]:
        roundings = {name: request.rounding for name, request in self._requests.items()}
        weights = {name: rounding.weights for name, rounding in roundings.items() if rounding}
        return self._mixes(weights, self._prices.price_per_kwh)

    def _proposals(self, device: Device) -> list[Bid]:
        mix = self._rounded_mixes()[device.name]
        if device.switching is None:
            return [mix] * BIDS_PER_ROUND
        price, random = self._prices.price_per_kwh, self._random(f"{self.node.name}/{device.name}")
        if self.node.tariff:
            price = price + self.congestion(self._prices.round).shared_per_kwh
        plans_kw = device.switching.proposals(mix.load_kw, price, BIDS_PER_ROUND, random)
        return [device.switching.valued(plan_kw, mix) for plan_kw in plans_kw]

    def _search(self, rounding: Rounding) -> list[Proposal]:
        """The best plan for each room, another of each one's pattern, and two of the plan's own."""
        prices, step_h, branching = self._prices, self.ledger.step_h, self._branching
        random, plain = self._random(self.node.name), RoomCost.at(prices.price_per_kwh, step_h)
        costs, first = [RoomCost(room, step_h) for room in rounding.rooms], not self._patterns
        # Rooms that are all the same depend on nobody else, so the answer is worth more work.
        nodes = _ALONE_NODES if len({cost.key() for cost in costs}) == 1 else _NODES
        share = min(1.0, _FULL_SEARCH_SLOTS / self.node.horizon.slots)

        def giving_way(cost: RoomCost, plan: Proposal) -> Proposal:
            price = cost.giving_way(summed(plan.bids.values()).load_kw, random)
            price += _STRAY * np.abs(cost.room.price_per_kwh) * random.normal(size=len(price))
            return branching.within(plan.pattern, RoomCost.at(price, step_h))

        mixes, pattern = self._rounded_mixes(), self._pattern(rounding.weights)
        whole = {device.name: _whole(device, mixes[device.name]) for device in self.node.devices}
        kept = branching.priced(pattern, whole, plain)
        if first:
            cheapest, self._least_cost = branching.best(plain, ceil(share * ROOMS * _NODES))
            own = [cheapest, kept]
        else:
            own = [branching.within(pattern, plain), giving_way(costs[0], kept)]
        answers = [branching.best(cost, ceil(share * nodes)).best for cost in costs]
        proposals = [*answers, *map(giving_way, costs, answers), *own]
        numbered = enumerate(proposals, prices.round * BIDS_PER_ROUND)
        self._patterns |= {number: each.pattern for number, each in numbered}
        return proposals

    def _pattern(self, weights: Weights) -> Pattern:
        """The one that a search's bids share, or else the nearest."""
        known = self._patterns.get(next(iter(weights), -1))
        return known or self._branching.rounded(self._rounded_mixes())

    def _commit(self, weights: Weights) -> None:
        for name, each in self._pattern(weights).items():
            self._devices[name] = Flexibility.of(each)

    def _random(self, name: str) -> np.random.Generator:
        return np.random.default_rng([crc32(name.encode()), self._prices.round])


def _whole(device: Device, mix: Bid) -> Bid:
    """What it does for a mix. An on/off device that has not committed rounds it."""
    switching = device.switching
    return switching.valued(switching.nearest(mix.load_kw), mix) if switching else mix

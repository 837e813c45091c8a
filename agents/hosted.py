"""Members that live in their coordinator's process: devices, cohorts and packed nodes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from zlib import crc32

import numpy as np

from bidtree.agents.cohorts import Sheaf, build_cohort, cohort_homes, members_of
from bidtree.agents.config import Market, Node
from bidtree.agents.coordinator import Coordinator
from bidtree.agents.devices.base import Device, Schedule
from bidtree.agents.devices.engine import compile_kernel
from bidtree.agents.market.pool import net_cost, summed, weighted
from bidtree.agents.settlement import Account, settle
from bidtree.protocol.messages import BIDS_PER_ROUND, Ack, Award, Bid, Bids, Prices, Vector

PROBES = 4
"""Under `nested`, the number of extra bids on prices that each device perturbs by itself."""

# A large cohort's bid takes longer than a master, so it makes fewer.
_LARGE_COHORT, _PROBES_WHEN_LARGE = 1000, 1
# From here on, the time saved is more than numba takes to load.
_COMPILED_FROM_HOME_SLOTS = 2000

Spool = Callable[[Sheaf], None]
"""Takes some of a fleet's schedules."""


class DeviceError(RuntimeError):
    """A device broke its interface."""


def checked_bid(device: Device, price_per_kwh: Vector) -> Bid:
    """A device's bid, in arrays that it can no longer change."""
    bid = device.bid(price_per_kwh.copy())
    load_kw, benefit = np.array(bid.load_kw, dtype=float), float(bid.benefit)
    if load_kw.shape != price_per_kwh.shape or not np.isfinite(load_kw.sum() + benefit):
        raise DeviceError(
            f"device {device.name!r} must bid a finite benefit, and a finite load in each slot"
        )
    return Bid(load_kw, benefit)


class _Bidder:
    """Bids for a device or a cohort, and remembers what an award may name."""

    def __init__(self, bid: Callable[[Vector], Bid], seed: str, probes: int, step_h: float) -> None:
        self.bid_on = bid
        self.made: dict[int, tuple[Vector, Bid]] = {}
        self._seed, self._probes, self._step_h = crc32(seed.encode()), probes, step_h

    def answer(self, prices: Prices) -> Bids:
        asked = [prices.price_per_kwh]
        if guide := prices.guide:
            self.made = {
                number: made for number, made in self.made.items() if number in guide.needed
            }
            random = np.random.default_rng([self._seed, prices.round])
            noise = guide.spread_per_kwh * random.normal(size=(self._probes, len(asked[0])))
            asked += [guide.price_per_kwh, *(guide.price_per_kwh + noise)]
        bids = tuple(map(self.bid_on, asked))
        self.made.update(enumerate(zip(asked, bids, strict=True), prices.round * BIDS_PER_ROUND))
        term = net_cost(bids[0], prices.price_per_kwh, self._step_h)
        return prices.answer(0, bids, term, proven=True)

    def awarded(self, award: Award) -> Bid:
        """The mix of its bids; with no weights, its answer to the price alone."""
        if not award.weights:
            return self.bid_on(award.price_per_kwh)
        return weighted({number: self.made[number][1] for number in award.weights}, award.weights)

    def weighted_prices(self, award: Award) -> list[tuple[float, Vector]]:
        weighted = [(weight, self.made[number][0]) for number, weight in award.weights.items()]
        return weighted or [(1.0, award.price_per_kwh)]

    def least_cost(self, price_per_kwh: Vector) -> float:
        return net_cost(self.bid_on(price_per_kwh), price_per_kwh, self._step_h)


class Host:
    """A coordinator's members, all of them in this process and answering at once."""

    def __init__(self, node: Node, market: Market) -> None:
        self._node, step_h = node, node.horizon.step_h
        self._cohorts = {
            name: build_cohort(node, homes) for name, homes in cohort_homes(node).items()
        }
        self._bidders = {
            device.name: _Bidder(
                partial(checked_bid, device), f"{node.name}/{device.name}", PROBES, step_h
            )
            for device in node.devices
        }
        for name, cohort in self._cohorts.items():
            probes = PROBES if cohort.homes < _LARGE_COHORT else _PROBES_WHEN_LARGE
            self._bidders[name] = _Bidder(cohort.bid, f"{node.name}/{name}", probes, step_h)
        members = members_of(node)
        hosted = [replace(child, pack=True) for child in node.children if child.name in members]
        self._children = {c.name: (Coordinator(c, market), Host(c, market)) for c in hosted}

    def bids(self, prices: Mapping[str, Prices]) -> dict[str, Bids]:
        answers = {name: bidder.answer(prices[name]) for name, bidder in self._bidders.items()}
        for name, (coordinator, host) in self._children.items():
            answers[name] = coordinator.close(host.bids(coordinator.open(prices[name])))
        return answers

    def follow(
        self, coordinator: Coordinator, award: Award, spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        """Carry out the award of these members' coordinator, whose account comes first."""
        node, awards = self._node, coordinator.award(award)
        plans: dict[str, Schedule] = {}
        accounts: list[Account] = []
        for device in node.devices:
            plans[device.name] = device.follow(
                self._bidders[device.name].awarded(awards[device.name])
            )
        for name in self._cohorts:
            plans[name] = self._follow_cohort(name, awards[name], spool, accounts)
        acks = {
            n: Ack(award.session, award.round, Bid(p.load_kw, p.benefit)) for n, p in plans.items()
        }
        for name, (child, host) in self._children.items():
            acks[name], below = host.follow(child, awards[name], spool)
            accounts += below

        ack, account = settle(coordinator, award, awards, acks)
        if not node.children:
            least_cost = sum(
                each.least_cost(account.price_per_kwh) for each in self._bidders.values()
            )
            kept = {"fleet": _sum(plans.values())} if node.fleet else {"schedules": plans}
            account = replace(account, least_cost=least_cost, **kept)
        return ack, [account, *accounts]

    def _follow_cohort(
        self, name: str, award: Award, spool: Spool | None, accounts: list[Account]
    ) -> Schedule:
        """A fleet's schedules go to the spool, if any are wanted; packed homes get accounts."""
        bidder, cohort, price = self._bidders[name], self._cohorts[name], award.price_per_kwh
        if self._node.fleet and spool is None:
            plan = bidder.awarded(award)
            return Schedule(plan.load_kw, plan.benefit)
        sheaf = cohort.follow(bidder.weighted_prices(award))
        if self._node.fleet and spool:
            spool(sheaf)
        else:
            least_costs = cohort.least_costs(price, self._node.horizon.step_h).tolist()
            accounts += [
                Account(home, price, 0 * price, schedules=schedules, least_cost=least_cost)
                for (home, schedules), least_cost in zip(sheaf.by_home(), least_costs, strict=True)
            ]
        return _sum(followed.total() for _, _, followed in sheaf.parts)


def prepare(node: Node) -> None:
    """Compile the kernel now, not in the first round, if this process has enough work for it."""
    if (
        node.hosted_homes * node.horizon.slots >= _COMPILED_FROM_HOME_SLOTS
        and node.hosted_homes > 1
    ):
        compile_kernel()


def _sum(schedules: Iterable[Schedule]) -> Schedule:
    listed = list(schedules)
    total = summed(Bid(each.load_kw, each.benefit) for each in listed)
    return Schedule(total.load_kw, total.benefit, unmet_kwh=sum(each.unmet_kwh for each in listed))

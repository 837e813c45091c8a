"""Members that live in their coordinator's process: devices, and the nodes below a `pack`."""

from collections.abc import Mapping
from dataclasses import replace
from zlib import crc32

import numpy as np

from bidtree.agents.config import Market, Node
from bidtree.agents.coordinator import Coordinator
from bidtree.agents.devices.base import Device, Schedule
from bidtree.agents.market.pool import net_cost, weighted
from bidtree.agents.settlement import Account, settle
from bidtree.protocol.messages import BIDS_PER_ROUND, Ack, Award, Bid, Bids, Prices, Vector

PROBES = 4
"""Under `nested`, the number of extra bids on prices that each device perturbs by itself."""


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


class HostedDevice:
    def __init__(self, device: Device, home_name: str) -> None:
        self._device = device
        self._seed = crc32(f"{home_name}/{device.name}".encode())
        self._bids: dict[int, Bid] = {}

    def bid(self, prices: Prices) -> Bids:
        asked = [prices.price_per_kwh]
        if guide := prices.guide:
            self._bids = {
                number: bid for number, bid in self._bids.items() if number in guide.needed
            }
            noise = np.random.default_rng([self._seed, prices.round]).normal(
                size=(PROBES, len(asked[0]))
            )
            asked += [guide.price_per_kwh, *(guide.price_per_kwh + guide.spread_per_kwh * noise)]
        bids = tuple(checked_bid(self._device, price) for price in asked)
        self._bids.update(enumerate(bids, prices.round * BIDS_PER_ROUND))
        term = net_cost(bids[0], prices.price_per_kwh, self._device.horizon.step_h)
        return prices.answer(0, bids, term, proven=True)

    def follow(self, award: Award) -> tuple[Schedule, float]:
        """The schedule, and the least that the device could pay (less benefit) at that price."""
        best = checked_bid(self._device, award.price_per_kwh)
        schedule = self._device.follow(
            weighted(self._bids, award.weights) if award.weights else best
        )
        return schedule, net_cost(best, award.price_per_kwh, self._device.horizon.step_h)


class Host:
    """A coordinator's members, all of them in this process and answering at once."""

    def __init__(self, node: Node, market: Market) -> None:
        self._devices = {device.name: HostedDevice(device, node.name) for device in node.devices}
        self._children = {
            child.name: (Coordinator(child, market), Host(child, market)) for child in node.children
        }

    def bids(self, prices: Mapping[str, Prices]) -> dict[str, Bids]:
        answers = {name: device.bid(prices[name]) for name, device in self._devices.items()}
        for name, (coordinator, host) in self._children.items():
            answers[name] = coordinator.close(host.bids(coordinator.open(prices[name])))
        return answers

    def follow(self, coordinator: Coordinator, award: Award) -> tuple[Ack, list[Account]]:
        """Carry out the award of these members' coordinator, whose account comes first."""
        awards = coordinator.award(award)
        acks, accounts, schedules, least_cost = {}, [], {}, 0.0
        for name, device in self._devices.items():
            schedules[name], cost = device.follow(awards[name])
            least_cost += cost
            plan = Bid(schedules[name].load_kw, schedules[name].benefit)
            acks[name] = Ack(award.session, award.round, plan)
        for name, (child, host) in self._children.items():
            acks[name], below = host.follow(child, awards[name])
            accounts += below
        ack, account = settle(coordinator, award, awards, acks)
        return ack, [replace(account, schedules=schedules, least_cost=least_cost), *accounts]

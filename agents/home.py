"""The home coordinator: it bids for its devices, whose details go no further."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.devices.base import Schedule
from bidtree.agents.devices.checks import blaming
from bidtree.agents.market.ledger import Ledger
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool, confirming
from bidtree.agents.subproblem import PROBES, Subproblem, checked_bid
from bidtree.protocol.messages import Ack, Award


class Home(Coordinator):
    def __init__(self, node: Node, market: MarketSettings, epoch: int = 0) -> None:
        self._subproblems = {
            device.name: Subproblem(
                partial(checked_bid, device),
                f"{node.name}/{device.name}",
                PROBES,
                node.horizon.step_h,
                device.switching,
            )
            for device in node.devices
        }
        fallbacks_kw = dict.fromkeys(self._subproblems, np.zeros(node.horizon.slots))
        super().__init__(node, Ledger(fallbacks_kw, node.limits(market), epoch), self._subproblems)
        if not self.ledger.limits:
            # Nothing ties its devices together, so their plain sums are its best bids.
            self._guided_method = self._method

    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        awards = self.award(award)
        schedules: dict[str, Schedule] = {}
        for device in self.node.devices:
            own = awards[device.name]
            plan = self._subproblems[device.name].plan(own.weights, own.price_per_kwh)
            with blaming(device.name):
                schedules[device.name] = device.follow(plan.bid)
        ack, account = self._confirm(award, awards, confirming(award, schedules))
        price = account.price_per_kwh
        least_cost = sum(each.least_cost(price) for each in self._subproblems.values())
        return ack, [replace(account, schedules=schedules, least_cost=least_cost)]

"""The feeder coordinator: it relays prices, sums and mixes its children's bids, and keeps a limit.

Its children are processes of their own, or hosted in its process under `pack` and in a fleet.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.home import Home
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.selection import selections
from bidtree.agents.node import Node
from bidtree.agents.packing import cohorts_of
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool, confirming, sum_schedules
from bidtree.protocol.messages import Ack, Award


def coordinator_for(node: Node, market: MarketSettings, epoch: int = 0) -> Coordinator:
    """The coordinator of a node that has a parent."""
    return (Home if node.role == "home" else Feeder)(node, market, epoch)


class Feeder(Coordinator):
    def __init__(self, node: Node, market: MarketSettings, epoch: int = 0) -> None:
        self._cohorts, children = cohorts_of(node)
        self._packed = {
            child.name: coordinator_for(replace(child, pack=True), market)
            for child in (children if node.hosts else ())
        }
        fallbacks_kw = {child.name: child.fallback_kw for child in children}
        fallbacks_kw |= dict.fromkeys(self._cohorts, np.zeros(node.horizon.slots))
        ledger = Ledger(fallbacks_kw, node.limits(market), epoch)
        super().__init__(node, ledger, {**self._cohorts, **self._packed})

    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        awards, schedules, below = self.award(award), {}, []
        for name, cohort in self._cohorts.items():
            schedules[name], accounts = cohort.follow(awards[name], spool)
            below += accounts
        acks = {**acks, **confirming(award, schedules)}
        for name, child in self._packed.items():
            acks[name], accounts = child.settle(awards[name], {}, spool)
            below += accounts
        ack, account = self._confirm(award, awards, acks)
        if self.node.fleet:
            price = account.price_per_kwh
            least_cost = sum(cohort.least_cost(price) for cohort in self._cohorts.values())
            total = sum_schedules(schedules.values())
            account = replace(account, fleet=total, least_cost=least_cost)
        return ack, [account, *below]

    def _recipes(self, pooled: RoundBids) -> list[Recipe]:
        rounding = self._prices.rounding
        if rounding and not rounding.commit:
            return selections(self.ledger, pooled, rounding.weights, self._prices.price_per_kwh)
        return super()._recipes(pooled)

"""The feeder coordinator: it relays prices, sums and mixes its children's bids, and keeps a limit.

Its children are processes of their own, or hosted in its process under `pack` and in a fleet.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.home import Home
from bidtree.agents.hosted.feeders import Branch
from bidtree.agents.hosted.packing import TunedMembers, tuned_members, whole_branch
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.selection import selections
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool, confirming, with_fleet
from bidtree.protocol.messages import Ack, Award, Bid, Bids


def coordinator_for(node: Node, market: MarketSettings, epoch: int = 0) -> Coordinator:
    """The coordinator of a node that has a parent."""
    if node.role == "home":
        return Home(node, market, epoch)
    branch = whole_branch(node)
    return TunedFeeder(branch, market, epoch) if branch else Feeder(node, market, epoch)


class Feeder(Coordinator):
    def __init__(self, node: Node, market: MarketSettings, epoch: int = 0) -> None:
        tuned, children = tuned_members(node)
        self._tuned = TunedMembers(tuned, market, node.horizon.step_h)
        self._packed = {
            child.name: coordinator_for(replace(child, pack=True), market)
            for child in (children if node.hosts else ())
        }
        fallbacks_kw = {child.name: child.fallback_kw for child in children}
        fallbacks_kw |= dict.fromkeys(self._tuned.names, np.zeros(node.horizon.slots))
        super().__init__(node, Ledger(fallbacks_kw, node.limits(market), epoch))

    def hosted_bids(self) -> dict[str, Bids]:
        packed = {name: child.bid(self._requests[name]) for name, child in self._packed.items()}
        return packed | self._tuned.bids(self._requests)

    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        awards, below = self.award(award), list[Account]()
        tuned = self._tuned.settle(awards, spool, below)
        acks = {**acks, **confirming(award, {name: each.total for name, each in tuned.items()})}
        for name, child in self._packed.items():
            acks[name], accounts = child.settle(awards[name], {}, spool)
            below += accounts
        ack, account = self._confirm(award, awards, acks)
        return ack, [with_fleet(account, tuned.values()) if self.node.fleet else account, *below]

    def _recipes(self, pooled: RoundBids) -> list[Recipe]:
        rounding = self._prices.rounding
        if rounding and not rounding.commit:
            return selections(self.ledger, pooled, rounding.weights, self._prices.price_per_kwh)
        return super()._recipes(pooled)


class TunedFeeder(Coordinator):
    """A feeder whose own master is on the tuned path too. It only passes messages on."""

    def __init__(self, branch: Branch, market: MarketSettings, epoch: int) -> None:
        horizon = branch.node.horizon
        self._tuned = TunedMembers([branch], market, horizon.step_h)
        unlimited_kw = np.full(horizon.slots, np.inf)
        limits = Limits(unlimited_kw, unlimited_kw, market.penalty_per_kwh, horizon.step_h)
        fallbacks_kw = dict.fromkeys(self._tuned.names, np.zeros(horizon.slots))
        super().__init__(branch.node, Ledger(fallbacks_kw, limits, epoch))
        self._guided_method = self._method

    def hosted_bids(self) -> dict[str, Bids]:
        return self._tuned.bids(self._requests)

    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        accounts: list[Account] = []
        (own,) = self._tuned.settle(self.award(award), spool, accounts).values()
        return Ack(award.session, award.round, Bid(own.total.load_kw, own.total.benefit)), accounts

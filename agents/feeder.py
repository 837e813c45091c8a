"""The feeder coordinator: it relays prices, sums and mixes its children's bids, and keeps a limit.

Its children are processes of their own, or hosted in its process under `pack` and in a fleet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.grid.limits import row_set_of
from bidtree.agents.home import Home
from bidtree.agents.hosted.feeders import Branch
from bidtree.agents.hosted.packing import TunedMembers, first_node, tuned_members, whole_branch
from bidtree.agents.market.integer_master import Above
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.method import LocalPrices
from bidtree.agents.market.nested import Nested
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.room import RoomCost
from bidtree.agents.market.row_set import RowSet
from bidtree.agents.market.search import MOST_MEMBERS, Search
from bidtree.agents.market.selection import selections
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool, confirming, with_fleet
from bidtree.protocol.messages import Ack, Award, Bid, Bids, Prices, Rounding

# An integer master that its count of nodes has not ended stops at this share of a round's timeout.
_BACKSTOP = 0.2


def coordinator_for(node: Node, market: MarketSettings, epoch: int = 0) -> Coordinator:
    """The coordinator of a node that has a parent."""
    if node.role == "home":
        return Home(node, market, epoch)
    branch = whole_branch(node)
    return TunedFeeder(branch, market, epoch) if branch else Feeder(node, market, epoch)


class Feeder(Coordinator):
    def __init__(self, node: Node, market: MarketSettings, epoch: int = 0) -> None:
        tuned, children = tuned_members(node)
        self._tuned = TunedMembers(tuned, market, node.horizon.step_h, bool(node.grid))
        self._packed = {
            child.name: coordinator_for(replace(child, pack=True), market)
            for child in (children if node.hosts else ())
        }
        fallbacks_kw = {child.name: child.fallback_kw for child in children}
        fallbacks_kw |= dict.fromkeys(self._tuned.names, np.zeros(node.horizon.slots))
        if node.grid:
            # Its rows have a factor for each child, in their order.
            members = dict(zip(map(first_node, tuned), self._tuned.names, strict=True))
            names = [members.get(child, child.name) for child in node.children]
            fallbacks_kw = {name: fallbacks_kw[name] for name in names}
        row_set = row_set_of(node.limits(market), len(fallbacks_kw), node.grid, node.attachments)
        super().__init__(node, Ledger(fallbacks_kw, row_set, epoch))
        self._search = Search(self.ledger, node.name, _BACKSTOP * market.round_timeout_s)
        self._searching = False

    def open(self, prices: Prices) -> dict[str, Prices]:
        # Only the root is told the method. A feeder learns of `nested` from its first guide.
        if prices.guide and not isinstance(self._method, Nested):
            self._method = Nested(self.ledger, self.node.warm_congestion_per_kwh)
        rooms = prices.rounding.rooms if prices.rounding else ()
        if rooms and len(self.ledger.pools) <= MOST_MEMBERS:
            return self._open_search(prices, [RoomCost(room, self.ledger.step_h) for room in rooms])
        return super().open(prices)

    def pool_bids(self, answers: Mapping[str, Bids]) -> RoundBids:
        pooled = super().pool_bids(answers)
        if not self._searching:
            return pooled
        price = self._prices.price_per_kwh + self.congestion(self.ledger.round).per_kwh
        return self._search.pool(answers, pooled, price)

    def close(self, answers: Mapping[str, Bids]) -> Bids:
        answer = super().close(answers)
        if not self._searching:
            return answer
        return replace(answer, patterns=self._search.labels(len(answer.bids)), proven=False)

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
        if rounding and self._searching:
            return self._search.proposals(rounding.rooms, self._prices.price_per_kwh)
        if rounding and not rounding.commit:
            return selections(self.ledger, pooled, rounding.weights, self._prices.price_per_kwh)
        return super()._recipes(pooled)

    def _pass_rounding(self, rounding: Rounding | None) -> dict[str, Rounding]:
        self._searching = False
        if rounding:
            self._search.note_relaxed_bids()
        return super()._pass_rounding(rounding)

    def _open_search(self, prices: Prices, aboves: Sequence[Above]) -> dict[str, Prices]:
        assert prices.rounding is not None
        roundings, self._searching = self._pass_rounding(prices.rounding), True
        rooms, best = self._search.rooms(prices.rounding.weights, aboves, prices.round)
        roundings = {name: replace(own, rooms=rooms[name]) for name, own in roundings.items()}
        # The first round is held at the relaxed market's prices, and later ones at the plan's own.
        relaxed = self.congestion(prices.best_rounds[0])
        if best and not prices.rounding.rooms:
            prices = replace(
                prices, price_per_kwh=best.local_price_per_kwh - best.congestion.shared_per_kwh
            )
        return self._ask(prices, LocalPrices(best.congestion if best else relaxed), roundings)


class TunedFeeder(Coordinator):
    """A feeder whose own master is on the tuned path too. It only passes messages on."""

    def __init__(self, branch: Branch, market: MarketSettings, epoch: int) -> None:
        horizon = branch.node.horizon
        self._tuned = TunedMembers([branch], market, horizon.step_h)
        unlimited_kw = np.full(horizon.slots, np.inf)
        limits = Limits(unlimited_kw, unlimited_kw, market.penalty_per_kwh, horizon.step_h)
        fallbacks_kw = dict.fromkeys(self._tuned.names, np.zeros(horizon.slots))
        super().__init__(branch.node, Ledger(fallbacks_kw, RowSet(limits, 1), epoch))

    def hosted_bids(self) -> dict[str, Bids]:
        return self._tuned.bids(self._requests)

    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        accounts: list[Account] = []
        (own,) = self._tuned.settle(self.award(award), spool, accounts).values()
        return Ack(award.session, award.round, Bid(own.total.load_kw, own.total.benefit)), accounts

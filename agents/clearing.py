"""One node's part in one clearing, whether its members are hosted or across links."""

from collections.abc import Mapping

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.hosted import Host, Spool
from bidtree.agents.node import Node
from bidtree.agents.runtime.journal import Record
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, settle
from bidtree.protocol.messages import Ack, Award, Bids, Prices


class Clearing:
    """Turns requests for a coordinator's members into their answers.

    Hosted members answer here and now. For the others, `ask` and `award` return what to send,
    and the caller brings what came back.
    """

    def __init__(self, coordinator: Coordinator, market: MarketSettings) -> None:
        self.coordinator = coordinator
        self.first_epoch = coordinator.ledger.epoch
        self._host = Host(coordinator.node, market) if coordinator.node.hosts else None
        self._hosted_bids: Mapping[str, Bids] = {}

    def ask(self, prices: Mapping[str, Prices]) -> Mapping[str, Prices]:
        if self._host is None:
            return prices
        self._hosted_bids = self._host.bids(prices)
        return {}

    def answers(self, received: Mapping[str, Bids]) -> Mapping[str, Bids]:
        return self._hosted_bids or received

    def award(self, award: Award) -> Mapping[str, Award]:
        return {} if self._host else self.coordinator.award(award)

    def settle(
        self, award: Award, received: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        """The node's acknowledgement, and the accounts of all nodes in its process."""
        if self._host:
            return self._host.follow(self.coordinator, award, spool)
        ack, account = settle(self.coordinator, award, self.award(award), received)
        return ack, [account]


def replay(node: Node, market: MarketSettings, record: Record) -> Clearing | None:
    """Work a clearing's state out again. None if that no longer gives the bids that were sent."""
    coordinator = Coordinator(node, market, record.epoch)
    clearing = Clearing(coordinator, market)
    for entry in record.entries:
        if isinstance(entry.request, Prices) and isinstance(entry.reply, Bids):
            clearing.ask(coordinator.open(entry.request))
            received = {
                name: bids for name, bids in entry.answers.items() if isinstance(bids, Bids)
            }
            if not _same(coordinator.close(clearing.answers(received)), entry.reply):
                return None
    return clearing


def _same(first: Bids, second: Bids) -> bool:
    return len(first.bids) == len(second.bids) and all(
        np.array_equal(a.load_kw, b.load_kw) and a.benefit == b.benefit
        for a, b in zip(first.bids, second.bids, strict=True)
    )

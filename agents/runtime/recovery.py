"""A coordinator's state, worked out again from the messages in its journal."""

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.feeder import coordinator_for
from bidtree.agents.node import Node
from bidtree.agents.runtime.journal import Record
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Bids, Prices


def recover(node: Node, market: MarketSettings, record: Record) -> Coordinator | None:
    """None if the same requests no longer give the bids that were sent."""
    coordinator = coordinator_for(node, market, record.epoch)
    for entry in record.entries:
        if isinstance(entry.request, Prices) and isinstance(entry.reply, Bids):
            coordinator.open(entry.request)
            received = {n: bids for n, bids in entry.answers.items() if isinstance(bids, Bids)}
            if not _same(coordinator.close(received | coordinator.hosted_bids()), entry.reply):
                return None
    return coordinator


def _same(first: Bids, second: Bids) -> bool:
    return len(first.bids) == len(second.bids) and all(
        np.array_equal(a.load_kw, b.load_kw) and a.benefit == b.benefit
        for a, b in zip(first.bids, second.bids, strict=True)
    )

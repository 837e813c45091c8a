"""A coordinator's state, worked out again from the messages in its journal."""

import numpy as np

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.feeder import coordinator_for
from bidtree.agents.node import Node
from bidtree.agents.runtime.journal import Entry, Record
from bidtree.agents.runtime.journal_values import MISSHAPEN
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Bids, Prices


def recover(node: Node, market: MarketSettings, record: Record) -> Coordinator | None:
    """None if the same requests no longer give the bids that were sent."""
    coordinator = coordinator_for(node, market, record.epoch)
    return coordinator if all(bids_as_before(coordinator, e) for e in record.entries) else None


def bids_as_before(coordinator: Coordinator, entry: Entry) -> bool:
    """Put a round to it again, and say whether that gives the bids that were sent."""
    if not (isinstance(entry.request, Prices) and isinstance(entry.reply, Bids)):
        return True
    received = {name: bids for name, bids in entry.answers.items() if isinstance(bids, Bids)}
    try:
        coordinator.open(entry.request)
        bids = coordinator.close(received | coordinator.hosted_bids()).bids
    except MISSHAPEN:
        return False
    return len(bids) == len(entry.reply.bids) and all(
        np.array_equal(a.load_kw, b.load_kw) and a.benefit == b.benefit
        for a, b in zip(bids, entry.reply.bids, strict=True)
    )

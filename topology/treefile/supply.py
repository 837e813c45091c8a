"""Reads the `supply` block, or stands in for it."""

from collections.abc import Iterator
from itertools import permutations
from math import inf

from bidtree.agents.market.supply import CostCurve, Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.periods import periods
from bidtree.topology.treefile.nodes import NodeReader
from bidtree.topology.treefile.reader import Place, Reader

RETAIL = {"sources": [{"name": "grid", "min_kw": -inf}]}
"""Where tariffs are all that is paid: any amount, either way, for nothing."""


def read_supply(reader: Reader, place: Place, market: MarketSettings | None) -> Supply | None:
    supply = reader.read(Supply, place)
    if supply and reader.opens_files:
        curve = CostCurve(supply, (market or MarketSettings()).penalty_per_kwh)
        if cause := curve.unlimited_profit():
            reader.complain(place, "sources", cause)
    return supply


def require_tariffs(reader: Reader, top: Place, root: Node, nodes: NodeReader) -> None:
    """For a tree without `supply`. Nodes with mistakes are not in `root`, and go unjudged."""
    unpriced = [name for name in _without_tariff(root) if name in nodes.home_lines]
    if not unpriced:
        return
    cause = f"node {unpriced[0]!r} has no tariff, at it or above it"
    if not nodes.has_tariff:
        reader.complain(top, "supply", f"missing: expected a block with sources, since {cause}")
        return
    more = f" ({len(unpriced):,} nodes lack one)" * (len(unpriced) > 1)
    message = f"missing: {cause}{more}; in a tree without supply, every home needs one"
    reader.complain(Place({}, line=nodes.home_lines[unpriced[0]]), "tariff", message)


def _without_tariff(node: Node) -> Iterator[str]:
    """The nodes that have none, at them or above them."""
    if node.tariff is None:
        yield node.name
        for child in node.children:
            yield from _without_tariff(child)


def trading_warnings(supply: Supply) -> Iterator[str]:
    named = zip(supply.names, supply.sources, strict=True)
    for (seller, cheap), (buyer, dear) in permutations(named, 2):
        trades = (
            (cheap.high_kw > 0) & (dear.low_kw < 0) & (cheap.price_per_kwh < dear.price_per_kwh)
        )
        if trades.any():
            yield (
                f"source {buyer!r} pays more than source {seller!r} costs "
                f"({periods(supply.horizon, trades)}), so the plan may buy from one to sell to the "
                "other, and count the gain. If they are the two prices of one meter, give that "
                "node a tariff instead."
            )

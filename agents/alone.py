"""What homes would do without a market: follow one price and their tariffs, heedless of limits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bidtree.agents.devices.battery_rules import has_rules
from bidtree.agents.devices.checks import blaming
from bidtree.agents.home import Home
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.subproblem import checked_bid
from bidtree.protocol.messages import Bid, Vector


def bids_alone(
    node: Node, price_per_kwh: Vector, market: MarketSettings
) -> Iterator[tuple[Node, dict[str, Bid]]]:
    """Each home, with its devices' bids."""
    if node.devices and (node.tariff or has_rules(node.devices)):
        unlimited_kw = np.full(node.horizon.slots, np.inf)
        free = replace(node, import_limit_kw=unlimited_kw, export_limit_kw=unlimited_kw)
        yield node, Home(free, market).bids_alone(price_per_kwh)
    elif node.devices:
        bids = {}
        for device in node.devices:
            with blaming(device.name, node.name):
                bids[device.name] = checked_bid(device, price_per_kwh)
        yield node, bids
    for child in node.children:
        yield from bids_alone(child, price_per_kwh + node.limits(market).opening_per_kwh(), market)

"""In operation, a home takes no more from its neighbours than its own limit.

The objective charges a kWh beyond a home's limit once more at every limit above it. So a load that
is typed in watts would price a whole street out of its heating, for power that no fuse
lets through.
"""

from dataclasses import replace

import numpy as np

from bidtree.agents.devices.load import Load
from bidtree.agents.market.pool import summed
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.subproblem import Flexibility, Subproblem, home_rows

BEYOND_LIMIT = "(beyond its limit)"
"""The name, among a home's devices, of the part of their load that it does not bid."""
_ROUNDING_KW = 1e-4


def within_own_limits(node: Node, market: MarketSettings) -> Node:
    """Each home bids without the overload that it could not avoid even if power were free."""
    if node.children:
        return replace(node, children=tuple(within_own_limits(c, market) for c in node.children))
    limits = replace(node.limits(market), tariff=None)
    if not (node.devices and limits):
        return node
    devices = {device.name: Flexibility.of_device(device) for device in node.devices}
    answer = Subproblem(devices, home_rows(node.devices, limits)).at(np.zeros(node.horizon.slots))
    overload_kw = limits.overload_kw(summed(answer.bids.values()).load_kw)
    if np.abs(overload_kw).max() < _ROUNDING_KW:
        return node
    beyond = Load(horizon=node.horizon, name=BEYOND_LIMIT, kw=-overload_kw)
    return replace(node, devices=(*node.devices, beyond))

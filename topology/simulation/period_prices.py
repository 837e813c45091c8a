"""The prices of a replayed period, gathered from one horizon after another."""

from dataclasses import replace

import numpy as np

from bidtree.agents.node import Node
from bidtree.agents.settings.horizon import Horizon


class PeriodPrices:
    def __init__(self, root: Node, period: Horizon) -> None:
        self.supply_per_kwh = np.zeros(period.slots)
        """The marginal price."""
        self.root = _over(root, period)
        """Only its tariffs are for the whole period."""

    def note_tariffs(self, root: Node, of_period: slice, of_horizon: slice) -> None:
        for whole, part in zip(self.root.walk(), root.walk(), strict=True):
            if whole.tariff and part.tariff:
                whole.tariff.import_per_kwh[of_period] = part.tariff.import_per_kwh[of_horizon]
                whole.tariff.export_per_kwh[of_period] = part.tariff.export_per_kwh[of_horizon]


def _over(node: Node, period: Horizon) -> Node:
    if tariff := node.tariff:
        buying, selling = np.zeros((2, period.slots))
        tariff = replace(tariff, horizon=period, import_per_kwh=buying, export_per_kwh=selling)
    children = tuple(_over(child, period) for child in node.children)
    return replace(node, tariff=tariff and tariff.by_month({}), children=children)

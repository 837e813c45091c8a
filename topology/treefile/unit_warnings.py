"""Warnings about figures that are valid, but probably in the wrong unit."""

from collections.abc import Iterator

import numpy as np

from bidtree.agents.devices.load import Load
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.fields import settings_of
from bidtree.agents.settings.market import MarketSettings

MEGAWATT_KW = 1000.0
FAR_ABOVE = 3.0
"""No fuse or transformer bears this many times its limit for a whole slot."""


def unit_warnings(market: MarketSettings, supply: Supply, root: Node) -> Iterator[str]:
    for name, source in zip(supply.names, supply.sources, strict=True):
        price = source.price_per_kwh[np.abs(source.price_per_kwh).argmax()]
        if abs(price) > market.penalty_per_kwh:
            yield (
                f"source {name!r}: a price of {price:g} per kWh is beyond penalty_per_kwh "
                f"({market.penalty_per_kwh:g}), so imbalance is cheaper than this source. "
                "Check the unit: a file of prices per MWh needs one such as unit: EUR/MWh."
            )
    for node in root.walk():
        prices = [node.tariff.import_per_kwh, node.tariff.export_per_kwh] if node.tariff else 0.0
        if (highest := np.abs(prices).max()) > market.penalty_per_kwh:
            yield (
                f"node {node.name!r}: a tariff of {highest:g} per kWh is beyond penalty_per_kwh "
                f"({market.penalty_per_kwh:g}), so it may pay to break limits. "
                "Check the unit: prices are in whole units of the currency, not in cents."
            )
    yield from _loads_far_above(root, root.name, np.inf)
    for home in root.walk():
        for device in home.devices:
            powers_kw = {
                key: float(np.abs(value).max())
                for key, setting in settings_of(device).items()
                if setting.unit == "kW" and (value := getattr(device, key)) is not None
            }
            for key, power_kw in powers_kw.items():
                if MEGAWATT_KW <= power_kw < np.inf:
                    yield (
                        f"node {home.name!r}, device {device.name!r}: {key} reaches "
                        f"{power_kw / MEGAWATT_KW:.3g} MW, which is a lot for a home. "
                        "Check the unit: power is in kW, and a file in watts needs unit: W."
                    )


def _loads_far_above(node: Node, limited: str, limit_kw: float) -> Iterator[str]:
    """`limit_kw` is the tightest limit above the node, which is that of `limited`."""
    # A limit that closes for some hours is no sign of a wrong unit, so its highest value counts.
    if node.import_limit_kw.max() < limit_kw:
        limited, limit_kw = node.name, float(node.import_limit_kw.max())
    for child in node.children:
        yield from _loads_far_above(child, limited, limit_kw)
    for device in node.devices if 0 < limit_kw < np.inf else ():
        if isinstance(device, Load) and FAR_ABOVE * limit_kw < device.kw.max() < MEGAWATT_KW:
            yield (
                f"node {node.name!r}, device {device.name!r}: a fixed load of "
                f"{device.kw.max():g} kW is far above the import limit of {limit_kw:g} kW "
                f"at {limited!r}. "
                "Check the unit: power is in kW, and a file in watts needs unit: W."
            )

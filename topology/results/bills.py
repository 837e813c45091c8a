"""What each home pays for a plan: for the supply, at its own meter, and at the meters above it."""

from collections.abc import Mapping

import numpy as np

from bidtree.agents.market.tariff import Tariff
from bidtree.agents.node import Node
from bidtree.protocol.messages import Vector

# Slots within this share of the highest load have set the peak together.
_NEAR_PEAK = 1e-4


def bills(top: Node, loads_kw: Mapping[str, Vector], price_per_kwh: Vector) -> dict[str, float]:
    """By node, from each node's load and the supply's price. A feeder's is its homes' sum."""
    load_kw = loads_kw[top.name]
    if top.tariff:
        price_per_kwh = price_per_kwh + _shared_out_per_kwh(top.tariff, load_kw)
    below: dict[str, float] = {}
    for child in top.children:
        below |= bills(child, loads_kw, price_per_kwh)
    own = top.horizon.step_h * float(price_per_kwh @ load_kw)
    return {top.name: sum(below[child.name] for child in top.children) if below else own, **below}


def tariff_cost(top: Node, loads_kw: Mapping[str, Vector]) -> float:
    return sum((float(n.tariff.cost(loads_kw[n.name])) for n in top.walk() if n.tariff), 0.0)


def summed_up(top: Node, leaves_kw: Mapping[str, Vector]) -> dict[str, Vector]:
    """Each node's load, from those of the homes and fleets."""
    loads_kw = dict(leaves_kw)
    for node in reversed(list(top.walk())):
        if node.children:
            loads_kw[node.name] = np.sum([loads_kw[child.name] for child in node.children], axis=0)
    return loads_kw


def _shared_out_per_kwh(tariff: Tariff, load_kw: Vector) -> Vector:
    """The price at which all behind a meter pay its cost. Those who set the peak pay for that."""
    price_per_kwh = tariff.price_per_kwh(load_kw)
    for slots, paid_kw in tariff.periods:
        own_kw = load_kw[slots]
        if (over_kw := own_kw.max() - paid_kw) > 0:
            at_peak = own_kw >= (1 - _NEAR_PEAK) * own_kw.max()
            peak_kwh = tariff.horizon.step_h * own_kw[at_peak].sum()
            price_per_kwh[slots] += at_peak * tariff.peak_per_kw * over_kw / peak_kwh
    return price_per_kwh

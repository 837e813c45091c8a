"""The trees on which the benchmarks run."""

from pathlib import Path
from typing import Any

import numpy as np

import bidtree
from bidtree.agents.devices.ev import Cars, Ev
from bidtree.topology.treefile.expand import values_of

Content = dict[str, Any]

# An invented winter day from noon to noon, per kWh.
_PRICES = [
    *(0.094, 0.091, 0.093, 0.104, 0.121, 0.143, 0.151, 0.138, 0.117, 0.101, 0.089, 0.081),
    *(0.074, 0.069, 0.066, 0.064, 0.067, 0.076, 0.092, 0.118, 0.129, 0.116, 0.105, 0.098),
]


def _tree(root: Content, quadratic_cost: float, **market: Any) -> Content:
    return {
        "version": 1,
        "horizon": {"start": "2025-01-15T12:00"},
        "market": market,
        "supply": {"sources": [{"price_per_kwh": _PRICES, "quadratic_cost": quadratic_cost}]},
        "tree": {"name": "central", **root},
    }


def fleets(homes: int, count: int, gap: float) -> Content:
    """Default homes behind limits that bind at night, on a price that rises with the load."""
    each = homes // count
    nodes = [
        {"name": f"fleet{n}", "fleet": {"homes": each, "seed": n}, "import_limit_kw": 1.8 * each}
        for n in range(1, count + 1)
    ]
    return _tree({"children": nodes}, 0.01 / homes, gap=gap)


def cars(count: int) -> Content:
    """Cars alone, under one limit at fixed prices: what every contender can express."""
    fleet = {"homes": count, "water_heater_share": 0, "load_share": 0}
    return _tree(
        {"children": [{"name": "cars", "fleet": fleet, "import_limit_kw": 1.5 * count}]}, 0
    )


def town(homes: int, gap: float, **fleet: Any) -> Content:
    """Two substations over streets of 25. Both levels' limits bind at night."""
    content = fleets(homes, 2, gap)
    for node in content["tree"]["children"]:
        node["fleet"] |= {"homes_per_street": 25, "street_limit_kw": 50, **fleet}
    return content


def cars_in_streets(count: int) -> Content:
    """Cars alone at fixed prices, in two fleets, with a limit on each street and none above."""
    streets = {"homes_per_street": 25, "street_limit_kw": 1.5 * 25}
    fleet = {"homes": count // 2, "water_heater_share": 0, "load_share": 0, **streets}
    return _tree(
        {"children": [{"name": f"cars{n}", "fleet": fleet | {"seed": n}} for n in (1, 2)]}, 0
    )


def save_cars(content: Content, path: Path) -> None:
    """The same instance as ready arrays, for the peers. Each car is under one limit."""
    tree, batches, streets, limits_kw = bidtree.from_dict(content), [], [], list[float]()
    for node in tree.root.children:
        assert node.fleet is not None
        (group,) = node.fleet.devices_of(0, node.fleet.homes)
        batch = Ev.batch_of(group.columns)
        assert isinstance(batch, Cars)
        batches.append(batch)
        for limited, cars_below in node.fleet_streets() or [(node, range(node.fleet.homes))]:
            streets += [len(limits_kw)] * len(cars_below)
            limits_kw.append(limited.import_limit_kw[0])
    np.savez(
        path,
        most_kw=np.concatenate([batch.most_kw for batch in batches]),
        needs_kwh=np.concatenate([batch.needs_kwh for batch in batches]),
        streets=streets,
        limits_kw=limits_kw,
        price=tree.supply.sources[0].price_per_kwh,
        penalty=tree.market.penalty_per_kwh,
    )


def on_grid(grid: Content, places: list[Content]) -> Content:
    """A packed street of default homes, each at a bus and phase, at fixed prices."""
    written = bidtree.from_dict(_tree({"fleet": {"homes": len(places)}}, 0)).written_out()
    homes = [values_of(h) | place for h, place in zip(written.root.children, places, strict=True)]
    return _tree(
        {"children": [{"name": "street", "pack": True, "grid": grid, "children": homes}]}, 0
    )


def street(homes: int, **market: Any) -> Content:
    """Homes with a car and a water heater, each a process, straight under the root."""
    written = bidtree.from_dict(
        _tree({"fleet": {"homes": homes, "load_share": 0}}, 0)
    ).written_out()
    children = [values_of(home) for home in written.root.children]
    return _tree({"children": children}, 0.01 / homes, **market)

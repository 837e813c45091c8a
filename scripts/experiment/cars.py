"""Gives a tree's values another number of cars, in the same homes."""

from collections import Counter
from collections.abc import Iterator
from itertools import cycle, islice
from math import sqrt

from bidtree.scripts.experiment.dotted_paths import Values, below, walk
from bidtree.topology.errors import mistake

_GOLDEN_RATIO = (1 + sqrt(5)) / 2


def with_cars(root: Values, wanted: int) -> Values:
    """Leaves some of its cars out, or copies them. More cars always include the fewer."""
    if fleet := next((node["name"] for node in walk(root) if "fleet" in node), None):
        raise mistake(f"cannot count the cars of the fleet {fleet!r}; vary its share of ev instead")
    cars = [
        (node["name"], device["name"])
        for node in walk(root)
        for device in node.get("devices", ())
        if device["type"] == "ev"
    ]
    if wanted and not cars:
        raise mistake("the tree has no ev to copy; give a car to each home that may get one")
    # However many are taken in this order, they are spread evenly over the file's.
    order = sorted(range(len(cars)), key=lambda n: (n + 1) * _GOLDEN_RATIO % 1)
    copies = Counter(cars[n] for n in islice(cycle(order), wanted))

    def devices_of(home: Values) -> Iterator[Values]:
        for device in home["devices"]:
            count = copies[home["name"], device["name"]] if device["type"] == "ev" else 1
            for n in range(count):
                yield device | {"name": f"{device['name']}_{n + 1}"} if n else device

    def changed(node: Values) -> Values:
        if "devices" in node:
            return node | {"devices": list(devices_of(node)) or [{"type": "load", "kw": 0}]}
        return node | {"children": list(map(changed, below(node)))}

    return changed(root)

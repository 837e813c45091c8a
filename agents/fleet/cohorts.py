"""Many homes as a few bidders: the fast path of a fleet or a large `pack`.

A cohort's homes bid on the same prices and get the same weights. It keeps the prices that it bid
on and not its homes' bids, and works their schedules out again when the award comes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Schedule
from bidtree.agents.devices.batch import Batch, BatchedDevice, Followed
from bidtree.agents.market.pool import summed
from bidtree.agents.node import Node
from bidtree.protocol.messages import Bid, Vector

COHORTS = 32
"""More need fewer rounds, but make each master slower."""
FEWEST_HOMES = 30
"""A pack of fewer homes than this hosts each with a coordinator of its own."""


@dataclass(frozen=True, eq=False)
class Part:
    """A cohort's devices of one type."""

    batch: Batch
    homes: NDArray[np.intp]
    """For each device, its home's place in the cohort."""
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class CohortSchedules:
    """The schedules of a cohort's homes, as arrays."""

    home_names: Sequence[str]
    parts: list[tuple[NDArray[np.intp], Sequence[str], Followed]]

    def by_home(self) -> Iterator[tuple[str, dict[str, Schedule]]]:
        rows: list[list[tuple[int, int]]] = [[] for _ in self.home_names]
        for part, (homes, _, _) in enumerate(self.parts):
            for row, home in enumerate(homes.tolist()):
                rows[home].append((part, row))
        for name, own in zip(self.home_names, rows, strict=True):
            yield name, {self.parts[p][1][row]: self.parts[p][2].schedule(row) for p, row in own}


@dataclass(frozen=True, eq=False)
class Cohort:
    homes: int
    parts: list[Part]
    home_names: Callable[[], Sequence[str]]

    def bid(self, price_per_kwh: Vector) -> Bid:
        return summed(part.batch.total(price_per_kwh) for part in self.parts)

    def follow(self, weighted_prices: Sequence[tuple[float, Vector]]) -> CohortSchedules:
        parts = []
        for part in self.parts:
            (weight, price), *others = weighted_prices
            load_kw, benefits = (weight * each for each in part.batch.bids(price))
            for weight, price in others:
                more_kw, more = part.batch.bids(price)
                load_kw += weight * more_kw
                benefits += weight * more
            parts.append((part.homes, part.names, part.batch.follow(load_kw, benefits)))
        return CohortSchedules(self.home_names(), parts)

    def least_costs(self, price_per_kwh: Vector, step_h: float) -> Vector:
        """Each home's lowest payment minus benefit."""
        costs = np.zeros(self.homes)
        for part in self.parts:
            load_kw, benefits = part.batch.bids(price_per_kwh)
            np.add.at(costs, part.homes, step_h * (load_kw @ price_per_kwh) - benefits)
        return costs


def cohort_homes(node: Node) -> Mapping[str, range | list[Node]]:
    """The homes of each of a node's cohorts: numbers in its fleet, or some of its children.

    A cohort's name holds a control character, so it is no child's.
    """
    homes: range | list[Node]
    if node.fleet:
        homes = range(node.fleet.homes)
    else:
        homes = [child for child in node.children if node.pack and _is_plain(child)]
        if len(homes) < FEWEST_HOMES:
            return {}
    cuts = np.linspace(0, len(homes), min(COHORTS, len(homes)) + 1).astype(int).tolist()
    return {f"\t{first}": homes[first:last] for first, last in pairwise(cuts)}


def build_cohort(node: Node, homes: range | list[Node]) -> Cohort:
    if isinstance(homes, range):
        assert node.fleet is not None
        parts = [
            Part(each.kind.batch_of(each.columns), each.homes, [each.name] * len(each.homes))
            for each in node.fleet.owned(homes.start, homes.stop)
        ]
        return Cohort(len(homes), parts, lambda: [node.fleet_home(number) for number in homes])
    by_type = defaultdict(list)
    for place, home in enumerate(homes):
        for device in home.devices:
            assert isinstance(device, BatchedDevice)
            by_type[type(device)].append((place, device))
    parts = [
        Part(
            kind.batch([device for _, device in owned]),
            np.array([place for place, _ in owned]),
            [device.name for _, device in owned],
        )
        for kind, owned in by_type.items()
    ]
    return Cohort(len(homes), parts, lambda: [home.name for home in homes])


def _is_plain(node: Node) -> bool:
    """Whether it is a home without a limit, whose devices all bid through their batches."""
    limited = np.isfinite(node.import_limit_kw).any() or np.isfinite(node.export_limit_kw).any()
    return (
        bool(node.devices)
        and not limited
        and all(
            type(device).bid is BatchedDevice.bid
            and type(device).follow is BatchedDevice.follow
            and device.switching is None
            for device in node.devices
        )
    )


def members_of(node: Node) -> dict[str, Vector]:
    """Those who bid to a node's coordinator, each with the load that counts until it has bid."""
    cohorts, zeros = cohort_homes(node), np.zeros(node.horizon.slots)
    merged = {id(home) for homes in cohorts.values() if isinstance(homes, list) for home in homes}
    children = {child.name: child.fallback_kw for child in node.children if id(child) not in merged}
    return children | dict.fromkeys([*cohorts, *(device.name for device in node.devices)], zeros)

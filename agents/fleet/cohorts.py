"""Many homes as a few bidders: the fast path of a fleet or a large `pack`.

A cohort's homes bid on the same prices and get the same weights. It keeps the prices that it bid
on and not its homes' bids, and works their schedules out again when the award comes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Device, Schedule
from bidtree.agents.devices.batch import Batch, BatchedDevice, Followed
from bidtree.agents.fleet.generator import Fleet
from bidtree.agents.market.pool import summed
from bidtree.protocol.messages import Bid, Vector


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

    @staticmethod
    def of_fleet(fleet: Fleet, numbers: range, name_of: Callable[[int], str]) -> "Cohort":
        parts = [
            Part(each.kind.batch_of(each.columns), each.homes, [each.name] * len(each.homes))
            for each in fleet.owned(numbers.start, numbers.stop)
        ]
        return Cohort(len(numbers), parts, lambda: [name_of(number) for number in numbers])

    @staticmethod
    def of_homes(homes: Mapping[str, Sequence[Device]]) -> "Cohort":
        by_type = defaultdict(list)
        for place, devices in enumerate(homes.values()):
            for device in devices:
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
        return Cohort(len(homes), parts, lambda: list(homes))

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


def fits_a_cohort(device: Device) -> bool:
    """Whether it is convex, and bids through its batch."""
    kind = type(device)
    batched = kind.bid is BatchedDevice.bid and kind.follow is BatchedDevice.follow
    return batched and device.switching is None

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
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules
from bidtree.agents.fleet.generator import Fleet
from bidtree.agents.market.pool import summed
from bidtree.protocol.messages import Bid, Vector


@dataclass(frozen=True, eq=False)
class DeviceGroup:
    """A cohort's devices of one type."""

    batch: Batch
    homes: NDArray[np.intp]
    """For each device, its home's place in the cohort."""
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class CohortSchedules:
    """The schedules of a cohort's homes, as arrays."""

    home_names: Sequence[str]
    groups: list[tuple[NDArray[np.intp], Sequence[str], BatchSchedules]]

    def by_home(self) -> Iterator[tuple[str, dict[str, Schedule]]]:
        rows: list[list[tuple[str, BatchSchedules, int]]] = [[] for _ in self.home_names]
        for homes, devices, schedules in self.groups:
            for row, home in enumerate(homes.tolist()):
                rows[home].append((devices[row], schedules, row))
        for name, own in zip(self.home_names, rows, strict=True):
            yield name, {device: schedules.schedule(row) for device, schedules, row in own}


@dataclass(frozen=True, eq=False)
class Cohort:
    homes: int
    groups: list[DeviceGroup]
    home_names: Callable[[], Sequence[str]]

    @staticmethod
    def of_fleet(fleet: Fleet, numbers: range, name_of: Callable[[int], str]) -> "Cohort":
        groups = []
        for each in fleet.devices_of(numbers.start, numbers.stop):
            batch = each.columns.kind.batch_of(each.columns)
            groups.append(DeviceGroup(batch, each.homes, [each.name] * len(each.homes)))
        return Cohort(len(numbers), groups, lambda: [name_of(number) for number in numbers])

    @staticmethod
    def of_homes(homes: Mapping[str, Sequence[Device]]) -> "Cohort":
        by_type = defaultdict(list)
        for place, devices in enumerate(homes.values()):
            for device in devices:
                assert isinstance(device, BatchedDevice)
                by_type[type(device)].append((place, device))
        groups = [
            DeviceGroup(
                kind.batch([device for _, device in placed]),
                np.array([place for place, _ in placed]),
                [device.name for _, device in placed],
            )
            for kind, placed in by_type.items()
        ]
        return Cohort(len(homes), groups, lambda: list(homes))

    def bid(self, price_per_kwh: Vector) -> Bid:
        return summed(group.batch.total(price_per_kwh) for group in self.groups)

    def follow(self, weighted_prices: Sequence[tuple[float, Vector]]) -> CohortSchedules:
        groups = []
        for group in self.groups:
            (weight, price), *others = weighted_prices
            load_kw, benefits = (weight * each for each in group.batch.bids(price))
            for weight, price in others:
                more_kw, more = group.batch.bids(price)
                load_kw += weight * more_kw
                benefits += weight * more
            groups.append((group.homes, group.names, group.batch.follow(load_kw, benefits)))
        return CohortSchedules(self.home_names(), groups)

    def least_costs(self, price_per_kwh: Vector, step_h: float) -> Vector:
        """Each home's lowest payment minus benefit."""
        costs = np.zeros(self.homes)
        for group in self.groups:
            load_kw, benefits = group.batch.bids(price_per_kwh)
            np.add.at(costs, group.homes, step_h * (load_kw @ price_per_kwh) - benefits)
        return costs


def fits_a_cohort(device: Device) -> bool:
    """Whether it is convex, and bids through its batch."""
    kind = type(device)
    batched = kind.bid is BatchedDevice.bid and kind.follow is BatchedDevice.follow
    return batched and device.switching is None

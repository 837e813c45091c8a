"""Many homes' devices and schedules, as arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Schedule
from bidtree.agents.devices.batch import Batch, BatchSchedules


@dataclass(frozen=True, eq=False)
class DeviceGroup:
    """Some homes' devices of one type."""

    batch: Batch
    homes: NDArray[np.intp]
    """For each device, its home's place among them."""
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class CohortSchedules:
    """The schedules of the homes of some cohorts."""

    home_names: Sequence[str]
    groups: list[tuple[NDArray[np.intp], Sequence[str], BatchSchedules]]

    def by_home(self) -> Iterator[tuple[str, dict[str, Schedule]]]:
        rows: list[list[tuple[str, BatchSchedules, int]]] = [[] for _ in self.home_names]
        for homes, devices, schedules in self.groups:
            for row, home in enumerate(homes.tolist()):
                rows[home].append((devices[row], schedules, row))
        for name, own in zip(self.home_names, rows, strict=True):
            yield name, {device: schedules.schedule(row) for device, schedules, row in own}

"""Which homes a page holds, so that its size does not grow with the tree."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from heapq import heappop, heappush
from typing import TypeVar

from bidtree.topology.results.result import DeviceSchedule

MOST_NODES = 40
MOST_NODE_SLOTS = 10_000

T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    homes: dict[str, list[DeviceSchedule]]
    out_of: int


def room_for(slots: int) -> int:
    """How many homes, and how many feeders, a page shows."""
    return max(min(MOST_NODES, MOST_NODE_SLOTS // slots), 1)


def sampled(
    items: Iterable[tuple[str, T]], size: int, wanted: Collection[str] = ()
) -> tuple[dict[str, list[T]], set[str]]:
    """The items of the `wanted` homes and of `size` others, and the names of all homes.

    The others are those whose names hash highest: one pass finds them, in any order of the items.
    """
    kept: dict[str, list[T]] = {}
    seen: set[str] = set()
    ranks: list[tuple[bytes, str]] = []
    for home, item in items:
        if home not in seen:
            seen.add(home)
            kept[home] = []
            if home not in wanted:
                heappush(ranks, (blake2b(home.encode(), digest_size=8).digest(), home))
            if len(ranks) > size:
                del kept[heappop(ranks)[1]]
        if home in kept:
            kept[home].append(item)
    return {home: kept[home] for home in (*wanted, *kept) if home in kept}, seen


def sample_of(schedules: Sequence[DeviceSchedule], slots: int) -> Sample:
    homes, seen = sampled(((each.home, each) for each in schedules), room_for(slots))
    return Sample(homes, len(seen))

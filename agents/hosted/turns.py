"""Hosted cars of one feeder take turns: they swap energy in pairs, so that each is done sooner.

A swap leaves the feeder's load and each car's energy as they are, and so every cost.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.kernel import NEED
from bidtree.agents.fleet.schedules import DeviceGroup
from bidtree.agents.hosted import turn_loops
from bidtree.agents.hosted.meters import Meters
from bidtree.agents.hosted.rows import sum_rows
from bidtree.agents.solver.compiler import EXACT, Loop, compiled
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import Vector

_QUEUE = 32
"""The most cars that swap with one another, so that the work grows only as they do."""


def take_turns(
    groups: Sequence[DeviceGroup],
    choices: Sequence[tuple[Matrix, Vector]],
    feeders: Indices,
    meters: Meters,
    limit_rows: Indices,
) -> None:
    """Change the cars' loads in `choices`. `feeders` and `limit_rows` have each home's."""
    room_rows = np.where(limit_rows >= 0, np.cumsum(limit_rows >= 0) - 1, -1)
    for group, (loads_kw, _) in zip(groups, choices, strict=True):
        form = group.batch.form
        if form.kind != NEED or len(loads_kw) < 2:
            continue
        homes = group.homes[form.devices]
        most_kw = np.zeros(loads_kw.shape) + form.series["most"]
        queues = _queues(feeders[homes], homes)
        plugged = most_kw > 0
        order = np.lexsort((-plugged[:, ::-1].argmax(axis=1), plugged.argmax(axis=1), queues))
        firsts = np.searchsorted(queues[order], np.arange(queues.max() + 2))
        rooms_kw = _rooms_kw(groups, choices, meters, limit_rows)
        swapped_kw = np.ascontiguousarray(loads_kw)
        turn_loop()(swapped_kw, most_kw, room_rows[homes], rooms_kw, order, firsts)
        loads_kw[...] = swapped_kw


def _queues(feeders: Indices, homes: Indices) -> Indices:
    """Each car's queue. A feeder's are about equally long, and hold neighbours."""
    order, queues = np.lexsort((homes, feeders)), np.empty_like(homes)
    cars = np.bincount(feeders)
    counts, own = -(-cars // _QUEUE), feeders[order]
    ranks = np.arange(len(order)) - (np.cumsum(cars) - cars)[own]
    queues[order] = (np.cumsum(counts) - counts)[own] + ranks * counts[own] // cars[own]
    return queues


def _rooms_kw(
    groups: Sequence[DeviceGroup],
    choices: Sequence[tuple[Matrix, Vector]],
    meters: Meters,
    limit_rows: Indices,
) -> Matrix:
    """For each home with a limit: how far its load may rise, and how far it may fall."""
    rooms_kw = meters.bounds_kw
    if len(rooms_kw):
        homes, limited = len(limit_rows), limit_rows >= 0
        total_kw = np.zeros((homes, rooms_kw.shape[2]))
        for group, own in zip(groups, choices, strict=True):
            total_kw += sum_rows(group.batch.form.totals(*own)[0], group.homes, homes)
        rooms_kw = rooms_kw[limit_rows[limited]]
        rooms_kw[:, 0] -= total_kw[limited]
        rooms_kw[:, 1] += total_kw[limited]
        # Under a tariff of its own, a swap would change its cost.
        rooms_kw[meters.has_tariff[limit_rows[limited]]] = 0.0
    return np.maximum(rooms_kw, 0.0)


@cache
def turn_loop() -> Loop:
    matrix, indices = np.zeros((2, 2)), np.zeros(2, np.intp)
    like = matrix, matrix, indices, np.zeros((2, 2, 2)), indices, indices
    return compiled(turn_loops.swap_in_queues, like, {turn_loops: EXACT})

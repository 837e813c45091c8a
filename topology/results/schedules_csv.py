"""`schedules.csv`, written fast enough for the tens of millions of rows of a fleet."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.registry import BUILT_IN_LEVELS
from bidtree.agents.fleet.schedules import CohortSchedules
from bidtree.protocol.messages import Vector
from bidtree.topology.results.padded_text import Padded, decimals, joined, padded
from bidtree.topology.results.result import DeviceSchedule, Result

_ROWS_AT_ONCE = 20_000
_KW_DECIMALS, _STATE_DECIMALS = 9, 4

_Column = list[tuple[NDArray[np.intp], Matrix]]
"""A state, in parts: the places of some devices among those being written, and their values."""


def write_schedules(result: Result, cohorts: Iterable[CohortSchedules], file: TextIO) -> None:
    """The result's own schedules, and then those of fleets."""
    write_rows(result.times, result.schedules, cohorts, file)


def write_rows(
    starts: Sequence[datetime],
    schedules: Sequence[DeviceSchedule],
    cohorts: Iterable[CohortSchedules],
    file: TextIO,
) -> None:
    # The built-in columns are always there, since a fleet's rows come after the header.
    built_in = {label.key for label in BUILT_IN_LEVELS}
    states = sorted(built_in.union(*(each.states for each in schedules)))
    file.write(",".join(["time", "home", "device", "kw", *map(_cell, states)]) + "\n")
    times = padded(f"{time.isoformat()}," for time in starts)
    step = max(_ROWS_AT_ONCE // len(starts), 1)
    for first in range(0, len(schedules), step):
        some = schedules[first : first + step]
        names = [f"{_cell(each.home)},{_cell(each.device)}," for each in some]
        columns = [_column([each.states.get(key) for each in some]) for key in states]
        file.write(_rows(times, names, np.array([each.kw for each in some]), columns))
    for cohort in cohorts:
        for names, load_kw, columns in _by_home(cohort, states, step):
            file.write(_rows(times, names, load_kw, columns))


def _column(values: Sequence[Vector | None]) -> _Column:
    places = [place for place, each in enumerate(values) if each is not None]
    return [(np.array(places), np.array([values[place] for place in places]))] if places else []


def _by_home(
    cohort: CohortSchedules, states: Sequence[str], step: int
) -> Iterator[tuple[list[str], Matrix, list[_Column]]]:
    """A cohort's devices, which it holds type by type, in the order of their homes."""
    if not cohort.groups:
        return
    homes = [_cell(name) for name in cohort.home_names]
    owners = np.concatenate([places for places, _, _ in cohort.groups])
    devices = [device for _, own, _ in cohort.groups for device in own]
    batches = [batch for _, _, batch in cohort.groups]
    ends = np.cumsum([len(batch.load_kw) for batch in batches])
    order = np.argsort(owners, kind="stable")
    for first in range(0, len(order), step):
        some = order[first : first + step]
        names = [
            f"{homes[home]},{devices[n]},"
            for home, n in zip(owners[some].tolist(), some.tolist(), strict=True)
        ]
        load_kw = np.empty((len(some), batches[0].load_kw.shape[1]))
        columns: list[_Column] = [[] for _ in states]
        for batch, end in zip(batches, ends.tolist(), strict=True):
            start = end - len(batch.load_kw)
            places = np.flatnonzero((start <= some) & (some < end))
            load_kw[places] = batch.load_kw[some[places] - start]
            for key, column in zip(states, columns, strict=True):
                if key in batch.states:
                    column.append((places, batch.states[key][some[places] - start]))
        yield names, load_kw, columns


def _rows(times: Padded, names: Sequence[str], load_kw: Matrix, columns: Sequence[_Column]) -> str:
    cells = [times, padded(names)[:, None], decimals(load_kw, _KW_DECIMALS)]
    for column in columns:
        texts = [(places, decimals(values, _STATE_DECIMALS)) for places, values in column]
        width = max((text.shape[-1] for _, text in texts), default=0)
        cell = np.zeros((*load_kw.shape, width), np.uint8)
        for places, text in texts:
            cell[places, :, : text.shape[-1]] = text
        cells += [padded([","]), cell]
    return joined([*cells, padded(["\n"])])


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _cell(name: str) -> str:
    text = as_text(name)
    # A spreadsheet set to semicolons would otherwise start a cell, and a formula, mid-name.
    quoted = "," in text or '"' in text or ";" in text
    return '"' + text.replace('"', '""') + '"' if quoted else text

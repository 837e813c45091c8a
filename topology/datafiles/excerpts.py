"""The rows of a large file that decide the values in a span of time, picked as the file streams by.

An excerpt has all rows of that span. Of each group of rows, such as one meter's, it also has:

- the nearest on both sides, whose values and times reach into the span;
- the first and the last, which tell what the file covers;
- those of the days on which the clocks change, which tell how the file writes such days.
"""

from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from datetime import tzinfo
from itertools import compress, dropwhile, islice

import numpy as np

from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.numbers import as_numbers
from bidtree.topology.datafiles.options import Where
from bidtree.topology.datafiles.splitting import Row, SplitFile
from bidtree.topology.datafiles.table import TOP_ROWS, Table, is_comment, same_cell
from bidtree.topology.datafiles.time_columns import Parts, TimeColumns
from bidtree.topology.datafiles.wall_times import rough_wall_s
from bidtree.topology.datafiles.zones import clocks_change_on

_NEIGHBOURS = 32
"""Enough rows to show a file's step."""
_CELLS_AT_ONCE = 20_000
_SAMPLE_RUNS, _ROWS_IN_A_RUN = 40, 8
_UNWANTED = 0
"""The group of the rows that `where` turns down. A few are kept, for messages."""


def sample_rows(split: SplitFile) -> list[Row]:
    """The file's top and end, and runs of rows from all over it: enough to show its format."""
    rows = split.rows()
    sample = list(islice(rows, TOP_ROWS))
    end: deque[Row] = deque(maxlen=_ROWS_IN_A_RUN)
    stride = max(split.line_count // _SAMPLE_RUNS, _ROWS_IN_A_RUN)
    for number, row in enumerate(rows):
        if number % stride < _ROWS_IN_A_RUN:
            sample.append(row)
            end.clear()
        else:
            end.append(row)
    return [*sample, *end]


@dataclass(frozen=True)
class Dated:
    """Rows that have a time, or the two times of a stay."""

    times: tuple[tuple[Parts, str], ...]
    """Each time's columns, and the order of day and month in them."""
    zone: tzinfo | None = None
    """That of times without an offset, if its clock changes matter."""

    def spans_s(self, chunk: Table) -> tuple[Vector, Vector]:
        walls_s = [rough_wall_s(TimeColumns(chunk, parts), order) for parts, order in self.times]
        return walls_s[0], np.fmax(walls_s[0], walls_s[-1])


@dataclass(frozen=True)
class Counted:
    """Rows that follow each other from a start."""

    first_s: float
    step_s: float

    def spans_s(self, chunk: Table) -> tuple[Vector, Vector]:
        times_s = self.first_s + self.step_s * np.array(chunk.positions, float)
        times_s[[is_comment(cells) for cells in chunk.rows]] = np.nan
        return times_s, times_s


@dataclass(frozen=True)
class Wanted:
    timing: Dated | Counted
    where: tuple[tuple[int, tuple[str, ...] | None], ...]
    """The columns that tell groups apart, each with the values that are wanted or None for all."""
    column: int | None
    """The column of values, or None for all."""
    blanked: frozenset[int] = frozenset()
    """Columns whose cells are not kept."""

    @classmethod
    def by(cls, sample: Table, timing: Dated | Counted, where: Where, column: int) -> "Wanted":
        chosen = tuple((sample.find(name, "where"), each) for name, each in (where or {}).items())
        return cls(timing, chosen, column)

    def for_all(self) -> "Wanted":
        """Every group and column, for a file that many homes share."""
        return Wanted(self.timing, tuple((column, None) for column, _ in self.where), None)


@dataclass(frozen=True, eq=False)
class Excerpt:
    from_s: float
    to_s: float
    """The span, on whatever clock the file keeps."""
    rows: list[Row]
    positions: list[int]


def excerpt(sample: Table, wanted: Wanted, from_s: float, to_s: float) -> Excerpt:
    groups = _Groups(wanted)
    inside: list[tuple[Row, int]] = []
    outside = _Neighbours(from_s)
    for chunk in _chunks(sample):
        first_s, last_s = wanted.timing.spans_s(chunk)
        group = np.array([groups.of(chunk, row) for row in range(len(chunk.rows))])
        is_inside = (last_s >= from_s) & (first_s < to_s) | _on_clock_change(first_s, wanted)
        is_inside &= group != _UNWANTED
        is_outside = ~is_inside & ~np.isnan(first_s)
        rows = list(zip(zip(chunk.lines, chunk.rows, strict=True), chunk.positions, strict=True))
        for (_, cells), _ in compress(rows, is_inside) if wanted.blanked else ():
            cells[:] = ["" if n in wanted.blanked else cell for n, cell in enumerate(cells)]
        inside += compress(rows, is_inside)
        outside.add(list(compress(rows, is_outside)), group[is_outside], first_s[is_outside])
    kept = sorted(inside + outside.thinned(), key=lambda each: each[0][0])
    return Excerpt(from_s, to_s, [row for row, _ in kept], [position for _, position in kept])


def _chunks(sample: Table) -> Iterator[Table]:
    rows = dropwhile(lambda row: row[0] < sample.lines[0], sample.split.rows())
    counted = 0
    while chunk := list(islice(rows, _CELLS_AT_ONCE // sample.width + 1)):
        counts = np.cumsum([counted, *(not is_comment(cells) for _, cells in chunk)]).tolist()
        counted = counts.pop()
        yield sample.part(chunk, counts)


def _on_clock_change(walls_s: Vector, wanted: Wanted) -> np.ndarray:
    zone = wanted.timing.zone if isinstance(wanted.timing, Dated) else None
    days = walls_s // DAY_S
    present = set(days[~np.isnan(days)].tolist()) if zone else ()
    return np.isin(days, [day for day in present if zone and clocks_change_on(int(day), zone)])


class _Groups:
    """Numbers the groups. Rows without a value are apart, so as not to crowd out those with one."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._numbers: dict[Hashable, int] = {}

    def of(self, chunk: Table, row: int) -> int:
        where, column = self._wanted.where, self._wanted.column
        cells = tuple([chunk.cells(each)[row] for each, _ in where])
        value = "" if column is None else chunk.cells(column)[row]
        key = cells, value[-1:].isdigit() or bool(value and as_numbers(value))
        if key not in self._numbers:
            is_wanted = all(
                values is None or any(same_cell(cell, each) for each in values)
                for cell, (_, values) in zip(cells, where, strict=True)
            )
            self._numbers[key] = len(self._numbers) + 1 if is_wanted else _UNWANTED
        return self._numbers[key]


class _Neighbours:
    """Of the rows outside the span, each group's first, last and nearest."""

    def __init__(self, from_s: float) -> None:
        self._from_s, self._thin_at = from_s, 0
        self._rows: list[tuple[Row, int]] = []
        self._sides, self._times_s = np.zeros(0, int), np.zeros(0)

    def add(self, rows: list[tuple[Row, int]], groups: np.ndarray, times_s: Vector) -> None:
        self._rows += rows
        self._sides = np.append(self._sides, 2 * groups + (times_s >= self._from_s))
        self._times_s = np.append(self._times_s, times_s)
        if len(self._rows) > self._thin_at:
            self._thin_at = 2 * len(self.thinned())

    def thinned(self) -> list[tuple[Row, int]]:
        """Keep both ends of each group's rows before the span, and of those after it."""
        order = np.lexsort((self._times_s, self._sides))
        sides, place = self._sides[order], np.arange(len(order))
        begins, ends = np.searchsorted(sides, sides), np.searchsorted(sides, sides, "right")
        kept = np.sort(order[(place < begins + _NEIGHBOURS) | (place >= ends - _NEIGHBOURS)])
        self._rows = [self._rows[n] for n in kept.tolist()]
        self._sides, self._times_s = self._sides[kept], self._times_s[kept]
        return self._rows

"""The rows of a large file that decide the values in a span of time, picked as the file streams by.

An excerpt has all rows of that span. Of each group of rows, such as one meter's, it also has:

- the nearest on both sides, whose values and times reach into the span;
- the first and the last, which tell what the file covers;
- those of the days on which the clocks change, which tell how the file writes such days.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import tzinfo
from functools import cache
from itertools import accumulate, count, dropwhile, islice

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
_CELLS_AT_ONCE = 10_000
_SAMPLE_RUNS, _ROWS_IN_A_RUN = 40, 8
_UNWANTED = 0
"""The group of the rows that `where` turns down. A few are kept, for messages."""

PlacedRow = tuple[int, list[str], int]
"""Its line, its cells, and its position among the rows that count."""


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
    rows: list[PlacedRow]

    def as_part_of(self, sample: Table) -> Table:
        if not self.rows:
            return sample  # No row has a time, and the sample leads to the message for that.
        return sample.part(
            [line for line, _, _ in self.rows],
            [cells for _, cells, _ in self.rows],
            [position for _, _, position in self.rows],
        )


def excerpt(sample: Table, wanted: Wanted, from_s: float, to_s: float) -> Excerpt:
    groups, outside = _Groups(wanted), _Neighbours(from_s)
    inside: list[PlacedRow] = []
    for chunk in _chunks(sample, counts=isinstance(wanted.timing, Counted)):
        (first_s, last_s), group = wanted.timing.spans_s(chunk), groups.of(chunk)
        is_inside = ((last_s >= from_s) & (first_s < to_s)) | _on_clock_change(first_s, wanted)
        is_inside &= group != _UNWANTED
        inside += _taken(chunk, np.flatnonzero(is_inside), wanted.blanked)
        rest = np.flatnonzero(~is_inside & ~np.isnan(first_s))
        rest = rest[outside.ends(group[rest], first_s[rest])]
        outside.add(_taken(chunk, rest, wanted.blanked), group[rest], first_s[rest])
    return Excerpt(from_s, to_s, sorted(inside + outside.thinned()))


def _chunks(sample: Table, counts: bool) -> Iterator[Table]:
    """The rows below the header, some at a time. With `counts`, comments take no position."""
    rows, position = dropwhile(lambda row: row[0] < sample.lines[0], sample.split.rows()), 0
    while chunk := list(islice(rows, _CELLS_AT_ONCE // sample.width + 1)):
        steps = [not is_comment(cells) for _, cells in chunk] if counts else [True] * len(chunk)
        *positions, position = accumulate(steps, initial=position)
        yield sample.part([line for line, _ in chunk], [cells for _, cells in chunk], positions)


def _taken(chunk: Table, rows: np.ndarray, blanked: frozenset[int]) -> Iterator[PlacedRow]:
    for row in rows.tolist():
        cells = chunk.rows[row]
        if blanked:
            cells = ["" if column in blanked else cell for column, cell in enumerate(cells)]
        yield chunk.lines[row], cells, chunk.positions[row]


def _on_clock_change(walls_s: Vector, wanted: Wanted) -> np.ndarray:
    zone = wanted.timing.zone if isinstance(wanted.timing, Dated) else None
    days = walls_s // DAY_S
    present = set(days[~np.isnan(days)].tolist()) if zone else ()
    return np.isin(days, [day for day in present if zone and clocks_change_on(int(day), zone)])


class _Groups:
    """Numbers the groups. Rows without a value are apart, so as not to crowd out those with one."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._number = cache(self._new_number)
        self._unused = count(_UNWANTED + 1)

    def of(self, chunk: Table) -> np.ndarray:
        where, column = self._wanted.where, self._wanted.column
        values = [""] * len(chunk.rows) if column is None else chunk.cells(column)
        valued = [cell[-1:].isdigit() or bool(cell and as_numbers(cell)) for cell in values]
        return np.array([*map(self._number, valued, *(chunk.cells(each) for each, _ in where))])

    def _new_number(self, _has_value: bool, *cells: str) -> int:
        is_wanted = all(
            values is None or any(same_cell(cell, each) for each in values)
            for cell, (_, values) in zip(cells, self._wanted.where, strict=True)
        )
        return next(self._unused) if is_wanted else _UNWANTED


class _Neighbours:
    """Of the rows outside the span, each group's first, last and nearest."""

    def __init__(self, from_s: float) -> None:
        self._from_s, self._thin_at = from_s, 0
        self._rows: list[PlacedRow] = []
        self._groups, self._times_s = np.zeros(0, int), np.zeros(0)

    def ends(self, groups: np.ndarray, times_s: Vector) -> np.ndarray:
        """Which rows are at either end of their group's, before the span or after it."""
        sides = 2 * groups + (times_s >= self._from_s)
        order = np.lexsort((times_s, sides))
        sides, place = sides[order], np.arange(len(order))
        begins, ends = np.searchsorted(sides, sides), np.searchsorted(sides, sides, "right")
        return np.sort(order[(place < begins + _NEIGHBOURS) | (place >= ends - _NEIGHBOURS)])

    def add(self, rows: Iterable[PlacedRow], groups: np.ndarray, times_s: Vector) -> None:
        self._rows += rows
        self._groups = np.append(self._groups, groups)
        self._times_s = np.append(self._times_s, times_s)
        if len(self._rows) > self._thin_at:
            self._thin_at = 2 * len(self.thinned())

    def thinned(self) -> list[PlacedRow]:
        kept = self.ends(self._groups, self._times_s)
        self._rows = [self._rows[n] for n in kept.tolist()]
        self._groups, self._times_s = self._groups[kept], self._times_s[kept]
        return self._rows

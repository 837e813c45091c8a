"""From a file's rows to one value for each slot, refusing what would need a guess."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.words import plural
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.numbers import is_missing
from bidtree.topology.datafiles.options import SeriesFile
from bidtree.topology.datafiles.quantities import Conversion
from bidtree.topology.datafiles.table import Table, some
from bidtree.topology.datafiles.timeline import Timeline
from bidtree.topology.datafiles.zones import local
from bidtree.topology.parsing.values import shown

_SLACK_S = 1.0
_LONG_SILENCE_S = 6 * 3600


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals in the order of time, each with its value and the row that it is from."""

    start_s: Vector
    end_s: Vector
    values: Vector
    rows: NDArray[np.intp]

    def __getitem__(self, kept: np.ndarray) -> "Intervals":
        return Intervals(self.start_s[kept], self.end_s[kept], self.values[kept], self.rows[kept])


@dataclass(eq=False)
class Averaging:
    """One column of a table, on its way to one horizon."""

    table: Table
    column: int
    numbers: Vector
    timeline: Timeline
    convert: Conversion
    options: SeriesFile
    horizon: Horizon

    def __post_init__(self) -> None:
        self._from_s = self.horizon.start.timestamp()
        self._to_s = self._from_s + self.horizon.length_s
        self._zone = self.horizon.start.tzinfo
        self.warnings: list[str] = []

    def intervals(self) -> Intervals:
        """The rows that cover the horizon without a break, in the field's unit."""
        return self._unbroken(*self.known())

    def known(self) -> tuple[Intervals, Intervals]:
        """All rows that have a value, in the field's unit, and all rows as they stand."""
        line = self.timeline
        every = Intervals(line.start_s, line.end_s, self.numbers, line.rows)
        every = self._around_clock_changes(every)
        every = every[np.argsort(every.start_s, kind="stable")]
        self._check_range(every)
        known = self._without_copies(every[~np.isnan(every.values)])
        if self.options.cumulative:
            used = np.diff(known.values)
            rises = Intervals(known.start_s[:-1], known.start_s[1:], used, known.rows[:-1])
            known = rises[used >= 0]
        elif self.convert.accumulates:
            self._warn_of_totals(known.values)
        values = self.convert(known.values)
        if self.convert.accumulates:
            values = values * 3600 / (known.end_s - known.start_s)
        return replace(known, values=values), every

    def mean(self, intervals: Intervals) -> Vector:
        edges_s = self.horizon.edges_s
        starts_s = np.clip(intervals.start_s - self._from_s, 0, edges_s[-1])
        starts_s[0] = 0
        cuts_s = np.union1d(edges_s, starts_s)
        held = intervals.values[np.searchsorted(starts_s, cuts_s[:-1], side="right") - 1]
        slots = np.searchsorted(edges_s, cuts_s[:-1], side="right") - 1
        means = np.bincount(slots, held * (np.diff(cuts_s) / edges_s[1]))
        # 82.23 / 1000 should be written out as 0.08223.
        return np.array([float(f"{mean:.14g}") for mean in means.tolist()])

    def _when(self, instant_s: float) -> str:
        return local(instant_s, self._zone)

    def _inside(self, intervals: Intervals) -> NDArray[np.bool_]:
        return (intervals.end_s > self._from_s) & (intervals.start_s < self._to_s)

    def _around_clock_changes(self, intervals: Intervals) -> Intervals:
        line = self.timeline
        if not line.skipped.any():
            return intervals
        filled = intervals[line.skipped & (np.nan_to_num(intervals.values) != 0)]
        if len(filled.rows):
            inside = filled.rows[self._inside(filled)]
            row = (inside if len(inside) else filled.rows)[0]
            cause = f"has a value at a time that the clocks skip in {line.zone}"
            remedy = (
                "set timezone to the file's zone (a fixed one is written like UTC+1), "
                "or label: end if its times mark the ends of intervals"
            )
            if len(inside) and line.zone_assumed:
                raise self.table.error(f"the row {cause}; {remedy}", row)
            if len(inside) or (line.zone_assumed and not line.repeat_s.any()):
                self.warnings.append(
                    f"line {self.table.lines[row]} {cause}; if that is wrong, {remedy}"
                )
            return intervals[~line.skipped]

        # A file that pads the skipped hour with zeros gives every day the same rows, so it has
        # one row for both passes of the repeated hour.
        padded = (intervals.values[line.skipped] == 0).all()
        single = (line.repeat_s > 0) & padded
        single &= ~np.isin(intervals.start_s + line.repeat_s, intervals.start_s)
        shares = np.where(single & self.convert.accumulates, 2, 1)
        once = replace(intervals, values=intervals.values / shares)
        again = replace(
            once, start_s=once.start_s + line.repeat_s, end_s=once.end_s + line.repeat_s
        )[single]
        if self._inside(again).any():
            first = self.table.lines[again.rows[self._inside(again)][0]]
            self.warnings.append(
                f"the repeated hour is there once (line {first}) and serves for both"
            )
        both = zip(vars(once[~line.skipped]).values(), vars(again).values(), strict=True)
        return Intervals(*map(np.concatenate, both))

    def _check_range(self, every: Intervals) -> None:
        if not len(every.rows):
            raise self.table.error("no row has a time that exists; set timezone")
        early, late = (
            self._from_s + _SLACK_S < every.start_s[0],
            every.end_s.max() + _SLACK_S < self._to_s,
        )
        if early or late:
            options = "timezone or label" if self._inside(every).any() else "timezone or date_order"
            raise self.table.error(
                f"the file covers {self._when(every.start_s[0])} to "
                f"{self._when(every.end_s.max())}, "
                f"but the horizon is {self._when(self._from_s)} to {self._when(self._to_s)} "
                f"({self._zone}); change horizon.start or its length, or the file's "
                + ("start" if self.options.start else options),
                every.rows[0 if early else -1],
            )

    def _without_copies(self, known: Intervals) -> Intervals:
        same_time = np.diff(known.start_s) == 0
        copy = same_time & (np.diff(known.values) == 0)
        clash = same_time & ~copy
        if self.timeline.stated_ends:
            clash |= ~same_time & (known.start_s[1:] + 60 < known.end_s[:-1])
        for n in np.flatnonzero(clash & self._inside(known)[1:])[:1]:
            raise self._clash(known, n)
        return known[np.append(~same_time, True)[: len(known.rows)]]

    def _clash(self, known: Intervals, n: int) -> ValueError:
        table, first, second = self.table, known.rows[n], known.rows[n + 1]
        differing = [
            column
            for column in range(table.width)
            if column != self.column and table.cells(column)[first] != table.cells(column)[second]
        ]
        remedy = "if the clocks change there, set timezone; else choose the rows with where"
        if differing:
            column = min(differing, key=lambda c: (c in table.numeric, len(set(table.cells(c)))))
            name, cells = table.header[column] or column + 1, table.cells(column)
            remedy = (
                f"choose the rows with where, such as where: {{{name}: {cells[first]}}} "
                f"(it has {some(cells)})"
            )
        when = self._when(known.start_s[n + 1])
        return table.error(
            f"{when} has another value on line {table.lines[first]}; {remedy}", second
        )

    def _warn_of_totals(self, values: Vector) -> None:
        rises = np.diff(values)
        if len(rises) >= 5 and rises.min() >= 0 and 0 < 20 * rises.mean() < values[-1]:
            self.warnings.append(
                "its values only rise; set cumulative: true if they are a meter's total"
            )

    def _unbroken(self, known: Intervals, every: Intervals) -> Intervals:
        from_s = np.maximum(np.append(-np.inf, np.maximum.accumulate(known.end_s)), self._from_s)
        to_s = np.minimum(np.append(known.start_s, np.inf), self._to_s)
        gaps = np.flatnonzero(to_s - from_s > _SLACK_S)
        if len(gaps):
            first = gaps[0]
            row, cause = self._gap(every, from_s[first], to_s[first])
            if not self.options.fill_gaps or not len(known.rows):
                more = f" ({len(gaps)} gaps in the horizon)" if len(gaps) > 1 else ""
                remedy = "set fill_gaps: true to hold the last value"
                if not len(known.rows):
                    remedy = (
                        "it has no number in any row, which fill_gaps needs; set another column"
                    )
                elif self._near_clock_change(from_s[first]):
                    remedy += ", or check timezone and label, as the clocks change there"
                raise self.table.error(f"{cause}{more}; {remedy}", row)
            filled = plural((to_s - from_s)[gaps].sum() / 60, "minute")
            line = self.table.lines[row]
            self.warnings.append(f"fill_gaps filled {filled}, the first at line {line}")
        begin = max(int(np.searchsorted(known.start_s, self._from_s, side="right")) - 1, 0)
        used = known[
            np.arange(begin, max(int(np.searchsorted(known.start_s, self._to_s)), begin + 1))
        ]
        if (
            self.timeline.irregular
            and (held_s := used.end_s - used.start_s).max() > _LONG_SILENCE_S
        ):
            line = self.table.lines[used.rows[held_s.argmax()]]
            self.warnings.append(
                f"the value on line {line} holds for {held_s.max() / 3600:.0f} hours"
            )
        return used

    def _near_clock_change(self, instant_s: float) -> bool:
        around = (datetime.fromtimestamp(instant_s + s, self.timeline.zone) for s in (-7200, 7200))
        return len({moment.utcoffset() for moment in around}) > 1

    def _gap(self, every: Intervals, from_s: float, to_s: float) -> tuple[int, str]:
        """The row at which a gap is seen, and what is wrong there."""
        table = self.table
        at = min(int(np.searchsorted(every.end_s, from_s + _SLACK_S)), len(every.rows) - 1)
        row = int(every.rows[at])
        when = f"from {self._when(from_s)} to {self._when(to_s)}"
        cause = f"column {table.name(self.column)} has no value {when}"
        cell = table.cells(self.column)[row]
        if every.start_s[at] >= to_s:
            return row, f"{cause}: a gap, with no row for that time"
        if table.overfull(row):
            return row, f"{cause}: the row has more cells than the header"
        if not np.isnan(every.values[at]):
            return row, f"{cause}: the running total falls or ends there"
        hint = "" if is_missing(cell) else ", which is not a number (see decimal)"
        return row, f"{cause}: the cell holds {shown(cell)}{hint}"

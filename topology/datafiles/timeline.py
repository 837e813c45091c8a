"""The interval of elapsed time that each row of a series covers."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.options import SeriesFile
from bidtree.topology.datafiles.table import Table, is_comment, listed
from bidtree.topology.datafiles.time_columns import TimeColumns, named_times, words
from bidtree.topology.datafiles.wall_times import RowTimes, WallTimes

Flags = NDArray[np.bool_]
TimesOf = Callable[[TimeColumns], RowTimes]
_Placed = tuple[Vector, Vector, Flags, Vector]
"""A timeline's `start_s`, `end_s`, `skipped` and `repeat_s`."""

_STEADY_RUN = 4
"""So many equal steps in a row are the file's resolution there, and not gaps."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """One entry for each row that has a time, in the file's order."""

    rows: NDArray[np.intp]
    start_s: Vector
    end_s: Vector
    skipped: Flags
    """Where the time is one that the clocks skip."""
    repeat_s: Vector
    """In an hour that the clocks repeat, how much later its second pass is; else 0."""
    zone: tzinfo
    description: str
    zone_assumed: bool = False
    stated_ends: bool = False
    irregular: bool = False
    warnings: list[str] = field(default_factory=list)


def counted_timeline(
    table: Table, rows: Sequence[int], start: datetime, options: SeriesFile
) -> Timeline:
    """For rows that follow each other from a given start."""
    step_s = (options.step_minutes or 0) * 60
    kept = np.array([row for row in rows if not is_comment(table.rows[row])], np.intp)
    first_s = start.timestamp() - (step_s if options.label == "end" else 0)
    positions = np.array(table.positions or range(len(table.rows)))
    counts = positions[kept] if table.positions and not options.where else np.arange(len(kept))
    start_s: Vector = first_s + step_s * counts.astype(np.float64)
    warnings = []
    breaks = np.flatnonzero(np.diff(table.lines) > np.diff(positions))
    if table.width == 1 and len(breaks):
        line = table.lines[breaks[0]] + 1
        warnings.append(f"empty lines, from line {line} on, are not counted as rows")
    assert start.tzinfo
    nothing = np.zeros(len(kept))
    description = f"rows counted from start in {start.tzinfo}"
    placed = start_s, start_s + step_s, nothing > 0, nothing
    return Timeline(kept, *placed, start.tzinfo, description, warnings=warnings)


def choose_times(
    table: Table, found: Sequence[TimeColumns], options: SeriesFile, times_of: TimesOf
) -> tuple[TimeColumns, TimeColumns | None]:
    """The columns that label a row, and those of its end if it has both."""
    if options.time_column or not found:
        chosen = likely_times(table, found, options)
    else:
        chosen = _only_candidate(table, found, times_of)
    alike = [each for each in found if each != chosen and each.zone == chosen.zone]
    alike = [each for each in alike if each.is_absolute == chosen.is_absolute]
    if chosen.marks_end:
        starts = [each for each in alike if not each.marks_end and each.has_clock]
        if len(starts) == 1 and options.label != "start":
            return starts[0], chosen
        return chosen, None
    if options.time_column and options.label == "end":
        return chosen, None
    ends = [each for each in alike if each.marks_end or _ends(chosen, each, times_of)]
    return chosen, ends[0] if ends else None


def likely_times(table: Table, found: Sequence[TimeColumns], options: SeriesFile) -> TimeColumns:
    """The columns that will be chosen unless the rows' times turn out to disagree."""
    if options.time_column:
        return named_times(table, found, options.time_column, "time_column")
    if not found:
        raise table.error(
            "no column has dates and times; set start (the first row's date and time) and "
            "step_minutes, or time_column"
        )
    return _candidates(found)[0]


def _candidates(found: Sequence[TimeColumns]) -> list[TimeColumns]:
    candidates = [each for each in found if each.is_absolute] or list(found)
    return [each for each in candidates if not each.marks_end] or candidates


def _only_candidate(table: Table, found: Sequence[TimeColumns], times_of: TimesOf) -> TimeColumns:
    first, *others = _candidates(found)
    if all(_same(first, other, times_of) or _ends(first, other, times_of) for other in others):
        return first
    options = listed([str(each) for each in (first, *others)], 8)
    raise table.error(f"several columns have times; set time_column to one of {options}")


def _nominal_s(times: WallTimes) -> Vector:
    return times.wall_s - np.nan_to_num(times.offset_s)


def _same(first: TimeColumns, other: TimeColumns, times_of: TimesOf) -> bool:
    ours, theirs = (_nominal_s(times_of(each).first) for each in (first, other))
    return bool(np.array_equal(ours, theirs, equal_nan=True))


def _ends(first: TimeColumns, other: TimeColumns, times_of: TimesOf) -> bool:
    """Whether the other column mostly holds the next row's time."""
    if re.search(r"utc|gmt|local|lokal", words(other.header)) and not first.is_absolute:
        return False
    ours, theirs = (_nominal_s(times_of(each).first) for each in (first, other))
    return bool(np.mean(np.abs(theirs - ours - _commonest(np.diff(np.unique(ours)))) < 1) > 0.5)


def _commonest(lengths_s: Vector) -> float:
    values_s, counts = np.unique(lengths_s[lengths_s > 0].round(), return_counts=True)
    return float(values_s[counts.argmax()]) if len(counts) else np.nan


def dated_timeline(
    label: TimeColumns,
    end: TimeColumns | None,
    selected: Sequence[int],
    options: SeriesFile,
    times_of: TimesOf,
) -> Timeline:
    table, times = label.table, times_of(label)
    rows = np.array(selected, np.intp)
    rows = rows[~np.isnan(times.first.wall_s[rows])]
    if not len(rows):
        raise table.error(f"no row has a time in {label}; set time_column or date_order")
    first, zone = times.first[rows], times.zone
    second = times_of(end).first if end else times.second
    implied = "end" if label.marks_end else "start"
    at_end = (options.label or implied) == "end" and not second and not times.counted
    at_end = at_end and not options.cumulative

    # A log of changes has no step, and so no gaps.
    nominal_s = first.wall_s if np.isnan(first.offset_s).any() else _nominal_s(first)
    length_s, irregular = _steps_s(-nominal_s if at_end else nominal_s, "changed" in label.header)
    if second:
        stated_s = _stated_lengths_s(first, second[rows])
        length_s = np.where(stated_s > 0, stated_s, np.fmin(length_s, _commonest(stated_s)))
        irregular = False
    if options.step_minutes:
        length_s, irregular = np.full(len(rows), options.step_minutes * 60), False
    if np.isnan(length_s).any():
        raise table.error("one time does not show how long a row lasts; set step_minutes", rows[0])

    start_s, end_s, skipped, repeat_s = (_by_end if at_end else _by_start)(first, length_s, zone)
    warnings = list(times.warnings)
    rising = np.mean(np.diff(first.wall_s) >= 0) if len(rows) > 1 else 1.0
    if repeat_s.any() and 0.2 < rising < 0.8:
        warnings.append(
            "the rows are in no order, so the upper of a repeated hour's is taken first"
        )
    from_s, to_s, step_s = first.wall_s.min(), first.wall_s.max(), _commonest(length_s)
    unlabelled = not (options.label or at_end or second or times.counted or options.cumulative)
    if unlabelled and from_s % DAY_S == step_s and to_s % DAY_S == 0:
        warnings.append(
            "its times run from one step after midnight to midnight, but are taken as starts; "
            "set label: end if they mark the ends of intervals, else label: start"
        )
    where = f"{zone} ({times.zone_source})"
    if times.zone_source == "stated in each row":
        where = "the zone stated in each row"
    what = f"{label} to {end}" if end else f"{label}" + (" (interval ends)" if at_end else "")
    assumed = times.zone_source != "set by timezone"
    return Timeline(
        rows, start_s, end_s, skipped, repeat_s, zone, f"times {what} in {where}",
        assumed, bool(second) and not options.step_minutes, irregular, warnings,
    )  # fmt: skip


def _steps_s(times_s: Vector, irregular: bool) -> tuple[Vector, bool]:
    """How long each row lasts, judged by the times that follow it, and whether there is no step."""
    unique_s, position = np.unique(times_s, return_inverse=True)
    if len(unique_s) < 2:
        return np.full(len(times_s), np.nan), False
    ahead_s = np.diff(unique_s)
    rounded_s = np.maximum(ahead_s.round(), 1)
    usual_s = _commonest(rounded_s)
    run = np.cumsum(np.diff(rounded_s, prepend=0) != 0)
    steady = (np.bincount(run)[run] >= _STEADY_RUN) | (rounded_s == usual_s)
    near = np.abs(ahead_s - usual_s) <= 0.05 * usual_s
    if irregular or np.mean(steady | near | (rounded_s % usual_s == 0)) < 0.75:
        return np.append(ahead_s, np.median(ahead_s))[position], True
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(steady)), steady.argmax()))
    step_s = rounded_s[latest]
    return np.append(np.where(ahead_s < 1.5 * step_s, ahead_s, step_s), step_s[-1])[position], False


def _stated_lengths_s(first: WallTimes, second: WallTimes) -> Vector:
    length_s = second.wall_s - first.wall_s - np.nan_to_num(second.offset_s - first.offset_s)
    # An end that is only a clock time may be on the next day.
    same_day = second.wall_s // DAY_S == first.wall_s // DAY_S
    length_s = np.where(same_day & (length_s < -DAY_S / 2), length_s + DAY_S, length_s)
    # 00:14 and 00:14:59 are the last minute and second of a quarter of an hour.
    length_s = length_s.round()
    short_s = np.select([length_s % 300 == 240, length_s % 60 == 59], [60.0, 1.0])
    return np.asarray(length_s + short_s)


def _instants(times: WallTimes, zone: tzinfo) -> tuple[Vector, Flags, Vector]:
    before_s, after_s = times.offsets_s(zone)
    repeat_s = np.maximum(before_s - after_s, 0)
    later = _second_pass(times.wall_s, repeat_s > 0)
    return times.wall_s - np.where(later, after_s, before_s), before_s < after_s, repeat_s


def _second_pass(wall_s: Vector, repeated: Flags) -> Flags:
    """Which rows of a repeated hour come after the change, judged by their order."""
    later = np.zeros(len(wall_s), bool)
    nights = defaultdict(list)
    for row in np.flatnonzero(repeated):
        nights[wall_s[row] // DAY_S].append(row)
    for rows in nights.values():
        near = np.flatnonzero(np.abs(wall_s - wall_s[rows[0]]) < DAY_S / 8)
        if wall_s[near[0]] > wall_s[near[-1]]:
            rows.reverse()
        copies = Counter(wall_s[rows])
        seen: Counter[float] = Counter()
        latest_s, turned = -np.inf, False
        for row in rows:
            at_s = wall_s[row]
            turned, latest_s = turned or at_s < latest_s, at_s
            later[row] = seen[at_s] >= copies[at_s] / 2 if copies[at_s] > 1 else turned
            seen[at_s] += 1
    return later


def _by_start(first: WallTimes, length_s: Vector, zone: tzinfo) -> _Placed:
    start_s, skipped, repeat_s = _instants(first, zone)
    wall_end_s = first.wall_s + length_s
    before_s, after_s = WallTimes(wall_end_s, first.offset_s).offsets_s(zone)
    plain = (before_s == after_s) & ~skipped & (repeat_s == 0)
    return start_s, np.where(plain, wall_end_s - before_s, start_s + length_s), skipped, repeat_s


def _by_end(last: WallTimes, length_s: Vector, zone: tzinfo) -> _Placed:
    """An interval that ends as the clocks change is labelled by the old clock or by the new."""
    by_old_clock = _by_start(WallTimes(last.wall_s - length_s, last.offset_s), length_s, zone)
    end_s, skipped, repeat_s = _instants(last, zone)
    by_new_clock = end_s - length_s, end_s, skipped, repeat_s

    def faults(placed: _Placed) -> int:
        starts_s, ends_s = (np.sort(times_s[~placed[2]]) for times_s in placed[:2])
        return int(np.count_nonzero(np.abs(starts_s[1:] - ends_s[:-1]) > 1) + placed[2].sum())

    return min(by_old_clock, by_new_clock, key=faults)

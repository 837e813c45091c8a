"""The cells of time columns as seconds on the wall clock, each with its offset if it has one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cache, lru_cache
from itertools import islice
from math import nan
from zoneinfo import ZoneInfo

import numpy as np

from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.stamps import Day, Span, Stamp, are_tight_ranges, midnight_s
from bidtree.topology.datafiles.time_columns import TimeColumns, span_in, words
from bidtree.topology.datafiles.zones import (
    EPOCH,
    OFFSETS_S,
    REGION_OF,
    clock_offsets_s,
    named_zone,
    offset_s,
    zone_above,
)
from bidtree.topology.parsing.values import shown

_SPANS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class WallTimes:
    """One entry for each row. NaN stands for no time, or for no offset."""

    wall_s: Vector
    offset_s: Vector

    @classmethod
    def joined(cls, parts: Sequence["WallTimes"]) -> "WallTimes":
        return cls(
            np.concatenate([each.wall_s for each in parts]),
            np.concatenate([each.offset_s for each in parts]),
        )

    def __getitem__(self, rows: Sequence[int] | np.ndarray) -> "WallTimes":
        return WallTimes(self.wall_s[rows], self.offset_s[rows])

    def offsets_s(self, zone: tzinfo) -> tuple[Vector, Vector]:
        """Each time's stated offset, or else the zone's, before and after a clock change."""
        before_s, after_s = self.offset_s.copy(), self.offset_s.copy()
        if (bare := np.isnan(self.offset_s) & ~np.isnan(self.wall_s)).any():
            pairs_s = [clock_offsets_s(wall_s, zone) for wall_s in self.wall_s[bare].tolist()]
            before_s[bare], after_s[bare] = np.array(pairs_s).T
        return before_s, after_s


@dataclass(frozen=True, eq=False)
class RowTimes:
    """What one group of time columns says, for all of a table's rows."""

    first: WallTimes
    second: WallTimes | None
    """The other end, where cells hold intervals."""
    zone: tzinfo
    zone_source: str
    counted: bool
    """Whether hours were counted from 1, which settles that `first` is each interval's start."""
    warnings: tuple[str, ...]


def read_times(
    columns: TimeColumns, timezone: str | None, date_order: str | None, default_zone: tzinfo
) -> RowTimes:
    sample = replace(columns, table=columns.table.format_from)
    sample_spans = list(_spans(sample))
    order = date_order or _date_order(sample, sample_spans)
    spans = iter(sample_spans) if sample == columns else _spans(columns)
    given_zone = named_zone(timezone) if timezone else None
    marks: set[str] = set()
    firsts, seconds = [], []
    # Spans take far more memory than the numbers that they become.
    while some := list(islice(spans, _SPANS_AT_ONCE)):
        marks |= {stamp.zone for span in some if span for stamp in span if stamp and stamp.zone}
        firsts.append(_wall_times([span and span[0] for span in some], order, given_zone))
        ends = [s and s[1] and s[1]._replace(day=s[1].day or s[0].day) for s in some]
        seconds.append(_wall_times(ends, order, given_zone))
    first, second = WallTimes.joined(firsts), WallTimes.joined(seconds)
    has_ends = not np.isnan(second.wall_s).all()
    zone, source = _zone(columns, marks, timezone, default_zone)
    counted = _add_counts(columns, first, zone)

    warnings = []
    stated = np.flatnonzero(~np.isnan(first.offset_s) & ~np.isnan(first.wall_s))
    if len(stated) > len(first.wall_s) / 2 and not timezone:
        source = "stated in each row"
        mark = min(marks, default="")
        if marks in ({"CET"}, {"EET"}, {"WET"}) and any(
            OFFSETS_S[mark] not in clock_offsets_s(wall_s, zone) for wall_s in first.wall_s[stated]
        ):
            warnings.append(
                f"summer times marked {mark} are taken as winter time; "
                f"set timezone: {REGION_OF[mark]} if they are on the local clock"
            )
    return RowTimes(first, second if has_ends else None, zone, source, counted, tuple(warnings))


def order_and_zone(
    columns: TimeColumns, timezone: str | None, date_order: str | None, default_zone: tzinfo
) -> tuple[str, tzinfo | None]:
    """The order of day and month, and the zone unless every time states its offset."""
    spans = list(_spans(columns))
    marks = {span[0].zone for span in spans if span}
    zone, _ = _zone(columns, marks - {""}, timezone, default_zone)
    are_stated = all(mark in ("Z", "UTC") or offset_s(mark) is not None for mark in marks)
    return date_order or _date_order(columns, spans), None if are_stated else zone


def rough_wall_s(columns: TimeColumns, order: str) -> Vector:
    """Wall times that have the right day and order: enough to pick rows by, and quick."""
    if [part for part, _ in columns.parts] == ["moment"]:
        # Most large files are in ISO 8601, which this reads many times as fast.
        with suppress(ValueError, TypeError):
            cells = columns.table.cells(columns.columns[0])
            if all(cell[4:5] == "-" for cell in cells):
                walls = map(datetime.fromisoformat, [cell[:19].rstrip("Z") for cell in cells])
                return np.array([(wall - EPOCH).total_seconds() for wall in walls])
    wall_s = _wall_times([span and span[0] for span in _spans(columns)], order, None).wall_s
    for part, counts in _counts(columns).items():
        # Whether they count from 0 or from 1, these stay inside their day.
        wall_s[:] += np.nan_to_num(counts) * {"hour": 3000, "minute": 40, "period": 250}[part]
    return wall_s


def _spans(columns: TimeColumns) -> Iterator[Span | None]:
    table, read = columns.table, lru_cache(maxsize=2**12)(span_in)
    cells = {part: table.cells(column) for part, column in reversed(columns.parts)}
    spans: Iterator[Span | None]
    if dated := cells.get("moment") or cells.get("date"):
        if are_tight_ranges(dated[:100]):
            dated = [" - ".join(cell.rsplit("-", 1)) for cell in dated]
        spans = map(read, dated)
    else:
        spans = (
            (Stamp(Day((int(y), int(m), int(d)), "ymd")), None)
            if all(cell.isdecimal() and len(cell) <= 4 for cell in (y, m, d))
            else None
            for y, m, d in zip(cells["year"], cells["month"], cells["day"], strict=True)
        )
    if "clock" in cells:
        clocks = (read(re.sub(r"^(\d\d?)\.?(\d\d)$", r"\1:\2", cell)) for cell in cells["clock"])
        spans = map(_joined, spans, clocks)
    if "zone" in cells:
        spans = (
            span and (span[0]._replace(zone=span[0].zone or mark), span[1])
            for span, mark in zip(spans, cells["zone"], strict=True)
        )
    return spans


def _joined(date: Span | None, clock: Span | None) -> Span | None:
    if not date or not clock or clock[0].clock_s is None:
        return None
    # A date that is a spreadsheet's day count is held as seconds from 1970.
    days_s = (date[0].clock_s or 0) // DAY_S * DAY_S
    return Stamp(date[0].day, days_s + clock[0].clock_s, clock[0].zone), clock[1]


def _zone(
    columns: TimeColumns, marks: set[str], timezone: str | None, default: tzinfo
) -> tuple[tzinfo, str]:
    if timezone:
        return named_zone(timezone), "set by timezone"
    if columns.zone:
        return columns.zone, "from the header"
    if zone := zone_above(columns.table.titles):
        return zone, "from the title"
    if len(regions := {REGION_OF[mark] for mark in marks if mark in REGION_OF}) == 1:
        return ZoneInfo(regions.pop()), "from the rows"
    return default, "the horizon's"


def _date_order(columns: TimeColumns, spans: list[Span | None]) -> str:
    days = {stamp.day for span in spans if span for stamp in span if stamp and stamp.day}
    unclear = [day for day in days if not day.order]
    valid = {
        order: sum(midnight_s(day, order) is not None for day in unclear)
        for order in ("dmy", "mdy")
    }
    if valid["dmy"] != valid["mdy"]:
        return max(valid, key=valid.__getitem__)
    # Nobody writes the month first with dots.
    unclear = [day for day in unclear if not day.dotted and day.numbers[0] != day.numbers[1]]
    if not unclear:
        return "dmy"
    for start, end in filter(None, spans):
        # An interval that crosses midnight shows which number counts the days.
        if end and start.day and end.day and start.clock_s and not end.clock_s:
            for order in valid:
                if midnight_s(end.day, order) == (midnight_s(start.day, order) or 0) + DAY_S:
                    return order
    row = next(
        n for n, span in enumerate(spans) if span and any(s and s.day in unclear for s in span)
    )
    cell = shown(columns.table.cells(columns.columns[0])[row])
    message = f"{cell} may have the day or the month first; set date_order: dmy or date_order: mdy"
    raise columns.table.error(message, row)


def _wall_times(stamps: list[Stamp | None], order: str, given_zone: tzinfo | None) -> WallTimes:
    walls_s, offsets_s = np.full((2, len(stamps)), nan)
    numeric_s = cache(offset_s)
    for row, stamp in enumerate(stamps):
        if not stamp or not stamp.day or (day_s := midnight_s(stamp.day, order)) is None:
            continue
        walls_s[row] = wall_s = day_s + (stamp.clock_s or 0)
        if stamp.zone:
            stated_s = OFFSETS_S.get(stamp.zone, numeric_s(stamp.zone))
            # An abbreviation may be loose or shared, so it yields to a zone that the user gave.
            loose = stamp.zone in REGION_OF and stamp.zone != "GMT"
            if stated_s is not None and not (
                given_zone and loose and stated_s not in clock_offsets_s(wall_s, given_zone)
            ):
                offsets_s[row] = stated_s
    return WallTimes(walls_s, offsets_s)


def _counts(columns: TimeColumns) -> dict[str, Vector]:
    return {
        part: np.array(
            [int(c) if c.isdecimal() and len(c) < 5 else nan for c in columns.table.cells(column)]
        )
        for part, column in columns.parts
        if part in ("hour", "minute", "period")
    }


def _add_counts(columns: TimeColumns, times: WallTimes, zone: tzinfo) -> bool:
    """Add hour, minute and period columns to the dates. Returns whether they count from 1."""
    table, counts = columns.table, _counts(columns)
    if "minute" in counts:
        times.wall_s[:] += counts["minute"] * 60
    main = counts.get("hour", counts.get("period"))
    if main is None or not (dated := np.flatnonzero(~np.isnan(main + times.wall_s))).size:
        return False
    by_day = defaultdict(set)
    for row in dated:
        by_day[times.wall_s[row] // DAY_S * DAY_S].add(int(main[row]))
    most = Counter(max(numbers) for numbers in by_day.values()).most_common(1)[0][0]
    per_day = 24 if "hour" in counts else min((24, 48, 96, 288), key=lambda n: abs(n - most))
    begins = any(word in words(columns.header) for word in ("begin", "start"))
    from_one = main[dated].min() >= 1 and not begins
    if from_one and main[dated].max() < per_day * 23 / 24 and not columns.marks_end:
        if "hour" not in counts:
            raise table.error(f"no whole day shows how long a period in {columns} is; set start")
        from_one = False

    step_s = DAY_S / per_day
    for day_s, numbers in by_day.items() if from_one else ():
        before_s, after_s = (clock_offsets_s(at_s, zone)[0] for at_s in (day_s, day_s + DAY_S))
        # On the day of a clock change, periods numbered without a break count elapsed time.
        if before_s != after_s and max(numbers) * step_s == DAY_S + before_s - after_s:
            times.offset_s[times.wall_s // DAY_S * DAY_S == day_s] = before_s
    times.wall_s[:] += (main - from_one) * step_s
    if "hour" in counts and "period" in counts and "minute" not in counts:
        within = counts["period"]
        if 1 < (parts := np.nanmax(within, initial=0)) <= 12:
            times.wall_s[:] += (within - 1) * 3600 / parts
    return bool(from_one)

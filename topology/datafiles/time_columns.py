"""Which columns of a table give a row's time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

from bidtree.agents.settings.horizon import DAY_S
from bidtree.topology.datafiles.stamps import Span, read_coded, read_span
from bidtree.topology.datafiles.table import Table, listed
from bidtree.topology.datafiles.zones import OFFSETS_S, offset_s, zone_in

_END = re.compile(
    r"(?<![ck]al)(?<!week)(?<!att)end|until|stop|slut|depart|plug(ged)? ?out|unplug|disconnect"
    r"|\b(bis|to|till?|tot|fin|fine|hasta|he)\b"
)
_TIME_WORD = re.compile(r"time|date|datum|zeit|epoch|unix|\b(ts|dt|start|end|from|to|utc|day)\b")
_CLOCK_WORD = re.compile(r"\b(time|uhrzeit|zeit|tid|klokke\w*|kl|hhmm)\b")
_PARTS = {
    "year": r"year|yr|jahr|año",
    "month": r"month|mo|monat|mes",
    "day": r"day|dy|tag|d[ií]a",
    "hour": r"(\w+ )?(hours?|hr|he|stunde|hora|ora|heure|uur|timm?e)( \w+)?",
    "minute": r"minutes?|min",
    "period": r"(\w+ )?(period[eo]?|interval|sp|quarter)( (number|no|id))?",
}

Parts = tuple[tuple[str, int], ...]


def words(header: str) -> str:
    """A header in lower case, with `StartDate` and `start_date` taken apart."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))).lower()


@dataclass(frozen=True)
class TimeColumns:
    """The columns that together give one time, each with the part that it holds."""

    table: Table
    parts: Parts

    @property
    def columns(self) -> list[int]:
        return [column for _, column in self.parts]

    @property
    def header(self) -> str:
        return " ".join(self.table.header[column] for column in self.columns)

    @property
    def marks_end(self) -> bool:
        text = words(self.header)
        return bool(_END.search(text)) and not re.search(r"start|from|\bvon\b|begin", text)

    @cached_property
    def zone(self) -> tzinfo | None:
        return zone_in(self.header)

    @cached_property
    def is_absolute(self) -> bool:
        """Whether its times say themselves which instant they are."""
        spans = [span_in(cell) for cell in self.table.sample(self.columns[0])]
        fixed = self.zone is not None and self.zone.utcoffset(None) is not None
        return fixed or any(span and span[0].zone for span in spans)

    @property
    def has_clock(self) -> bool:
        return any(part not in ("date", "year", "month", "day") for part, _ in self.parts)

    def __str__(self) -> str:
        names = self.table.names(self.columns)
        return f"[{names}]" if len(self.parts) > 1 else names


def span_in(cell: str) -> Span | None:
    return read_span(cell) or read_coded(cell)


def _are_bare_clocks(cells: list[str]) -> bool:
    """Whether cells are times such as `0730` or `07.30`."""
    spelt = all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d|\d\d?\.[0-5][05]", cell) for cell in cells)
    return bool(cells) and spelt


def part_in(table: Table, column: int, named: bool = False) -> str | None:
    """What a column holds of a time. A number is a time only if its header or the user says so."""
    header = words(re.split(r"[\[(]", table.header[column])[0])
    coded = named or bool(_TIME_WORD.search(header)) or (column == 0 and not header)
    read = span_in if coded and table.width > 1 else read_span
    if table.mostly(column, read):
        stamps = [span[0] for span in map(read, table.sample(column)) if span]
        if sum(stamp.day is not None for stamp in stamps) < len(stamps) / 2:
            return None if re.search("duration|dauer|length", header) else "clock"
        timed = any((stamp.clock_s or 0) % DAY_S or stamp.zone for stamp in stamps)
        return "moment" if timed else "date"
    if (named or _CLOCK_WORD.search(header)) and _are_bare_clocks(table.sample(column)):
        return "clock"
    if table.mostly(column, lambda cell: cell.isdecimal()):
        found = (part for part, pattern in _PARTS.items() if re.fullmatch(pattern, header))
        part = next(found, "hour" if named else None)
        is_hour = table.mostly(column, re.compile(r"[01]?\d|2[0-5]").fullmatch)
        return part if part != "hour" or is_hour else None
    if table.mostly(column, lambda cell: cell in OFFSETS_S) or (
        re.search("zone|offset", header) and table.mostly(column, lambda c: offset_s(c) is not None)
    ):
        return "zone"
    return None


def find_times(table: Table) -> list[TimeColumns]:
    """Every way in which the table gives a time, from left to right."""
    found = [(part, c) for c in range(table.width) if (part := part_in(table, c))]
    first = dict(reversed(found))
    zone = [("zone", first["zone"])] if "zone" in first else []
    counted = [(part, first[part]) for part in ("hour", "minute", "period") if part in first]
    dates = [column for part, column in found if part == "date"]
    groups = [[("moment", column)] for part, column in found if part == "moment"]
    days = {column: [("date", column)] for column in dates}
    if not days and {"year", "month", "day"} <= first.keys():
        days = {first["day"]: [(part, first[part]) for part in ("year", "month", "day")]}

    # A clock goes with the date on its left; equal numbers of both go together in order.
    clocks = [column for part, column in found if part == "clock"]
    for n, clock in enumerate(clocks if days else []):
        owner = max((column for column in days if column < clock), default=min(days))
        groups.append([*days[dates[n] if len(dates) == len(clocks) else owner], ("clock", clock)])
    if not clocks and days and (counted or not groups):
        groups += [[*day, *counted] for day in list(days.values())[: 1 if counted else None]]
    groups.sort(key=lambda group: group[-1][1])
    return [TimeColumns(table, (*group, *zone)) for group in groups]


def named_times(
    table: Table, found: Sequence[TimeColumns], names: Sequence[str], option: str
) -> TimeColumns:
    """The time that an option names. One of a date and its clock is enough."""
    if len(names) == 1 and len(matches := table.matches(names[0])) != 1:
        # `Start` fits both `StartDate` and `StartTime`, which are one time.
        fitting = [times for times in found if set(matches) & set(times.columns)]
        if len(fitting) == 1:
            return fitting[0]
    columns = [table.find(name, option) for name in names]
    fitting = [times for times in found if set(columns) <= set(times.columns)]
    if fitting:
        return fitting[0]
    parts = [(part_in(table, column, named=True) or "", column) for column in columns]
    kinds = {part for part, _ in parts}
    if "" in kinds or not ({"moment", "date"} & kinds or {"year", "month", "day"} <= kinds):
        options = f"; it could be {listed([str(t) for t in found], 6)}" if found else ""
        raise table.error(f"{option}: expected dates and times in {table.names(columns)}{options}")
    return TimeColumns(table, tuple(parts))

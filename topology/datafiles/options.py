"""What a tree file may say about a file that it refers to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from bidtree.agents.settings.fields import (
    Settings,
    columns,
    conditions,
    flag,
    moment,
    number,
    optional_choice,
    text,
)
from bidtree.agents.settings.horizon import Clock
from bidtree.agents.settings.units import UNIT_EXAMPLES, parse_unit
from bidtree.topology.datafiles.zones import named_zone

Where = Mapping[str, tuple[str, ...]] | None


@dataclass(frozen=True, kw_only=True)
class DataFile(Settings):
    """A table of text."""

    file: str = text("Its path, relative to the tree file.", longest=4096)
    where: Where = conditions(
        "Keeps the rows in which each named column has this value, or one of a list."
    )
    decimal: str | None = optional_choice(
        "The decimal mark. Default: what the numbers show.", "point", "comma"
    )
    date_order: str | None = optional_choice(
        "The order of day, month and year. Default: what the dates show.", "dmy", "mdy", "ymd"
    )
    encoding: str | None = text(
        "Such as `cp1250`. Default: Unicode if it is that, else Windows-1252.", default=None
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            yield "encoding", f"expected a name such as cp1250, got {self.encoding!r}"


@dataclass(frozen=True, kw_only=True)
class Measurements(DataFile):
    """A table of times and quantities."""

    timezone: str | None = text(
        "The zone of times without an offset: a name, or a fixed offset such as `UTC+10`. "
        "Default: what the file says, else the horizon's.",
        default=None,
    )
    unit: str | None = text(
        "The file's unit, such as `W`, `kWh` (in each row) or `EUR/MWh`. "
        "Default: what the file says, else the field's.",
        default=None,
    )
    scale: float = number("A factor, applied after the unit is converted.", default=1.0)

    def problems(self) -> Iterator[tuple[str, str]]:
        yield from super().problems()
        if self.unit and not parse_unit(self.unit):
            yield "unit", f"unknown unit {self.unit!r}; expected {UNIT_EXAMPLES}, or use scale"
        try:
            named_zone(self.timezone or "UTC")
        except ValueError as error:
            yield "timezone", str(error)


@dataclass(frozen=True, kw_only=True)
class SeriesFile(Measurements):
    """A series from a file."""

    column: str | None = text(
        "The column of values: its header, the header's beginning, or its number from 1. "
        "Default: the only one that fits.",
        default=None,
    )
    time_column: tuple[str, ...] | None = columns(
        "The column of times, or a list such as `[Date, Hour]`. Default: what the file shows."
    )
    label: str | None = optional_choice(
        "Which end of its interval a time marks. Default: what the header says, else `start`.",
        "start",
        "end",
    )
    start: datetime | None = moment(
        "The first row's time. The rows then follow each other at `step_minutes`, "
        "whatever times they have.",
        default=None,
    )
    step_minutes: float | None = number(
        "How long each row lasts. Default: what the times show.",
        "min",
        default=None,
        least=0.001,
        most=527_040,
    )
    cumulative: bool = flag("Whether the values are a meter's running total.", default=False)
    fill_gaps: bool = flag("Whether the last value holds through a gap.", default=False)

    def problems(self) -> Iterator[tuple[str, str]]:
        yield from super().problems()
        if isinstance(self.start, Clock):
            yield "start", "expected a date as well as a time, such as 2025-01-01T00:00"
        if self.start and not self.step_minutes:
            yield "step_minutes", "missing: with start, expected the minutes from row to row"
        if self.start and self.time_column:
            yield "start", "give either start or time_column, not both"


@dataclass(frozen=True, kw_only=True)
class SessionLog(Measurements):
    """A car's sessions from a charging log, which has one row for each."""

    arrive: tuple[str, ...] | None = columns(
        "The column of plug-in times, or `[date, time]`. Default: the first of two time columns."
    )
    depart: tuple[str, ...] | None = columns(
        "The column of plug-out times, or `[date, time]`. Default: the second."
    )
    energy_kwh: str | None = text(
        "The column of energy. Default: the only one that fits.", default=None
    )


@dataclass(frozen=True, kw_only=True)
class HomeTable(DataFile):
    """One home for each row of a table. Any other key is the home's, and may hold `<column>`."""

    feeder: str | None = text(
        "The node that a home hangs from, such as `<street>`. "
        "Default: the column `feeder` if there is one, else this node.",
        default=None,
    )

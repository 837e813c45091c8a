"""The blocks of a tree file that only the loader needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo

from bidtree.agents.settings.fields import Settings, integer, moment, number, section, text
from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.agents.settings.link import Link
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settings.words import plural
from bidtree.topology.parsing.time_zones import time_zone
from bidtree.topology.parsing.values import in_zone

TREE_FORMAT = 1
MAX_SLOTS = 10_000


@dataclass(frozen=True, kw_only=True)
class TreeHeader(Settings):
    """The top level of a tree file."""

    version: int = integer("The file's format.", default=1, least=1)
    currency: str = text("A label for money.", default="EUR")
    link: Link | None = section("For each link that has none of its own.", Link, default=None)
    schedule: Timetable | None = section(
        "For `deploy` and `replay`: clear again and again. Default: once.", Timetable, default=None
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.version > TREE_FORMAT:
            yield "version", f"this bidtree reads version {TREE_FORMAT}; a newer one is needed"


@dataclass(frozen=True, kw_only=True)
class HorizonSettings(Settings):
    """The time that the plan covers."""

    start: datetime | None = moment("A date and time. Default: the coming midnight.", default=None)
    timezone: str = text("The zone of times without an offset, such as Europe/Oslo.", default="UTC")
    hours: float | None = number("Elapsed time. Default: 24.", "h", default=None, above=0)
    days: int | None = integer(
        "Calendar days, in place of `hours`: 23 or 25 hours at a clock change.",
        default=None,
        least=1,
        most=MAX_SLOTS,
    )
    step_minutes: int = integer("A slot's length.", "min", default=60, least=1, most=1440)

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.hours is not None and self.days is not None:
            yield "days", "give either hours or days, not both"
        try:
            zone = time_zone(self.timezone)
        except ValueError as error:
            yield "timezone", str(error)
            return
        try:
            slots = self._slots(self._start(zone))
        except ValueError as error:
            yield "start", str(error)
            return
        if slots > MAX_SLOTS:
            key = "days" if self.days else "hours"
            yield key, f"gives {slots:,.0f} slots; the limit is {MAX_SLOTS:,}"
        elif abs(slots - round(slots)) > 1e-6 or round(slots) < 1:
            length = plural(slots * self.step_minutes, "minute")
            yield "step_minutes", f"expected a step that divides the horizon's {length}"

    def horizon(self) -> Horizon:
        start = self._start(time_zone(self.timezone))
        return Horizon(start, round(self._slots(start)), self.step_minutes, self.days is not None)

    def _start(self, zone: tzinfo) -> datetime:
        if self.start is None:
            midnight = datetime.combine(datetime.now(zone) + timedelta(days=1), time(), zone)
            return midnight.astimezone(UTC).astimezone(zone)
        if isinstance(self.start, Clock):
            raise ValueError("expected a date as well as a time, such as 2025-01-15T12:00")
        return in_zone(self.start, zone)

    def _slots(self, start: datetime) -> float:
        hours = self.hours or 24.0
        if self.days:
            hours = ((start + timedelta(days=self.days)).timestamp() - start.timestamp()) / 3600
        return hours * 60 / self.step_minutes

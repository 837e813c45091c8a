"""When a rolling tree clears. Times are Unix seconds."""

from collections.abc import Iterator
from dataclasses import dataclass

from bidtree.agents.settings.fields import Settings, integer, moment
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon


@dataclass(frozen=True, kw_only=True)
class Timetable(Settings):
    """When the root clears. Each clearing moves the horizon on to the next slot boundary."""

    every_minutes: int | None = integer(
        "From one clearing to the next, counted from `horizon.start`.", "min", default=None, least=1
    )
    daily_at: Clock | None = moment("A local clock time, in place of that.", default=None)

    def problems(self) -> Iterator[tuple[str, str]]:
        if (self.every_minutes is None) == (self.daily_at is None):
            yield "every_minutes", "give either every_minutes or daily_at"
        if not isinstance(self.daily_at, Clock | None):
            yield "daily_at", "expected a clock time without a date, such as 14:00"

    def misfit(self, horizon: Horizon) -> str | None:
        """The cause, if each plan would run out before the next."""
        minutes = self.every_minutes or DAY_S // 60
        # A calendar day may be an hour short.
        if minutes * 60 <= horizon.length_s + 3600 * horizon.calendar_days:
            return None
        return (
            f"clearings {minutes} minutes apart need a horizon at least that long, "
            f"and this one has {horizon.length_s // 60}"
        )

    def next_s(self, horizon: Horizon, after_s: float) -> float:
        """The clearing that follows one for this horizon.

        It comes early if the plan would run out, as one of 24 hours does on a day of 25.
        """
        start_s, origin_s = horizon.start.timestamp(), horizon.origin.timestamp()
        if self.daily_at is not None:
            due_s = start_s + horizon.next_s(self.daily_at, after_s - start_s + 1)
        else:
            every_s = 60 * (self.every_minutes or 1)
            due_s = origin_s + ((after_s - origin_s) // every_s + 1) * every_s
        return min(due_s, start_s + horizon.length_s)

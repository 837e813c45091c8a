"""The slots that a plan covers, and how the local clock maps onto them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache
from itertools import pairwise
from math import floor

import numpy as np

from bidtree.protocol.messages import Vector

DAY_S = 86_400


@dataclass(frozen=True, order=True)
class Clock:
    """A time of day on the local clock, from 00:00 to 24:00."""

    seconds: int

    def __str__(self) -> str:
        hours, minutes, seconds = self.seconds // 3600, self.seconds // 60 % 60, self.seconds % 60
        return f"{hours:02}:{minutes:02}" + (f":{seconds:02}" if seconds else "")


def local_to_unix_s(local: datetime) -> float:
    """When the local clock first shows this time or jumps past it, in Unix seconds."""
    # Of a skipped time, the two folds lie on either side of the jump, the second one first.
    before_s, after_s = local.replace(fold=1).timestamp(), local.replace(fold=0).timestamp()
    while after_s - before_s > 1:
        middle_s = (before_s + after_s) // 2
        if datetime.fromtimestamp(middle_s, local.tzinfo) < local:
            before_s = middle_s
        else:
            after_s = middle_s
    return after_s


@dataclass(frozen=True)
class Horizon:
    """Equal slots of elapsed time from `start`, whose time zone is the local one."""

    start: datetime
    slots: int
    step_minutes: int = 60
    calendar_days: bool = False
    """Whether a day ends at the same local time, or after 24 elapsed hours."""
    shift: int | None = None
    """For a rolling horizon, by how many slots it has moved on from the first."""
    stretched_from: int | None = None
    """The slots of the tree's own horizon, if this one has another length."""

    @property
    def step_s(self) -> int:
        return self.step_minutes * 60

    @cached_property
    def origin(self) -> datetime:
        """The start of the first horizon."""
        return self.at(-(self.shift or 0) * self.step_s)

    @cached_property
    def _origin_s(self) -> float:
        return self.origin.timestamp()

    def shifted(self, shift: int) -> "Horizon":
        """The rolling horizon that begins this many slots after the first."""
        return replace(self, start=self.at((shift - (self.shift or 0)) * self.step_s), shift=shift)

    def stretched(self, slots: int) -> "Horizon":
        """From the same start. The tree's lists repeat to fill it."""
        return replace(self, slots=slots, stretched_from=self.own_slots)

    @property
    def own_slots(self) -> int:
        return self.stretched_from or self.slots

    def shift_at(self, unix_s: float) -> int:
        """The shift of the horizon whose first slot holds this time."""
        return floor((unix_s - self._origin_s) / self.step_s)

    def ahead(self, series: Vector, unix_s: float, slots: int) -> Vector:
        """So many of its values from the slot of a time on. Beyond the horizon they repeat."""
        first = self.shift_at(unix_s) - (self.shift or 0)
        return series[(first + np.arange(slots)) % self.slots]

    def edge_before_s(self, unix_s: float) -> float:
        """The last slot boundary that is not after this time, inside the horizon or not."""
        return self._origin_s + self.shift_at(unix_s) * self.step_s

    def edge_after_s(self, unix_s: float) -> float:
        """The first slot boundary that is not before this time."""
        edge_s = self.edge_before_s(unix_s)
        return edge_s if edge_s == unix_s else edge_s + self.step_s

    @property
    def step_h(self) -> float:
        return self.step_minutes / 60

    @property
    def length_s(self) -> int:
        return self.slots * self.step_minutes * 60

    @property
    def end(self) -> datetime:
        return self.at(self.length_s)

    @cached_property
    def edges_s(self) -> Vector:
        """Seconds from the start to each slot boundary."""
        return np.linspace(0.0, self.length_s, self.slots + 1)

    @cached_property
    def times(self) -> tuple[datetime, ...]:
        """Each slot's start, in local time."""
        return tuple(self.at(edge_s) for edge_s in self.edges_s[:-1])

    def at(self, elapsed_s: float) -> datetime:
        # Python adds and subtracts within one zone by the wall clock, hence the trip through UTC.
        moment = self.start.astimezone(UTC) + timedelta(seconds=elapsed_s)
        return moment.astimezone(self.start.tzinfo)

    def elapsed_s(self, moment: datetime) -> float:
        return moment.timestamp() - self.start.timestamp()

    def next_s(self, clock: Clock, after_s: float = 0.0) -> float:
        """The first time, not before `after_s`, at which the local clock shows `clock`."""
        midnight = self.at(after_s).replace(hour=0, minute=0, second=0, microsecond=0)
        today_s, tomorrow_s = (
            local_to_unix_s(midnight + timedelta(days=day, seconds=clock.seconds))
            - self.start.timestamp()
            for day in (0, 1)
        )
        return today_s if today_s >= after_s else tomorrow_s

    def time_s(
        self, time: Clock | datetime | None, default_s: float, after_s: float = 0.0
    ) -> float:
        """The elapsed time of a date, or of a clock time's first occurrence from `after_s` on."""
        if isinstance(time, Clock):
            return self.next_s(time, after_s)
        return default_s if time is None else self.elapsed_s(time)

    def days_s(self) -> list[tuple[float, float]]:
        """Whole days counted from the start; the last may end after the horizon."""
        ends_s = [0.0]
        while ends_s[-1] < self.length_s:
            day = len(ends_s)
            by_calendar_s = self.elapsed_s(self.start + timedelta(days=day))
            ends_s.append(by_calendar_s if self.calendar_days else day * DAY_S)
        return list(pairwise(ends_s))

    def share(self, from_s: float, to_s: float) -> Vector:
        """The share of each slot that lies between two times."""
        return np.diff(np.clip(self.edges_s, from_s, to_s)) / (self.step_minutes * 60)

    def daily_mean(self, *days: Mapping[Clock, float]) -> Vector:
        """Each slot's time-weighted mean of values that hold from a local clock time on.

        There is one map for all days, or one for each from Monday on.
        """
        return self._clock_integral(days, self.edges_s) / (self.step_minutes * 60)

    def daily_integral(self, steps: Mapping[Clock, float], edges_s: Vector) -> Vector:
        """Value times seconds between neighbouring edges, up to a day past the end."""
        return self._clock_integral([steps], edges_s)

    def _clock_integral(self, days: Sequence[Mapping[Clock, float]], edges_s: Vector) -> Vector:
        period_s, by_time = len(days) * DAY_S, dict[int, float]()
        for day in range(len(days)):
            steps = days[(self.start.weekday() + day) % len(days)]
            if len(days) > 1:
                # A day begins with its own last value, not with that of the day before.
                by_time[day * DAY_S] = steps[max(steps)]
            by_time |= {day * DAY_S + clock.seconds: value for clock, value in steps.items()}
        steps_s, values = np.array(sorted(by_time.items()), dtype=float).T
        changes_s, clock_ahead_s = self._clock_changes

        # Cut time wherever the value may change, then read each piece's value at its middle.
        periods_s = np.arange(-2, self.length_s // period_s + 4) * float(period_s)
        local_steps_s = np.add.outer(periods_s, steps_s).ravel()
        cuts_s = np.subtract.outer(local_steps_s, clock_ahead_s).ravel()
        cuts_s = np.concatenate([edges_s, changes_s, cuts_s])
        cuts_s = np.sort(np.clip(cuts_s, edges_s[0], edges_s[-1]))
        # `np.unique` would import `numpy.ma`, which a home has no memory for.
        cuts_s = cuts_s[np.append(True, cuts_s[1:] > cuts_s[:-1])]
        middles_s = (cuts_s[:-1] + cuts_s[1:]) / 2
        local_s = middles_s + clock_ahead_s[np.searchsorted(changes_s, middles_s) - 1]
        held = values[np.searchsorted(steps_s, local_s % period_s, side="right") - 1]
        between = np.searchsorted(edges_s, middles_s) - 1
        areas = np.bincount(between, held * np.diff(cuts_s), minlength=len(edges_s) - 1)
        return areas.astype(float)

    def daily_windows(self, from_s: Vector, to_s: Vector, edges_s: Vector) -> Vector:
        """A row for each daily window of the local clock: its seconds between the edges."""
        clocks_s, which = np.unique(np.concatenate([from_s, to_s]), return_inverse=True)
        edges, zone = tuple(edges_s.tolist()), self.start.tzinfo
        before_s = np.array([_before(self, zone, int(clock_s), edges) for clock_s in clocks_s])
        opens, closes = np.split(which, 2)
        around_midnight = (to_s < from_s)[:, None] * np.diff(edges_s)
        windows_s: Vector = before_s[closes] - before_s[opens] + around_midnight
        return windows_s

    @cached_property
    def _clock_changes(self) -> tuple[Vector, Vector]:
        """From when each UTC offset holds, and what turns elapsed seconds into clock seconds."""
        first_midnight = self.start.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)

        def ahead_s(elapsed_s: int) -> float:
            local = self.at(elapsed_s).replace(tzinfo=None)
            return (local - first_midnight).total_seconds() - elapsed_s

        changes_s = [0]
        for day_s in range(0, self.length_s + 2 * DAY_S, DAY_S):
            before_s, after_s = day_s, day_s + DAY_S
            if ahead_s(before_s) == ahead_s(after_s):
                continue
            while after_s - before_s > 1:
                middle_s = (before_s + after_s) // 2
                if ahead_s(middle_s) == ahead_s(before_s):
                    before_s = middle_s
                else:
                    after_s = middle_s
            changes_s.append(after_s)
        return np.array(changes_s, dtype=float), np.array([ahead_s(at_s) for at_s in changes_s])


@lru_cache(maxsize=4096)
def _before(horizon: Horizon, zone: object, clock_s: int, edges_s: tuple[float, ...]) -> Vector:
    """The seconds between neighbouring edges in which the local clock is short of `clock_s`.

    `zone` is for the cache: horizons from one instant are equal, whatever their zones.
    """
    return horizon.daily_integral({Clock(0): 1.0, Clock(clock_s): 0.0}, np.array(edges_s))

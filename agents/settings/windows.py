"""A car's stays and an appliance's windows, whole, wherever a rolling horizon cuts them."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta

from bidtree.agents.settings.days import WEEK, Days
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon, local_to_unix_s

Time = Clock | datetime | None


def problems_of_days(days: Days | None, **times: Time) -> Iterator[tuple[str, str]]:
    if days and not all(isinstance(each, Clock) for each in times.values()):
        yield "days", f"needs clock times for {' and '.join(times)}, such as 00:00 and 24:00"


def windows_s(
    horizon: Horizon, opens: Time, closes: Time, days: Days | None, from_s: float, to_s: float
) -> list[tuple[float, float]]:
    """Those that overlap a span, all in Unix seconds.

    Dates give one window, and clock times one that begins on each of `days`. An end that is left
    out is that of the first horizon: its date beside a date, and else its starting time of day.
    """
    origin, length_s = horizon.origin, horizon.own_slots * horizon.step_s
    if isinstance(opens, datetime) or isinstance(closes, datetime):
        opens_s = (opens if isinstance(opens, datetime) else origin).timestamp()
        end_s = origin.timestamp() + length_s
        end_s = end_s if opens_s < end_s else opens_s + length_s
        spans_s = [(opens_s, closes.timestamp() if isinstance(closes, datetime) else end_s)]
    else:
        own = Clock(origin.hour * 3600 + origin.minute * 60 + origin.second)
        first_s, last_s = ((each or own).seconds % DAY_S for each in (opens, closes))
        length = timedelta(seconds=(last_s - first_s) % DAY_S or DAY_S)
        today = datetime.fromtimestamp(from_s, origin.tzinfo).date()
        first = datetime.combine(today, time(), origin.tzinfo) + timedelta(seconds=first_s)
        # These sums go by the wall clock, which is what a routine follows.
        begins = (first + timedelta(days=n) for n in range(-1, int(to_s - from_s) // DAY_S + 3))
        spans_s = [
            (local_to_unix_s(begin), local_to_unix_s(begin + length))
            for begin in begins
            if WEEK[begin.weekday()] in (days or WEEK)
        ]
    return [(a_s, b_s) for a_s, b_s in spans_s if max(a_s, from_s) < b_s and a_s < to_s]

"""Files across clock changes. Each row's value is its position in elapsed time."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from support.input_files import hourly, read, refusal, warnings_of, written

DAYS = [
    ("Europe/Berlin", "2024-03-31", 23),
    ("Europe/Berlin", "2024-10-27", 25),
    ("America/Chicago", "2024-03-10", 23),
    ("America/Chicago", "2024-11-03", 25),
    ("Australia/Sydney", "2024-10-06", 23),
    ("Australia/Sydney", "2024-04-07", 25),
    ("America/Santiago", "2024-04-06", 25),
]
ISO, DOTS = "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"

# A header, the cells for an interval from `a` to `b` that lasts `step`, and options.
STYLES = {
    "starts": ("t", lambda a, b, step: f"{a:{ISO}}", {}),
    "offsets": ("t", lambda a, b, step: a.isoformat(), {}),
    "ends by the new clock": ("t", lambda a, b, step: f"{b:{ISO}}", {"label": "end"}),
    "ends by the old clock": ("t", lambda a, b, step: f"{a + step:{ISO}}", {"label": "end"}),
    "ranges": ("t", lambda a, b, step: f"{a:{DOTS}} - {b:{DOTS}}", {}),
    "ranges by the old clock": ("t", lambda a, b, step: f"{a:{DOTS}} - {a + step:{DOTS}}", {}),
    "marked ranges": ("t", lambda a, b, step: f"{a:{DOTS} (%Z)} - {b:{DOTS} (%Z)}", {}),
    "two columns": ("from,to", lambda a, b, step: f"{a:{ISO}},{b:{ISO}}", {}),
    "date and clocks": ("date,from,to", lambda a, b, step: f"{a:%Y-%m-%d,%H:%M},{b:%H:%M}", {}),
}


def rows_around(zone, day, minutes, cells):
    step, zone = timedelta(minutes=minutes), ZoneInfo(zone)
    midnight = datetime.fromisoformat(day).replace(tzinfo=zone).astimezone(UTC)
    edges = {n: (midnight + n * step).astimezone(zone) for n in range(-9, 27 * 60 // minutes + 1)}
    return [f"{cells(edges[n], edges[n + 1], step)},{n}" for n in list(edges)[:-1]]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(("zone", "day", "hours"), DAYS)
def test_every_interval_lands_in_its_slot(tmp_path, zone, day, hours, style):
    header, cells, options = STYLES[style]
    for minutes in (60, 15):
        rows = rows_around(zone, day, minutes, cells)
        for ordered in (rows, rows[::-1]):
            path = written(tmp_path, "\n".join([f"{header},kw", *ordered]))
            found = read(
                path, "kw", options, start=day, timezone=zone, days=1, step_minutes=minutes
            )
            assert found == list(range(hours * 60 // minutes))


@pytest.mark.parametrize(("zone", "day", "hours"), DAYS[:6])
@pytest.mark.parametrize(("header", "minutes"), [("Hour", 60), ("Settlement Period", 30)])
def test_numbered_periods_count_elapsed_time(tmp_path, zone, day, hours, header, minutes):
    periods = hours * 60 // minutes
    rows = [f"{day},{n + 1},{n}" for n in range(periods)]
    path = written(tmp_path, "\n".join([f"Date,{header},kw", *rows]))
    assert read(path, start=day, timezone=zone, days=1, step_minutes=minutes) == [*range(periods)]


def test_a_repeated_hour_ending(tmp_path):
    rows = [f"11/03/2024,{hour},{n}" for n, hour in enumerate([1, 2, *range(2, 25)])]
    path = written(tmp_path, "\n".join(["Date,Hour Ending,kw", *rows]))
    horizon = {"start": "2024-11-03", "timezone": "America/Chicago", "days": 1}
    assert read(path, "kw", {"date_order": "mdy"}, **horizon) == list(range(25))


@pytest.mark.parametrize("padding", ["", "-", "0"])
def test_a_skipped_hour_may_have_an_empty_row(tmp_path, padding):
    path = written(tmp_path, hourly("t,kw", 1, 2, padding, 3, 4, start="2024-03-31"))
    assert read(path, start="2024-03-31", hours=4) == [1, 2, 3, 4]


def test_a_value_in_the_skipped_hour_puts_the_zone_in_doubt(tmp_path):
    path = written(tmp_path, hourly("t,kw", 1, 2, 3, 4, 5, start="2024-03-31"))
    assert "line 4: the row has a value at a time" in refusal(path, start="2024-03-31", hours=4)
    assert read(path, "kw", {"timezone": "UTC+1"}, start="2024-03-31", hours=4) == [1, 2, 3, 4]


def test_a_repeated_hour_that_is_there_once_is_a_gap(tmp_path):
    autumn = hourly("t,kw", 1, 2, 3, 4, start="2024-10-27")
    assert "fill_gaps" in refusal(written(tmp_path, autumn), start="2024-10-27", hours=5)
    # Unless the file shows, by padding the skipped hour, that all its days have the same rows.
    path = written(tmp_path, autumn + "2024-03-31 02:00,0\n")
    assert read(path, start="2024-10-27", hours=5) == [1, 2, 3, 3, 4]
    assert "serves for both" in warnings_of(path, start="2024-10-27", hours=5)
    assert read(path, "kw", {"unit": "kWh"}, start="2024-10-27", hours=5) == [1, 2, 1.5, 1.5, 4]


def test_a_stated_offset_holds_all_year(tmp_path):
    title = "latitude,utc_offset_seconds,timezone\n50.0,3600,Europe/Berlin\n\n"
    path = written(tmp_path, title + hourly("time,air (°C)", 10, 11, 12, start="2024-07-01"))
    assert read(path, "outdoor_c", start="2024-07-01T01:00") == [10, 11]


def test_a_day_of_energy_spreads_over_its_25_hours(tmp_path):
    path = written(tmp_path, "day,kWh\n2024-10-26,24\n2024-10-27,50\n2024-10-28,24\n")
    assert read(path, start="2024-10-27", days=1) == [2] * 25

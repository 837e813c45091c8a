import pytest

from support.input_files import read, refusal, warnings_of, written

LOG = """id;user;in;out;El_kWh
1;a;14.01.2024 22:00;15.01.2024 06:00;16,5
2;b;15.01.2024 01:00;15.01.2024 02:00;3
3;a;15.01.2024 05:00;15.01.2024 07:00;2
4;a;15.01.2024 08:00;NA;5
5;a;15.01.2024 09:00;15.01.2024 09:00;1
6;a;15.01.2024 10:00;15.01.2024 11:00;NA
7;a;15.01.2024 18:00;15.01.2024 20:00;7
8;a;20.01.2024 18:00;20.01.2024 20:00;9
"""
NAMED = {"arrive": "in", "depart": "out", "energy_kwh": "El_kWh", "where": {"user": "a"}}


def stays(path, options, **horizon):
    sessions = read(path, "sessions", options, **({"hours": 24} | horizon))
    return [(f"{s.arrive:%d %H:%M}", f"{s.depart:%d %H:%M}", s.energy_kwh) for s in sessions]


def test_sound_sessions_that_touch_the_horizon_are_kept(tmp_path):
    assert stays(written(tmp_path, LOG), NAMED) == [
        ("14 22:00", "15 06:00", 16.5),
        ("15 18:00", "15 20:00", 7),
    ]


def test_broken_rows_are_counted_with_their_lines(tmp_path):
    warning = warnings_of(written(tmp_path, LOG), "sessions", NAMED)
    assert "skipped 4 of 7 rows" in warning
    for cause in ("session (line 4)", "departure (line 5)", "length (line 6)", "energy (line 7)"):
        assert cause in warning


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"arrive": ["StartDate", "StartTime"], "depart": ["EndDate", "EndTime"]},
        {"arrive": "StartDate", "depart": "EndTime", "energy_kwh": "Energy"},
        {"arrive": "Start", "depart": "End"},
    ],
)
def test_dates_and_times_in_separate_columns(tmp_path, options):
    header = "StartDate,StartTime,EndDate,EndTime,Energy (Wh)\n"
    path = written(tmp_path, header + "2024-01-15,17:30:00,2024-01-16,07:00:00,9500\n")
    assert stays(path, options) == [("15 17:30", "16 07:00", 9.5)]


def test_the_departure_may_come_first(tmp_path):
    path = written(tmp_path, "kWh,plugged_out,plugged_in\n8,2024-01-15 09:00,2024-01-15 07:00\n")
    assert stays(path, {}) == [("15 07:00", "15 09:00", 8)]


def test_one_date_serves_a_stay_past_midnight(tmp_path):
    path = written(tmp_path, "Date,From,To,kWh\n2024-01-15,22:00,05:00,8\n")
    options = {"arrive": "From", "depart": "To", "timezone": "UTC"}
    assert stays(path, options) == [("15 23:00", "16 06:00", 8)]


def test_a_stay_through_the_repeated_hour(tmp_path):
    path = written(tmp_path, "in,out,kWh\n2024-10-27 02:40,2024-10-27 02:10,2\n")
    (session,) = read(path, "sessions", start="2024-10-27", days=1)
    assert session.depart.timestamp() - session.arrive.timestamp() == 30 * 60


def test_a_day_without_charging_is_no_mistake_but_one_outside_the_log_is(tmp_path):
    path = written(tmp_path, LOG)
    assert stays(path, NAMED, start="2024-01-17") == []
    assert "line 9: the log covers" in refusal(path, "sessions", NAMED, start="2024-02-01")


def test_a_wrong_column_is_refused(tmp_path):
    path = written(tmp_path, LOG)
    assert "arrive: expected dates" in refusal(path, "sessions", NAMED | {"arrive": "user"})
    assert "expected numbers" in refusal(path, "sessions", NAMED | {"energy_kwh": "user"})

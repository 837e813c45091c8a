"""Excerpts of a large file give what the whole file gives, in memory that the horizon bounds."""

import random
import re
import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from bidtree.agents.devices.load import Load
from bidtree.agents.settings.fields import settings_of
from bidtree.agents.settings.horizon import Horizon
from bidtree.topology.datafiles import decoding, excerpts
from bidtree.topology.datafiles.decoding import FileError
from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.datafiles.options import SeriesFile, SessionLog
from bidtree.topology.datafiles.series import file_series
from bidtree.topology.datafiles.sessions import logged_sessions
from bidtree.topology.datafiles.splitting import SplitFile

from support.input_files import hourly, read, written

BERLIN, FIRST = ZoneInfo("Europe/Berlin"), datetime(2024, 3, 20, tzinfo=UTC)
HOURS = [FIRST + timedelta(hours=n) for n in range(228 * 24)]
LOCAL = [each.astimezone(BERLIN) for each in HOURS]
# Both clock changes, the end of a long gap, a date that reads both ways, and both ends of the file.
DAYS = ["03-19", "03-21", "03-30", "06-09", "07-08", "10-26", "11-01", "11-02"]


def kw(n):
    """Nothing is published for the first nine days of June."""
    return "-" if 73 * 24 <= n < 82 * 24 else n * 37 % 101 / 4


def history():
    chance = random.Random(1)
    for sensor in "ab":
        times = sorted(FIRST + timedelta(days=chance.uniform(0, 228)) for _ in range(1500))
        yield from (f"{sensor},{n % 17},{time.isoformat()}" for n, time in enumerate(times))


def padded():
    """24 rows each day, with a zero for the hour that spring skips."""
    for n, time in enumerate(HOURS):
        yield f"{time:%Y-%m-%d %H:%M},{0 if f'{time:%m-%d %H}' == '03-31 02' else n % 7 + 1}"


def stays():
    for n, time in enumerate(LOCAL[::7]):
        depart = time + timedelta(hours=2000 if n == 200 else n % 40)
        yield f"car{n % 5},{time:%d/%m/%Y %H:%M},{depart:%d/%m/%Y %H:%M},{n % 9}"


LAYOUTS = {
    "local times, newest first": (
        [
            "t;kw",
            *[f"{t:%d/%m/%Y %H:%M};{kw(n)}".replace(".", ",") for n, t in enumerate(LOCAL)][::-1],
        ],
        [{}, {"fill_gaps": True}],
    ),
    "padded days": (["t,kWh", *padded()], [{}]),
    "a running total": (
        [
            "t,kWh",
            *(f"{t.isoformat()},{'-' if kw(n) == '-' else n * n}" for n, t in enumerate(HOURS)),
        ],
        [{"cumulative": True, "fill_gaps": True}],
    ),
    "hours from 1": (
        ["date,hour,kw", *(f"{t:%Y-%m-%d},{t.hour + 1},{kw(n)}" for n, t in enumerate(HOURS))],
        [{"timezone": "UTC", "fill_gaps": True}],
    ),
    "no times": (
        ["kw", "# a comment", *(str(kw(n)) for n in range(len(HOURS)))],
        [{"start": FIRST, "step_minutes": 60, "fill_gaps": True}],
    ),
    "a history": (
        ["entity_id,state,last_changed", *history()],
        [{"where": {"entity_id": (sensor,)}} for sensor in "abc"],
    ),
    "wide, for many homes": (
        [
            "t,a,b,c,d,e,f,g,h",
            *(f"{t.isoformat()}{f',{n % 5},{kw(n)}' * 4}" for n, t in enumerate(HOURS)),
        ],
        [{"column": name, "fill_gaps": True} for name in "abcde"],
    ),
    "a charging log": (
        ["car,arrive,depart,kWh", *stays()],
        [{"where": {"car": (f"car{n}",)}} for n in range(5)],
    ),
}


def horizon_from(day):
    return Horizon(datetime.fromisoformat(f"2024-{day}T12:00").replace(tzinfo=BERLIN), 48, 30)


def series(file_cache, horizon, **options):
    options = SeriesFile(file="data.csv", **options)
    return file_series(file_cache, options, settings_of(Load)["kw"], horizon).tolist()


def sessions(file_cache, horizon, **options):
    return logged_sessions(file_cache, SessionLog(file="data.csv", **options), horizon)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_excerpt_gives_the_values_and_refusals_of_the_whole_file(tmp_path, layout):
    lines, asked = LAYOUTS[layout]
    written(tmp_path, "\n".join(lines))
    values_of = sessions if "log" in layout else series

    def outcomes(file_cache):
        for day in DAYS:
            for options in asked:
                try:
                    yield values_of(file_cache, horizon_from(day), **options)
                except FileError as error:
                    # A history's last value lasts for the median step of the rows that are held.
                    yield re.sub(
                        r" to [\d :-]+, but" if "history" in layout else "^", "", str(error)
                    )

    whole = list(outcomes(FileCache(tmp_path)))
    assert sum(not isinstance(each, str) for each in whole) >= 5
    assert list(outcomes(FileCache(tmp_path, whole_bytes=0))) == whole


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(excerpts, "_CELLS_AT_ONCE", 1000)

    def peak_bytes(days):
        written(tmp_path, hourly("t,kw", *range(days * 288), start="2024-04-01", minutes=5))
        tracemalloc.start()
        assert series(FileCache(tmp_path, whole_bytes=0), horizon_from("04-03"))[0] == 722.5
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(30) * 1.3 > peak_bytes(90)


def test_later_horizons_do_not_read_the_file_again_until_it_changes(tmp_path, monkeypatch):
    path = written(tmp_path, hourly("t,kw", *range(1000), start="2024-04-01"))
    first = FileCache(tmp_path, whole_bytes=0)
    series(first, horizon_from("04-03").shifted(0))

    def first_kw(days_later):
        later = FileCache(tmp_path, first.parsed, whole_bytes=0)
        return series(later, horizon_from("04-03").shifted(48 * days_later))[0]

    with monkeypatch.context() as patch:
        patch.delattr(SplitFile, "rows")
        assert [first_kw(1), first_kw(7)] == [84, 228]
    path.write_text(path.read_text().replace(",84\n", ",48\n"))
    assert [first_kw(1), first_kw(20)] == [48, 540]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_characters_and_line_ends_may_straddle_the_pieces(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(decoding, "PIECE_BYTES", 7)
    text = hourly('t,"Zähler\n€"', 1.5, 2.25).replace("\n", "\r\n")
    assert read(written(tmp_path, text, encoding=encoding), "kw", {"column": "Zähler"}) == [
        1.5,
        2.25,
    ]

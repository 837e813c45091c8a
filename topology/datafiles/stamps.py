"""Dates, times and intervals in cells."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from bidtree.agents.settings.horizon import DAY_S
from bidtree.topology.datafiles.zones import EPOCH, OFFSETS_S, REGION_OF, offset_s

_MONTH_NAMES = (
    *("jan|jän|ene", "feb|fév|fev", "mar|mär|mrz|mrt", "apr|avr|abr", "may|mai|maj|mei"),
    *("jun|juin", "jul|juil", "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|des|dic"),
)
_WORD = r"[^\W\d_]{3,9}\.?"
_DATE = (
    rf"\d{{1,4}}(?:[-/]\d\d?[-/]|\. ?\d\d?\. ?)\d{{1,4}}\.?|(?:19|20)\d{{6}}(?=[T :_])"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- ]?{_WORD},?[- ]?\d\d(?:\d\d)?"
    rf"|{_WORD} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )??(?P<date>{_DATE})"
    r"(?:(?:[T_:]|,? (?:at |kl\.? |- )?)(?P<time>\d.*))?",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"(\d\d?)(?:[:.h]?([0-5]\d)(?:[:.]?([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])\.? ?m\.?|uhr|h)?"
    r" ?\(?([a-z]{0,4}(?: ?[-+]\d[\d:]*)?)\)?(?: [A-Z]{3,4}|\[[\w/]+\])?",
    re.IGNORECASE | re.ASCII,
)
_BETWEEN = re.compile(r" (?:[-\u2013\u2014]|to|bis) |[\u2013\u2014]|/(?=\d{4}-)")
_TIGHT_RANGE = re.compile(r"(.*?\b(\d\d?):\d\d)-((\d\d?):\d\d)")
_SPREADSHEET_DAYS_TO_1970 = 25_569


class Day(NamedTuple):
    """A date's numbers as they are written, and their order if the spelling shows it."""

    numbers: tuple[int, int, int]
    order: str | None
    dotted: bool = False


class Stamp(NamedTuple):
    day: Day | None = None
    clock_s: float | None = None
    zone: str = ""
    """An offset or an abbreviation."""


Span = tuple[Stamp, Stamp | None]


@lru_cache(maxsize=2**14)
def midnight_s(day: Day, order: str) -> float | None:
    """Seconds on the wall clock from 1970 to the day, if there is such a day in that order."""
    parts = dict(zip(day.order or order, day.numbers, strict=True))
    year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 70 else 1900)
    try:
        days = (date(year, parts["m"], parts["d"]) - EPOCH.date()).days
    except (ValueError, OverflowError):
        return None
    return float(days * DAY_S) if 1900 <= year <= 2999 else None


def read_span(cell: str) -> Span | None:
    """A date, a time or both, and a second one if the cell holds an interval."""
    if len(cell) > 100:
        return None
    if len(parts := _BETWEEN.split(cell)) == 2:
        first, second = (_stamp(part.strip(), bare_hour=True) for part in parts)
        if first and second and (first.clock_s is not None or second.day):
            return first, second
    if match := _TIGHT_RANGE.fullmatch(cell):
        # `2024-01-15 04:00-05:00` may as well be a time with its offset.
        first, second = _stamp(match[1]), _stamp(match[3])
        if first and second and (not first.day or int(match[4]) > 14):
            return first, second
    stamp = _stamp(cell)
    return (stamp, None) if stamp else None


def are_tight_ranges(cells: list[str]) -> bool:
    """Whether cells such as `2024-01-15 04:00-05:00` end in a time, which moves, not an offset."""
    matches = [match for cell in cells if (match := _TIGHT_RANGE.fullmatch(cell))]
    ahead_h = {(int(match[4]) - int(match[2])) % 24 for match in matches}
    return len({match[3] for match in matches}) > 1 and ahead_h <= {0, 1}


def read_coded(cell: str) -> Span | None:
    """A time that looks like a number: Unix time, `202401150730`, or a spreadsheet's day count."""
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?|20\d\d[01]\d[0-3]\d[012]\d", cell):
        stamp = Stamp(_day(cell[:8]), (_clock(cell[8:]) or Stamp()).clock_s)
        return stamp, None
    if not re.fullmatch(r"\d{5,13}([.,]\d+)?", cell, re.ASCII):
        return None
    number, first_day = float(cell.replace(",", ".")), Day((1970, 1, 1), "ymd")
    if 30_000 <= number <= 80_000:
        return Stamp(first_day, round((number - _SPREADSHEET_DAYS_TO_1970) * DAY_S)), None
    seconds = number / 1000 if number > 1e11 else number
    return (Stamp(first_day, seconds, "UTC"), None) if 3e8 <= seconds <= 5e9 else None


def _stamp(text: str, bare_hour: bool = False) -> Stamp | None:
    if match := _STAMP.fullmatch(text):
        day = _day(match["date"])
        time = _clock(match["time"]) if match["time"] else Stamp()
        return Stamp(day, time.clock_s, time.zone) if day and time else None
    if re.match(r"\d\d?(:\d\d| ?[AaPp]\.?[Mm])", text) or (bare_hour and len(text) <= 2):
        return _clock(text)
    return None


@lru_cache(maxsize=2**14)
def _day(text: str) -> Day | None:
    if len(text) == 8 and text.isdecimal():
        return Day((int(text[:4]), int(text[4:6]), int(text[6:])), "ymd")
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    if len(numbers) == 3:
        order = "ymd" if numbers[0] > 99 else None
        return Day((numbers[0], numbers[1], numbers[2]), order, "." in text)
    for month, names in enumerate(_MONTH_NAMES, 1):
        if re.search(rf"(?<![a-z])(?:{names})", text.lower()):
            return Day((numbers[0], month, numbers[1]), "dmy")
    return None


@lru_cache(maxsize=2**14)
def _clock(text: str) -> Stamp | None:
    match = _TIME.fullmatch(text)
    if not match:
        return None
    hours, zone = int(match[1]), match[5].strip().upper()
    if match[4] and hours <= 12:
        hours = hours % 12 + (12 if match[4] in "pP" else 0)
    seconds = hours * 3600 + int(match[2] or 0) * 60 + float((match[3] or "0").replace(",", "."))
    known = not zone or zone in OFFSETS_S or zone in REGION_OF or offset_s(zone) is not None
    return Stamp(None, seconds, zone) if known and seconds <= DAY_S else None

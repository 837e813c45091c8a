"""Time zones as files name them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

from bidtree.agents.settings.horizon import DAY_S
from bidtree.topology.parsing.time_zones import time_zone

EPOCH = datetime(1970, 1, 1)

# Zone, standard offset in hours, then its names: in winter, in summer, and all year.
_REGIONS = (
    ("Europe/Brussels", 1, "CET MEZ", "CEST MESZ", "CET MEZ"),
    ("Europe/Athens", 2, "EET", "EEST", "EET"),
    ("Europe/Lisbon", 0, "WET", "WEST", "WET"),
    ("Europe/London", 0, "GMT", "BST", ""),
    ("America/New_York", -5, "EST", "EDT", "ET EPT"),
    ("America/Chicago", -6, "CST", "CDT", "CT CPT"),
    ("America/Denver", -7, "MST", "MDT", "MPT"),
    ("America/Los_Angeles", -8, "PST", "PDT", "PT PPT"),
    ("Australia/Sydney", 10, "AEST", "AEDT", "AET"),
    ("Australia/Adelaide", 9.5, "ACST", "ACDT", ""),
    ("Australia/Perth", 8, "AWST", "", ""),
    ("Pacific/Auckland", 12, "NZST", "NZDT", "NZT"),
    ("Asia/Tokyo", 9, "JST", "", ""),
)
OFFSETS_S = {"UTC": 0, "Z": 0} | {
    name: int((hours + summer) * 3600)
    for _, hours, *names, _ in _REGIONS
    for summer in (0, 1)
    for name in names[summer].split()
}
REGION_OF = {name: zone for zone, _, *names in _REGIONS for name in " ".join(names).split()}
_ALL_YEAR = {name for *_, names in _REGIONS for name in names.split()}
_OFFSET = r"([-+\u2212])(\d{1,2})(?::?([0-5]\d))?"


def offset_s(text: str) -> int | None:
    """The seconds of `+01:00`, `-0500` or `UTC+1`."""
    match = re.fullmatch(rf"(?:UTC|GMT)? ?{_OFFSET}", text, re.IGNORECASE)
    if not match or int(match[2]) > 14:
        return None
    return (1 if match[1] == "+" else -1) * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def named_zone(name: str) -> tzinfo:
    """The zone that the `timezone` option names."""
    if (seconds := offset_s(name)) is not None:
        return timezone(timedelta(seconds=seconds))
    return _abbreviated(name.upper().split("/")) or time_zone(name)


def _abbreviated(names: Sequence[str]) -> tzinfo | None:
    if not names or any(name not in REGION_OF and name != "UTC" for name in names):
        return None
    # Exchanges write CET for the local clock, summer time included. EST and AEST are fixed.
    if names[-1] in _ALL_YEAR or (len(set(names)) > 1 and "UTC" not in names):
        return ZoneInfo(REGION_OF[names[-1]])
    seconds = OFFSETS_S.get(names[0], 0)
    return timezone(timedelta(seconds=seconds)) if seconds else UTC


def zone_in(header: str) -> tzinfo | None:
    """The zone that a header names, as in `MTU (CET/CEST)` or `HourUTC`."""
    if match := re.search(rf"(?:UTC|GMT) ?{_OFFSET}", header, re.IGNORECASE):
        seconds = offset_s(match[0])
        return None if seconds is None else timezone(timedelta(seconds=seconds))
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_]+)+", header):
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            continue
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", header)
    names = [word.upper() for word in words if word.isupper() or len(word) == 3 or word == "cest"]
    return _abbreviated([name for name in names if name in REGION_OF or name == "UTC"])


def zone_above(titles: Sequence[Sequence[str]]) -> tzinfo | None:
    """The zone that the rows above the header state."""
    for names, values in pairwise(titles):
        # A stated offset holds all year, whatever zone is named beside it.
        seconds = dict(zip(names, values, strict=False)).get("utc_offset_seconds", "")
        if re.fullmatch(r"-?\d{1,5}", seconds) and abs(int(seconds)) < DAY_S:
            return timezone(timedelta(seconds=int(seconds)))
    for row in titles:
        line = " ".join(row)
        if re.search(r"time ?zone|zeitzone|times (are|in)", line, re.I) and (zone := zone_in(line)):
            return zone
    return None


def clock_offsets_s(wall_s: float, zone: tzinfo) -> tuple[float, float]:
    """A local time's offset before and after any clock change that it falls into.

    They are equal at most times. The first is larger in a repeated hour, smaller in a skipped one.
    """
    steady_s = _steady_offset_s(int(wall_s // DAY_S), zone)
    return _offsets_s(wall_s, zone) if steady_s is None else (steady_s, steady_s)


def clocks_change_on(day: int, zone: tzinfo) -> bool:
    """`day` counts from 1970 on the wall clock."""
    return _steady_offset_s(day, zone) is None


@lru_cache(maxsize=4096)
def _steady_offset_s(day: int, zone: tzinfo) -> float | None:
    offsets_s = {*_offsets_s(day * DAY_S, zone), *_offsets_s((day + 1) * DAY_S, zone)}
    return offsets_s.pop() if len(offsets_s) == 1 else None


def _offsets_s(wall_s: float, zone: tzinfo) -> tuple[float, float]:
    wall = EPOCH + timedelta(seconds=wall_s)
    first, second = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return first.total_seconds(), second.total_seconds()


def local(instant_s: float, zone: tzinfo | None) -> str:
    return f"{datetime.fromtimestamp(instant_s, zone):%Y-%m-%d %H:%M}"

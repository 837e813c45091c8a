"""Numbers and times as a person types them."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from math import inf
from numbers import Real
from typing import Any, SupportsFloat, cast

from bidtree.agents.settings.horizon import DAY_S, Clock

LARGEST_NUMBER = 1e12

_PART_OF_WORDS = "\N{NO-BREAK SPACE}\N{ZERO WIDTH JOINER}\N{ZERO WIDTH NON-JOINER}"
_NUMBER = re.compile(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"[-+.0-9eE]+")
_SHORT_DECIMAL = re.compile(r"-?\d{1,9}(?:\.\d*)?", re.ASCII)
_INFINITY = re.compile(r"[-+]?\.?inf(inity)?", re.IGNORECASE)
_TRUE = ("true", "t", "yes", "y", "on", "1", 1)
_FALSE = ("false", "f", "no", "n", "off", "0", 0)
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", re.ASCII)
_DATED = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:[Tt ] *(\d{1,2}:\d\d(?::\d\d)?)(\.\d+)? *([Zz]|[-+]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)


class UnexpectedError(ValueError):
    """A value is not of the kind that its field holds. The text, if any, is a hint."""


class TableCell(str):
    """Text from a table, which spells numbers and times in that table's way."""

    origin: str
    """Its file, line and column."""

    def as_number(self) -> float | str:
        return str(self)

    def as_moment(self) -> str:
        return str(self)


def shown(value: Any) -> str:
    """A value as an error message quotes it."""
    if isinstance(value, Mapping):
        return "a block" if value else "an empty block"
    if isinstance(value, list | tuple):
        return "a list" if value else "an empty list"
    if value is None or (isinstance(value, str) and not value):
        return "nothing"
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def to_number(value: Any) -> float:
    """A number, which may be infinite."""
    if type(value) is str and _SHORT_DECIMAL.fullmatch(value):
        return float(value)
    if isinstance(value, TableCell):
        value = value.as_number()
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if _INFINITY.fullmatch(text):
            return -inf if text.startswith("-") else inf
        if not _NUMBER.fullmatch(text):
            comma = _NUMBER.fullmatch(text.replace(",", "."))
            raise UnexpectedError("write decimals with a point" if comma else "")
        value = float(text.replace("_", ""))
        if abs(value) == inf:
            raise UnexpectedError(f"the limit is {LARGEST_NUMBER:g}")
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or value != value:
        raise UnexpectedError
    if LARGEST_NUMBER < abs(cast(float, value)) < inf:
        raise UnexpectedError(f"the limit is {LARGEST_NUMBER:g}")
    return float(value)


def plain_numbers(values: Sequence[Any]) -> list[float] | None:
    """A short cut past `to_number`, if all are texts such as `-1.5e3`, as nearly all are."""
    if set(map(type, values)) != {str} or not _PLAIN.fullmatch("".join(values)):
        return None
    try:
        numbers = list(map(float, values))
    except ValueError:
        return None
    return numbers if max(map(abs, numbers)) <= LARGEST_NUMBER else None


def to_flag(value: Any) -> bool:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        value = value.lower()
    elif not isinstance(value, SupportsFloat) or getattr(value, "ndim", 0) > 0:
        raise UnexpectedError
    if value not in _TRUE + _FALSE:
        raise UnexpectedError
    return value in _TRUE


def to_text(value: Any, longest: int) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str) or not value.strip():
        raise UnexpectedError
    if not (value.isprintable() or all(c.isprintable() or c in _PART_OF_WORDS for c in value)):
        raise UnexpectedError("it holds a control character")
    if len(value) > longest:
        raise UnexpectedError(f"the limit is {longest} characters")
    return str(value)


def to_clock(value: Any) -> Clock:
    if isinstance(value, time):
        value = value.isoformat("seconds")
    if isinstance(value, int):
        raise UnexpectedError("quote the time, or a YAML 1.1 reader turns 18:00 into 1080")
    match = _CLOCK.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match:
        raise UnexpectedError
    hours, minutes, seconds = (int(part or 0) for part in match.groups())
    clock = Clock(hours * 3600 + minutes * 60 + seconds)
    if clock.seconds > DAY_S:
        raise UnexpectedError("a day ends at 24:00")
    return clock


def to_moment(value: Any) -> Clock | datetime:
    """A clock time, or a date and time that has an offset only if one was given."""
    if isinstance(value, TableCell):
        value = value.as_moment()
    if isinstance(value, date):
        value = value.isoformat()
    match = _DATED.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match:
        return to_clock(value)
    day, clock, fraction, offset = match.groups()
    try:
        midnight = datetime.fromisoformat(f"{day}T00:00{(offset or '').upper()}")
    except ValueError as error:
        raise UnexpectedError(str(error)) from None
    if not 1900 <= midnight.year <= 2999:
        raise UnexpectedError("the year must be from 1900 to 2999")
    return midnight + timedelta(seconds=to_clock(clock or "0:00").seconds + float(fraction or 0))


def in_zone(moment: datetime, zone: tzinfo) -> datetime:
    """The moment in local time. One without an offset must be on the local clock exactly once."""
    if moment.tzinfo is not None:
        return moment.astimezone(zone)
    first, second = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if first.utcoffset() == second.utcoffset():
        return first
    if first.astimezone(UTC) > second.astimezone(UTC):
        raise ValueError(f"{moment:%Y-%m-%d %H:%M} does not exist in {zone}: the clocks skip it")
    options = " or ".join(each.isoformat(timespec="minutes") for each in (first, second))
    raise ValueError(f"{moment:%Y-%m-%d %H:%M} comes twice in {zone}; write {options}")

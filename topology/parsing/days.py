"""Days of the week as a person types them: `mon-fri`, `Sat, Sun`, `fri-mon` or `weekend`."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from bidtree.agents.settings.days import WEEK, Days
from bidtree.topology.parsing.values import UnexpectedError, shown

_FULL_NAMES = ("mondays", "tuesdays", "wednesdays", "thursdays", "fridays", "saturdays", "sundays")
_GROUPS = {"weekday": "mon-fri", "weekend": "sat-sun", "daily": "mon-sun"}
_THROUGH = re.compile(r"\s*(?:[-\N{HYPHEN}-\N{EM DASH}\N{MINUS SIGN}]|\.\.|\bto\b)\s*")
_AND = re.compile(r"(?:[\s,;/&+]|\band\b)+")


def named_days(value: Any) -> list[str]:
    """Each as often as a text or a list names it. A range may run on past Sunday."""
    items = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) for item in items):
        raise UnexpectedError
    days = []
    for part in filter(None, _AND.split(_THROUGH.sub("-", ",".join(items).lower()))):
        first, dash, last = _GROUPS.get(part.removesuffix("s"), part).partition("-")
        begin, end = _weekday(first), _weekday(last if dash else first)
        days += [WEEK[(begin + n) % 7] for n in range((end - begin) % 7 + 1)]
    if not days:
        raise UnexpectedError
    return days


def to_days(value: Any) -> Days:
    days = named_days(value)
    if mistake := repeated(days):
        raise ValueError(mistake)
    return tuple(day for day in WEEK if day in days)


def names_days(value: Any) -> bool:
    """Whether it begins with a day, whatever mistakes follow."""
    try:
        return bool(named_days(re.split(r"\W", str(value).strip())[0]))
    except UnexpectedError:
        return False


def repeated(days: Iterable[str]) -> str | None:
    """A sentence about those that come more than once."""
    twice = [day for day, count in Counter(days).items() if count > 1]
    return f"{', '.join(twice)} {'are' if twice[1:] else 'is'} given twice" if twice else None


def _weekday(word: str) -> int:
    for number, name in enumerate(_FULL_NAMES):
        if len(word.rstrip(".")) > 1 and name.startswith(word.removesuffix(".")):
            return number
    raise UnexpectedError(f"{shown(word)} is none of {', '.join(WEEK)}")

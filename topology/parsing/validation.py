"""What each field accepts, as a check and in words."""

from collections.abc import Iterable
from difflib import get_close_matches
from math import isinf
from typing import Any

from bidtree.agents.settings.fields import Setting
from bidtree.topology.parsing.values import UnexpectedError, shown


def within(number: float, setting: Setting) -> bool:
    return not (
        (isinf(number) and number != setting.unlimited)
        or (setting.above is not None and number <= setting.above)
        or (setting.least is not None and number < setting.least)
        or (setting.most is not None and number > setting.most)
    )


def in_range(number: float, setting: Setting) -> float:
    if not within(number, setting):
        raise UnexpectedError(setting.range_hint)
    return number


def number_wanted(setting: Setting) -> str:
    bounds = (("above", setting.above), ("at least", setting.least), ("at most", setting.most))
    words = "a whole number" if setting.kind == "integer" else "a number"
    if setting.unit:
        words += f" ({setting.unit})"
    ranges = " and ".join(f"{word} {bound:g}" for word, bound in bounds if bound is not None)
    return f"{words}, {ranges}" if ranges else words


def wanted(setting: Setting) -> str:
    number = number_wanted(setting)
    return {
        "number": number,
        "integer": number,
        "series": f"{number}, or a list, a map of clock times or days, or a {{file: ...}} of those",
        "flag": "true or false",
        "choice": " or ".join(setting.choices),
        "text": "text on one line",
        "moment": "a time such as 18:00 or 2025-01-15T18:00",
        "days": "days such as mon-fri or [mon, thu]",
        "section": "a block of settings",
        "records": "a list",
        "columns": "a column's name, or a list of them",
        "conditions": "a block of columns and values, such as {area: DK2}",
    }[setting.kind]


def mismatch(expected: str, value: Any, hint: object = "") -> str:
    return f"expected {expected}, got {shown(value)}" + (f" ({hint})" if str(hint) else "")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was probably meant."""
    by_lower = {each.lower(): each for each in known}
    word = word.lower()
    # A key without its unit is the commonest slip, and too short for a fuzzy match.
    longer = [each for each in by_lower if each.startswith(f"{word}_")]
    matches = get_close_matches(word, longer, 1, 0) or get_close_matches(word, by_lower, 1, 0.65)
    return by_lower[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str], otherwise: str | None = None) -> str:
    """The word that was probably meant; failing that `otherwise`, or all the known words."""
    known = list(known)
    if meant := nearest(word, known):
        return f"did you mean {meant!r}?"
    return f"expected one of {', '.join(known)}" if otherwise is None else otherwise

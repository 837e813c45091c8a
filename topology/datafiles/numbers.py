"""Numbers in cells, with either decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from math import nan

from bidtree.agents.settings.units import parse_unit
from bidtree.topology.parsing.values import LARGEST_NUMBER

_MISSING = re.compile(
    r"|[-\u2013\u2014.?*/]+|n/?[ae]|n\.[ae]\.|nan|-?inf(inity)?|null|none|nil|unknown|unavailable"
    r"|#[\w/]+[!?]?",
    re.IGNORECASE,
)
_CELL = re.compile(
    r"([-+(]?) ?[€$£]? ?(-?)([.,]?\d[\d.,]*(?:[ '\u2019]\d{3}[\d.,]*)*)"
    r"([eE][-+]?\d+)?([-)]?) ?(.*)",
    re.ASCII,
)
_DIGITS = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_ASCII = _FULL_WIDTH | dict.fromkeys(map(ord, "\N{MINUS SIGN}\N{EN DASH}"), ord("-"))
_VOTES = 200


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a publisher's sign for no value."""
    return _MISSING.fullmatch(cell) is not None


@lru_cache(maxsize=2**16)
def read_number(cell: str, decimal: str) -> float:
    """The cell's number, or NaN."""
    match = _CELL.fullmatch(cell.translate(_ASCII))
    if not match:
        return nan
    sign, inner_sign, digits, exponent, end_sign, unit = match.groups()
    digits = re.sub(r"[ '\u2019]", "", digits)
    if (sign == "(") != (end_sign == ")") or (unit and not parse_unit(unit)):
        return nan
    if not _DIGITS[decimal].fullmatch(digits):
        return nan
    mark, grouping = ".," if decimal == "point" else ",."
    number = float(digits.replace(grouping, "").replace(mark, ".") + (exponent or ""))
    if number > LARGEST_NUMBER * 10:
        return nan
    return -number if sign == "-" or inner_sign or end_sign else number


def unit_after(cell: str) -> str:
    """The `kW` of `1.5 kW`."""
    match = _CELL.fullmatch(cell.translate(_ASCII))
    return match[6] if match else ""


def as_numbers(cell: str) -> dict[str, float]:
    """What the cell means with each decimal mark that it allows."""
    numbers = {decimal: read_number(cell, decimal) for decimal in _DIGITS}
    return {decimal: number for decimal, number in numbers.items() if number == number}


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the cells which allow only one of them have."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if ("." in cell or "," in cell) and len(allowed := as_numbers(cell)) == 1:
            votes.update(allowed.keys())
            if votes.total() >= _VOTES:
                break
    return votes.most_common(1)[0][0] if votes else None

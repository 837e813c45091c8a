"""A file's text as rows of cells: its encoding and its separator."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from bidtree.topology.datafiles.decoding import (
    GUESSED_ENCODING,
    PIECE_BYTES,
    EncodingError,
    FileError,
    pieces,
    size_and_encoding,
)
from bidtree.topology.datafiles.numbers import as_numbers
from bidtree.topology.datafiles.stamps import read_coded, read_span

MAX_LINES = 5_000_000
MAX_CELLS = 50_000_000

_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_SAMPLE_CHARACTERS = 2**17

Row = tuple[int, list[str]]
"""The number of its first line, and its cells."""


@dataclass(frozen=True)
class SplitFile:
    """How a file is cut into cells."""

    path: Path
    size: int
    encoding: str
    errors: str = "strict"
    """What becomes of bytes that the encoding lacks."""
    line_count: int = 0
    separator: str = ""
    quotes_lines: bool = False
    """Windows programs that take a whole line for one cell put quotes around it."""

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty, with their cells trimmed, read from the file anew."""
        try:
            yield from _split(self._lines(), self.separator)
        except FileError:
            raise
        except (csv.Error, ValueError) as error:
            raise _not_a_table(self.path, error) from None

    def _lines(self) -> Iterator[str]:
        for number, text in enumerate(pieces(self.path, self.encoding, self.errors)):
            if number == 0 and (declared := _DECLARATION.match(text)):
                text = text[declared.end() :]
            yield from io.StringIO(_unquoted(text) if self.quotes_lines else text)


def split_file(path: Path, encoding: str | None, decimal: str | None) -> SplitFile:
    size, marked = size_and_encoding(path)
    split = SplitFile(path, size, encoding or marked)
    try:
        line_count, start, middle = _looked_through(split)
    except EncodingError:
        if encoding or marked != "utf-8":
            raise
        split = replace(split, encoding=GUESSED_ENCODING, errors="replace")
        line_count, start, middle = _looked_through(split)
    if declared := _DECLARATION.match(start):
        start = start[declared.end() :]
    sample = _sample(start, middle)
    quoted = sum(bool(re.fullmatch(r'"([^"]|"")*""([^"]|"")*"', line)) for line in sample)
    if quotes_lines := quoted > len(sample) / 2:
        sample = _sample(_unquoted(start), _unquoted(middle))
    try:
        separator = declared[1] if declared else _separator(sample, decimal)
    except (csv.Error, ValueError) as error:
        raise _not_a_table(path, error) from None
    return replace(split, line_count=line_count, separator=separator, quotes_lines=quotes_lines)


def _looked_through(split: SplitFile) -> tuple[int, str, str]:
    """The number of lines, the text's beginning and, if there is more, a piece from its middle."""
    counts: Counter[str] = Counter()
    start = middle = ""
    for number, text in enumerate(pieces(split.path, split.encoding, split.errors), 1):
        counts.update({mark: text.count(mark) for mark in "\n" + _SEPARATORS})
        if len(start) <= _SAMPLE_CHARACTERS:
            start += text
        elif not middle and number * PIECE_BYTES > split.size / 2:
            middle = text
    if counts["\n"] > MAX_LINES or max(counts.values()) > MAX_CELLS:
        message = f"over the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells"
        raise FileError(str(split.path), message)
    return counts["\n"], start, middle


def _not_a_table(path: Path, error: Exception) -> FileError:
    return FileError(str(path), f"not a table: {error}; look for an unclosed quote")


def _unquoted(text: str) -> str:
    return re.sub(r'(?m)^"(.*)"$', lambda line: line[1].replace('""', '"'), text)


def _sample(start: str, middle: str) -> list[str]:
    """Lines from the beginning and from the middle, past any titles."""
    lines = start.split("\n")[: 200 if middle else 400] + middle.split("\n")[:200]
    return [line for line in lines if line.strip()]


def _separator(sample: list[str], decimal: str | None) -> str:
    """A character, a space for columns lined up by spaces, or nothing for a single column."""
    data = [line for line in sample if re.search(r"\d", line) and line[0] != "#"] or sample
    split = {
        each: [next(csv.reader([line], delimiter=each)) for line in data] for each in _SEPARATORS
    }
    shares = {
        each: sum(len(row) > 1 for row in rows) / max(len(data), 1) for each, rows in split.items()
    }
    best = max(shares.values())
    if not data or best < 0.5:
        spaced = sum(len(line.split()) > 1 and _all_typed(line) for line in data)
        return " " if spaced > len(data) / 2 else ""
    # Decimal commas and names such as `BZN|NL` are in every line too, but cut values apart.
    common = [each for each in _SEPARATORS if shares[each] >= 0.7 * best]
    separator = max(common, key=lambda each: _typed_characters(split[each][-30:]))
    if separator == "," and decimal != "point" and _one_column(sample, data):
        return ""
    if separator == "," and decimal != "point" and all(map(_spaced_decimals, data[-3:])):
        return " "
    return separator


def _typed_characters(rows: list[list[str]]) -> int:
    cells = (cell.strip() for row in rows for cell in row)
    return sum(len(cell) for cell in cells if as_numbers(cell) or read_span(cell))


def _all_typed(line: str) -> bool:
    cells = _spaced(line)
    return not as_numbers(line.strip()) and all(as_numbers(c) or read_span(c) for c in cells)


def _spaced_decimals(line: str) -> bool:
    return ", " not in line and len(_spaced(line)) > 1 and _all_typed(line)


def _one_column(sample: list[str], data: list[str]) -> bool:
    """Whether lines such as `0,25` are single numbers."""
    numbers = [line.strip() for line in data if "comma" in as_numbers(line.strip())]
    if len(numbers) < 0.6 * len(data):
        return False
    above = sample[: [line.strip() for line in sample].index(numbers[0])]
    if all("," in number for number in numbers) and above and above[-1].count(",") == 1:
        return False
    firsts = [number.partition(",")[0] for number in numbers]
    counts = all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(firsts))
    return bool(above) or not ((counts and len(firsts) > 2) or all(map(read_coded, firsts)))


def _spaced(line: str) -> list[str]:
    """A date stays with its time, and a header with its unit."""
    return re.split(r"\s+(?![\s\[(]|\d\d?:\d\d)", line.strip())


def _split(lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator in ("", " "):
        cells = _spaced if separator else lambda line: [line.strip().strip('"').strip()]
        yield from ((n, row) for n, line in enumerate(lines, 1) if any(row := cells(line)))
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for raw in reader:
        if any(row := list(map(str.strip, raw))):
            yield number, row
        number = reader.line_num + 1

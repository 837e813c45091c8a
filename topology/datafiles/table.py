"""A data file's header and the columns below it, found by name or by what they hold."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cache, cached_property
from itertools import islice

import numpy as np

from bidtree.agents.settings.units import parse_unit, without_unit
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.decoding import FileError
from bidtree.topology.datafiles.numbers import as_numbers, is_missing, read_number, shown_decimal
from bidtree.topology.datafiles.options import Where
from bidtree.topology.datafiles.splitting import Row, SplitFile
from bidtree.topology.datafiles.stamps import read_span
from bidtree.topology.parsing.validation import nearest, suggestion
from bidtree.topology.parsing.values import shown

TOP_ROWS = 300
"""The header is looked for among so many."""
_SAMPLE_CELLS = 60


class Table:
    """All of a file, a sample of a large one, or a part that takes its format from a sample."""

    def __init__(self, split: SplitFile, rows: Sequence[Row]) -> None:
        self.split, self.file, self.encoding = split, str(split.path), split.encoding
        if not rows:
            raise FileError(self.file, "the file is empty")
        top = [cells for _, cells in rows[:TOP_ROWS]]
        at, first, self.header = _header(top)
        self.titles, self.header_line = top[:at], rows[at][0]
        self.format_from = self
        """The table whose cells show what each column holds."""
        self._hold([line for line, _ in rows[first:]], [cells for _, cells in rows[first:]], [])
        if not self.rows:
            raise self.error("there are no rows below the header")
        self.width = max(len(self.header), Counter(map(len, self.rows)).most_common(1)[0][0])
        self.header += [""] * (self.width - len(self.header))
        # Many homes ask the same of one table.
        self.sample = cache(self._sample)
        self.find = cache(self._find)

    def part(self, lines: list[int], rows: list[list[str]], positions: list[int]) -> "Table":
        """Other rows of the same file, each with its position among the rows that count."""
        part = copy(self)
        part._hold(lines, rows, positions)
        return part

    def _hold(self, lines: list[int], rows: list[list[str]], positions: list[int]) -> None:
        self.lines, self.rows, self.positions = lines, rows, positions
        self._cells: dict[int, list[str]] = {}
        self._decimals: dict[int, str] = {}
        self._indexes: dict[int, dict[str, list[int]]] = {}

    def error(self, message: str, row: int | None = None) -> FileError:
        return FileError(self.file, message, self.header_line if row is None else self.lines[row])

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def names(self, columns: Iterable[int]) -> str:
        return listed([self.name(column) for column in columns], 20)

    def cells(self, column: int) -> list[str]:
        if column not in self._cells:
            self._cells[column] = [row[column] if column < len(row) else "" for row in self.rows]
        return self._cells[column]

    def _sample(self, column: int) -> list[str]:
        """Some cells that are not missing, from all over the column."""
        cells = self.cells(column)
        spread = cells[: _SAMPLE_CELLS // 2] + cells[:: len(cells) // (_SAMPLE_CELLS // 2) | 1]
        return [cell for cell in spread if not is_missing(cell)] or list(
            islice((cell for cell in dict.fromkeys(cells) if not is_missing(cell)), _SAMPLE_CELLS)
        )

    def mostly(self, column: int, holds: Callable[[str], object]) -> bool:
        sample = self.sample(column)
        return bool(sample) and sum(bool(holds(cell)) for cell in sample) >= len(sample) / 2

    @cached_property
    def numeric(self) -> list[int]:
        return [column for column in range(self.width) if self.mostly(column, as_numbers)]

    @cached_property
    def _folded_header(self) -> list[tuple[str, set[str]]]:
        return [(_folded(h), set(map(_folded, without_unit(h)))) for h in self.header]

    def matches(self, name: str) -> list[int]:
        """The columns that a name fits best: in full, without the unit, or as a beginning."""
        wanted, folded = _folded(name), list(enumerate(self._folded_header))
        number = int(name) if name.isdecimal() else 0
        return (
            [column for column, header in enumerate(self.header) if header == name]
            or [column for column, (full, _) in folded if full == wanted]
            or [column for column, (_, bare) in folded if wanted in bare]
            or ([number - 1] if 1 <= number <= self.width else [])
            or [column for column, (full, _) in folded if wanted and full.startswith(wanted)]
        )

    def _find(self, name: str, option: str) -> int:
        found = self.matches(name)
        if len(found) > 1:
            choices = listed([f"{self.name(c)} (number {c + 1})" for c in found], 8)
            raise self.error(f"{option}: {name!r} fits several columns: {choices}")
        if not found:
            meant = nearest(name, [bare.strip() for h in self.header for bare in without_unit(h)])
            hint = f"did you mean {meant!r}? " if meant else ""
            if self.encoding == "cp1252" and not name.isascii():
                hint += "The file is not Unicode, so encoding may be needed. "
            known = self.names(range(self.width))
            raise self.error(f"{option}: there is no column {name!r}; {hint}the columns: {known}")
        return found[0]

    def _rows_by_value(self, column: int) -> dict[str, list[int]]:
        if column not in self._indexes:
            rows = defaultdict(list)
            for row, cell in enumerate(self.cells(column)):
                rows[cell].append(row)
            self._indexes[column] = dict(rows)
        return self._indexes[column]

    def select(self, where: Where) -> Sequence[int]:
        """The rows that meet every condition."""
        kept: set[int] | None = None
        for name, values in (where or {}).items():
            column = self.find(name, "where")
            index = self._rows_by_value(column)
            rows: set[int] = set()
            for value in values:
                alike = [value] if value in index else [c for c in index if same_cell(c, value)]
                if not alike:
                    hint = suggestion(value, islice(index, 5000), f"it has {some(index)}")
                    raise self.error(f"where: no row has {value!r} in {self.name(column)}; {hint}")
                rows.update(row for cell in alike for row in index[cell])
            kept = rows if kept is None else kept & rows
        if kept is not None and not kept:
            raise self.error("where: no row meets all the conditions")
        return range(len(self.rows)) if kept is None else sorted(kept)

    def decimal(self, column: int) -> str:
        if column not in self._decimals:
            self._decimals[column] = self._decimal(column)
        return self._decimals[column]

    def _decimal(self, column: int) -> str:
        cells = self.cells(column)
        everywhere = (cell for other in self.numeric for cell in self.sample(other))
        if decimal := shown_decimal(dict.fromkeys(self.format_from.cells(column) + cells)):
            return decimal
        ambiguous = (n for n, cell in enumerate(cells) if len({*as_numbers(cell).values()}) > 1)
        if (row := next(ambiguous, None)) is None:
            return "point"
        if decimal := shown_decimal(everywhere):
            return decimal
        # The mark that goes with the separator needs no further proof.
        decimal = "comma" if self.split.separator == ";" else "point"
        if ("," in cells[row]) == (decimal == "comma"):
            return decimal
        small, large = sorted(as_numbers(cells[row]).values(), key=abs)
        message = f"{shown(cells[row])} may be {small:g} or {large:g}; "
        raise self.error(message + "set decimal: point or decimal: comma", row)

    def numbers(self, column: int, rows: Iterable[int], decimal: str | None) -> Vector:
        """NaN stands for a cell without a number, and for a row whose cells have slipped."""
        cells, decimal = self.cells(column), decimal or self.decimal(column)
        return np.array(
            [np.nan if self.overfull(row) else read_number(cells[row], decimal) for row in rows]
        )

    def overfull(self, row: int) -> bool:
        """Whether numbers stand past the last header, as after an unquoted decimal comma."""
        return any(cell.isdecimal() for cell in self.rows[row][self._named_width :])

    @cached_property
    def _named_width(self) -> int:
        named = [column + 1 for column, name in enumerate(self.header) if name]
        return named[-1] if self.split.separator == "," and named and named[-1] > 1 else self.width


def listed(words: Sequence[str], most: int) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def some(cells: Iterable[str]) -> str:
    return listed([shown(cell) for cell in dict.fromkeys(cells)], 5)


def is_comment(cells: list[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith("# ")


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def same_cell(cell: str, value: str) -> bool:
    """A spreadsheet drops leading zeros and changes the case of `true`."""
    if re.fullmatch(r"\d+(\.0+)?", cell) and value.isdecimal():
        return int(cell.partition(".")[0]) == int(value)
    return _folded(cell) == _folded(value)


def _kind(cell: str) -> str:
    return "" if is_missing(cell) else "number" if as_numbers(cell) else _time_or_word(cell)


def _time_or_word(cell: str) -> str:
    return "time" if read_span(cell) else "word"


def _header(rows: list[list[str]]) -> tuple[int, int, list[str]]:
    """The index of the header and of the row below it, and the columns' names."""
    kinds = [[_kind(cell) for cell in row] for row in rows]
    body = _body(kinds)
    if not body:
        at = max(range(len(rows)), key=lambda n: sum(map(bool, rows[n])))
        return at, at + 1, _one_line(rows[at])
    runs = (n for n in body if {n + 1, n + 2} <= set(body))
    first = next(runs, body[0])
    used = {column for n in body for column, kind in enumerate(kinds[n]) if kind}
    times = {column for column, kind in enumerate(kinds[first]) if kind == "time"}

    def fullness(n: int) -> int:
        return sum((kind != "") + (kind == "word") for c, kind in enumerate(kinds[n]) if c in used)

    candidates = [
        n
        for n in range(first)
        if "word" in kinds[n] and not any(kinds[n][c : c + 1] == ["time"] for c in times)
    ]
    if not candidates:
        return 0, 0, []
    at = max(reversed(candidates), key=fullness)
    for above in (at - 1, at):
        if {above, above + 1} <= {*candidates} and _is_units(rows[above + 1], kinds[first]):
            units = [unit.strip("[]()") for unit in rows[above + 1]] + [""] * len(rows[above])
            names = [f"{n} [{u}]" if u else n for n, u in zip(rows[above], units, strict=False)]
            return above, above + 2, _one_line(names)
    return at, at + 1, _one_line(rows[at])


def _body(kinds: list[list[str]]) -> list[int]:
    """The rows that have the commonest layout of times and numbers."""
    layouts = defaultdict(list)
    for n, row in enumerate(kinds):
        times = tuple(column for column, kind in enumerate(row) if kind == "time")
        if times or "number" in row:
            layouts[times or row.index("number")].append(n)
    return max(layouts.values(), key=lambda rows: (len(rows), rows[-1]), default=[])


def _is_units(row: list[str], kinds: list[str]) -> bool:
    """Whether a row gives the units of the names above it."""
    pairs = list(zip(row, kinds, strict=False))
    units = [cell for cell, kind in pairs if kind == "number" and cell]
    others = [cell for cell, kind in pairs if kind != "number"]
    is_note = re.compile(r"|[\[(].*|.*(yy|hh).*|UTC|unit", re.IGNORECASE).fullmatch
    return bool(units and others) and all(map(parse_unit, units)) and all(map(is_note, others))


def _one_line(names: list[str]) -> list[str]:
    return [" ".join(name.split()).removeprefix("# ") for name in names]

"""The rows of a table of homes, as values for placeholders."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

from bidtree.agents.settings.horizon import Clock
from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.datafiles.numbers import read_number
from bidtree.topology.datafiles.options import HomeTable
from bidtree.topology.datafiles.stamps import midnight_s, read_span
from bidtree.topology.datafiles.table import Table
from bidtree.topology.datafiles.zones import EPOCH, OFFSETS_S, offset_s
from bidtree.topology.parsing.values import TableCell, UnexpectedError

_NO_VALUE = ("", "-", "NA", "N/A", "n/a", "#N/A")
_TOTALS = ("total", "totals", "sum", "summe", "gesamt", "totalt")
_NAME_COLUMNS = ("name", "home", "house")


class HomeRows:
    def __init__(self, file_cache: FileCache, options: HomeTable) -> None:
        self._file_cache, self.options = file_cache, options
        self.table = table = file_cache.table(options)
        header = [name for name in table.header if name]
        self.rows = [
            row
            for row in table.select(options.where)
            if table.rows[row][: len(header)] != header and not _is_note(table, row)
        ]

    def __iter__(self) -> Iterator["Row"]:
        return (Row(self, row) for row in self.rows)

    def column_called(self, *names: str) -> str | None:
        found = {header.casefold(): header for header in self.table.header}
        return next((found[name] for name in names if name in found), None)

    @cached_property
    def name_column(self) -> str:
        if name := self.column_called(*_NAME_COLUMNS):
            return name
        known = self.table.names(range(self.table.width))
        raise self.table.error(f"no column is called name; set name: <column>, with one of {known}")

    def note(self, names: list[str], devices_left_out: int) -> None:
        table, warnings = self.table, []
        if (
            table.encoding == "cp1252"
            and not self.options.encoding
            and not "".join(names).isascii()
        ):
            warnings.append("the names are read as Windows-1252; set encoding if they look wrong")
        notes = [row for row in table.select(self.options.where) if _is_note(table, row)]
        if notes:
            line = table.lines[notes[0]]
            warnings.append(
                f"totals and rows of one cell are not homes ({len(notes)}, from line {line})"
            )
        how = [f"homes: {len(names)}", f"devices left out for empty cells: {devices_left_out}"]
        self._file_cache.note(table, self.options, how, warnings)


def _is_note(table: Table, row: int) -> bool:
    """A footer, a subheading or a total."""
    cells = list(filter(None, table.rows[row]))
    is_total = row == len(table.rows) - 1 and cells[0].casefold().rstrip(":") in _TOTALS
    return is_total or (table.width > 2 and len(cells) == 1)


@dataclass(frozen=True)
class Row:
    of: HomeRows
    row: int

    def cell(self, name: str) -> str:
        table = self.of.table
        column = table.find(name, f"<{name}>")
        if table.overfull(self.row):
            raise table.error("the row has more cells than the header", self.row)
        cell = _HomeCell("" if (text := table.cells(column)[self.row]) in _NO_VALUE else text)
        cell.origin = f"{table.file}, line {table.lines[self.row]}, column {table.name(column)}"
        cell.row, cell.column = self, column
        return cell


class _HomeCell(TableCell):
    row: Row
    column: int

    def as_number(self) -> float | str:
        homes = self.row.of
        number = read_number(self, homes.options.decimal or homes.table.decimal(self.column))
        return number if number == number and self[-1].isdigit() else str(self)

    def as_moment(self) -> str:
        span = read_span(self)
        if not span or span[1]:
            return str(self)
        day, clock_s, mark = span[0]
        if not day:
            return str(Clock(int(clock_s or 0)))
        given = self.row.of.options.date_order or ("dmy" if day.dotted else None)
        days_s = {midnight_s(day, order) for order in ([given] if given else ["dmy", "mdy"])}
        valid_s = [day_s for day_s in days_s if day_s is not None]
        if len(valid_s) != 1:
            raise UnexpectedError("set date_order to dmy or mdy")
        text = (EPOCH + timedelta(seconds=valid_s[0] + (clock_s or 0))).isoformat()
        if not mark:
            return text
        if (ahead_s := OFFSETS_S.get(mark, offset_s(mark))) is None:
            return str(self)
        return f"{text}{'-' if ahead_s < 0 else '+'}{Clock(abs(ahead_s))}"

"""The files that one tree refers to, each read once however many homes use it."""

from collections.abc import Callable, Hashable
from datetime import tzinfo
from pathlib import Path
from typing import Any, TypeVar

from bidtree.topology.datafiles.options import DataFile
from bidtree.topology.datafiles.splitting import FileError, split_file
from bidtree.topology.datafiles.table import Table
from bidtree.topology.datafiles.time_columns import TimeColumns, find_times
from bidtree.topology.datafiles.versions import Versions, version_of
from bidtree.topology.datafiles.wall_times import RowTimes, read_times

T = TypeVar("T")


class FileCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._kept: dict[Hashable, Any] = {}
        self.file_notes: dict[tuple[str, str], None] = {}
        """Each file with each way in which it was read, in order."""
        self.warnings: dict[str, None] = {}
        self.versions: Versions = {}
        """Of each file that was asked for, from just before it was first read."""

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` returns or raises, worked out only the first time."""
        if key not in self._kept:
            try:
                self._kept[key] = make()
            except FileError as error:
                self._kept[key] = error
        kept: T = self._kept[key]
        if isinstance(kept, FileError):
            raise kept.with_traceback(None)
        return kept

    def table(self, options: DataFile) -> Table:
        path = self._folder / options.file.replace("\\", "/")  # as written on Windows
        if path not in self.versions:
            self.versions[path] = version_of(path)
        how = options.encoding, options.decimal
        return self.once((path, how), lambda: Table(split_file(path, *how)))

    def time_columns(self, table: Table) -> list[TimeColumns]:
        return self.once((table, "time columns"), lambda: find_times(table))

    def times(
        self, columns: TimeColumns, timezone: str | None, date_order: str | None, zone: tzinfo
    ) -> RowTimes:
        key = columns, timezone, date_order, zone
        return self.once(key, lambda: read_times(*key))

    def note(self, table: Table, options: DataFile, how: list[str], warnings: list[str]) -> None:
        chosen = [f"{name} is {' or '.join(each)}" for name, each in (options.where or {}).items()]
        where = f"where {' and '.join(chosen)}" if chosen else ""
        encoding = "" if table.encoding.startswith("utf") else f"read as {table.encoding}"
        self.file_notes[table.file, "; ".join(filter(None, [where, *how, encoding]))] = None
        for doubt in warnings:
            self.warnings[f"{table.file} {where}".rstrip() + f": {doubt}."] = None

"""The files that one tree refers to, each read once however many homes use it."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from datetime import tzinfo
from math import inf
from pathlib import Path
from typing import Any, TypeVar

from bidtree.agents.settings.horizon import DAY_S, Horizon
from bidtree.topology.datafiles.decoding import FileError
from bidtree.topology.datafiles.excerpts import Dated, Excerpt, Wanted, excerpt, sample_rows
from bidtree.topology.datafiles.options import DataFile, Measurements
from bidtree.topology.datafiles.splitting import Row, SplitFile, split_file
from bidtree.topology.datafiles.table import Table
from bidtree.topology.datafiles.time_columns import TimeColumns, find_times
from bidtree.topology.datafiles.versions import Version, Versions, version_of
from bidtree.topology.datafiles.wall_times import RowTimes, order_and_zone, read_times

T = TypeVar("T")

WHOLE_BYTES = 2**20
"""A file up to this size is held whole. Of a larger one, only excerpts are."""
# A file's clock is up to 14 hours from UTC, and an excerpt needs some rows beyond that.
_MARGIN_S = 18 * 3600
# A rolling horizon's excerpt reaches ahead, so that it serves the next ones too.
_AHEAD_S, _AHEAD_ROWS = 7 * DAY_S, 20_000
_MOST_OWN_PASSES = 3


@dataclass(eq=False)
class Parsed:
    """What was taken from one version of a file, as plain values."""

    version: Version | None
    split: SplitFile
    sample: list[Row]
    excerpts: dict[Wanted, Excerpt] = field(default_factory=dict)


ParsedFiles = dict[tuple[Path, str | None, str | None], Parsed]


class FileCache:
    def __init__(
        self, folder: Path, earlier: ParsedFiles | None = None, whole_bytes: int | None = None
    ) -> None:
        """`earlier` is another cache's `parsed`. Files that are as they were are not read again."""
        self._folder, self._earlier = folder, earlier or {}
        self._whole_bytes = WHOLE_BYTES if whole_bytes is None else whole_bytes
        self._kept: dict[Hashable, Any] = {}
        self._excerpts: dict[Table, dict[Wanted, Excerpt]] = {}
        """By the sample of each large file."""
        self._askers: dict[Table, list[Wanted]] = defaultdict(list)
        self.parsed: ParsedFiles = {}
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
        """All of a file's rows."""
        sample = self.sample(options)
        if not self.is_large(sample):
            return sample
        return self.once((sample, "whole"), lambda: Table(sample.split, [*sample.split.rows()]))

    def sample(self, options: DataFile) -> Table:
        """Enough rows to show the file's format, and all of them unless it is large."""
        path = self._folder / options.file.replace("\\", "/")  # as written on Windows
        key = path, options.encoding, options.decimal

        def read() -> Table:
            version = self.versions.setdefault(path, version_of(path))
            parsed = self._earlier.get(key)
            if parsed is None or parsed.version != version:
                split = split_file(*key)
                rows = sample_rows(split) if split.size > self._whole_bytes else [*split.rows()]
                parsed = Parsed(version, split, rows)
            self.parsed[key], table = parsed, Table(parsed.split, parsed.sample)
            self._excerpts[table] = parsed.excerpts
            return table

        return self.once(key, read)

    def is_large(self, table: Table) -> bool:
        return table.split.size > self._whole_bytes

    def part(self, sample: Table, wanted: Wanted, horizon: Horizon | None) -> Table:
        """The rows of a large file that decide the horizon's values. None stands for all time."""
        if horizon is None:
            return self.once(
                (sample, wanted), lambda: excerpt(sample, wanted, -inf, inf).as_part_of(sample)
            )
        from_s = (horizon.start.timestamp() - _MARGIN_S) // DAY_S * DAY_S
        to_s = ((horizon.end.timestamp() + _MARGIN_S) // DAY_S + 1) * DAY_S
        found = self._excerpts[sample].get(wanted)
        if found is None or from_s < found.from_s or found.to_s < to_s:
            to_s += 0 if horizon.shift is None else _ahead_s(sample, wanted)
            found = self._excerpts[sample][wanted] = excerpt(sample, wanted, from_s, to_s)
        return self.once(found, lambda: found.as_part_of(sample))

    def is_shared(self, sample: Table, wanted: Wanted) -> bool:
        """Whether so many want rows of this file that one pass should serve the rest of them."""
        askers = self._askers[sample]
        if wanted not in askers and len(askers) < _MOST_OWN_PASSES:
            askers.append(wanted)
        return wanted not in askers

    def time_columns(self, table: Table) -> list[TimeColumns]:
        return self.once((table, "time columns"), lambda: find_times(table))

    def times(
        self, columns: TimeColumns, timezone: str | None, date_order: str | None, zone: tzinfo
    ) -> RowTimes:
        key = columns, timezone, date_order, zone
        return self.once(key, lambda: read_times(*key))

    def order_and_zone(
        self, columns: TimeColumns, options: Measurements, zone: tzinfo
    ) -> tuple[str, tzinfo | None]:
        key = columns, options.timezone, options.date_order, zone
        return self.once((key, "order and zone"), lambda: order_and_zone(*key))

    def note(self, table: Table, options: DataFile, how: list[str], warnings: list[str]) -> None:
        chosen = [f"{name} is {' or '.join(each)}" for name, each in (options.where or {}).items()]
        where = f"where {' and '.join(chosen)}" if chosen else ""
        encoding = "" if table.encoding.startswith("utf") else f"read as {table.encoding}"
        self.file_notes[table.file, "; ".join(filter(None, [where, *how, encoding]))] = None
        for doubt in warnings:
            self.warnings[f"{table.file} {where}".rstrip() + f": {doubt}."] = None


def _ahead_s(sample: Table, wanted: Wanted) -> float:
    """Whole days, and fewer of them the more rows the file has in each."""
    if isinstance(wanted.timing, Dated):
        times_s = [each for each in wanted.timing.spans_s(sample)[0].tolist() if each == each]
        row_s = (max(times_s, default=0) - min(times_s, default=0)) / (sample.split.line_count + 1)
    else:
        row_s = wanted.timing.step_s
    return min(_AHEAD_S, _AHEAD_ROWS * row_s) // DAY_S * DAY_S

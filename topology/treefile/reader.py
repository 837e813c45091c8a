"""Reads blocks into `Settings` classes, and gathers every mistake with its place."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from bidtree.agents.devices.ev import ListedStay, LoggedStays
from bidtree.agents.grid.network import Grid
from bidtree.agents.settings.fields import Restatable, Setting, Settings, displaced, settings_of
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Vector
from bidtree.topology.errors import InputError, Problem
from bidtree.topology.parsing.days import to_days
from bidtree.topology.parsing.validation import in_range, mismatch, nearest, suggestion, wanted
from bidtree.topology.parsing.values import (
    TableCell,
    UnexpectedError,
    in_zone,
    to_flag,
    to_moment,
    to_number,
    to_text,
)
from bidtree.topology.treefile.document import line_of
from bidtree.topology.treefile.origins import FromFile, Origins
from bidtree.topology.treefile.series import is_weekly, read_series, unresolved

if TYPE_CHECKING:
    from bidtree.topology.datafiles.file_cache import FileCache

MAX_PROBLEMS = 2_000

S = TypeVar("S", bound=Settings)
T = TypeVar("T")
NULL = ("~", "null", "Null", "NULL")
_MISSING_EXTRA = "power flows need the extra `grid`: pip install '.[grid]' in a clone of bidtree"


@dataclass(frozen=True)
class Place:
    """A value in the input, with the words and the line that lead a person to it."""

    value: Any
    where: str = ""
    line: int | None = None

    def inside(self, key: str | int, where: str) -> "Place":
        value = self.value[key] if isinstance(key, int) else self.value.get(key)
        return Place(value, where, line_of(self.value, key) or self.line)

    def entries(self, key: str, noun: str) -> list["Place"]:
        """Each item of the list under a key."""
        items = self.inside(key, "")
        return [items.inside(n, self.named(f"{noun} {n + 1}")) for n in range(len(items.value))]

    def named(self, words: str) -> str:
        return f"{self.where}, {words}" if self.where else words


class GiveUpError(Exception):
    """The input is past a limit, which is on the list of mistakes. Reading on would take long."""


class _ReportedError(ValueError):
    """A nested block has mistakes, which are already on the list."""


class Reader:
    def __init__(
        self, file: str | None, problems: Sequence[Problem] = (), folder: Path = Path()
    ) -> None:
        self.file, self.folder = file, folder
        self._repeated: dict[tuple[int, int], tuple[Any, Horizon | None, Vector]] = {}
        self.problems = list(problems)
        self.warnings: list[str] = []
        self.horizon: Horizon | None = None
        """Set once it is read. Blocks that need it are checked without it, but not built."""
        self.origins: Origins | None = None
        """If set, it is told what each series was made from."""
        self.opens_files = True
        """Otherwise a series from a file has its default, and blocks of series go unjudged."""
        self.reads_actual = False
        """Otherwise a device's `actual` is only checked, without its files, and then dropped."""

    def complain(self, place: Place, key: str | None, message: str) -> None:
        line = (key and line_of(place.value, key)) or place.line
        where = place.named(key) if key else place.where
        if key and isinstance(cell := place.value.get(key), TableCell):
            message += f" (from {cell.origin})"
        self.problems.append(Problem(message, self.file, line, where))
        if len(self.problems) > MAX_PROBLEMS:
            raise self.fatal(Place(None), f"stopped at the limit of {MAX_PROBLEMS:,} mistakes")

    def fatal(self, place: Place, message: str) -> "GiveUpError":
        self.problems.append(Problem(message, self.file, place.line, place.where))
        return GiveUpError()

    @cached_property
    def file_cache(self) -> "FileCache":
        # The readers of files are imported on demand, which keeps a deployed home small.
        from bidtree.topology.datafiles.file_cache import FileCache

        return FileCache(self.folder)

    def is_block(self, place: Place) -> bool:
        if not isinstance(place.value, Mapping):
            self.complain(place, None, mismatch("a block of keys and values", place.value))
        return isinstance(place.value, Mapping)

    def read(
        self, cls: type[S], place: Place, others: Sequence[str] = (), **given: Any
    ) -> S | None:
        """Build `cls` from a block, or return None after noting why not.

        `others` are keys of the block that the caller reads itself. `given` are values that the
        caller has worked out.
        """
        if not self.is_block(place):
            return None
        values, complete = self._fields(cls, place, others)
        values |= given
        if "horizon" in cast(Any, cls).__dataclass_fields__:
            if self.horizon is None:
                complete = False
                values = {k: v for k, v in values.items() if not isinstance(v, np.ndarray)}
            else:
                values["horizon"] = self.horizon
        if not complete:
            for key, message in _contradictions(cls, values):
                self.complain(place, key, message)
            return None
        built = cls(**values)
        if isinstance(built, Restatable):
            built = built.restated({k for k, v in place.value.items() if not _is_null(v)})
        if isinstance(built, Grid) and find_spec("power_grid_model") is None:
            self.complain(place, None, _MISSING_EXTRA)
        judged = self.opens_files or "horizon" not in values
        problems = list(built.problems()) if judged else []
        for key, message in problems:
            given_as = [other for other in displaced(cls, {key}) if other in place.value]
            self.complain(place, given_as[0] if given_as else key, message)
        if problems:
            return None
        self.warnings += [f"{place.where}: {warning}." for warning in built.warnings()]
        return built

    def _fields(
        self, cls: type[Settings], place: Place, others: Sequence[str]
    ) -> tuple[dict[str, Any], bool]:
        """The values that could be read, and whether the block was free of mistakes."""
        settings = _settings_of(cls)
        block = {
            str(key): value
            for key, value in place.value.items()
            if key not in others and not _left_out(value, settings.get(key))
        }
        known = [*settings, *others]
        unknown = [key for key in block if key not in settings]
        unused = [key for key in known if key not in place.value] if unknown else []
        meant = {key: nearest(key, unused) for key in unknown}
        values, mistakes = {}, {}
        for key, setting in settings.items():
            value = block.get(key, setting.default)
            if key not in block:
                if meant and key in meant.values():
                    continue  # it is misspelt, which is one mistake and not two
                if setting.required and key not in displaced(cls, block.keys()):
                    mistakes[key] = f"missing: expected {wanted(setting)}"
                    continue
                value = 0.0 if setting.required else value
                if setting.kind != "series" or value is None:
                    values[key] = value
                    continue
            elif setting.instead_of in block:
                mistakes[key] = f"give either {setting.instead_of} or {key}, not both"
                continue
            elif setting.needs and setting.needs not in (*block, *meant.values()):
                mistakes[key] = (
                    f"needs {setting.needs} beside it: {wanted(settings[setting.needs])}"
                )
                continue
            try:
                values[key] = self._convert(value, key, setting, place)
            except _ReportedError:
                pass
            except UnexpectedError as hint:
                mistakes[key] = mismatch(wanted(setting), value, hint)
            except ValueError as error:
                mistakes[key] = str(error)
        for key, near in meant.items():
            advice = suggestion(key, unused if near else known)
            if key.isdigit() and block[key] == "":
                advice = "write decimals with a point"
            mistakes[key] = f"unknown key; {advice}"
        for key, message in mistakes.items():
            self.complain(place, key, message)
        return values, not meant and len(values) == len(settings)

    def _convert(self, value: Any, key: str, setting: Setting, place: Place) -> Any:
        """The typed form of one field's value."""
        match setting.kind:
            case "number":
                if setting.unit == "%" and isinstance(value, str) and value.endswith("%"):
                    value = value.removesuffix("%")
                return in_range(to_number(value), setting)
            case "integer":
                number = in_range(to_number(value), setting)
                if number.is_integer():
                    return int(number)
            case "series":
                if _names_file(value):
                    return self._file_series(place.inside(key, place.named(key)), setting)
                return self._noted(self._series(value, setting), lambda: unresolved(value))
            case "flag":
                return to_flag(value)
            case "choice" if isinstance(value, str) and value.lower() in setting.choices:
                return value.lower()
            case "text":
                return to_text(value, setting.longest)
            case "columns":
                return _texts(value, setting)
            case "conditions" if isinstance(value, Mapping):
                return {str(column): _texts(each, setting) for column, each in value.items()}
            case "moment":
                moment = to_moment(value)
                if isinstance(moment, datetime) and self.horizon:
                    return in_zone(moment, self.horizon.start.tzinfo or UTC)
                return moment
            case "days":
                return to_days(value)
            case "section" if setting.holds:
                inner = place.inside(key, place.named(key))
                if setting.holds.shorthand and isinstance(value, str | int):
                    inner = replace(inner, value={setting.holds.shorthand: value})
                return self._all(setting.holds, [inner])[0]
            case "records" if setting.holds is ListedStay and isinstance(value, Mapping):
                return self._sessions(place.inside(key, place.named(key)))
            case "records" if setting.holds and isinstance(value, list | tuple):
                return self._all(setting.holds, place.entries(key, f"{key} entry"))
        raise UnexpectedError

    def _series(self, value: Any, setting: Setting) -> Vector:
        """A default, or a list that aliases or templates repeat, is converted once."""
        if not (isinstance(value, list) or value is setting.default):
            return read_series(value, setting, self.horizon)
        key, horizon = (id(value), id(setting)), self.horizon
        if key not in self._repeated or self._repeated[key][1] is not horizon:
            self._repeated[key] = value, horizon, read_series(value, setting, horizon)
        return self._repeated[key][2].copy()

    def _file_series(self, place: Place, setting: Setting) -> Vector:
        from bidtree.topology.datafiles.options import SeriesFile
        from bidtree.topology.datafiles.series import file_series

        options, horizon = self._file_options(SeriesFile, place)
        if not self.opens_files:
            usual = 0.0 if setting.required else setting.default or 0.0
            return np.full(horizon.slots, usual)
        values = file_series(self.file_cache, options, setting, horizon)
        return self._noted(values, lambda: FromFile(self.folder, options, setting))

    def _sessions(self, place: Place) -> tuple[ListedStay, ...]:
        from bidtree.topology.datafiles.options import SessionLog
        from bidtree.topology.datafiles.sessions import logged_sessions

        options, horizon = self._file_options(SessionLog, place)
        stays = logged_sessions(self.file_cache, options, horizon) if self.opens_files else ()
        return self._noted(LoggedStays(stays), lambda: FromFile(self.folder, options))

    def _noted(self, value: T, origin: Callable[[], Any]) -> T:
        if self.origins is not None:
            self.origins.note(value, origin())
        return value

    def _file_options(self, cls: type[S], place: Place) -> tuple[S, Horizon]:
        """They are read without the horizon, since their times are in the file's own zone."""
        horizon, self.horizon = self.horizon, None
        try:
            options = self.read(cls, place)
        finally:
            self.horizon = horizon
        if options is None or horizon is None:
            raise _ReportedError
        return options, horizon

    def _all(self, cls: type[Settings], places: list[Place]) -> tuple[Settings | None, ...]:
        built = tuple(self.read(cls, place) for place in places)
        if None in built:
            raise _ReportedError
        return built


def checked(cls: type[S], block: Any) -> S:
    """Settings from values that are in no file. Raises `InputError` with every mistake."""
    reader = Reader(None)
    if (settings := reader.read(cls, Place(block))) is None:
        raise InputError(reader.problems)
    return settings


_settings_of: Callable[[Any], dict[str, Setting]] = cache(settings_of)


def _names_file(value: Any) -> bool:
    """Whether a block is a file's options, even if `file` is missing or misspelt."""
    if not (isinstance(value, Mapping) and value):
        return False
    return "file" in value or (all(str(k)[:1].isalpha() for k in value) and not is_weekly(value))


def _texts(value: Any, setting: Setting) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) and value else [value]
    return tuple(to_text(_spelt(item), setting.longest) for item in items)


def _spelt(value: Any) -> Any:
    return str(value) if isinstance(value, bool | float) else value


class _UnknownError(Exception):
    """A check needs a field that is itself a mistake."""


def _contradictions(cls: type[Settings], values: dict[str, Any]) -> list[tuple[str, str]]:
    """What a block's own checks find, as far as they get with the fields that could be read."""

    def unknown(_: object) -> None:
        raise _UnknownError

    missing = {f.name: property(unknown) for f in fields(cast(Any, cls)) if f.name not in values}
    partial: Settings = object.__new__(type(cls.__name__, (cls,), missing))
    vars(partial).update(values)
    found = []
    with suppress(_UnknownError):
        for problem in partial.problems():
            found.append(problem)
    return found


def _left_out(value: Any, setting: Setting | None) -> bool:
    """Whether an optional field is given as null. As a name, `null` is a name."""
    if setting is None or not _is_null(value):
        return False
    return not setting.required and (value is None or setting.kind != "text")


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value in NULL)

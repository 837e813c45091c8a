"""Reads blocks into `Settings` classes, and gathers every mistake with its place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any, TypeVar, cast

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    create_model,
)

from bidtree.agents.horizon import Horizon
from bidtree.agents.settings import Setting, Settings, settings_of
from bidtree.topology.document import line_of
from bidtree.topology.errors import Problem
from bidtree.topology.expectations import in_range, mismatch, nearest, suggestion, wanted
from bidtree.topology.series import read_series
from bidtree.topology.values import UnexpectedError, in_zone, to_moment, to_number

MAX_TEXT_LENGTH = 200

S = TypeVar("S", bound=Settings)
_FLAG = TypeAdapter(bool)
_NULL = ("~", "null", "Null", "NULL")


@dataclass(frozen=True)
class Place:
    """A value in the input, with the words and the line that lead a person to it."""

    value: Any
    where: str = ""
    line: int | None = None

    def inside(self, key: str | int, where: str) -> "Place":
        value = self.value[key] if isinstance(key, int) else self.value.get(key)
        return Place(value, where, line_of(self.value, key) or self.line)

    def named(self, words: str) -> str:
        return f"{self.where}, {words}" if self.where else words


class _ReportedError(ValueError):
    """A nested block has mistakes, which are already on the list."""


class Reader:
    def __init__(self, file: str | None, problems: Sequence[Problem] = ()) -> None:
        self.file = file
        self.problems = list(problems)
        self.warnings: list[str] = []
        self.horizon: Horizon | None = None
        """Set once it is read. Blocks that need it are checked without it, but not built."""

    def complain(self, place: Place, key: str | None, message: str) -> None:
        line = (key and line_of(place.value, key)) or place.line
        where = place.named(key) if key else place.where
        self.problems.append(Problem(message, self.file, line, where))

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
        settings = settings_of(cls)
        block = {
            str(key): value
            for key, value in place.value.items()
            if key not in others and not _left_out(value, settings.get(key))
        }
        try:
            model = _model(cast(type, cls)).model_validate(block, context=(self, place))
        except ValidationError as error:
            self._explain(error, place, settings, others)
            return None
        values = {name.removesuffix("_"): value for name, value in model} | given
        if any(field.name == "horizon" for field in fields(cls)):  # type: ignore[arg-type]
            if self.horizon is None:
                return None
            values["horizon"] = self.horizon
        built = cls(**values)
        problems = list(built.problems())
        for key, message in problems:
            self.complain(place, key, message)
        if problems:
            return None
        self.warnings += [f"{place.where}: {warning}." for warning in built.warnings()]
        return built

    def convert(self, value: Any, key: str, setting: Setting, place: Place) -> Any:
        """The typed form of one field's value."""
        match setting.kind:
            case "number":
                return in_range(to_number(value), setting)
            case "integer":
                number = in_range(to_number(value), setting)
                if number.is_integer():
                    return int(number)
            case "series":
                return read_series(value, setting, self.horizon)
            case "flag":
                try:
                    return _FLAG.validate_python(value)
                except ValidationError:
                    pass
            case "choice":
                if isinstance(value, str) and value in setting.choices:
                    return value
            case "text":
                return to_text(value)
            case "moment":
                moment = to_moment(value)
                if isinstance(moment, datetime) and self.horizon:
                    return in_zone(moment, self.horizon.start.tzinfo or UTC)
                return moment
            case "section" if setting.holds:
                return self._all(setting.holds, [place.inside(key, place.named(key))])[0]
            case "records" if setting.holds and isinstance(value, list | tuple):
                items = place.inside(key, "")
                entries = [
                    items.inside(index, place.named(f"{key} entry {index + 1}"))
                    for index in range(len(value))
                ]
                return self._all(setting.holds, entries)
        raise UnexpectedError

    def _all(self, cls: type[Settings], places: list[Place]) -> tuple[Settings | None, ...]:
        built = tuple(self.read(cls, place) for place in places)
        if None in built:
            raise _ReportedError
        return built

    def _explain(
        self,
        error: ValidationError,
        place: Place,
        settings: dict[str, Setting],
        others: Sequence[str],
    ) -> None:
        known = [*settings, *others]
        unused = [key for key in known if key not in place.value]
        meant = {nearest(str(key), unused) for key in place.value if key not in known}
        for detail in error.errors():
            key, cause = str(detail["loc"][0]), detail.get("ctx", {}).get("error")
            if detail["type"] == "extra_forbidden":
                hint = suggestion(key, unused if nearest(key, unused) else known)
                if key.isdigit() and detail["input"] == "":
                    hint = "write decimals with a point"
                self.complain(place, key, f"unknown key; {hint}")
                continue
            # Pydantic names a field that was left out by its name in the model.
            key = key if key in settings else key.removesuffix("_")
            if detail["type"] == "missing":
                if key not in meant:
                    self.complain(place, key, f"missing: expected {wanted(settings[key])}")
            elif isinstance(cause, UnexpectedError):
                self.complain(place, key, mismatch(wanted(settings[key]), detail["input"], cause))
            elif not isinstance(cause, _ReportedError):
                self.complain(place, key, str(cause))


def to_text(value: Any) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str) or not value.strip():
        raise UnexpectedError
    if any(not char.isprintable() and char != "\N{NO-BREAK SPACE}" for char in value):
        raise UnexpectedError("it holds a control character")
    if len(value) > MAX_TEXT_LENGTH:
        raise UnexpectedError(f"the limit is {MAX_TEXT_LENGTH} characters")
    return value


def _left_out(value: Any, setting: Setting | None) -> bool:
    """Whether an optional field is given as null. As a name, `null` is a name."""
    if setting is None or setting.required:
        return False
    return value is None or (setting.kind != "text" and isinstance(value, str) and value in _NULL)


@cache
def _model(cls: type) -> type[BaseModel]:
    def declared(key: str, setting: Setting) -> Any:
        def convert(value: Any, info: ValidationInfo[tuple[Reader, Place]]) -> Any:
            reader, place = info.context
            return reader.convert(value, key, setting, place)

        field = Field(
            ... if setting.required else setting.default,
            alias=key,
            validate_default=setting.kind == "series" and setting.default is not None,
        )
        return Annotated[Any, PlainValidator(convert)], field

    # The suffix keeps a key such as `copy` from hiding a method of the model.
    declarations = {f"{key}_": declared(key, setting) for key, setting in settings_of(cls).items()}
    return create_model(cls.__name__, __config__=ConfigDict(extra="forbid"), **declarations)

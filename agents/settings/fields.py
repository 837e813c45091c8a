"""The one definition of a tree file's fields: kind, unit, range, default and meaning.

Each helper declares a dataclass field. The tree loader derives its checks and messages from
these declarations, so a node needs no validation library to use the classes.
"""

from collections.abc import Iterator, Set
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, Literal, Self

Kind = Literal[
    "number",
    "integer",
    "series",
    "flag",
    "choice",
    "text",
    "moment",
    "days",
    "section",
    "records",
    "columns",
    "conditions",
]


@dataclass(frozen=True)
class Setting:
    kind: Kind
    meaning: str
    default: Any = MISSING
    """A default of None leaves the choice to the class; `meaning` then says what it is."""
    unit: str = ""
    above: float | None = None
    least: float | None = None
    most: float | None = None
    unlimited: float | None = None
    """The infinity, if any, that the field accepts."""
    choices: tuple[str, ...] = ()
    holds: "type[Settings] | None" = None
    longest: int = 200
    """The most characters of a text."""
    instead_of: str | None = None
    """The field that it gives in other terms. A block has only one of the two."""
    needs: str | None = None
    """A field without which it means nothing."""
    range_hint: str = ""
    """Said of a number that is out of range."""

    @property
    def required(self) -> bool:
        return self.default is MISSING

    def declared(self) -> Any:
        return field(default=self.default, metadata={"setting": self})


class Settings:
    """A dataclass that is read from one block of a tree file."""

    shorthand: ClassVar[str | None] = None
    """The key whose value may stand for the whole block."""

    def problems(self) -> Iterator[tuple[str, str]]:
        """Each field that contradicts another, with a sentence that says how."""
        return iter(())

    def warnings(self) -> Iterator[str]:
        """Sentences about settings that are valid but unlikely to give what the user wants."""
        return iter(())


class Restatable(Settings):
    """Has fields that stand in for others, which are 0 or their default until it is restated."""

    def restated(self, given: Set[str]) -> Self:
        """With no stand-in left. `given` are the keys of its block."""
        raise NotImplementedError


def displaced(holder: Any, keys: Set[str]) -> set[str]:
    """The fields that say in other terms what those keys say."""
    pairs = [{key, s.instead_of} for key, s in settings_of(holder).items() if s.instead_of]
    return {key for pair in pairs if pair & keys for key in pair - keys}


def settings_of(holder: Any) -> dict[str, Setting]:
    """The declared fields of a `Settings` class or instance."""
    return _declared(holder if isinstance(holder, type) else type(holder))


@cache
def _declared(holder: type) -> dict[str, Setting]:
    return {f.name: f.metadata["setting"] for f in fields(holder) if "setting" in f.metadata}


def related(declared: Any, *, instead_of: str | None = None, needs: str | None = None) -> Any:
    """Declare a field as another helper does, and how it depends on others."""
    setting = declared.metadata["setting"]
    meaning = setting.meaning + f" In place of `{instead_of}`." * bool(instead_of)
    return replace(setting, meaning=meaning, instead_of=instead_of, needs=needs).declared()


def number(
    meaning: str,
    unit: str = "",
    *,
    default: Any = MISSING,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
    unlimited: float | None = None,
) -> Any:
    """Declare a field that holds one number."""
    return Setting("number", meaning, default, unit, above, least, most, unlimited).declared()


def series(
    meaning: str,
    unit: str = "",
    *,
    default: Any = MISSING,
    above: float | None = None,
    least: float | None = None,
    unlimited: float | None = None,
) -> Any:
    """Declare a field that the loader turns into an array with one value per slot."""
    return Setting("series", meaning, default, unit, above, least, None, unlimited).declared()


def integer(
    meaning: str, unit: str = "", *, default: Any = MISSING, least: int, most: int | None = None
) -> Any:
    """Declare a field that holds a whole number."""
    return Setting("integer", meaning, default, unit, least=least, most=most).declared()


def flag(meaning: str, *, default: bool) -> Any:
    """Declare a field that is true or false."""
    return Setting("flag", meaning, default).declared()


def choice(meaning: str, *choices: str) -> Any:
    """Declare a field that holds one of a few words; the first is the default."""
    return Setting("choice", meaning, choices[0], choices=choices).declared()


def optional_choice(meaning: str, *choices: str) -> Any:
    """Declare a field that holds one of a few words, or None if it is left out."""
    return Setting("choice", meaning, None, choices=choices).declared()


def text(meaning: str, *, default: Any = MISSING, longest: int = Setting.longest) -> Any:
    """Declare a field that holds a name or a label, exactly as it was typed."""
    return Setting("text", meaning, default, longest=longest).declared()


def columns(meaning: str) -> Any:
    """Declare an optional field that names one column of a file or several, as a tuple."""
    return Setting("columns", meaning, None).declared()


def conditions(meaning: str) -> Any:
    """Declare an optional field that maps columns of a file to tuples of wanted values."""
    return Setting("conditions", meaning, None).declared()


def moment(meaning: str, *, default: Any = MISSING) -> Any:
    """Declare a field that holds a `Clock` time or a date and time."""
    return Setting("moment", meaning, default).declared()


def weekdays(meaning: str) -> Any:
    """Declare an optional field that holds `Days`."""
    return Setting("days", meaning, None).declared()


def section(meaning: str, holds: type[Settings], *, default: Any = MISSING) -> Any:
    """Declare a field that holds a block of further settings."""
    return Setting("section", meaning, default, holds=holds).declared()


def records(meaning: str, holds: type[Settings], *, default: Any = MISSING) -> Any:
    """Declare a field that holds a list of blocks, as a tuple."""
    return Setting("records", meaning, default, holds=holds).declared()

"""A YAML file as blocks, lists and text, each of which knows its line.

Every scalar stays the text that was typed. The field that receives it decides what it means, so
`18:00` is a time, `1e-4` a number, and `no` or `010` a name, where YAML 1.1 would guess wrong.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import yaml

from bidtree.topology.errors import InputError, Problem, mistake
from bidtree.topology.parsing.encoding import marked_encoding

MAX_FILE_MB = 256
MAX_NESTING = 100
MAX_ALIASED_VALUES = 20_000_000

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NUMBERS = re.compile(r": \[((?:-?[0-9][-+.0-9eE]*+(?:, ?|(?=])))++)(?<![, ])]")
_LIST_TAG = "!bidtree-numbers"


class _WithLines:
    """A container that knows its own line, and that of each of its keys or positions."""

    def __init__(self, line: int | None, *entries: Any) -> None:
        super().__init__(*entries)
        self.line = line
        self.lines: dict[Any, int] = {}

    @classmethod
    def of(cls, original: Any, entries: Any) -> Self:
        """Other entries at the place of `original`."""
        made = cls(line_of(original), entries)
        made.lines = dict(getattr(original, "lines", {}))
        return made


class Block(_WithLines, dict[str, Any]):
    """A YAML mapping."""


class Items(_WithLines, list[Any]):
    """A YAML sequence."""


def line_of(value: Any, *path: str | int) -> int | None:
    """The line of what `path` leads to, or of the last thing on the way that exists."""
    line: int | None = getattr(value, "line", None)
    for key in path:
        lines = getattr(value, "lines", {})
        if key not in lines or (isinstance(value, dict) and key not in value):
            break
        line, value = lines[key], value[key]
    return line


def read_document(path: Path) -> tuple[Any, list[Problem]]:
    """The file's content, and the mistakes that did not stop it being read."""
    builder = _DocumentBuilder(str(path))
    text = _read_text(path)
    if quick := _with_whole_lists(text, str(path)):
        return quick
    try:
        return builder.document(yaml.parse(text, _Loader)), builder.problems
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        message = f"not valid YAML: {error.problem}"
        if error.context and error.context_mark:
            message += f" ({error.context}, from line {error.context_mark.line + 1})"
        if "nesting depth" in message:  # libyaml looks ahead, and may get there first
            message = f"nested deeper than the limit of {MAX_NESTING}"
        if line and "\t" in "".join(text.splitlines()[line - 1 : line]):
            message += "; indent with spaces, not tabs"
        raise builder.fatal(message, line) from None
    except yaml.YAMLError as error:
        raise builder.fatal(f"not a YAML file: {str(error).splitlines()[0]}", None) from None


def _with_whole_lists(text: str, file: str) -> tuple[Any, list[Problem]] | None:
    """Most of a large file is lists of numbers, which are parsed far faster as one text each.

    None if the file has a fault, or what looked like a list was part of a comment or a string.
    """
    if _LIST_TAG in text:
        return None
    builder = _DocumentBuilder(file, _LIST_TAG)
    text, lists = _NUMBERS.subn(lambda found: f': {_LIST_TAG} "{found[1]}"', text)
    with suppress(yaml.YAMLError, InputError):
        content = builder.document(yaml.parse(text, _Loader))
        if builder.lists == lists:
            return content, builder.problems
    return None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_FILE_MB * 2**20
            data = b"" if too_large else file.read(MAX_FILE_MB * 2**20 + 1)
    except OSError as error:
        raise mistake(f"cannot be read: {error.strerror}", path) from None
    if too_large or len(data) > MAX_FILE_MB * 2**20:
        raise mistake(f"larger than the limit of {MAX_FILE_MB} MB", path)
    try:
        return data.decode(marked_encoding(data)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        message = f"byte 0x{data[error.start]:02X} is not {error.encoding}; save the file as UTF-8"
        raise mistake(message, path, line) from None


class _DocumentBuilder:
    def __init__(self, file: str, list_tag: str = "") -> None:
        self.file, self._list_tag = file, list_tag
        self.lists = 0
        """How many lists have come as one text with `list_tag`."""
        self.problems: list[Problem] = []
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased_values = 0

    def fatal(self, message: str, line: int | None) -> InputError:
        return InputError([*self.problems, Problem(message, self.file, line)])

    def document(self, events: Iterator[Any]) -> Any:
        content = None
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, events, depth=0)
                if content is not None and value != "":
                    raise self.fatal("expected one YAML document, found a second", _line(event))
                content = content or value or None
        return content

    def _value(self, event: Any, events: Iterator[Any], depth: int, under: Any = None) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if depth > MAX_NESTING:
            raise self.fatal(f"nested deeper than the limit of {MAX_NESTING}", _line(event))
        values_before = self._values
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = self._numbers(event, depth) if event.tag == self._list_tag else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = Items(_line(event))
            while not isinstance(item := next(events), yaml.SequenceEndEvent):
                value.lines[len(value)] = _line(item)
                value.append(self._value(item, events, depth + 1, under))
        else:
            noted = len(self.problems)
            value = self._block(event, events, depth)
            # Only now is the name of the node around a mistake known.
            if under in ("tree", "children") and isinstance(value.get("name"), str):
                self._locate(noted, f"node {value['name']!r}")
            elif depth == 1 and isinstance(under, str):
                self._locate(noted, under)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - values_before
        return value

    def _numbers(self, event: Any, depth: int) -> Items:
        if depth == MAX_NESTING:
            raise self.fatal(f"nested deeper than the limit of {MAX_NESTING}", _line(event))
        items = Items(line := _line(event), event.value.replace(" ", "").split(","))
        items.lines = dict.fromkeys(range(len(items)), line)
        self._values += len(items)
        self.lists += 1
        return items

    def _locate(self, first: int, where: str) -> None:
        self.problems[first:] = [replace(p, where=p.where or where) for p in self.problems[first:]]

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise self.fatal(f"*{event.anchor} refers to no finished &{event.anchor}", _line(event))
        value, size = self._anchors[event.anchor]
        self._values += size
        self._aliased_values += size
        if self._aliased_values > MAX_ALIASED_VALUES:
            message = f"aliases expand to more than the limit of {MAX_ALIASED_VALUES:,} values"
            raise self.fatal(message, _line(event))
        return value

    def _block(self, start: Any, events: Iterator[Any], depth: int) -> Block:
        block, merged = Block(_line(start)), []
        while not isinstance(event := next(events), yaml.MappingEndEvent):
            key, line = self._value(event, events, depth + 1), _line(event)
            value = self._value(next(events), events, depth + 1, key)
            if not isinstance(key, str):
                self.problems.append(Problem("expected a plain word as a key", self.file, line))
            elif key == "<<":
                merged += [(each, line) for each in (value if isinstance(value, list) else [value])]
            elif key in block:
                message = f"duplicate key {key!r}, first given on line {block.lines[key]}"
                self.problems.append(Problem(message, self.file, line))
            else:
                block[key], block.lines[key] = value, line
        for other, line in merged:
            if not isinstance(other, Block):
                self.problems.append(Problem("expected a block to merge after <<", self.file, line))
                continue
            for key in other:
                if key not in block:
                    block[key], block.lines[key] = other[key], other.lines[key]
        return block


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1

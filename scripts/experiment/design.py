"""An experiment file: a tree, the settings to vary, and how often."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from bidtree.agents.settings.fields import Settings, integer, settings_of, text
from bidtree.agents.settings.link import Link
from bidtree.agents.settings.market import MarketSettings
from bidtree.scripts.experiment.shaping import Shape
from bidtree.topology.errors import InputError, Problem, mistake
from bidtree.topology.parsing.validation import mismatch, suggestion
from bidtree.topology.treefile.document import line_of, read_document
from bidtree.topology.treefile.reader import GiveUpError, Place, Reader

EXPERIMENT_FORMAT = 1
MAX_POINTS = 10_000

LINK_KEYS = ("link", *(key for key in settings_of(Link) if key != "preset"))
MARKET_KEYS = tuple(key for key in settings_of(MarketSettings) if key != "seed")
SHAPE_KEYS = tuple(settings_of(Shape))
_SHORT_KEYS = (*LINK_KEYS, *MARKET_KEYS, *SHAPE_KEYS, "currency")


@dataclass(frozen=True, kw_only=True)
class ExperimentHeader(Settings):
    """The top level of an experiment file."""

    version: int = integer("The file's format.", default=1, least=1)
    tree: str = text("The tree file, relative to this one.", longest=4096)
    repeats: int = integer("Runs at each point.", default=3, least=1, most=10_000)
    seed: int = integer("The first repeat's `market.seed`.", default=0, least=0)

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.version > EXPERIMENT_FORMAT:
            message = f"this bidtree reads version {EXPERIMENT_FORMAT}; a newer one is needed"
            yield "version", message


@dataclass(frozen=True)
class Choice:
    """One value of one setting."""

    key: str
    label: str
    value: Any = field(compare=False)
    line: int | None = field(compare=False)


@dataclass(frozen=True)
class Design:
    file: Path
    tree_file: Path
    seeds: range
    fixed: tuple[Choice, ...]
    grid: Mapping[str, tuple[Choice, ...]]

    def points(self) -> Iterator[tuple[Choice, ...]]:
        return ((*varied, *self.fixed) for varied in product(*self.grid.values()))


def read_design(path: Path) -> tuple[Design, list[Problem]]:
    """As much of the file as could be read, and its mistakes. Without a tree, it raises them."""
    content, problems = read_document(path)
    if not isinstance(content, Mapping):
        message = mismatch("an experiment file with the keys tree and grid", content)
        raise mistake(message, path, line_of(content))
    if "supply" in content and isinstance(content.get("tree"), Mapping):
        message = f"this is a tree file; an experiment file names one, as in `tree: {path.name}`"
        raise mistake(message, path)
    reader, top = Reader(str(path), problems), Place(content, line=line_of(content))
    with suppress(GiveUpError):
        header = reader.read(ExperimentHeader, top, others=("fixed", "grid"))
        fixed, grid = _settings(reader, top)
        if isinstance(tree := content.get("tree"), str) and tree.isprintable() and tree:
            if (path.parent / tree).is_file():
                seeds = range(header.seed, header.seed + header.repeats) if header else range(0)
                return Design(path, path.parent / tree, seeds, fixed, grid), reader.problems
            reader.complain(top, "tree", f"there is no file {path.parent / tree}")
    raise InputError(sorted(reader.problems, key=lambda problem: problem.line or 0))


def _settings(
    reader: Reader, top: Place
) -> tuple[tuple[Choice, ...], dict[str, tuple[Choice, ...]]]:
    fixed, varied = top.inside("fixed", "fixed"), top.inside("grid", "grid")
    constants = {key: _choice(key, fixed.inside(key, "")) for key in _keys(reader, fixed)}
    grid = {key: _choices(reader, varied, key) for key in _keys(reader, varied)}
    given: dict[str, str] = {}
    for place, keys in ((fixed, constants), (varied, grid)):
        for key in keys:
            if (setting := key.removeprefix("market.")) in given:
                reader.complain(place, key, f"is set already, under {given[setting]}")
            given[setting] = place.where
    grid = {key: choices for key, choices in grid.items() if choices}
    if (points := prod(map(len, grid.values()))) > MAX_POINTS:
        raise reader.fatal(varied, f"has {points:,} points; the limit is {MAX_POINTS:,}")
    return tuple(constants.values()), grid


def _keys(reader: Reader, place: Place) -> Iterator[str]:
    if place.value in (None, "", "~", "null") or not reader.is_block(place):
        return
    for key in place.value:
        if key in ("seed", "market.seed"):
            reader.complain(place, key, "give seed and repeats at the top of the file")
        elif key in _SHORT_KEYS or ("." in key and all(key.split("."))):
            yield key
        else:
            paths = "a path such as horizon.step_minutes or nodes.NAME.import_limit_kw"
            hint = suggestion(key, _SHORT_KEYS, f"expected {', '.join(_SHORT_KEYS)}, or {paths}")
            reader.complain(place, key, f"unknown key; {hint}")


def _choices(reader: Reader, grid: Place, key: str) -> tuple[Choice, ...]:
    values = grid.inside(key, "")
    if not isinstance(values.value, list) or not values.value:
        expected = "a list of the values to try, such as [1, 2]"
        hint = "a single value goes under fixed" if values.value else ""
        reader.complain(grid, key, mismatch(expected, values.value or None, hint))
        return ()
    choices = [_choice(key, values.inside(n, "")) for n in range(len(values.value))]
    if len(distinct := tuple(dict.fromkeys(choices))) < len(choices):
        reader.complain(grid, key, "has a value twice; use repeats to run a point again")
    return distinct


def _choice(key: str, place: Place) -> Choice:
    value = None if place.value in ("~", "null", "Null", "NULL") else place.value
    label = (
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")
    )
    return Choice(key, label, value, place.line)

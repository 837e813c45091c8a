"""The tree at each point of the grid, checked before anything runs."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from bidtree.agents.settings.link import Link
from bidtree.scripts.experiment.design import (
    LINK_KEYS,
    MARKET_KEYS,
    SHAPE_KEYS,
    Choice,
    Design,
    read_design,
)
from bidtree.scripts.experiment.dotted_paths import (
    Values,
    below,
    link_block,
    with_node_setting,
    with_setting,
)
from bidtree.scripts.experiment.shaping import Shape, shaped
from bidtree.topology.errors import InputError, Problem
from bidtree.topology.treefile.document import read_document
from bidtree.topology.treefile.expand import tree_values
from bidtree.topology.treefile.loader import from_dict, load, with_market
from bidtree.topology.treefile.reader import checked
from bidtree.topology.treefile.tree import Tree

_MOST_PROBLEMS_OF_A_CHOICE = 3


@dataclass(frozen=True, eq=False)
class Point:
    labels: Mapping[str, str]
    """Each setting's value as it was typed: the grid's, and then the fixed ones."""
    fingerprint: str
    """Of the whole tree, with all that it reads from other files."""
    values: Values
    """Points share most of these, where a `Tree` each might not fit in memory."""
    folder: Path

    def tree(self, seed: int) -> Tree:
        return with_market(from_dict(self.values, self.folder), seed=seed)


def plan_experiment(path: Path) -> tuple[Design, list[Point]]:
    """Raises `InputError` with every mistake in the file, its tree and its points."""
    design, problems = read_design(path)
    try:
        load(design.tree_file)
    except InputError as error:
        raise InputError([*problems, *error.problems]) from None
    builder = _PointBuilder(design)
    points = []
    for choices in design.points():
        if isinstance(point := builder.attempt(choices), Point):
            points.append(point)
        else:
            problems += builder.blame(choices)
    if problems:
        raise InputError(sorted(dict.fromkeys(problems), key=lambda problem: problem.line or 0))
    return design, points


class _PointBuilder:
    def __init__(self, design: Design) -> None:
        self._design, self._folder = design, design.tree_file.parent
        self._document, _ = read_document(design.tree_file)
        self._attempts: dict[frozenset[Choice], Point | Sequence[Problem]] = {}
        self._edited: dict[frozenset[Choice], tuple[Values, Values]] = {}

    def attempt(self, choices: Sequence[Choice]) -> Point | Sequence[Problem]:
        if (key := frozenset(choices)) not in self._attempts:
            try:
                self._attempts[key] = self._point(choices)
            except InputError as error:
                self._attempts[key] = error.problems
        return self._attempts[key]

    def blame(self, choices: Sequence[Choice]) -> list[Problem]:
        """The mistakes of those choices that do not work together with all that do."""
        sound: set[Choice] = set()

        def beside_sound(choice: Choice) -> Sequence[Problem]:
            attempt = self.attempt([each for each in choices if each in sound or each == choice])
            return () if isinstance(attempt, Point) else attempt

        while found := next((c for c in choices if c not in sound and not beside_sound(c)), None):
            sound.add(found)
        # A tree whose method cannot keep its limits is at fault itself, unless a choice mends it.
        if not sound and not isinstance(plain := self.attempt(()), Point):
            return [replace(problem, file=str(self._design.tree_file)) for problem in plain]
        return [
            problem
            for choice in choices
            if choice not in sound
            for problem in self._located(choice, beside_sound(choice))
        ]

    def _located(self, choice: Choice, problems: Sequence[Problem]) -> list[Problem]:
        first_places: dict[str, str] = {}
        for problem in problems:
            first_places.setdefault(problem.message, problem.where)
        located = []
        for message, where in list(first_places.items())[:_MOST_PROBLEMS_OF_A_CHOICE]:
            its_own = where.rpartition(", ")[2] in ("", choice.key.rpartition(".")[2])
            place = choice.key if its_own else f"{choice.key}, {where}"
            located.append(Problem(message, str(self._design.file), choice.line, place))
        return located

    def _point(self, choices: Sequence[Choice]) -> Point:
        """The tree file is edited, then shaped; then come all links, and named nodes last."""
        given = {each.key: each.value for each in choices}
        links = {key: given[key] for key in LINK_KEYS if key in given}
        shape = checked(Shape, {key: given[key] for key in SHAPE_KEYS if key in given})
        of_nodes = [each for each in choices if each.key.startswith("nodes.")]
        edits = [
            each
            for each in choices
            if each not in of_nodes and each.key not in (*LINK_KEYS, *SHAPE_KEYS)
        ]
        document, values = self._edit(edits)
        # Checked apart, since a tree that is all packed has no link to try them on.
        checked(Link, _link_with(None, links) or {})
        usual_link = document.get("link")
        values = values | {"tree": _relinked(values["tree"], usual_link, links)}
        values = shaped(values, shape, _link_with(usual_link, links))
        values["tree"] = _without_idle_links(values["tree"])
        for choice in sorted(of_nodes, key=_wholes_first):
            values["tree"] = with_node_setting(values["tree"], _path(choice)[1:], choice.value)
        tree = with_market(from_dict(values, self._folder))
        horizon = document.get("horizon")
        fingerprint = _fingerprint(tree, isinstance(horizon, Mapping) and "start" in horizon)
        return Point({each.key: each.label for each in choices}, fingerprint, values, self._folder)

    def _edit(self, edits: Sequence[Choice]) -> tuple[Values, Values]:
        """The tree file with some settings changed, and the same with everything written out."""
        if (key := frozenset(edits)) not in self._edited:
            document = self._document
            for choice in sorted(edits, key=_wholes_first):
                document = with_setting(document, _path(choice), choice.value)
            self._edited[key] = document, tree_values(from_dict(document, self._folder))
        return self._edited[key]


def _path(choice: Choice) -> list[str]:
    return ["market", choice.key] if choice.key in MARKET_KEYS else choice.key.split(".")


def _wholes_first(choice: Choice) -> int:
    """A block that is replaced must not undo a change to one of its settings."""
    return len(_path(choice))


def _link_with(own: Any, links: Values) -> Any:
    """`link` replaces a link, and the other keys change one figure of it."""
    link = link_block(links.get("link", own))
    figures = {key: value for key, value in links.items() if key != "link"}
    if not isinstance(link, Mapping | None):
        return link  # a mistake, which the loader will name
    return {**(link or {}), **figures} or None


def _relinked(node: Values, usual: Any, links: Values) -> Values:
    children = [
        _relinked(child, usual, links) | {"link": _link_with(child.get("link", usual), links)}
        for child in below(node)
    ]
    return node | {"children": children} if children else node


def _without_idle_links(node: Values, hosted: bool = False) -> Values:
    children = [
        _without_idle_links(each, hosted or node.get("pack", False)) for each in below(node)
    ]
    return node | ({"children": children} if children else {}) | ({"link": None} if hosted else {})


def _fingerprint(tree: Tree, dated: bool) -> str:
    values = tree_values(replace(tree, market=replace(tree.market, seed=0)))
    if not dated:
        # The coming midnight moves, and an experiment may be resumed on another day.
        del values["horizon"]["start"]
    return sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]

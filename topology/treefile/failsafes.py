"""Each node's failsafe: as the tree gives it, or its share of the tightest limit above it.

A grid's limits count among those.
"""

from collections.abc import Iterator
from functools import reduce
from math import inf
from typing import Any

import numpy as np

from bidtree.agents.node import Node
from bidtree.agents.operation.failsafe import UNLIMITED, DailySteps, Failsafe
from bidtree.agents.operation.grid_caps import GridDivision
from bidtree.agents.settings.horizon import DAY_S, Clock
from bidtree.protocol.messages import IMPORT, Vector
from bidtree.topology.parsing.values import to_clock
from bidtree.topology.treefile.origins import Origins
from bidtree.topology.treefile.series import is_weekly

_Sides = tuple[DailySteps, DailySteps]
_NO_CAP_KW = np.full(2, inf)


def failsafes(root: Node, origins: Origins) -> dict[str, Failsafe]:
    """Of every node that is a process below the root."""
    found: dict[str, Failsafe] = {}

    def share_out(node: Node, caps_kw: _Sides) -> None:
        for child, most_kw in zip(node.linked_children, _grid_shares_kw(node), strict=True):
            import_kw, export_kw = (
                _least(_scaled(side, child.homes / node.homes), {Clock(0): kw})
                for side, kw in zip(caps_kw, most_kw, strict=True)
            )
            if child.failsafe_kw is not None:
                import_kw = _steps(child.failsafe_kw, origins)
            own = _within_limits(child, (import_kw, export_kw), origins)
            found[child.name] = Failsafe(child.homes, *own)
            share_out(child, own)

    share_out(root, _within_limits(root, (UNLIMITED, UNLIMITED), origins))
    return found


def failsafe_warnings(root: Node, origins: Origins) -> Iterator[str]:
    """Shares fit by themselves, so only failsafes that are given can be too much."""
    if not any(node.failsafe_kw is not None for node in root.walk()):
        return
    found = failsafes(root, origins)
    for node in root.walk():
        if node.failsafe_kw is not None and node.name not in found:
            yield f"node {node.name!r}: it has no link to lose, so failsafe_kw has no effect."
    for node in root.processes():
        own = (
            found[node.name].import_kw
            if node.name in found
            else _steps(node.import_limit_kw, origins)
        )
        below = [found[child.name].import_kw for child in node.linked_children]
        for clock in sorted(set(own).union(*below)):
            all_kw, most_kw = sum(_at(each, clock) for each in below), _at(own, clock)
            if all_kw > most_kw + 1e-6:
                yield (
                    f"node {node.name!r}: its children's failsafe_kw sum to {all_kw:g} kW, "
                    f"above its own {most_kw:g} kW, so that is not kept when they are cut off."
                )
                break
        if node.grid and any(child.failsafe_kw is not None for child in node.linked_children):
            own_kw = [found[child.name] for child in node.linked_children]
            largest_kw = [[max(f.import_kw.values()), max(f.export_kw.values())] for f in own_kw]
            if not _division(node).keeps(_NO_CAP_KW, np.array(largest_kw)):
                yield (
                    f"node {node.name!r}: its children's failsafe_kw are more than its grid can "
                    "carry, so its limits are not kept when they are cut off."
                )


def _grid_shares_kw(node: Node) -> list[list[float]]:
    """By linked child and side: the share, per home, that its grid can carry at any time."""
    children = node.linked_children
    if not (node.grid and children):
        return [[inf, inf]] * len(children)
    given_kw, most_kw = np.zeros((len(children), 2)), np.full((len(children), 2), inf)
    for n, child in enumerate(children):
        if child.failsafe_kw is not None:
            own_kw = float(np.minimum(child.failsafe_kw, child.import_limit_kw).max())
            given_kw[n, IMPORT] = most_kw[n, IMPORT] = own_kw if own_kw < inf else 0.0
    shares_kw = _division(node).with_headroom(_NO_CAP_KW, given_kw, most_kw)
    # Whole watts are the same on every machine that deploys the tree.
    return (np.floor(1000 * shares_kw) / 1000).tolist()  # type: ignore[no-any-return]


def _division(node: Node) -> GridDivision:
    return GridDivision(node, np.array([child.homes for child in node.children], dtype=float))


def _within_limits(node: Node, caps_kw: _Sides, origins: Origins) -> _Sides:
    import_kw, export_kw = (
        _steps(each, origins) for each in (node.import_limit_kw, node.export_limit_kw)
    )
    return _least(caps_kw[0], import_kw), _least(caps_kw[1], export_kw)


def _steps(series_kw: Vector, origins: Origins) -> DailySteps:
    """A map of clock times stays one, and a week counts with its tightest day at each time.
    A list or a file counts with its least value."""
    origin = origins.of(series_kw)
    if not isinstance(origin, dict):
        return {Clock(0): float(series_kw.min(initial=inf))}
    return reduce(_least, map(_day, origin.values())) if is_weekly(origin) else _day(origin)


def _day(origin: Any) -> DailySteps:
    steps = origin if isinstance(origin, dict) else {"00:00": origin}
    return {Clock(to_clock(key).seconds % DAY_S): kw for key, kw in steps.items()}


def _at(steps: DailySteps, clock: Clock) -> float:
    return steps[max((each for each in steps if each <= clock), default=max(steps))]


def _least(first: DailySteps, second: DailySteps) -> DailySteps:
    clocks = sorted({*first, *second})
    least_kw = [min(_at(first, clock), _at(second, clock)) for clock in clocks]
    steps = {c: least_kw[n] for n, c in enumerate(clocks) if least_kw[n] != least_kw[n - 1]}
    return steps or {Clock(0): least_kw[0]}


def _scaled(steps: DailySteps, share: float) -> DailySteps:
    return {clock: kw * share for clock, kw in steps.items()}

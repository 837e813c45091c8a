"""`experiment.html`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import isfinite

from bidtree.agents.settings.words import plural
from bidtree.scripts.experiment.results import PLANS, ExperimentResults, PointRuns, Spread
from bidtree.scripts.experiment.tables import (
    by_level,
    cautions,
    described,
    grids,
    hosting_capacities,
    number_in,
    overview,
)
from bidtree.scripts.report.charts import PALETTE, Across, Chart, Line, colour
from bidtree.scripts.report.markup import Html, join, note, section, table, tag, warnings
from bidtree.scripts.report.page import Page

_MOST_LABEL = 16
_NARROWEST_STEP = 1 / 11
"""Numbers closer than this share of the axis would collide, so they are spaced evenly."""

Groups = Mapping[str, Sequence[PointRuns]]


def experiment_html(results: ExperimentResults) -> str:
    page, design, problems = Page(), results.design, cautions(results)
    title = f"Experiment {design.file.stem}"
    fixed = described({each.key: each.label for each in design.fixed})
    header = tag(
        "header",
        tag("h1", title),
        tag(
            "p",
            f"{len(results.runs) - len(results.failed):,} of {plural(results.planned, 'run')} "
            f"of {design.tree_file.name} gave a plan: {plural(len(results.points), 'point')}, "
            f"{plural(len(design.seeds), 'repeat')} each. ",
            fixed and f"At every point: {fixed}.",
        ),
        class_="" if problems else "good",
    )
    meaning = note(
        "Medians over the repeats, with the least and the most in brackets. The floor is the time "
        "that the links' delay and bandwidth alone would take, for the clearing and for one round. "
        "Added is a round's time beyond that of the same point with no delay, and its ratio to "
        "the floor."
    )
    levels = note(
        "Per round. Times are those of the slowest child, and traffic is all that of the level. "
        "The payload is one link's prices and bids in bytes, without repeats and signs of life."
    )
    machines = {", ".join(map(" ".join, run.machine.items())): None for run in results.runs}
    return page.html(
        f"bidtree: {title}",
        header,
        warnings(problems),
        section("overview", "Results", meaning, table(overview(results))),
        _grids(results),
        _charts(page, results),
        section("levels", "By level", levels, table(by_level(results))),
        section("machine", "Versions and hardware", *map(note, machines)),
    )


def _grids(results: ExperimentResults) -> Html:
    if not results.has_grids:
        return join()
    answers = (tag("p", sentence) for sentence in hosting_capacities(results))
    meaning = note(
        "The extremes of voltage and current over all grids and slots, from AC power flows. "
        "Uncoordinated is what happens if every device follows the opening price on its own."
    )
    return section("grids", "Grids", *answers, meaning, table(grids(results)))


def _charts(page: Page, results: ExperimentResults) -> Html:
    grid = results.design.grid
    options = {}
    for key in sorted(grid, key=lambda key: -len(grid[key])):
        across, order = _axis(key, [each.label for each in grid[key]])
        groups = defaultdict(list)
        for point in sorted(results.points, key=lambda each: order[each.labels[key]]):
            others = {other: point.labels[other] for other in grid if other != key}
            groups[described(others)].append(point)
        names, most = list(groups), len(PALETTE)
        for start in range(0, len(names), most):
            some = {name: groups[name] for name in names[start : start + most]}
            part = f", lines {start + 1} to {start + len(some)}" if len(names) > most else ""
            options[key + part] = page.charts(
                *_grid_charts(across, some), *_charts_across(across, some, results.levels)
            )
    if not options:
        return join()
    words = note("A line joins the medians, and its band reaches from the least to the most.")
    return section("charts", "Charts", words, page.picker("across", "Across", options))


def _axis(key: str, labels: list[str]) -> tuple[Across, dict[str, int]]:
    """The axis, and each label's turn on it."""
    numbers = {label: x for label in labels if (x := number_in(label)) is not None and isfinite(x)}
    title, places = key, [float(n) for n in range(len(labels))]
    if len(numbers) == len(labels):
        labels, xs = sorted(labels, key=numbers.__getitem__), sorted(numbers.values())
        if all(b - a > _NARROWEST_STEP * (xs[-1] - xs[0]) for a, b in pairwise(xs)):
            places = [x - xs[0] for x in xs]
        else:
            title = f"{key} (not to scale)"
    names = [each if len(each) <= _MOST_LABEL else f"{each[:_MOST_LABEL]}…" for each in labels]
    return Across(title, places, names), {label: n for n, label in enumerate(labels)}


def _grid_charts(across: Across, groups: Groups) -> Iterator[Chart]:
    """A tree without a grid gives them no values, so the page leaves them out."""

    def lines(figure: str) -> list[Line]:
        return [
            replace(line, label=f"{plan}, {name}" if name else plan, dashed=plan != "planned")
            for plan in PLANS
            for name, line in zip(groups, of_plan(plan, figure), strict=True)
        ]

    def of_plan(plan: str, figure: str) -> list[Line]:
        return _lines(groups, lambda point: point.grid_spread(plan, figure))

    voltages, loadings = lines("min_voltage_pu"), lines("max_loading_percent")
    yield Chart("Lowest voltage", voltages, "voltage (pu)", across=across, scale="tight")
    yield Chart("Highest loading", loadings, "current over rating (%)", across=across)


def _charts_across(across: Across, groups: Groups, levels: Sequence[int]) -> Iterator[Chart]:
    def lines(figure: str) -> list[Line]:
        return _lines(groups, lambda point: point.spread(figure))

    def with_floor(figure: str, floor: str) -> list[Line]:
        floors = [
            replace(line, label=f"floor, {name}" if name else "floor", dashed=True, spread=None)
            for name, line in zip(groups, lines(floor), strict=True)
            if any(line.values)
        ]
        return lines(figure) + floors

    def traffic(level: int) -> Chart:
        sizes = _lines(groups, lambda point: point.payload_bytes(level))
        title = f"Prices and bids on one link of level {level}"
        return Chart(title, sizes, "bytes per round, both ways", across=across)

    yield Chart("Time to clear", with_floor("seconds", "floor_s"), "time (s)", across=across)
    rounds_ms = with_floor("round_ms", "round_floor_ms")
    yield Chart("Time of a round", rounds_ms, "time (ms)", across=across)
    yield Chart("Rounds", lines("rounds"), "rounds", across=across)
    gaps = lines("relative_gap")
    yield Chart("Gap at the end", gaps, "gap / generation cost", across=across, scale="log")
    yield from map(traffic, levels)


def _lines(groups: Groups, measure: Callable[[PointRuns], Spread | None]) -> list[Line]:
    lines = []
    for n, (name, points) in enumerate(groups.items()):
        spreads = [measure(point) or (None, None, None) for point in points]
        medians, least, most = zip(*spreads, strict=True)
        lines.append(Line(name or "median", medians, colour(n), spread=(least, most)))
    return lines

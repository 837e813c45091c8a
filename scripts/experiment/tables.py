"""The results as rows of text: tidy for the CSV files, and summarised for people."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from bidtree.agents.settings.words import plural
from bidtree.scripts.experiment.grid_figures import GridExtremes
from bidtree.scripts.experiment.results import (
    PLANS,
    ExperimentResults,
    PointRuns,
    Spread,
    spread_of,
)
from bidtree.scripts.experiment.run_record import LevelFigures, RunFigures, RunRecord
from bidtree.topology.results.schedules_csv import as_text

CSV_FORMAT = 1

Rows = list[list[str]]


def runs_csv(results: ExperimentResults) -> str:
    unknown = dict.fromkeys(field.name for field in fields(RunFigures))
    return _csv(
        _identity(results, point, run)
        | {"status": run.status}
        | (vars(run.figures) if run.figures else unknown)
        | (_grid_columns(run) if results.has_grids else {})
        | {"error": run.error, "started": run.started, "load_average": run.load_average}
        | run.machine
        | {"format": CSV_FORMAT}
        for point in results.points
        for run in point.runs
    )


def _grid_columns(run: RunRecord) -> dict[str, Any]:
    return {
        prefix + field.name: getattr(figures, field.name, None)
        for prefix, figures in (
            ("", run.planned_grids),
            ("uncoordinated_", run.uncoordinated_grids),
        )
        for field in fields(GridExtremes)
    }


def levels_csv(results: ExperimentResults) -> str:
    return _csv(
        _identity(results, point, run) | vars(level) | {"format": CSV_FORMAT}
        for point in results.points
        for run in point.runs
        for level in run.levels
    )


def overview(results: ExperimentResults) -> Rows:
    def row(point: PointRuns) -> dict[str, str]:
        statuses = Counter(run.status for run in point.runs)
        added_ms, floor_ms = results.added_ms(point), point.spread("round_floor_ms")
        floors = results.has_floor
        added = "-" if added_ms is None else f"{added_ms:z,.1f}"
        if added_ms is not None and floor_ms and floor_ms.median:
            added += f" ({added_ms / floor_ms.median:z.2f}x)"
        return _grid_labels(results, point) | {
            "runs": ", ".join(f"{n} {status}" for status, n in statuses.most_common()) or "none",
            "rounds": _ranged(point.spread("rounds"), ",g"),
            "time (s)": _ranged(point.spread("seconds"), ",.2f"),
            "floor (s)": _median(point.spread("floor_s") if floors else None, ",.2f"),
            "round (ms)": _ranged(point.spread("round_ms"), ",.0f"),
            "floor (ms)": _median(floor_ms if floors else None, ",.1f"),
            "added (ms)": added,
            "relative gap": _median(point.spread("relative_gap"), "z.1e"),
            "objective": _median(point.spread("objective"), "z,.4f"),
        }

    return _rows([row(point) for point in results.points])


def by_level(results: ExperimentResults) -> Rows:
    def row(point: PointRuns, level: int, runs: Sequence[LevelFigures]) -> dict[str, str]:
        def typical(key: str, form: str, applies: bool = True) -> str:
            return _median(spread_of([getattr(r, key) for r in runs]) if applies else None, form)

        return _grid_labels(results, point) | {
            "level": str(level or "root"),
            "processes": typical("processes", ",.0f"),
            "computing (ms)": typical("computing_ms", ",.1f"),
            "wire (ms)": typical("wire_ms", ",.1f", level > 0),
            "messages": typical("messages", ",.1f", level > 0),
            "bytes down": typical("bytes_down", ",.0f", level > 0),
            "bytes up": typical("bytes_up", ",.0f", level > 0),
            "payload per link": _ranged(point.payload_bytes(level), ",.0f"),
        }

    return _rows(
        [
            row(point, level, runs)
            for point in results.points
            for level in results.levels
            if (runs := point.at_level(level))
        ]
    )


def grids(results: ExperimentResults) -> Rows:
    def row(point: PointRuns, plan: str) -> dict[str, str]:
        runs = point.grids(plan)
        kept = sum(each.limits_kept for each in runs)
        verdict = {0: "exceeded", len(runs): "kept"}.get(kept, f"kept in {kept} of {len(runs)}")
        if all(each.min_voltage_pu is None for each in runs):
            verdict = "no power flow"
        return _grid_labels(results, point) | {
            "loads": plan,
            "lowest (pu)": _ranged(point.grid_spread(plan, "min_voltage_pu"), ".3f"),
            "highest (pu)": _ranged(point.grid_spread(plan, "max_voltage_pu"), ".3f"),
            "loading (%)": _ranged(point.grid_spread(plan, "max_loading_percent"), ",.0f"),
            "losses (kWh)": _median(point.grid_spread(plan, "losses_kwh"), ",.1f"),
            "grid limits": verdict,
        }

    return _rows(
        [row(point, plan) for plan in PLANS for point in results.points if point.grids(plan)]
    )


def hosting_capacities(results: ExperimentResults) -> list[str]:
    """If `cars` is varied: how many the grids take, at each value of the other settings."""
    if not (results.has_grids and "cars" in results.design.grid):
        return []
    groups: dict[str, dict[int, PointRuns]] = defaultdict(dict)
    for point in results.points:
        labels = _grid_labels(results, point)
        if (cars := number_in(labels.pop("cars"))) is not None:
            groups[described(labels)][int(cars)] = point
    return [
        f"Cars within the grid's limits{others and f', at {others}'}: "
        + "; ".join(f"{plan}, {_capacity(by_cars, plan)}" for plan in PLANS)
        + "."
        for others, by_cars in groups.items()
    ]


def _capacity(by_cars: Mapping[int, PointRuns], plan: str) -> str:
    """Up to the first number that fails in any run, since cars come one by one."""
    most = None
    for cars in sorted(cars for cars, point in by_cars.items() if point.grids(plan)):
        if not all(each.limits_kept for each in by_cars[cars].grids(plan)):
            return f"not even {cars:,}" if most is None else f"{most:,} but not {cars:,}"
        most = cars
    return "not known" if most is None else f"at least {most:,}"


def cautions(results: ExperimentResults) -> list[str]:
    sentences = []
    if missing := results.planned - len(results.runs):
        sentences.append(
            f"Unfinished, with {plural(missing, 'run')} to go; the same command carries on."
        )
    if len({tuple(run.machine.items()) for run in results.runs}) > 1:
        sentences.append("The runs differ in versions or hardware; runs.csv has those of each.")
    for point in results.points:
        for error, count in Counter(run.error for run in point.runs if run.error).items():
            where = described(_grid_labels(results, point))
            sentences.append(f"{plural(count, 'run')} failed{where and f' at {where}'}: {error}")
    return sentences


def described(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{key} {label}" for key, label in labels.items())


def _grid_labels(results: ExperimentResults, point: PointRuns) -> dict[str, str]:
    return {key: point.labels[key] for key in results.design.grid}


def _identity(results: ExperimentResults, point: PointRuns, run: RunRecord) -> dict[str, Any]:
    return {**point.labels, "repeat": run.seed - results.design.seeds[0] + 1, "seed": run.seed}


def _rows(records: Sequence[Mapping[str, str]]) -> Rows:
    """With headings, and without the columns that hold nothing."""
    keys = [key for key in next(iter(records), {}) if any(each[key] != "-" for each in records)]
    return [keys, *([each[key] for key in keys] for each in records)]


def _median(spread: Spread | None, form: str) -> str:
    return "-" if spread is None else format(spread.median, form)


def _ranged(spread: Spread | None, form: str) -> str:
    if spread is None:
        return "-"
    median, least, most = (format(value, form) for value in spread)
    return median if least == most else f"{median} ({least}-{most})"


def _csv(records: Iterable[Mapping[str, Any]]) -> str:
    rows = [{key: _cell(value) for key, value in record.items()} for record in records]
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:z.10g}"
    return as_text(value) if isinstance(value, str) and number_in(value) is None else value


def number_in(label: str) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None

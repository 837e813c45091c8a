"""The findings as rows of text: tidy for the CSV files, and summarised for people."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from bidtree.scripts.experiment.findings import Findings, Outcome, Spread, spread_of
from bidtree.scripts.experiment.measures import Figures, LevelFigures, Run
from bidtree.scripts.text import plural
from bidtree.topology.results.schedules_csv import as_text

CSV_FORMAT = 1

Rows = list[list[str]]


def runs_csv(findings: Findings) -> str:
    unknown = dict.fromkeys(field.name for field in fields(Figures))
    return _csv(
        _identity(findings, outcome, run)
        | {"status": run.status}
        | (vars(run.figures) if run.figures else unknown)
        | {"error": run.error, "started": run.started, "load_average": run.load_average}
        | run.machine
        | {"format": CSV_FORMAT}
        for outcome in findings.outcomes
        for run in outcome.runs
    )


def levels_csv(findings: Findings) -> str:
    return _csv(
        _identity(findings, outcome, run) | vars(level) | {"format": CSV_FORMAT}
        for outcome in findings.outcomes
        for run in outcome.runs
        for level in run.levels
    )


def overview(findings: Findings) -> Rows:
    def row(outcome: Outcome) -> dict[str, str]:
        statuses = Counter(run.status for run in outcome.runs)
        added_ms, floor_ms = findings.added_ms(outcome), outcome.spread("round_floor_ms")
        floors = findings.has_floor
        added = "-" if added_ms is None else f"{added_ms:z,.1f}"
        if added_ms is not None and floor_ms and floor_ms.median:
            added += f" ({added_ms / floor_ms.median:z.2f}x)"
        return _grid_labels(findings, outcome) | {
            "runs": ", ".join(f"{n} {status}" for status, n in statuses.most_common()) or "none",
            "rounds": _ranged(outcome.spread("rounds"), ",g"),
            "time (s)": _ranged(outcome.spread("seconds"), ",.2f"),
            "floor (s)": _median(outcome.spread("floor_s") if floors else None, ",.2f"),
            "round (ms)": _ranged(outcome.spread("round_ms"), ",.0f"),
            "floor (ms)": _median(floor_ms if floors else None, ",.1f"),
            "added (ms)": added,
            "relative gap": _median(outcome.spread("relative_gap"), "z.1e"),
            "objective": _median(outcome.spread("objective"), "z,.4f"),
        }

    return _rows([row(outcome) for outcome in findings.outcomes])


def by_level(findings: Findings) -> Rows:
    def row(outcome: Outcome, level: int, runs: Sequence[LevelFigures]) -> dict[str, str]:
        def typical(key: str, form: str, applies: bool = True) -> str:
            return _median(spread_of([getattr(r, key) for r in runs]) if applies else None, form)

        return _grid_labels(findings, outcome) | {
            "level": str(level or "root"),
            "processes": typical("processes", ",.0f"),
            "computing (ms)": typical("computing_ms", ",.1f"),
            "wire (ms)": typical("wire_ms", ",.1f", level > 0),
            "messages": typical("messages", ",.1f", level > 0),
            "bytes down": typical("bytes_down", ",.0f", level > 0),
            "bytes up": typical("bytes_up", ",.0f", level > 0),
            "payload per link": _ranged(outcome.payload_bytes(level), ",.0f"),
        }

    return _rows(
        [
            row(outcome, level, runs)
            for outcome in findings.outcomes
            for level in findings.levels
            if (runs := outcome.at_level(level))
        ]
    )


def cautions(findings: Findings) -> list[str]:
    sentences = []
    if missing := findings.planned - len(findings.runs):
        sentences.append(
            f"Unfinished, with {plural(missing, 'run')} to go; the same command carries on."
        )
    if len({tuple(run.machine.items()) for run in findings.runs}) > 1:
        sentences.append("The runs differ in versions or hardware; runs.csv has those of each.")
    for outcome in findings.outcomes:
        for error, count in Counter(run.error for run in outcome.runs if run.error).items():
            where = described(_grid_labels(findings, outcome))
            sentences.append(f"{plural(count, 'run')} failed{where and f' at {where}'}: {error}")
    return sentences


def described(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{key} {label}" for key, label in labels.items())


def aligned(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _grid_labels(findings: Findings, outcome: Outcome) -> dict[str, str]:
    return {key: outcome.labels[key] for key in findings.design.grid}


def _identity(findings: Findings, outcome: Outcome, run: Run) -> dict[str, Any]:
    return {**outcome.labels, "repeat": run.seed - findings.design.seeds[0] + 1, "seed": run.seed}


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

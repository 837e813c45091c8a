"""Reads an output folder back, for `bidtree report`."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cache
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from bidtree.scripts.report.sampling import Sample, room_for, sampled
from bidtree.scripts.report.view import PlanView
from bidtree.topology.errors import InputError, Problem, mistake
from bidtree.topology.parsing.validation import nearest
from bidtree.topology.results.result import RESULT_FORMAT, DeviceSchedule
from bidtree.topology.results.schedules_csv import as_text

_COLUMNS = ["time", "home", "device", "kw"]
_MOST_PROBLEMS = 10
_MOST_NAMES_SEARCHED = 20_000


def read_plan(path: Path) -> PlanView:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        hint = "give the folder that run or solve wrote"
        raise mistake(f"cannot be read: {error.strerror}; {hint}", path) from None
    except (ValueError, RecursionError) as error:
        raise mistake(f"not valid JSON: {error}", path) from None
    stored_format = content.get("format") if isinstance(content, dict) else None
    if not isinstance(stored_format, int):
        raise mistake("not a result of bidtree: it has no `format`", path)
    if stored_format > RESULT_FORMAT:
        raise mistake(f"has format {stored_format}, which needs a newer bidtree", path)
    try:
        return PlanView.model_validate(content)
    except ValidationError as error:
        raise InputError(
            Problem(each["msg"], str(path), where=".".join(map(str, each["loc"])))
            for each in error.errors()[:_MOST_PROBLEMS]
        ) from None


def read_sample(path: Path, plan: PlanView, wanted: Sequence[str]) -> Sample:
    """A sample of the schedules, with the `wanted` homes first. The file may be of any size."""
    if not path.exists() and not wanted:
        return Sample({}, 0)
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            header = next(reader, [])
            if header[: len(_COLUMNS)] != _COLUMNS:
                raise mistake(f"expected the columns {','.join(_COLUMNS)}", path, 1)

            def rows() -> Iterator[tuple[str, list[str]]]:
                for row in filter(any, reader):
                    if len(row) != len(header):
                        message = f"expected {len(header)} values, got {len(row)}"
                        raise mistake(message, path, reader.line_num)
                    yield row[1] if row[1] in plan.nodes else _as_named(row[1]), row

            kept, seen = sampled(rows(), room_for(len(plan.times)), dict.fromkeys(wanted))
        if unknown := [home for home in wanted if home not in seen]:
            raise InputError(Problem(_no_home(home, seen), str(path)) for home in unknown)
        homes = {home: list(_devices(home, own, header, plan)) for home, own in kept.items()}
    except InputError:
        raise
    except OSError as error:
        raise mistake(f"cannot be read: {error.strerror}", path) from None
    except (ValueError, csv.Error) as error:
        raise mistake(f"not as bidtree wrote it with result.json: {error}", path) from None
    return Sample(homes, len(seen))


def _devices(
    home: str, rows: list[list[str]], header: list[str], plan: PlanView
) -> Iterator[DeviceSchedule]:
    by_device = defaultdict(list)
    for row in rows:
        by_device[row[2]].append(row)
    times_s = [time.timestamp() for time in plan.times]
    for device, own in by_device.items():
        own.sort(key=lambda row: _seconds(row[0]))
        if [_seconds(row[0]) for row in own] != times_s:
            raise ValueError(f"device {device!r} of {home!r} does not have one row for each slot")
        columns = {
            key: np.array([float(row[n] or "nan") for row in own])
            for n, key in enumerate(header)
            if key == "kw" or (key not in _COLUMNS and any(row[n] for row in own))
        }
        yield DeviceSchedule(home, _as_named(device), columns.pop("kw"), columns)


@cache
def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def _as_named(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if cell[:1] == "'" and as_text(cell[1:]) == cell else cell


def _no_home(home: str, known: set[str]) -> str:
    meant = nearest(home, known) if len(known) <= _MOST_NAMES_SEARCHED else None
    return f"has no home named {home!r}" + (f"; did you mean {meant!r}?" if meant else "")

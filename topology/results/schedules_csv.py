"""`schedules.csv`, written fast enough for the tens of millions of rows of a fleet."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import TextIO

import numpy as np

from bidtree.agents.devices.registry import BUILT_IN_LEVELS
from bidtree.agents.fleet.cohorts import CohortSchedules
from bidtree.protocol.messages import Vector
from bidtree.topology.results.result import DeviceSchedule, Result

_NAMES = "\0"


def write_schedules(result: Result, cohorts: Iterable[CohortSchedules], file: TextIO) -> None:
    """The result's own schedules, and then those of fleets."""
    write_rows(result.times, result.schedules, cohorts, file)


def write_rows(
    starts: Sequence[datetime],
    schedules: Sequence[DeviceSchedule],
    cohorts: Iterable[CohortSchedules],
    file: TextIO,
) -> None:
    # The built-in columns are always there, since a fleet's rows come after the header.
    built_in = {label.key for label in BUILT_IN_LEVELS}
    states = sorted(built_in.union(*(each.states for each in schedules)))
    file.write(",".join(["time", "home", "device", "kw", *map(_cell, states)]) + "\n")
    times = [time.isoformat() for time in starts]

    @cache
    def template(own: tuple[str, ...]) -> str:
        """All of one device's rows, so that a single `%` fills them."""
        cells = ",".join(["%.9f", *("%.4f" if key in own else "" for key in states)])
        return "".join(f"{time},{_NAMES},{cells}\n" for time in times)

    def texts(load_kw: Vector, own: Mapping[str, Vector], names: Sequence[str]) -> Iterator[str]:
        keys = tuple(key for key in states if key in own)
        values = np.stack([load_kw, *(own[key] for key in keys)], axis=-1).reshape(len(names), -1)
        # Rounding first, and adding zero, keeps "-0.000000000" out of the file.
        rows = (values.round(9) + 0.0).tolist()
        pattern = template(keys)
        return (
            (pattern % tuple(row)).replace(_NAMES, n) for row, n in zip(rows, names, strict=True)
        )

    for each in schedules:
        file.writelines(texts(each.kw, each.states, [f"{_cell(each.home)},{_cell(each.device)}"]))
    for cohort in cohorts:
        homes = [_cell(name) for name in cohort.home_names]
        by_home = [""] * len(homes)
        for places, devices, batch in cohort.groups:
            owners = places.tolist()
            names = [
                f"{homes[home]},{device}" for home, device in zip(owners, devices, strict=True)
            ]
            for home, text in zip(owners, texts(batch.load_kw, batch.states, names), strict=True):
                by_home[home] += text
        file.writelines(by_home)


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _cell(name: str) -> str:
    text = as_text(name)
    # A spreadsheet set to semicolons would otherwise start a cell, and a formula, mid-name.
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',";') else text

"""`bidtree replay`: run it, write its files and say how it went."""

import io
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from bidtree.agents.devices.water_heater import WaterHeater
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settings.words import plural
from bidtree.scripts.files import replace_file
from bidtree.scripts.report.replay import comparison, replay_html, rounds_sentence
from bidtree.scripts.text import aligned
from bidtree.topology.errors import mistake
from bidtree.topology.results.output import plain
from bidtree.topology.results.schedules_csv import write_rows
from bidtree.topology.simulation.control_run import ControlRun
from bidtree.topology.simulation.replay import Replay
from bidtree.topology.treefile.loader import RollingFile

REPLAY_FORMAT = 1
_MOST_TANKS, _MOST_TIMES = 10, 8


def run_replay(path: Path, days: int, every_minutes: int | None, warm: bool, out: Path) -> str:
    file = RollingFile(path)
    timetable = Timetable(every_minutes=every_minutes) if every_minutes else file.outline.timetable
    if timetable is None:
        raise mistake("it has no schedule, so give --every-minutes", path)
    if cause := timetable.misfit(file.outline.horizon):
        raise mistake(cause, path)
    replay = Replay(file, timetable, days, warm)
    _make_folder(out)
    hidden = not sys.stderr.isatty()
    with click.progressbar(length=replay.period.slots, file=sys.stderr, hidden=hidden) as bar:
        replay.run(on_slot=lambda slot: bar.update(slot - bar.pos))

    rows = io.StringIO()
    write_rows(replay.period.times, replay.runs["bidtree"].schedules(), (), rows)
    replace_file(out / "schedules.csv", rows.getvalue())
    replace_file(out / "replay.json", json.dumps(_values(replay)) + "\n")
    replace_file(out / "report.html", replay_html(replay))
    lines = [*aligned(comparison(replay)), "", rounds_sentence(replay), *_hygiene_lines(replay)]
    lines += [f"warning: {text}" for text in replay.warnings]
    return "\n".join([*lines, f"Wrote schedules.csv, replay.json and report.html to {out}"])


def _make_folder(out: Path) -> None:
    if (out / "result.json").exists():
        message = "holds the result of a run, whose files would be replaced; choose another --out"
        raise mistake(message, out)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise mistake(f"cannot be the output folder: {error.strerror}", out) from None


def _hygiene_cycles(replay: Replay) -> Iterator[tuple[str, str, float, list[datetime]]]:
    """Each tank with hygiene: its home, name and temperature, and each time that it got there."""
    ends = [*replay.period.times[1:], replay.period.end]
    for home, run in replay.runs["bidtree"].homes.items():
        for name, controller in run.controllers.items():
            if isinstance(tank := controller.device, WaterHeater) and (hygiene := tank.hygiene):
                levels_c = [tank.initial_c, *run.levels[name]["temperature_c"]]
                hot = list(map(hygiene.is_reached, levels_c))
                times = [end for n, end in enumerate(ends) if hot[n + 1] and not hot[n]]
                yield home, name, hygiene.temperature_c, times


def _hygiene_lines(replay: Replay) -> Iterator[str]:
    tanks = list(_hygiene_cycles(replay))
    for home, name, hot_c, times in tanks[:_MOST_TANKS]:
        shown = ", ".join(f"{time:%Y-%m-%d %H:%M}" for time in times[:_MOST_TIMES])
        more = f" and {plural(len(times) - _MOST_TIMES, 'more time')}" * (len(times) > _MOST_TIMES)
        rose = f"rose to {hot_c:g} °C at {shown}{more}" if times else f"never rose to {hot_c:g} °C"
        yield f"Hygiene: node {home!r}, {name} {rose}."
    if len(tanks) > _MOST_TANKS:
        yield f"Hygiene: replay.json has all {len(tanks):,} tanks."


def _control(run: ControlRun) -> Any:
    grids = {name: grid.series() for name, grid in run.grids.items()}
    return plain(run.totals() | {"load_kw": run.load_kw} | ({"grids": grids} if grids else {}))


def _values(replay: Replay) -> dict[str, Any]:
    return {
        "format": REPLAY_FORMAT,
        "currency": replay.first.currency,
        "times": [time.isoformat() for time in replay.period.times],
        "step_minutes": replay.period.step_minutes,
        "wholesale_per_kwh": replay.wholesale_per_kwh.tolist(),
        "warm": replay.warm,
        "clearings": [asdict(each) for each in replay.clearings],
        "controls": {name: _control(run) for name, run in replay.runs.items()},
        "tariff_cost": {name: run.tariff_cost() for name, run in replay.runs.items()},
        "bills": {name: run.bills() for name, run in replay.runs.items()},
        "perfect_foresight": plain(replay.foresight),
        "hygiene": [
            {"home": home, "device": name, "temperature_c": hot_c}
            | {"reached": [time.isoformat() for time in times]}
            for home, name, hot_c, times in _hygiene_cycles(replay)
        ],
        "warnings": replay.warnings,
    }

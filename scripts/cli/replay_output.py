"""`bidtree replay`: run it, write its files and say how it went."""

import io
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from bidtree.agents.settings.timetable import Timetable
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
    lines = [*aligned(comparison(replay)), "", rounds_sentence(replay)]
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


def _control(run: ControlRun) -> Any:
    grids = {name: grid.series() for name, grid in run.grids.items()}
    return plain(run.totals() | {"load_kw": run.load_kw} | ({"grids": grids} if grids else {}))


def _values(replay: Replay) -> dict[str, Any]:
    foresight = replay.foresight
    return {
        "format": REPLAY_FORMAT,
        "currency": replay.first.currency,
        "times": [time.isoformat() for time in replay.period.times],
        "step_minutes": replay.period.step_minutes,
        "wholesale_per_kwh": replay.wholesale_per_kwh.tolist(),
        "warm": replay.warm,
        "clearings": [asdict(each) for each in replay.clearings],
        "controls": {name: _control(run) for name, run in replay.runs.items()},
        "perfect_foresight": foresight
        and {"generation_cost": foresight.generation_cost, "load_kw": foresight.load_kw.tolist()},
        "warnings": replay.warnings,
    }

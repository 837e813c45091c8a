"""A car's sessions from a charging log."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from bidtree.agents.devices.ev import ListedStay
from bidtree.agents.settings.horizon import DAY_S, Horizon
from bidtree.agents.settings.words import plural
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.excerpts import Dated, Wanted
from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.datafiles.options import SessionLog
from bidtree.topology.datafiles.quantities import conversion, value_column
from bidtree.topology.datafiles.table import Table, listed
from bidtree.topology.datafiles.time_columns import TimeColumns, named_times
from bidtree.topology.datafiles.wall_times import RowTimes, WallTimes
from bidtree.topology.datafiles.zones import local

_OVERLAP = "overlapping an earlier session"


def logged_sessions(
    file_cache: FileCache, options: SessionLog, horizon: Horizon
) -> tuple[ListedStay, ...]:
    """The sessions that touch the horizon. Broken rows are left out, with a warning."""
    table, zone = file_cache.sample(options), horizon.start.tzinfo or UTC
    if is_large := file_cache.is_large(table):
        table = _part(file_cache, table, options, horizon)
    columns = _time_columns(file_cache, table, options)
    arrive, depart = (
        file_cache.times(c, options.timezone, options.date_order, zone) for c in columns
    )
    shares_date = columns[0].columns[0] == columns[1].columns[0]
    arrive_s, depart_s = file_cache.once(
        (arrive, depart), lambda: _stays_s(arrive, depart, shares_date)
    )
    _check_range(table, arrive_s, depart_s, horizon)

    rows = table.select(options.where)
    column = _energy_column(file_cache, table.format_from, options)
    convert = conversion(table, column, rows, "kWh", options)
    energy_kwh = dict(zip(rows, convert(table.numbers(column, rows, options.decimal)), strict=True))
    sound, broken = _sort_out(rows, arrive_s, depart_s, energy_kwh)

    sessions = tuple(
        ListedStay(
            arrive=datetime.fromtimestamp(arrive_s[row], zone),
            depart=datetime.fromtimestamp(depart_s[row], zone),
            energy_kwh=float(energy_kwh[row]),
        )
        for row in sound
        if depart_s[row] > horizon.start.timestamp() and arrive_s[row] < horizon.end.timestamp()
    )
    how = [
        f"arrive {columns[0]}, depart {columns[1]} in {arrive.zone} ({arrive.zone_source})",
        f"energy {table.name(column)} in {convert.description}",
        f"sessions{' near the horizon' * is_large}: "
        f"{len(sound)} read, {len(rows) - len(sound)} skipped, "
        f"{len(sessions)} in the horizon",
    ]
    if sound:
        how.append(
            f"covers {local(arrive_s[sound[0]], zone)} to {local(depart_s[sound].max(), zone)}"
        )
    file_cache.note(table, options, how, [*arrive.warnings, *_report(table, broken, len(rows))])
    return sessions


def _part(file_cache: FileCache, sample: Table, options: SessionLog, horizon: Horizon) -> Table:
    zone = horizon.start.tzinfo or UTC
    times = tuple(
        (columns.parts, file_cache.order_and_zone(columns, options, zone)[0])
        for columns in _time_columns(file_cache, sample, options)
    )
    column = _energy_column(file_cache, sample, options)
    wanted = Wanted.by(sample, Dated(times), options.where, column)
    is_shared = file_cache.is_shared(sample, wanted)
    return file_cache.part(sample, wanted.for_all() if is_shared else wanted, horizon)


def _energy_column(file_cache: FileCache, table: Table, options: SessionLog) -> int:
    taken = {column for each in file_cache.time_columns(table) for column in each.columns}
    taken |= {table.find(name, "where") for name in options.where or ()}
    column = value_column(table, options.energy_kwh, "energy_kwh", "kWh", taken)
    if column not in table.numeric:
        raise table.error(f"energy_kwh: expected numbers in {table.name(column)}")
    return column


def _time_columns(file_cache: FileCache, table: Table, options: SessionLog) -> list[TimeColumns]:
    found = file_cache.time_columns(table)
    chosen = []
    for position, option in enumerate(("arrive", "depart")):
        if names := getattr(options, option):
            if option == "depart" and len(names) == 1:
                # One date column may serve both clocks.
                found = [each for each in found if each not in chosen]
            chosen.append(named_times(table, found, names, option))
        elif len(both := file_cache.time_columns(table)) == 2:
            chosen.append(sorted(both, key=lambda each: each.marks_end)[position])
        else:
            known = listed([str(each) for each in found], 8) or table.names(range(table.width))
            raise table.error(f"set {option} to the column of those times, one of {known}")
    if chosen[0] == chosen[1]:
        raise table.error(f"arrive and depart are both {chosen[0]}")
    return chosen


def _stays_s(arrive: RowTimes, depart: RowTimes, shares_date: bool) -> tuple[Vector, Vector]:
    wall_s = depart.first.wall_s
    if shares_date:
        wall_s = np.where(wall_s < arrive.first.wall_s, wall_s + DAY_S, wall_s)
    arrive_s = arrive.first.wall_s - arrive.first.offsets_s(arrive.zone)[0]
    before_s, after_s = WallTimes(wall_s, depart.first.offset_s).offsets_s(depart.zone)
    early_s, late_s = wall_s - before_s, wall_s - after_s
    # In a repeated hour a time is its first pass, unless the car would then leave before it came.
    return arrive_s, np.where(early_s < arrive_s, late_s, early_s)


def _check_range(table: Table, arrive_s: Vector, depart_s: Vector, horizon: Horizon) -> None:
    whole = np.flatnonzero(depart_s > arrive_s)
    if not len(whole):
        raise table.error("no row has an arrival and a later departure; check arrive and depart")
    first, last = whole[np.argmin(arrive_s[whole])], whole[np.argmax(depart_s[whole])]
    early = horizon.end.timestamp() <= arrive_s[first]
    if early or depart_s[last] <= horizon.start.timestamp():
        zone = horizon.start.tzinfo
        raise table.error(
            f"the log covers {local(arrive_s[first], zone)} to {local(depart_s[last], zone)}, but "
            f"the horizon begins at {horizon.start:%Y-%m-%d %H:%M}; change horizon.start",
            first if early else last,
        )


def _sort_out(
    rows: Sequence[int], arrive_s: Vector, depart_s: Vector, energy_kwh: dict[int, float]
) -> tuple[list[int], dict[str, list[int]]]:
    """The sound rows in the order of time, and the others by what is wrong with them."""
    sound: list[int] = []
    broken = defaultdict(list)
    for row in sorted(rows, key=lambda row: (np.nan_to_num(arrive_s[row]), -energy_kwh[row])):
        if np.isnan(arrive_s[row]):
            broken["without an arrival"].append(row)
        elif np.isnan(depart_s[row]):
            broken["without a departure"].append(row)
        elif depart_s[row] <= arrive_s[row]:
            broken["of no length"].append(row)
        elif not energy_kwh[row] >= 0:
            broken["without an energy"].append(row)
        elif sound and arrive_s[row] < depart_s[sound[-1]]:
            broken[_OVERLAP].append(row)
        else:
            sound.append(row)
    return sound, broken


def _report(table: Table, broken: dict[str, list[int]], total: int) -> list[str]:
    if not broken:
        return []
    causes = [
        f"{len(rows)} {cause} (line {listed([str(table.lines[row]) for row in sorted(rows)], 3)})"
        for cause, rows in broken.items()
    ]
    if len(broken.get(_OVERLAP, ())) > total / 10:
        causes.append("if the log has several cars, choose one with where")
    skipped = sum(map(len, broken.values()))
    return [f"skipped {skipped:,} of {plural(total, 'row')}: {'; '.join(causes)}"]

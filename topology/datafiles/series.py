"""A series from a file."""

import re
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import partial

import numpy as np

from bidtree.agents.settings.fields import Setting
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Vector
from bidtree.topology.datafiles.averaging import Averaging, Intervals
from bidtree.topology.datafiles.excerpts import Counted, Dated, Wanted
from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.datafiles.options import SeriesFile
from bidtree.topology.datafiles.quantities import conversion, value_column
from bidtree.topology.datafiles.table import Table
from bidtree.topology.datafiles.time_columns import named_times, part_in, words
from bidtree.topology.datafiles.timeline import (
    Timeline,
    choose_times,
    counted_timeline,
    dated_timeline,
    likely_times,
)
from bidtree.topology.datafiles.zones import local, named_zone
from bidtree.topology.parsing.validation import in_range, number_wanted
from bidtree.topology.parsing.values import UnexpectedError, in_zone, to_number

_STANDBY_SHARE = 0.02
_WIDE_COLUMNS = 8
"""From so many columns of numbers on, a large file's other ones are not kept."""
_ZONES_S = 14 * 3600
"""How far a file's clock can be from UTC."""
_AMOUNT = re.compile(r"energy|energie|usage|consum|verbrauch|forbruk")


def file_series(
    file_cache: FileCache, options: SeriesFile, setting: Setting, horizon: Horizon
) -> Vector:
    def read() -> Vector:
        averaging = open_series(file_cache, options, setting, horizon, all_time=False)
        return _read(file_cache, averaging, setting)

    return file_cache.once((repr(options), setting, horizon), read).copy()


def open_series(
    file_cache: FileCache,
    options: SeriesFile,
    setting: Setting,
    horizon: Horizon,
    all_time: bool = True,
) -> Averaging:
    """Unless `all_time` is set, it may lack rows that do not bear on the horizon."""
    table = file_cache.sample(options)
    column = _column(file_cache, table, options, setting)
    if file_cache.is_large(table):
        wanted = _wanted(file_cache, table, column, options, horizon)
        # Rows that are counted after `where` has chosen them must all be there.
        all_time |= bool(options.start and options.where)
        table = _part(file_cache, table, wanted, options, None if all_time else horizon)
    timeline = _timeline(file_cache, table, options, horizon)
    convert = file_cache.once(
        (table, repr(options), setting.unit),
        lambda: conversion(table, column, timeline.rows.tolist(), setting.unit, options),
    )
    if options.cumulative and not convert.accumulates:
        raise table.error("cumulative needs an amount; set unit to one such as kWh")
    numbers = file_cache.once(
        (timeline, column), lambda: table.numbers(column, timeline.rows.tolist(), options.decimal)
    )
    return Averaging(table, column, numbers, timeline, convert, options, horizon)


def _read(file_cache: FileCache, averaging: Averaging, setting: Setting) -> Vector:
    table, column, timeline = averaging.table, averaging.column, averaging.timeline
    convert, options, intervals = averaging.convert, averaging.options, averaging.intervals()
    warnings = timeline.warnings + averaging.warnings
    values = _in_range(averaging.mean(intervals), intervals, setting, table, warnings)

    steps_min = np.unique(((intervals.end_s - intervals.start_s) / 60).round(2))
    step = f"step {steps_min[0]:g}" + (f" to {steps_min[-1]:g}" if len(steps_min) > 1 else "")
    unclear = not convert.unit and setting.unit == "kW" and options.scale == 1
    if unclear and steps_min[0] != 60 and _AMOUNT.search(words(table.header[column])):
        warnings.append(
            f"column {table.name(column)} has no unit and is taken as kW; "
            "set unit: kWh if it is the energy in each row, else unit: kW"
        )
    zone = averaging.horizon.start.tzinfo
    how = [
        f"column {table.name(column)} in {convert.description}",
        timeline.description,
        f"{step} min" + (", each value held until the next" if timeline.irregular else ""),
        f"covers {local(timeline.start_s.min(), zone)} to {local(timeline.end_s.max(), zone)}",
        f"gives {values.min():.4g} to {values.max():.4g} {setting.unit}".rstrip(),
    ]
    file_cache.note(table, options, how, warnings)
    return values


def _column(file_cache: FileCache, table: Table, options: SeriesFile, setting: Setting) -> int:
    taken = {table.find(name, "where") for name in options.where or ()}
    if not options.column:
        found = file_cache.time_columns(table)
        if options.time_column:
            found = [*found, named_times(table, found, options.time_column, "time_column")]
        taken |= {column for times in found for column in times.columns}
        taken |= {column for column in table.numeric if part_in(table, column) == "zone"}
    return value_column(table, options.column, "column", setting.unit, taken)


def _start(options: SeriesFile, zone: tzinfo) -> datetime | None:
    if not isinstance(options.start, datetime):
        return None
    return in_zone(options.start, named_zone(options.timezone) if options.timezone else zone)


def _wanted(
    file_cache: FileCache, sample: Table, column: int, options: SeriesFile, horizon: Horizon
) -> Wanted:
    zone, found = horizon.start.tzinfo or UTC, file_cache.time_columns(sample)
    timing: Counted | Dated
    if start := _start(options, zone):
        timing = Counted(start.timestamp(), (options.step_minutes or 0) * 60)
    else:
        found = [*found, label := likely_times(sample, found, options)]
        order, local_zone = file_cache.order_and_zone(label, options, zone)
        timing = Dated(((label.parts, order),), local_zone)
    wanted = Wanted.by(sample, timing, options.where, column)
    if len(sample.numeric) < _WIDE_COLUMNS:
        return wanted
    needed = {column, *dict(wanted.where), *(each for times in found for each in times.columns)}
    named = (each for each in sample.numeric if sample.header[each])
    return replace(wanted, blanked=frozenset(named) - needed)


def _part(
    file_cache: FileCache, sample: Table, wanted: Wanted, options: SeriesFile, span: Horizon | None
) -> Table:
    """A part that many homes share if that will do, and else one for this series alone."""
    if not file_cache.is_shared(sample, wanted):
        return file_cache.part(sample, wanted, span)
    shared = file_cache.part(sample, wanted.for_all(), span)
    if span is None or not (options.fill_gaps or options.cumulative):
        return shared
    # These reach over a gap of any length, but a shared part ends whether a column has one or not.
    assert wanted.column is not None
    rows = shared.select(options.where)
    times_s = file_cache.once((shared, wanted.timing), lambda: wanted.timing.spans_s(shared)[0])
    valued_s = times_s[rows][~np.isnan(shared.numbers(wanted.column, rows, options.decimal))]
    ends_s = [span.start.timestamp() - _ZONES_S - 3600]
    ends_s += [span.end.timestamp() + _ZONES_S + 3600] * options.cumulative
    if all((np.abs(valued_s - end_s) <= 3600).any() for end_s in ends_s):
        return shared
    return file_cache.part(sample, wanted, span)


def _timeline(
    file_cache: FileCache, table: Table, options: SeriesFile, horizon: Horizon
) -> Timeline:
    zone = horizon.start.tzinfo or UTC

    def place() -> Timeline:
        rows = table.select(options.where)
        if start := _start(options, zone):
            return counted_timeline(table, rows, start, options)
        times_of = partial(
            file_cache.times, timezone=options.timezone, date_order=options.date_order, zone=zone
        )
        found = file_cache.time_columns(table)
        label, end = choose_times(table, found, options, times_of)
        if label.zone and not options.time_column and any(not each.zone for each in found):
            # Beside a column of UTC, `timezone` describes the column of local times.
            times_of = partial(times_of, timezone=None)
        return dated_timeline(label, end, rows, options, times_of)

    timing = options.time_column, options.timezone, options.date_order, options.label
    stepping = options.start, options.step_minutes, options.cumulative
    return file_cache.once((table, repr(options.where), timing, stepping), place)


def _in_range(
    values: Vector, intervals: Intervals, setting: Setting, table: Table, warnings: list[str]
) -> Vector:
    # An inverter draws a little at night, which its meter shows as negative production.
    if setting.least == 0 and 0 < -values.min() <= _STANDBY_SHARE * values.max():
        warnings.append(f"values down to {values.min():.3g} {setting.unit} are taken as 0")
        values = np.maximum(values, 0.0)
    for extreme in (np.argmin, np.argmax):
        try:
            in_range(to_number(float(values[extreme(values)])), setting)
        except UnexpectedError:
            at = extreme(intervals.values)
            raise table.error(
                f"expected {number_wanted(setting)}, got {intervals.values[at]:g}; "
                "check column and unit, or turn the sign with scale: -1",
                intervals.rows[at],
            ) from None
    return values

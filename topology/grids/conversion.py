"""From a pandapower file's tables to the values of a `network` block.

Each element is kept, left out for a reason that is noted, or refused.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bidtree.agents.grid.network import Network
from bidtree.agents.settings.fields import Settings, settings_of
from bidtree.topology.errors import Problem
from bidtree.topology.grids.pandapower_file import PandapowerFile, Row, is_in_service

LOADS = ("load", "asymmetric_load")
OTHER_INJECTIONS = ("sgen", "asymmetric_sgen", "gen", "storage", "motor")

_ELEMENTS = {key: each.holds for key, each in settings_of(Network).items() if each.holds}
_LONGEST_NAME, _MOST_NAMED = 60, 3


@dataclass(frozen=True)
class Converted:
    values: dict[str, Any]
    problems: list[Problem]
    left_out: list[str]
    """Such as `26 in load`."""
    warnings: list[str]


def converted(file: PandapowerFile) -> Converted:
    values: dict[str, Any] = {} if file.f_hz is None else {"f_hz": file.f_hz}
    problems, warnings = [], list[str]()
    for table, element in _ELEMENTS.items():
        rows = file.tables[table] if table == "bus" else file.in_service(table)
        if table == "trafo":
            rows = [_with_working_tap(row, warnings) for row in rows]
        elif table == "switch":
            # One at a three-winding transformer is refused with that.
            rows = [row for row in _of_elements_in_service(rows, file) if row.get("et") != "t3"]
        values[table] = [_cells(row, element) for row in rows]
    for table in file.tables:
        for row in file.in_service(table):
            for cause in _refusals(table, row):
                problems.append(Problem(cause, file.name, where=row_label(table, row)))
    left_out = [
        f"{len(rows)} in {table}"
        for table in (*LOADS, *OTHER_INJECTIONS)
        if (rows := file.in_service(table))
    ]
    if idle := sum(len(rows) - len(file.in_service(table)) for table, rows in file.tables.items()):
        left_out.append(f"{idle} out of service")
    if file.in_service("controller"):
        warnings.append("its controllers are not run, so taps and shunts stay as they were saved")
    return Converted(values, problems, left_out, warnings)


def row_label(table: str, row: Row) -> str:
    name = name_of(row)
    return f"{table} {_one_line(row.get('index'))}" + (f" ({name})" if name else "")


def some_of(labels: Sequence[str]) -> str:
    named, more = ", ".join(labels[:_MOST_NAMED]), len(labels) - _MOST_NAMED
    return f"{named} and {more:,} more" if more > 0 else named


def name_of(row: Row) -> str | None:
    return _one_line(row.get("name")) or None


def _one_line(cell: Any) -> str:
    text = str(cell) if isinstance(cell, str | int | float) else ""
    return "".join(filter(str.isprintable, " ".join(text.split())))[:_LONGEST_NAME].strip()


def _cells(row: Row, element: type[Settings]) -> Row:
    row = row | {"name": name_of(row)}
    return {key: row[key] for key in settings_of(element) if row.get(key) not in (None, "")}


def _of_elements_in_service(switches: list[Row], file: PandapowerFile) -> list[Row]:
    idle = {
        (kind, str(row["index"]))
        for kind, table in (("l", "line"), ("t", "trafo"))
        for row in file.tables.get(table, ())
        if not is_in_service(row)
    }
    return [row for row in switches if (str(row.get("et")), str(row.get("element"))) not in idle]


def _is_off_neutral(row: Row, tap: str) -> bool:
    position, neutral = row.get(f"{tap}_pos"), row.get(f"{tap}_neutral")
    return None not in (position, neutral) and position != neutral


def _with_working_tap(row: Row, warnings: list[str]) -> Row:
    """pandapower 3 heeds a tap only if its changer has a type; version 2 had no such column."""
    if not _is_off_neutral(row, "tap"):
        return {key: cell for key, cell in row.items() if not key.startswith("tap_")}
    if not row.get("tap_changer_type", "Ratio"):
        cause = "has no tap_changer_type, so its tap_pos has no effect, as in pandapower"
        warnings.append(f"{row_label('trafo', row)} {cause}")
        return row | {"tap_side": None}
    return row


def _refusals(table: str, row: Row) -> Iterator[str]:
    if table == "trafo":
        is_ideal = row.get("tap_changer_type") == "Ideal" or row.get("tap_phase_shifter")
        if _is_off_neutral(row, "tap") and (is_ideal or row.get("tap_step_degree")):
            yield "a tap that shifts the phase cannot be converted"
        if _is_off_neutral(row, "tap2"):
            yield "a second tap changer cannot be converted; put it in neutral"
        if row.get("tap_dependency_table") or row.get("tap_dependent_impedance"):
            yield "a table of values for each tap cannot be converted; give those of the tap in use"
    elif table == "shunt" and row.get("step_dependency_table"):
        yield "a table of values for each step cannot be converted; give those of the step in use"
    elif table == "gen" and row.get("slack"):
        yield "a generator that is the slack cannot be converted; make it an ext_grid"
    elif table not in (*_ELEMENTS, *LOADS, *OTHER_INJECTIONS) and _is_connected(row):
        yield f"an element of the kind {table} cannot be converted; replace or remove it"


def _is_connected(row: Row) -> bool:
    """Whether it is electrical, whichever version of pandapower brought its table."""
    return "in_service" in row and any("bus" in column.split("_") for column in row)

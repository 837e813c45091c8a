"""The tables in a file that `pandapower.to_json` wrote.

Such a file names the Python classes of its parts, and pandapower imports them. Here it is only
data: tables are read, and every other object is passed over.
"""

import json
import sys
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

from bidtree.topology.errors import InputError, mistake
from bidtree.topology.parsing.encoding import marked_encoding
from bidtree.topology.parsing.values import UnexpectedError, to_flag

MAX_FILE_MB = 200

Row = dict[str, Any]
"""A table's row with its `index`. An empty cell is None."""


@dataclass(frozen=True)
class PandapowerFile:
    name: str
    tables: dict[str, list[Row]]
    f_hz: Any

    def in_service(self, table: str) -> list[Row]:
        return [row for row in self.tables.get(table, ()) if is_in_service(row)]


def read_pandapower(path: Path) -> PandapowerFile:
    """Raises `InputError` if the file is no network."""
    net = _unwrapped(_json(path))
    if not (isinstance(net, dict) and _is_table(net.get("bus"))):
        raise _not_a_network(path, "it has no table of buses")
    tables = {}
    for name, value in net.items():
        if _is_table(value) and not name.startswith(("res_", "_")):
            try:
                tables[name] = _rows(value)
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                raise _not_a_network(path, f"its table {name!r} is damaged") from None
    return PandapowerFile(str(path), tables, _unwrapped(net.get("f_hz")))


def _json(path: Path) -> Any:
    try:
        if path.exists() and not path.is_file():
            raise mistake("expected a file, not a folder or a device", path)
        if path.stat().st_size > MAX_FILE_MB * 1e6:
            raise mistake(f"larger than the limit of {MAX_FILE_MB} MB", path)
        data = path.read_bytes()
    except OSError as error:
        raise mistake(f"cannot read it: {error.strerror}", path) from None
    try:
        # pandapower writes ASCII, so another byte can only be in a name that somebody edited.
        return json.loads(data.decode(marked_encoding(data), errors="replace"))
    except json.JSONDecodeError as error:
        cause = f"it is not JSON ({error.msg}: line {error.lineno}, column {error.colno})"
        raise _not_a_network(path, cause) from None
    except (ValueError, RecursionError):
        raise _not_a_network(path, "it is not JSON that can be read") from None


def _not_a_network(path: Path, cause: str) -> InputError:
    return mistake(f"not a network as `pandapower.to_json` writes it: {cause}", path)


def _unwrapped(value: Any) -> Any:
    """What `{_module, _class, _object}` holds, which may itself be JSON in a string."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    try:
        return json.loads(value["_object"])
    except (TypeError, ValueError, RecursionError):
        return value["_object"]


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _rows(table: dict[str, Any]) -> list[Row]:
    content = _unwrapped(table)
    if table["_class"] == "GeoDataFrame":
        return []  # only coordinates
    if table.get("orient", "split") == "split":
        rows = zip(content["index"], content["data"], strict=True)
        columns = [str(column) for column in content["columns"]]
        found = [dict(zip(columns, row, strict=True)) | {"index": index} for index, row in rows]
    else:  # a map from each column to a map from each index to its cell
        indices = dict.fromkeys(index for column in content.values() for index in column)
        found = [{k: cells.get(i) for k, cells in content.items()} | {"index": i} for i in indices]
    return [{key: _cell(cell) for key, cell in row.items()} for row in found]


def _cell(value: Any) -> Any:
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return inf
    return value if value == value else None


def is_in_service(row: Row) -> bool:
    try:
        return to_flag(row.get("in_service"))
    except UnexpectedError:
        return True

"""Small networks in pandapower's file format, written without pandapower."""

import json

from support.commands import write_tree
from support.trees import feeder, home, tree

CABLE = {"length_km": 0.1, "r_ohm_per_km": 0.4, "x_ohm_per_km": 0.08, "max_i_ka": 0.1}
ZERO_SEQUENCE = {"r0_ohm_per_km": 1.6, "x0_ohm_per_km": 0.32}
TRAFO = {"sn_mva": 0.1, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1}
EARTHED = {"vector_group": "Dyn", "shift_degree": 150, "vk0_percent": 4, "vkr0_percent": 1}


def line(first, second, **cells):
    return CABLE | ZERO_SEQUENCE | {"from_bus": first, "to_bus": second} | cells


def lane(**changes):
    """Tables by index: a transformer from bus 0 to 10, then cables to 20 and on to 30."""
    tables = {
        "bus": {0: {"vn_kv": 20}} | {bus: {"vn_kv": 0.4} for bus in (10, 20, 30)},
        "ext_grid": {0: {"bus": 0, "vm_pu": 1.0}},
        "trafo": {0: TRAFO | EARTHED | {"hv_bus": 0, "lv_bus": 10}},
        "line": {4: line(10, 20, name="near"), 7: line(20, 30, name="far")},
    }
    for table, rows in changes.items():
        for index, cells in rows.items():
            tables.setdefault(table, {}).setdefault(index, {}).update(cells)
    return tables


def frame(rows):
    rows = {index: {"in_service": True} | row for index, row in rows.items()}
    columns = list(dict.fromkeys(key for row in rows.values() for key in row))
    data = [[row.get(key) for key in columns] for row in rows.values()]
    content = json.dumps({"columns": columns, "index": list(rows), "data": data})
    return {"_module": "pandas", "_class": "DataFrame", "_object": content, "orient": "split"}


def write_network(folder, tables=None, name="lane.json", **others):
    net = {table: frame(rows) for table, rows in (tables or lane()).items()} | others
    whole = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}
    (folder / name).write_text(json.dumps(whole))
    return folder / name


def write_street(folder, tables=None, *children, grid=None, **settings):
    write_network(folder, tables)
    children = children or (home("ash", bus=20), home("birch", bus=30, phase="b"))
    street = feeder("street", *children, grid={"file": "lane.json"} | (grid or {}), **settings)
    return write_tree(folder, tree(street))

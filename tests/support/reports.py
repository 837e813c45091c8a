"""A street to report on, and what its report is made from."""

import json
import re

from support.commands import result_in
from support.trees import feeder, home, tree

EV = {"type": "ev", "max_kw": 7, "energy_kwh": 12, "arrive": "18:00", "depart": "07:00"}
HEATER = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "draw_l_per_h": 8}
BATTERY = {"type": "battery", "capacity_kwh": 10, "max_kw": 4}


def street():
    homes = home("ash", EV, HEATER), home("birch", BATTERY, {"type": "load", "kw": 1.25})
    return tree(feeder("street", *homes, import_limit_kw=4), hours=24)


def data_in(folder):
    page = (folder / "report.html").read_text()
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def edit_result(folder, **changes):
    (folder / "result.json").write_text(json.dumps(result_in(folder) | changes))

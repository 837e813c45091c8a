"""A whole household through a fortnight that has weekends, a month's end and a clock change."""

from collections import Counter
from datetime import date, timedelta

import numpy as np
import pytest
import yaml

from support.operation import replayed
from support.paths import EXAMPLES

FIRST = date(2025, 3, 24)
DAYS = [FIRST + timedelta(days=n) for n in range(14)]


def test_every_need_is_met_once(tmp_path):
    content = yaml.safe_load((EXAMPLES / "household.yaml").read_text())
    replay, rows = replayed(tmp_path, content, len(DAYS), 360)
    assert len(replay["times"]) == 2 * (14 * 24 - 1)
    assert replay["warnings"] == []

    def kwh_by_day(device):
        """A day runs from noon, and so holds a whole night."""
        by_day = Counter()
        for row in rows["home", device]:
            by_day[(row["time"] - timedelta(hours=12)).date()] += row["kw"] / 2
        return [by_day[day] for day in DAYS]

    car_kwh = (80 - 59) / 100 * 60 / 0.9
    wanted_kwh = [car_kwh * (f"{day:%a}" not in ("Fri", "Sat")) for day in DAYS]
    assert kwh_by_day("ev") == pytest.approx(wanted_kwh, abs=1e-3)
    assert kwh_by_day("washer") == pytest.approx([3 * (day.weekday() in (2, 5)) for day in DAYS])
    own = replay["controls"]["bidtree"]
    assert (own["runs"], own["missed_runs"], own["hygiene_late_h"]) == (4, 0, 0)
    assert own["shortfall_kwh"] < 0.1
    assert max(float(row["temperature_c"]) for row in rows["home", "water_heater"]) > 65 - 1e-3
    (tank,) = replay["hygiene"]
    assert len(tank["reached"]) == 2

    load_kw, battery_kw = np.array(own["load_kw"]), [row["kw"] for row in rows["home", "battery"]]
    assert np.maximum(load_kw, battery_kw).min() > -1e-3
    assert load_kw.max() < 4.55
    times = [row["time"] for row in rows["home", "load"]]
    buying = np.array([0.34 if t.weekday() < 5 and 7 <= t.hour < 22 else 0.26 for t in times])
    bill = np.where(load_kw > 0, buying, 0.05) @ load_kw / 2
    for month in (3, 4):
        bill += 4.5 * max(load_kw[[t.month == month for t in times]].max() - 4.5, 0)
    assert replay["bills"]["bidtree"] == {"home": pytest.approx(bill)}

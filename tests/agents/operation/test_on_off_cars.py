"""Cars whose plans fit a limit with each slot's mean, but not all at once."""

import pytest

from support.grid_streets import FIRST_BUS, street_grid
from support.operation import replayed

PRICES = {"12:00": 0.4, "00:00": 0.1, "04:00": 0.105, "08:00": 0.4}
NEEDS_KWH = [16, 6, 9]


@pytest.mark.parametrize("on_grid", [False, True])
def test_they_wait_for_the_cheap_hours(tmp_path, on_grid):
    car = {"type": "ev", "max_kw": 4, "min_kw": 4, "arrive": "16:00", "depart": "10:00"}
    homes = [
        {"name": f"h{n}", "devices": [car | {"energy_kwh": kwh}]} for n, kwh in enumerate(NEEDS_KWH)
    ]
    street = {"name": "street", "import_limit_kw": 9, "children": homes}
    if on_grid:
        street["grid"] = street_grid(tmp_path, len(homes))
        for n, home in enumerate(homes):
            home["bus"] = FIRST_BUS + 1 + n
    content = {
        "horizon": {"start": "2025-01-15T12:00", "hours": 24, "step_minutes": 240},
        "supply": {"sources": [{"price_per_kwh": PRICES}]},
        "tree": {"name": "central", "children": [street]},
    }
    own = replayed(tmp_path, content, 1, 1440)[0]["controls"]["bidtree"]
    planned = sum(NEEDS_KWH) * 0.1
    assert own["generation_cost"] == pytest.approx(planned, rel=0.05)
    assert own["overload_kwh"] + own["unmet_kwh"] < 1e-3

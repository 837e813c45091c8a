"""How close the market comes to `solve` where export pays more than import."""

from collections.abc import Iterator
from statistics import median

import numpy as np

import bidtree
from bidtree.scripts.bench.instances import Content
from bidtree.scripts.bench.suites import Bench, Finding, Measurement

_TREES = 6
_NIGHTS = {"tariff": {"import_per_kwh": {"23:30": 0.07, "05:30": 0.27}, "export_per_kwh": 0.15}}
_HOURS = (12 + np.arange(48) / 2) % 24


def excess_over_solve(bench: Bench) -> Iterator[Finding]:
    """Seeded homes with panels, a battery, a car and a tank, on a cheap night tariff."""
    for shape, homes, at_home, at_root in (
        ("one home, on it", 1, _NIGHTS, {}),
        ("one home, on the root", 1, {}, _NIGHTS),
        ("four homes under 20 kW, on each", 4, _NIGHTS, {"import_limit_kw": 20}),
    ):
        excesses, gaps, rounds = [], [], []
        for seed in range(bench.sized(_TREES)):
            random = np.random.default_rng(seed)
            children = [_home(f"h{n}", random) | at_home for n in range(homes)]
            content = {
                "horizon": {"start": "2025-01-15T12:00", "step_minutes": 30},
                "tree": {"name": "central", "children": children, **at_root},
            }
            tree = bidtree.load(bench.written(content))
            result, best = bidtree.run(tree, schedules=False), bidtree.solve(tree)
            excesses.append((result.objective - best.objective) / homes)
            gaps.append((result.objective - (result.lower_bound or 0.0)) / homes)
            rounds.append(result.rounds)
        yield Measurement(f"{shape}: median cost a home above solve", median(excesses))
        yield Measurement(f"{shape}: worst cost a home above solve", max(excesses))
        yield Measurement(f"{shape}: median cost a home above the bound", median(gaps))
        yield Measurement(f"{shape}: median rounds", median(rounds))


def _home(name: str, random: np.random.Generator) -> Content:
    load_kw = 0.3 + 0.8 * np.exp(-((_HOURS - 18.5) ** 2) / 4) + random.uniform(0, 0.2, len(_HOURS))
    sun_kw = random.uniform(1, 5) * np.sin(np.pi * np.clip((_HOURS - 7) / 10, 0, 1))
    battery = {"capacity_kwh": random.uniform(5, 13), "max_kw": random.uniform(2.5, 5)}
    car = {"max_kw": 7, "energy_kwh": random.uniform(5, 25), "arrive": "18:00", "depart": "07:00"}
    tank = {"volume_l": 200, "max_kw": 3, "draw_l_per_h": {"07:00": 60, "08:00": 0}}
    devices = [
        {"type": "load", "kw": load_kw.tolist()},
        {"type": "pv", "available_kw": sun_kw.round(6).tolist()},
        {"type": "battery", "wear_cost_per_kwh": 0.01, **battery},
        {"type": "ev", **car},
        {"type": "water_heater", **tank},
    ]
    return {"name": name, "devices": devices}

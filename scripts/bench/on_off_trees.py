"""Seeded small trees with on/off devices on a linear supply, which `solve` plans exactly."""

from collections.abc import Callable
from typing import Any

import numpy as np

Content = dict[str, Any]
_SLOTS = 12


def street(seed: int) -> Content:
    """Four homes under 11 kW."""
    random = np.random.default_rng([1, seed])
    return _tree(random, _feeder("street", _homes(random, "h", 4), 11.0))


def fuses(seed: int) -> Content:
    """The same with a tight fuse in each home."""
    random = np.random.default_rng([2, seed])
    homes = [home | {"import_limit_kw": _kw(random, 4, 8)} for home in _homes(random, "h", 4)]
    return _tree(random, _feeder("street", homes, 11.0))


def nested(seed: int) -> Content:
    """Two lanes of two homes, with a limit on each and one on both."""
    random = np.random.default_rng([3, seed])
    lanes = [_feeder(name, _homes(random, name, 2), _kw(random, 6, 9)) for name in ("a", "b")]
    return _tree(random, _feeder("street", lanes, 11.0))


SHAPES: dict[str, Callable[[int], Content]] = {"street": street, "fuses": fuses, "nested": nested}


def _homes(random: np.random.Generator, prefix: str, count: int) -> list[Content]:
    return [{"name": f"{prefix}{n}", "devices": _devices(random)} for n in range(count)]


def _devices(random: np.random.Generator) -> list[Content]:
    car = {
        "type": "ev",
        "max_kw": float(random.choice([7.4, 11.0])),
        "min_kw": float(random.choice([1.4, 4.1])),
        "energy_kwh": _kw(random, 5, 22),
        "arrive": f"2025-01-15T{random.integers(18, 23)}:00",
        "depart": f"2025-01-16T0{random.integers(4, 7)}:00",
    }
    appliance = {
        "type": "appliance",
        "kw": _kw(random, 1, 3),
        "minutes": int(random.integers(45, 181)),
        "earliest": f"2025-01-15T{random.integers(18, 24)}:00",
        "latest": "2025-01-16T06:00",
    }
    return [car, appliance, {"type": "load", "kw": random.uniform(0.1, 1.2, _SLOTS).tolist()}]


def _kw(random: np.random.Generator, low: float, high: float) -> float:
    return round(float(random.uniform(low, high)), 1)


def _feeder(name: str, children: list[Content], limit_kw: float) -> Content:
    return {"name": name, "import_limit_kw": limit_kw, "children": children}


def _tree(random: np.random.Generator, top: Content) -> Content:
    prices = random.uniform(0.05, 0.35, _SLOTS).round(2).tolist()
    return {
        "horizon": {"start": "2025-01-15T18:00", "hours": _SLOTS, "step_minutes": 60},
        "market": {},
        "supply": {"sources": [{"price_per_kwh": prices}]},
        "tree": {"name": "central", "children": [top]},
    }

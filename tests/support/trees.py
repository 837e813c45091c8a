"""Trees as dicts: small fixed ones, and seeded random ones."""

from datetime import datetime, timedelta
from itertools import count

import numpy as np

START = datetime(2025, 1, 15, 12)
PAPER_DEVICES = ("ev", "water_heater", "load")
ALL_DEVICES = (*PAPER_DEVICES, "pv", "battery", "heat_pump")
DISHES = {"type": "appliance", "kw": 2, "minutes": 90}


def home(name, *devices, **settings):
    devices = devices or [{"type": "ev", "max_kw": 4, "energy_kwh": 6}]
    return {"name": name, "devices": list(devices), **settings}


def feeder(name, *children, **settings):
    return {"name": name, "children": list(children), **settings}


def tree(*children, hours=4, step_minutes=60, sources=None, market=None, **root):
    return {
        "version": 1,
        "horizon": {"start": START.isoformat(), "hours": hours, "step_minutes": step_minutes},
        "market": market or {},
        "supply": {"sources": sources or [{"price_per_kwh": 0.1, "quadratic_cost": 0.01}]},
        "tree": feeder("central", *(children or [home("home")]), **root),
    }


def retail(*children, **settings):
    return {key: each for key, each in tree(*children, **settings).items() if key != "supply"}


def street(homes, name="street", **settings):
    cars = [
        home(f"{name}-{n}", {"type": "ev", "max_kw": 3 + n % 5, "energy_kwh": 4 + n % 7})
        for n in range(homes)
    ]
    return feeder(name, *cars, **settings)


def random_device(rng, kind, slots, step_h, size=1.0):
    def between(low, high, scale=1.0):
        return float(rng.uniform(low, high)) * scale

    def series(low, high, scale=1.0, zeros=0.0):
        return (rng.uniform(low, high, slots) * scale * (rng.random(slots) >= zeros)).tolist()

    if kind == "load":
        return {"type": kind, "kw": series(0, 2, size)}
    if kind == "pv":
        curtailable = bool(rng.random() < 0.7)
        return {"type": kind, "available_kw": series(0, 5, size, 0.3), "curtailable": curtailable}
    if kind == "ev":
        minutes = np.sort(rng.choice(np.arange(-60, slots * step_h * 60 + 60), 4, replace=False))
        times = [(START + timedelta(minutes=int(minute))).isoformat() for minute in minutes]
        stays = [
            {"arrive": arrive, "depart": depart, "energy_kwh": between(0, 2, size * slots * step_h)}
            for arrive, depart in (times[:2], times[2:])
        ]
        shape = {"sessions": stays} if rng.random() < 0.4 else stays[0] | {"depart": times[3]}
        return {"type": kind, "max_kw": between(3, 11, size), **shape}
    if kind == "water_heater":
        return {
            "type": kind,
            "volume_l": between(40, 300, size),
            "max_kw": between(0.3, 4, size),
            "draw_l_per_h": series(0, rng.choice([40, 250]), size, 0.5),
            "initial_c": between(14, 75),
            "final_c": between(40, 72),
            "loss_per_hour": between(0, 0.05),
            "shortfall_cost_per_kwh": between(0.05, 2),
            "end_cost_per_kwh": between(0, 1),
        }
    if kind == "battery":
        capacity_kwh = between(2, 14, size)
        return {
            "type": kind,
            "capacity_kwh": capacity_kwh,
            "max_kw": between(1, 5, size),
            "max_discharge_kw": between(1, 5, size),
            "initial_kwh": between(0, capacity_kwh),
            "final_kwh": between(0, capacity_kwh),
            "min_kwh": between(0, capacity_kwh / 2),
            "efficiency": float(rng.choice([0.8, 0.95, 1.0])),
            "wear_cost_per_kwh": float(rng.choice([0, 0.02])),
        }
    cool = rng.random() < 0.3
    return {
        "type": "heat_pump",
        "mode": "cool" if cool else "heat",
        "max_kw": between(0.5, 4, size),
        "outdoor_c": series(24, 38) if cool else series(-10, 12),
        "cop": series(2, 4),
        "loss_kw_per_c": between(0.05, 0.4, size),
        "capacity_kwh_per_c": between(0.5, 10, size),
        "min_c": series(18, 21),
        "initial_c": between(17, 25),
        "discomfort_cost_per_c_hour": between(0.05, 2, size),
    }


def random_tree(seed, kinds=ALL_DEVICES, limits=True, size=1.0, depth=None, homes=None):
    """`depth` counts the links from the root to the deepest home. `size` scales every kW."""
    rng = np.random.default_rng(seed)
    slots, step_minutes = int(rng.integers(1, 13)), int(rng.choice([15, 30, 60, 120]))
    step_h, numbers = step_minutes / 60, count(1)

    def with_limits(node, homes_below):
        for key, most_kw in (("import_limit_kw", 5), ("export_limit_kw", 2)):
            if limits and rng.random() < 0.4:
                shape = slots if rng.random() < 0.3 else None
                node[key] = np.asarray(rng.uniform(0, most_kw, shape) * homes_below * size).tolist()
        return node

    def branch(levels, homes_below):
        name = f"n{next(numbers)}"
        if levels == 0:
            chosen = rng.choice(kinds, rng.integers(1, 4))
            devices = [random_device(rng, str(kind), slots, step_h, size) for kind in chosen]
            return with_limits(home(name, *devices), 1)
        parts = np.array_split(range(homes_below), homes_below if levels == 1 else 2)
        children = [
            branch(0 if n and len(part) == 1 else levels - 1, len(part))
            for n, part in enumerate(parts)
            if len(part)
        ]
        return with_limits(feeder(name, *children), homes_below)

    homes = homes or int(rng.integers(1, 7))
    root = branch(depth or int(rng.integers(1, 5)), homes)
    content = tree(hours=slots * step_h, step_minutes=step_minutes)
    content["tree"] = root
    content["market"] = {"penalty_per_kwh": float(rng.choice([2, 10]))}
    content["supply"] = random_supply(rng, slots, homes * size)
    return content


def random_supply(rng, slots, size):
    prices = rng.uniform(-0.15 if rng.random() < 0.4 else 0.02, 0.3, slots)
    grid = {"price_per_kwh": prices.tolist()}
    curved = {"quadratic_cost": float(rng.uniform(0.002, 0.05)) / size}
    match int(rng.integers(6)):
        case 0:
            return {"sources": [curved]}
        case 1:
            return {"sources": [grid | curved | {"min_kw": -np.inf}]}
        case 2:
            return {"sources": [grid | {"min_kw": -3 * size}]}
        case 3:
            export = {"price_per_kwh": (prices - 0.05).tolist(), "min_kw": -np.inf, "max_kw": 0}
            return {"sources": [grid, export]}
        case 4:
            return {"sources": [grid | {"ramp_kw_per_hour": float(rng.uniform(0, 2)) * size}]}
    base = {"price_per_kwh": 0.05, "min_kw": size, "max_kw": 3 * size, "ramp_kw_per_hour": size}
    return {
        "sources": [base, grid | {"max_kw": size}, curved | {"price_per_kwh": 0.3}],
        "fixed_load_kw": (rng.uniform(0, 2, slots) * size).tolist(),
        "fixed_generation_kw": (rng.uniform(0, 2, slots) * size).tolist(),
    }


def on_off_tree(seed, limits=True):
    """A few homes with chargers that have a minimum, and appliances, on a linear supply."""
    rng = np.random.default_rng(seed)
    slots, step_minutes = int(rng.integers(6, 13)), int(rng.choice([30, 60]))
    step_h, homes = step_minutes / 60, []
    for number in range(int(rng.integers(2, 7))):
        devices = [random_device(rng, "ev", slots, step_h) | {"min_kw": float(rng.uniform(1, 3))}]
        opens = int(rng.integers(0, slots - 3))
        window = [(START + timedelta(hours=step_h * slot)).isoformat() for slot in (opens, slots)]
        minutes = float(rng.integers(20, 3 * step_minutes))
        appliance = {"type": "appliance", "kw": float(rng.uniform(1, 3)), "minutes": minutes}
        devices.append(appliance | dict(zip(("earliest", "latest"), window, strict=True)))
        extra = rng.choice(["water_heater", "battery", "load", "none"])
        devices += [] if extra == "none" else [random_device(rng, str(extra), slots, step_h)]
        homes.append(home(f"h{number}", *devices))
    limit = {"import_limit_kw": float(rng.uniform(2, 5)) * len(homes[1:])} if limits else {}
    sources = [{"price_per_kwh": rng.uniform(0.05, 0.3, slots).round(2).tolist(), "min_kw": -50}]
    lane = feeder("lane", *homes[1:], **limit)
    return tree(homes[0], lane, hours=slots * step_h, step_minutes=step_minutes, sources=sources)


def tariff_tree(seed, inverted=False, shape=random_tree):
    """A random tree with tariffs at any level, and rules for some batteries."""
    content, rng = shape(seed), np.random.default_rng([seed, 1])
    slots = round(60 * content["horizon"]["hours"] / content["horizon"]["step_minutes"])

    def add(node):
        if rng.random() < (0.7 if "devices" in node else 0.35):
            buying = rng.uniform(-0.05, 0.4, slots if rng.random() < 0.7 else 1).round(2)
            spread = rng.uniform(-0.15 * inverted, 0.2, len(buying)).round(2) * (rng.random() < 0.9)
            prices = {"import_per_kwh": buying, "export_per_kwh": buying - spread}
            node["tariff"] = {key: each.squeeze().tolist() for key, each in prices.items()}
            if rng.random() < 0.4:
                node["tariff"] |= {
                    "peak_per_kw": rng.uniform(0, 2),
                    "peak_from_kw": rng.uniform(0, 4),
                }
        for battery in (each for each in node.get("devices", []) if each["type"] == "battery"):
            battery |= {key: rng.random() < 0.7 for key in ("may_export", "may_charge_from_grid")}
        for child in node.get("children", []):
            add(child)

    add(content["tree"])
    content["tree"]["pack"] = seed % 3 == 0
    return content

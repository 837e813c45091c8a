"""Tanks with hygiene, and an independent statement of it."""

import numpy as np

from support.audit import Audit
from support.trees import feeder, home, random_device, tree

SHOWERED = {
    "type": "water_heater",
    "volume_l": 200,
    "max_kw": 3,
    "draw_l_per_h": {"07:00": 60, "08:00": 0},
}
NIGHT_PRICES = {"00:00": 0.2, "02:00": 0.1, "05:00": 0.3}


class HygieneAudit(Audit):
    """For tanks that can keep every period: any run of slots that long has one that ends hot."""

    def _water_heater(self, lp, device, load):
        first_row = len(lp.equalities)
        super()._water_heater(lp, device, load)
        if not (hygiene := device.get("hygiene")):
            return
        # Each slot's balance begins with the temperature at its end.
        tank = [terms[0][0] for terms, _ in lp.equalities[first_row:]][: self.slots]
        hot = [lp.switch() for _ in tank]
        for level, switch in zip(tank, hot, strict=True):
            lp.inequalities.append(([(switch, hygiene["temperature_c"]), (level, -1)], 0))
        period_h, ends_h = 24 * hygiene["every_days"], self.dt * np.arange(1, self.slots + 2)
        is_hot = device.get("initial_c", 55) >= hygiene["temperature_c"]
        spans_h = [(0, period_h - 24 * hygiene["last_days_ago"] * (not is_hot))]
        for from_h, to_h in spans_h + [(end_h, end_h + period_h) for end_h in ends_h[:-1]]:
            inside = (from_h < ends_h) & (ends_h <= to_h + 1e-9)
            if not inside[-1]:
                lp.inequalities.append(([(hot[n], -1) for n in np.flatnonzero(inside)], -1))


def hygienic_tank(rng, slots, step_h, every_days):
    """It is hot within six hours at full power, and has at least that long."""
    return {
        "type": "water_heater",
        "volume_l": float(rng.uniform(100, 250)),
        "max_kw": float(rng.uniform(2.5, 4)),
        "draw_l_per_h": (rng.uniform(0, 30, slots) * (rng.random(slots) < 0.3)).tolist(),
        "initial_c": float(rng.uniform(46, 56)),
        "loss_per_hour": float(rng.uniform(0.004, 0.03)),
        "hygiene": {
            "temperature_c": float(rng.uniform(58, 68)),
            "every_days": every_days,
            "last_days_ago": every_days - float(rng.uniform(6, min(24, slots * step_h))) / 24,
        },
    }


def hygienic_tree(seed, hours=24, every_days=7, homes=None):
    """One to three homes with a tank each, on linear costs, perhaps with fuses and a limit."""
    rng, slots = np.random.default_rng(seed), hours // 2

    def limit(kw):
        return {"import_limit_kw": kw * float(rng.uniform(1, 1.5))} if rng.random() < 0.6 else {}

    members = []
    for n in range(homes or 1 + seed % 3):
        others = [random_device(rng, k, slots, 2) for k in ("load", "pv") if rng.random() < 0.6]
        tank = hygienic_tank(rng, slots, 2, every_days)
        members.append(home(f"h{n}", tank, *others, **limit(2.5)))
    sources = [{"price_per_kwh": rng.uniform(0.05, 0.4, slots).tolist(), "min_kw": -50}]
    street = feeder("street", *members, **limit(2.0 * len(members)))
    return tree(street, hours=hours, step_minutes=120, sources=sources)

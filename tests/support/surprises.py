"""A street whose cars and houses do otherwise than forecast."""

import numpy as np

from support.trees import feeder, home, tree


def surprising_street(seed, homes):
    rng = np.random.default_rng(seed)

    def clock(hour):
        return f"{int(hour) % 24:02}:{int(hour % 1 * 60):02}"

    def house(name):
        arrive = rng.triangular(13, 18, 23.9)
        depart = arrive + 2 if rng.random() < 0.1 else rng.uniform(30, 34)
        energy_kwh = min(rng.gamma(2.5, 6), 6 * (depart - arrive))
        actual = {"arrive": clock(arrive), "depart": clock(depart), "energy_kwh": energy_kwh}
        car = {"type": "ev", "max_kw": 7.2, "energy_kwh": 12, "arrive": "18:00", "depart": "07:00"}
        usual_kw = 0.5 + 0.7 * np.exp(-((np.arange(24) - 6.5) ** 2) / 8)
        real_kw = usual_kw * rng.lognormal(-0.15, 0.55, 24)
        load = {"type": "load", "kw": usual_kw.tolist(), "actual": {"kw": real_kw.tolist()}}
        return home(name, car | {"actual": actual}, load)

    hours = np.arange(24)
    price = 0.095 + 0.028 * np.cos((hours - 3.5) * np.pi / 12) + rng.normal(0, 0.003, 24)
    street = feeder("street", *(house(f"h{n}") for n in range(homes)), import_limit_kw=2.2 * homes)
    return tree(street, hours=24, sources=[{"price_per_kwh": price.tolist()}])

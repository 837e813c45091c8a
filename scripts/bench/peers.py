"""Cars under limits, in other tools: `python peers.py NAME INSTANCE` prints the objective.

It runs as a plain script, so that a peer's time and memory hold nothing of bidtree's.
Slots are one hour long.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

GAP = 1e-4


def with_pypsa(given: Mapping[str, Any]) -> float:
    import pandas as pd
    import pypsa

    network, price = pypsa.Network(), given["price"]
    network.set_snapshots(range(len(price)))
    streets = np.array([f"street-{number}" for number in range(len(given["limits_kw"]))])
    network.add("Bus", streets)
    for name, most_kw, extra in (
        ("grid", given["limits_kw"], 0.0),
        ("overload", float(given["most_kw"].sum(axis=0).max()), float(given["penalty"])),
    ):
        names = [f"{name}-{street}" for street in streets]
        costs = pd.DataFrame(dict.fromkeys(names, price + extra), network.snapshots)
        network.add("Generator", names, bus=streets, p_nom=most_kw, marginal_cost=costs)
    names = [f"car-{number}" for number in range(len(given["needs_kwh"]))]
    # A generator of negative sign with a fixed energy is PyPSA's smallest form of such a load.
    network.add(
        "Generator",
        names,
        bus=streets[given["streets"]],
        sign=-1,
        p_nom=1,
        p_max_pu=pd.DataFrame(given["most_kw"].T, network.snapshots, names),
        e_sum_min=given["needs_kwh"],
        e_sum_max=given["needs_kwh"],
    )
    network.optimize(solver_name="highs", io_api="direct", include_objective_constant=False)
    return float(network.objective)


def with_home_energy_optimizer(given: Mapping[str, Any]) -> float:
    """Its own car has no plugged-in window, so each car takes part through its open interface."""
    from home_energy_optimizer import types
    from home_energy_optimizer.dw.coordinator import DWCoordinator
    from home_energy_optimizer.interface import Answer

    price = given["price"]
    zeros = np.zeros(len(price))

    class Car:
        modulating = True

        def __init__(self, number: int, most_kw: Any, need_kwh: float) -> None:
            self.key, self.max_power_kw = f"car-{number}", float(most_kw.max())
            self._most_kw, self._need_kwh = most_kw, need_kwh

        def respond(self, query: Any) -> Any:
            return self._cheapest(query.price_draw)

        def baseline(self) -> Any:
            return self._cheapest(price)

        def blend(self, weights: Any, details: Any) -> None:
            return None

        def _cheapest(self, asked: Any) -> Any:
            order, load_kw = np.argsort(np.asarray(asked), kind="stable"), zeros.copy()
            most_kw = self._most_kw[order]
            load_kw[order] = np.clip(self._need_kwh - most_kw.cumsum() + most_kw, 0, most_kw)
            return Answer(load_kw, 0.0, np.append(0.0, load_kw.cumsum()))

    site = types.SiteConfig(
        horizon=types.Horizon(dt=1.0, hours=float(len(price))),
        battery=None,
        water_heater=None,
        hvac=None,
        grid=types.GridLimits(float(given["limits_kw"][0]), breach_price=float(given["penalty"])),
    )
    forecasts = types.Forecasts(price, zeros, zeros, zeros, zeros, zeros)
    needs = zip(given["most_kw"], given["needs_kwh"], strict=True)
    cars = [Car(number, *need) for number, need in enumerate(needs)]
    # The fastest settings found: its extras for on/off devices only cost time here, and with its
    # default pool it does not converge.
    settings = {"heuristic_columns": False, "integer": "maxweight", "polish": False, "pool": "full"}
    coordinator = DWCoordinator(site, forecasts, solver="highs", participants=cars)
    result = coordinator.run(max_iter=300, gap_tol=GAP, smoothing=0, **settings)
    return float(result.relaxed)


if __name__ == "__main__":
    solvers = {"pypsa": with_pypsa, "home_energy_optimizer": with_home_energy_optimizer}
    print(f"\n{solvers[sys.argv[1]](dict(np.load(sys.argv[2])))!r}")

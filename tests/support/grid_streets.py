"""Streets on a made-up network, and AC flows of their plans that share no code with the market."""

import numpy as np

from bidtree.agents.grid.power_flow import PowerFlow

from support.network_files import EARTHED, TRAFO, line, write_network
from support.trees import feeder, home, tree

PRICES = [0.3, 0.1, 0.12, 0.14, 0.2, 0.25]
FIRST_BUS = 10


def street_grid(folder, buses, length_km=0.06, max_i_ka=0.2, ring=False, **limits):
    """One cable through so many buses after the transformer's. A ring returns to the first."""
    low = range(FIRST_BUS, FIRST_BUS + buses + 1)
    ends = [(bus, bus + 1) for bus in low[:-1]] + [(low[-1], low[0])] * ring
    tables = {
        "bus": {0: {"vn_kv": 20}} | {bus: {"vn_kv": 0.4} for bus in low},
        "ext_grid": {0: {"bus": 0, "vm_pu": 1.0}},
        "trafo": {0: TRAFO | EARTHED | {"sn_mva": 0.25, "hv_bus": 0, "lv_bus": FIRST_BUS}},
        "line": {n: line(*e, length_km=length_km, max_i_ka=max_i_ka) for n, e in enumerate(ends)},
    }
    name = f"street-{len(list(folder.glob('street-*.json')))}.json"
    return {"file": str(write_network(folder, tables, name)), **limits}


def car(number, **settings):
    return {"type": "ev", "max_kw": 7 + number % 3, "energy_kwh": 9 + number % 4, **settings}


def grid_street(grid, homes=6, phases=("abc",), name="street", devices=car, **settings):
    """A home at each bus, on the phases in turn."""
    children = [
        home(
            f"{name}-{n}",
            *np.atleast_1d(devices(n)),
            {"type": "load", "kw": 0.5},
            bus=FIRST_BUS + 1 + n,
            phase=phases[n % len(phases)],
        )
        for n in range(homes)
    ]
    return feeder(name, *children, grid=grid, **settings)


def grid_tree(*children, quadratic_cost=0.0, **settings):
    source = {"price_per_kwh": PRICES, "quadratic_cost": quadratic_cost, "min_kw": -1000}
    return tree(*children, hours=len(PRICES), sources=[source], **settings)


def extremes(node, loads_kw):
    """The lowest and highest voltage and the highest loading, for loads by case and child."""
    flows = PowerFlow(node.grid, node.attachments).solve(np.asarray(loads_kw))
    assert flows.converged.all()
    return flows.voltage_pu.min(), flows.voltage_pu.max(), 100 * np.abs(flows.current_pu).max()


def keeps_limits(node, loads_kw):
    lowest_pu, highest_pu, percent = extremes(node, loads_kw)
    grid = node.grid
    return (
        grid.min_voltage_pu - 0.002 <= lowest_pu
        and highest_pu <= grid.max_voltage_pu + 0.002
        and percent <= 1.01 * grid.max_loading_percent
    )


def children_kw(node, result):
    return np.array([result.nodes[child.name].load_kw for child in node.children]).T

"""Streets on two of pandapower's networks, with generated homes."""

from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from bidtree.scripts.bench import instances
from bidtree.scripts.bench.suites import GRID_AGREEMENT, Bench, Finding, agreed

_NETWORKS = {
    "rural cable": ("kb_extrem_landnetz_kabel", 0.93),
    "IEEE European": ("ieee_european_lv_asymmetric", 0.97),
}
"""pandapower's name for each, and its lowest voltage."""


def on_real_networks(bench: Bench) -> Iterator[Finding]:
    """Kerber's extreme rural cable and the IEEE European feeder, by `run` and by `solve`."""
    if not (find_spec("pandapower") and find_spec("power_grid_model")):
        yield "pandapower or power-grid-model is not installed; the extra `bench` brings both"
        return
    for name, (source, min_voltage_pu) in _NETWORKS.items():
        net, path = getattr(import_module("pandapower.networks"), source)(), bench.folder / "n.json"
        import_module("pandapower").to_json(net, str(path))
        places = _places(net)
        places = places[: bench.sized(len(places))]
        content = instances.on_grid({"file": path.name, "min_voltage_pu": min_voltage_pu}, places)
        instance = f"{name}, {len(places)} homes"
        yield from agreed(bench.race(instance, bench.written(content)), instance, GRID_AGREEMENT)


def _places(net: Any) -> list[instances.Content]:
    """The bus and phase of each of the network's own loads."""
    single_phase = [
        {"bus": int(load.bus), "phase": max("abc", key=lambda p: load[f"p_{p}_mw"])}
        for _, load in net.asymmetric_load.iterrows()
    ]
    return [{"bus": int(bus)} for bus in net.load.bus] + single_phase

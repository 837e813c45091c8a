"""The supplied part of a network, as the nodes and branches that a power flow is given."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, pi, sqrt

from bidtree.agents.grid import components
from bidtree.agents.grid.components import Attributes
from bidtree.agents.grid.network import Line, Network, Transformer
from bidtree.agents.grid.wiring import Wiring

# A line whose charging current is a smaller share of its rating is watched at one end only.
_SAME_AT_BOTH_ENDS = 1e-4


@dataclass(frozen=True, eq=False)
class Branch:
    kind: str
    """`line` or `transformer`."""
    label: str
    nodes: tuple[int, ...]
    attributes: Attributes
    rated_a: tuple[float, float]
    """At each end; infinite where there is nothing to watch."""


class Circuit:
    """Buses that switches join are one node, and a branch that is open ends at one of its own."""

    def __init__(self, network: Network, loaded_buses: Iterable[int]) -> None:
        wiring = Wiring(network)
        bus_kv = {bus.index: bus.vn_kv for bus in network.bus}
        self.node_of = wiring.busbar
        self.rated_kv = {node: bus_kv[node] for node in self.node_of.values()}
        self.sources = [
            (self.node_of[each.bus], components.source(each))
            for each in network.ext_grid
            if each.bus in self.node_of
        ]
        self.shunts = [
            (self.node_of[each.bus], components.shunt(each, bus_kv[each.bus]))
            for each in network.shunt
            if each.bus in self.node_of
        ]
        self.branches: list[Branch] = []
        for each in wiring.branches:
            ends = zip(each.buses, wiring.supplied_ends(each), strict=True)
            nodes = tuple(self.node_of[b] if fed else self._loose_end(bus_kv[b]) for b, fed in ends)
            if nodes[0] == nodes[1]:
                continue  # a switch bridges it, so it carries nothing
            if isinstance(each, Transformer):
                kind, attributes = "transformer", components.transformer(each)
                rated_a = each.rated_a(each.vn_hv_kv), each.rated_a(each.vn_lv_kv)
            elif isinstance(each, Line):
                kind, attributes = "line", components.line(each, network.f_hz)
                differ = _shunt_a(each, bus_kv[each.to_bus], network.f_hz) / each.rated_a
                rated_a = each.rated_a, each.rated_a if differ > _SAME_AT_BOTH_ENDS else inf
            else:
                kind, attributes, rated_a = "line", components.switch(each), (inf, inf)
            self.branches.append(Branch(kind, each.label, nodes, attributes, rated_a))

    def _loose_end(self, rated_kv: float) -> int:
        node = -len(self.rated_kv)  # no bus has a negative index
        self.rated_kv[node] = rated_kv
        return node


def _shunt_a(line: Line, rated_kv: float, f_hz: float) -> float:
    us_per_km = abs(complex(line.g_us_per_km, 2e-3 * pi * f_hz * line.c_nf_per_km))
    return 1e-3 * us_per_km * line.length_km * line.parallel * rated_kv / sqrt(3)

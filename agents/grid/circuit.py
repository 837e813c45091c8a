"""The supplied part of a network, as the nodes and branches that a power flow is given."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf, pi, sqrt

from bidtree.agents.grid import components
from bidtree.agents.grid.components import Attributes
from bidtree.agents.grid.network import Line, Network, Transformer
from bidtree.agents.grid.wiring import Wiring

# A line whose charging current is a smaller share of its rating is watched at one end only.
_SAME_AT_BOTH_ENDS = 1e-4
_SERIES_OHMS = ("r1", "x1", "r0", "x0")


@dataclass(frozen=True, eq=False)
class Branch:
    kind: str
    """`line` or `transformer`."""
    label: str
    nodes: tuple[int, ...]
    attributes: Attributes
    rated_a: tuple[float, float]
    """At each end; infinite where there is nothing to watch."""

    @property
    def is_series_only(self) -> bool:
        return self.kind == "line" and not (self.attributes["c1"] or self.attributes["c0"])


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
        loaded = {self.node_of[bus] for bus in loaded_buses}
        self._reduce(loaded | {node for node, _ in (*self.sources, *self.shunts)})

    def _reduce(self, kept: set[int]) -> None:
        """Takes out dead ends and joins lines in series, where that changes no flow.

        Networks from maps have a bus at every bend: the IEEE European feeder keeps one in eight.
        """
        at: dict[int, list[Branch]] = defaultdict(list)
        for branch in self.branches:
            for node in branch.nodes:
                at[node].append(branch)
        waiting = list(at)
        while waiting:
            own = at[node := waiting.pop()]
            others = [other for branch in own for other in branch.nodes if other != node]
            if node in kept or len(own) not in (1, 2) or len(set(others)) < len(own):
                continue
            if all(branch.is_series_only for branch in own):
                joined = [_in_series(own, others)] if len(own) == 2 else []
                for branch, other in zip(own, others, strict=True):
                    at[other] = [each for each in at[other] if each is not branch] + joined
                at[node] = []
                del self.rated_kv[node]
                waiting += others
        self.branches = list(dict.fromkeys(branch for own in at.values() for branch in own))

    def _loose_end(self, rated_kv: float) -> int:
        node = -len(self.rated_kv)  # no bus has a negative index
        self.rated_kv[node] = rated_kv
        return node


def _in_series(lines: list[Branch], ends: list[int]) -> Branch:
    """They carry the same current, so the one with the lower rating speaks for both."""
    weakest = min(lines, key=lambda line: line.rated_a[0])
    ohms = {key: sum(line.attributes[key] for line in lines) for key in _SERIES_OHMS}
    if weakest.nodes[0] != ends[0] and weakest.nodes[1] != ends[1]:
        ends = ends[::-1]  # to keep its direction
    return replace(weakest, nodes=tuple(ends), attributes=weakest.attributes | ohms)


def _shunt_a(line: Line, rated_kv: float, f_hz: float) -> float:
    us_per_km = abs(complex(line.g_us_per_km, 2e-3 * pi * f_hz * line.c_nf_per_km))
    return 1e-3 * us_per_km * line.length_km * line.parallel * rated_kv / sqrt(3)

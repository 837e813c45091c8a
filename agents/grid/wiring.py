"""What a network's switches leave connected, and how far each bus is from its supply."""

from collections import defaultdict
from heapq import heappop, heappush

from bidtree.agents.grid.network import Line, Network, Switch, Transformer

Branch = Line | Transformer | Switch


class Wiring:
    def __init__(self, network: Network) -> None:
        self._live = {bus.index for bus in network.bus if bus.in_service}
        self._open = {(s.et, s.element, s.bus) for s in network.switch if not s.closed}
        couplers = [s for s in network.switch if s.et == "b" and s.closed]
        self._neighbours: dict[int, list[tuple[int, Branch]]] = defaultdict(list)
        branches: list[Branch] = [*network.line, *network.trafo, *couplers]
        for branch in branches:
            if all(self.closed_ends(branch)):
                one, other = branch.buses
                self._neighbours[one].append((other, branch))
                self._neighbours[other].append((one, branch))

        self.distance_km: dict[int, float] = {}
        """For each supplied bus, the length of line back to the transformer that feeds it."""
        self.fed_by: dict[int, Transformer | None] = {}
        """That transformer, or None if the bus is at the level of the external grid."""
        self._trace([each.bus for each in network.ext_grid if each.bus in self._live])
        self.busbar: dict[int, int] = {}
        """For each supplied bus, one that stands for all that ideal switches join it to."""
        for bus in self.distance_km:
            self._join(bus)
        self.branches = [b for b in branches if any(self.supplied_ends(b))]
        """Those that have a voltage, if only from one end."""

    def closed_ends(self, branch: Branch) -> list[bool]:
        kind = "l" if isinstance(branch, Line) else "t" if isinstance(branch, Transformer) else ""
        return [
            bus in self._live and (kind, branch.index, bus) not in self._open
            for bus in branch.buses
        ]

    def supplied_ends(self, branch: Branch) -> list[bool]:
        ends = zip(branch.buses, self.closed_ends(branch), strict=True)
        return [closed and bus in self.distance_km for bus, closed in ends]

    def _trace(self, sources: list[int]) -> None:
        """Dijkstra's search, by the number of transformers passed and then by length."""
        waiting: list[tuple[int, float, int, int, Transformer | None]] = []
        for bus in sources:
            heappush(waiting, (0, 0.0, bus, len(waiting), None))
        pushed = len(waiting)
        while waiting:
            level, km, bus, _, transformer = heappop(waiting)
            if bus in self.distance_km:
                continue
            self.distance_km[bus], self.fed_by[bus] = km, transformer
            for other, branch in self._neighbours[bus]:
                pushed += 1
                if isinstance(branch, Transformer):
                    heappush(waiting, (level + 1, 0.0, other, pushed, branch))
                else:
                    further_km = km + (branch.length_km if isinstance(branch, Line) else 0)
                    heappush(waiting, (level, further_km, other, pushed, transformer))

    def _join(self, first: int) -> None:
        waiting = [first]
        while waiting:
            if (bus := waiting.pop()) not in self.busbar:
                self.busbar[bus] = first
                waiting += [
                    other
                    for other, branch in self._neighbours[bus]
                    if isinstance(branch, Switch) and not branch.z_ohm
                ]

"""All that one process controls, under `node` and `replay` alike.

Wishes are summed up its tree and caps divided down it. Inside a process that takes no time; across
links, `cap_links` carries them.
"""

from collections.abc import Mapping
from math import inf

import numpy as np

from bidtree.agents.devices.controller import State
from bidtree.agents.node import Node
from bidtree.agents.operation.cap_links import CapLinks
from bidtree.agents.operation.connection import Connection, Member
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.junction import Junction
from bidtree.protocol.messages import Vector

HANDOVER_S = 2.0
"""A cap from across a link falls this long before its slot ends, so clocks may differ as much."""

# New caps for later slots can change what a car wants now, but that changes no later slot's cap.
_PASSES = 3


class Site:
    """Its nodes have their fleets written out, since each home has a state of its own."""

    def __init__(
        self, node: Node, at_s: float, saved: State, lag_s: float, links: CapLinks | None = None
    ) -> None:
        self.at_s, self.links = at_s, links
        self.households: dict[str, Household] = {}
        self._junctions: dict[str, Junction] = {}

        def connected(each: Node) -> Connection:
            if each.role == "home":
                own = Household(each, at_s, saved.get("homes", {}).get(each.name), lag_s)
                return self.households.setdefault(each.name, own)
            members: list[Member] = [*links.children.values()] if links else []
            members = members or [connected(child) for child in each.children]
            junction = Junction(
                each, members, at_s, saved.get("feeders", {}).get(each.name, {}), lag_s
            )
            return self._junctions.setdefault(each.name, junction)

        self.top = connected(node)
        self.connections: Mapping[str, Connection] = {**self._junctions, **self.households}
        self._cap_kw = self._unlimited_kw = np.full((2, self.top.slots), inf)
        self._handover_s = inf

    def saved(self) -> State:
        homes = {name: each.saved() for name, each in self.households.items()}
        return {"homes": homes, "feeders": {n: each.saved() for n, each in self._junctions.items()}}

    @property
    def until_s(self) -> float:
        """When `control` is next due, if nothing is heard."""
        return min(self._handover_s, *(each.until_s for each in self.connections.values()))

    def run_to(self, to_s: float) -> None:
        """Control all that falls due before a time, and bring every home up to it."""
        while max(until_s := self.until_s, self.at_s) < to_s:
            self.control(max(until_s, self.at_s))
        self.at_s = to_s
        for connection in self.connections.values():
            connection.run_to(to_s)

    def step_clock(self, to_s: float) -> None:
        self.at_s, self._handover_s = to_s, inf
        for connection in self.connections.values():
            connection.step_clock(to_s)

    def control(self, at_s: float) -> None:
        """Set the setpoints. A home that nothing concerns is left behind until something does."""
        self.at_s = at_s
        for _ in range(_PASSES):
            self.top.wish(at_s)
            self.top.hold(self._cap_from_above_kw(), at_s)
            if self.until_s > at_s:
                return
        for household in self.households.values():
            household.decide()

    def held_kw(self) -> Vector:
        """What its parent must keep free for it."""
        if not (self.links and self.links.uplink):
            return self._unlimited_kw
        cap_kw = self.links.uplink.kw(self.top.node.horizon.shift_at(self.at_s))
        if isinstance(self.top, Junction) and self.links.children:
            return np.maximum(cap_kw, self.top.taken_kw())
        return cap_kw

    def _cap_from_above_kw(self) -> Vector:
        if not (self.links and self.links.uplink):
            return self._unlimited_kw
        horizon = self.top.node.horizon
        cap_kw, self._handover_s = self.links.uplink.kw(horizon.shift_at(self.at_s)), inf
        if self.households and (cap_kw[:, 1] < cap_kw[:, 0]).any():
            handover_s = horizon.edge_before_s(self.at_s) + horizon.step_s - HANDOVER_S
            if self.at_s < handover_s:
                self._handover_s = handover_s
            else:
                cap_kw = cap_kw.copy()
                cap_kw[:, 0] = cap_kw[:, :2].min(axis=1)
        if not np.array_equal(cap_kw, self._cap_kw):
            self._cap_kw = cap_kw
        return self._cap_kw

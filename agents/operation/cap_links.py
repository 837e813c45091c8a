"""Caps and demands across a process's links: what it holds from its parent, and what to send.

Every message tells the whole state and is repeated until it is confirmed, so any may be lost.
`clock` times the repeats; the caps themselves go by the parent's wall clock.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from math import inf

from bidtree.agents.devices.controller import State
from bidtree.agents.node import Node
from bidtree.agents.operation.clocks import lead_s
from bidtree.agents.operation.connection import Connection
from bidtree.agents.operation.failsafe import Failsafe
from bidtree.agents.operation.linked_child import LinkedChild
from bidtree.agents.operation.repeats import Repeats
from bidtree.agents.operation.uplink import Uplink
from bidtree.protocol.messages import Caps, Demand, Down, Hello, Up, Vector

CAPS_FORMAT = 1
SILENT_AFTER_S = 3.0
"""A child that has not confirmed by then is worked around. A slow link gets twice its last time."""
_SLOWEST_LINK_S = 15.0


class _Downlink:
    def __init__(self, child: LinkedChild) -> None:
        self.child, self.repeats = child, Repeats()
        self.heard, self.owes_receipt = 0, False
        self.sent_serial, self.confirmed_serial, self.waiting_since_s = 0, 0, inf
        self.greeted, self.patience_s = False, SILENT_AFTER_S
        self.offset_s: float | None = None
        """Of the child's wall clock."""

    def hear(self, demand: Demand, now_s: float) -> None:
        self.greeted = self.owes_receipt = True
        self.heard = demand.number if self.child.hear(demand) else 0
        self.repeats.sign_of_life()
        all_confirmed = demand.serial >= self.sent_serial
        if self.waiting_since_s < inf and (all_confirmed or demand.serial > self.confirmed_serial):
            taken_s = now_s - self.waiting_since_s
            self.patience_s = min(max(2 * taken_s, SILENT_AFTER_S), _SLOWEST_LINK_S)
            self.waiting_since_s = inf if all_confirmed else now_s
        self.confirmed_serial = demand.serial

    def caps(self, now_s: float) -> tuple[Caps | None, float]:
        child, message, due_s = self.child, None, inf
        if child.keeps_caps and self.greeted and not child.confirmed:
            changed = child.serial != self.sent_serial
            if now_s >= (due_s := self.repeats.due_s(changed)):
                offer, self.sent_serial = child.offer, child.serial
                message = Caps(self.heard, child.serial)
                if offer:
                    message = replace(message, shift=offer.shift, cap_kw=offer.kw)
                self.repeats.sent(now_s, changed)
                self.waiting_since_s = min(self.waiting_since_s, now_s)
                due_s = self.repeats.due_s(changed=False)
        if self.owes_receipt and not message:
            message = Caps(self.heard, child.serial)
        self.owes_receipt = False
        if not child.silent:
            due_s = min(due_s, self.waiting_since_s + self.patience_s)
        return message, due_s


class CapLinks:
    def __init__(
        self,
        node: Node,
        failsafes: Mapping[str, Failsafe],
        at_s: float,
        saved: State,
        clock: Callable[[], float],
    ) -> None:
        def failsafe(each: Node) -> Failsafe:
            return failsafes.get(each.name, Failsafe())

        self._clock = clock
        self.uplink = (
            None if node.is_root else Uplink(node, failsafe(node), at_s, saved.get("up", {}))
        )
        self.children = {
            each.name: LinkedChild(
                each, failsafe(each), at_s, saved.get("down", {}).get(each.name, {})
            )
            for each in node.linked_children
        }
        self._downlinks = {name: _Downlink(child) for name, child in self.children.items()}
        self.due_s = inf
        """By the clock: when `messages` next has any."""
        self.tell_time(at_s)

    def tell_time(self, at_s: float) -> None:
        """What the wall clock shows now."""
        self._offset_s = at_s - self._clock()
        if self.uplink:
            self.uplink.own_offset_s = self._offset_s

    @property
    def time_s(self) -> float:
        return max(self._offset_s + self._clock(), 0.0)

    def leads_s(self) -> dict[str, float]:
        """Of its own clock over each child's, when that last said hello."""
        return {n: lead_s(self._offset_s, link.offset_s) for n, link in self._downlinks.items()}

    def step_clock(self, to_s: float) -> None:
        for child in self.children.values():
            child.step_clock(to_s)

    def saved(self) -> State:
        """What is returned counts as stored."""
        down = {name: child.saved() for name, child in self.children.items()}
        return {
            "format": CAPS_FORMAT,
            "up": self.uplink.saved() if self.uplink else {},
            "down": down,
        }

    @property
    def version(self) -> tuple[object, ...]:
        """It changes with anything that is worth storing."""
        up = self.uplink and (self.uplink.serial, self.uplink.gives_caps)
        return up, [(child.serial, child.keeps_caps) for child in self.children.values()]

    def outrun_storage(self, shift: int) -> bool:
        """Whether they must be stored before any message goes out."""
        up = self.uplink is not None and self.uplink.outruns_storage(shift)
        return up or any(child.outruns_storage for child in self.children.values())

    def hear_parent(self, message: Down) -> None:
        assert self.uplink is not None
        self.uplink.hear(message, self._clock())

    def hear_child(self, name: str, message: Up) -> None:
        link = self._downlinks[name]
        if isinstance(message, Hello):
            link.child.keeps_caps, link.greeted = message.caps, True
            link.offset_s = message.time_s - self._clock() if message.time_s else None
            link.repeats.sign_of_life()
        elif isinstance(message, Demand):
            link.hear(message, self._clock())

    def call_the_roll(self, gone: Callable[[str], bool]) -> None:
        now_s = self._clock()
        for name, link in self._downlinks.items():
            link.child.silent = gone(name) or now_s >= link.waiting_since_s + link.patience_s

    def messages(
        self, top: Connection, held_kw: Vector
    ) -> Iterator[tuple[str | None, Caps | Demand]]:
        """Each with the child that it is for, or None for the parent."""
        now_s, self.due_s = self._clock(), inf
        for name, link in self._downlinks.items():
            caps, due_s = link.caps(now_s)
            self.due_s = min(self.due_s, due_s)
            if caps:
                yield name, caps
        if self.uplink:
            demand, due_s = self.uplink.demand(top, held_kw, now_s)
            self.due_s = min(self.due_s, due_s)
            if demand:
                yield None, demand

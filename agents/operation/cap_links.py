"""Caps and demands across a process's links: what it holds from its parent, and what to send.

Every message tells the whole state and is repeated until it is confirmed, so any may be lost.
`clock` times the repeats; the caps themselves go by the parent's wall clock.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from math import ceil, inf

import numpy as np

from bidtree.agents.devices.controller import State
from bidtree.agents.node import Node
from bidtree.agents.operation.caps import TRACE_KW, BySlot, differ
from bidtree.agents.operation.clocks import lead_s
from bidtree.agents.operation.connection import Connection
from bidtree.agents.operation.failsafe import Failsafe, FailsafeBySlot
from bidtree.agents.operation.linked_child import LinkedChild
from bidtree.protocol.messages import NEAR_SLOTS, Caps, Demand, Down, Hello, Up, Vector, Welcome

CAPS_FORMAT = 1
PAUSE_S = 0.25
"""The least time between two caps on a link, or two demands, however many homes are below it."""
SILENT_AFTER_S = 3.0
"""A child that has not confirmed by then is worked around. A slow link gets twice its last time."""
_SLOWEST_LINK_S = 15.0

_REPEAT_S, _QUICK_REPEATS = 1.0, 3
_LONGEST_SLACK_S = 86_400.0


class _Repeats:
    """When to send something that is not yet confirmed. A dead link soon gets no more repeats."""

    def __init__(self) -> None:
        self._sent_s, self._count = -inf, 0

    def due_s(self, changed: bool) -> float:
        if changed:
            return self._sent_s + PAUSE_S
        return self._sent_s + _REPEAT_S if self._count <= _QUICK_REPEATS else inf

    def sent(self, now_s: float, changed: bool) -> None:
        self._sent_s, self._count = now_s, 1 if changed else self._count + 1

    def sign_of_life(self) -> None:
        self._count = min(self._count, _QUICK_REPEATS)


class Uplink:
    """The caps that a node holds from its parent.

    Where their clocks disagree, each of its slots overlaps two of the parent's. It then keeps the
    lower cap of the two, and asks for its power in both.
    """

    def __init__(self, node: Node, failsafe: Failsafe, at_s: float, saved: State) -> None:
        self._failsafe, self._step_s = FailsafeBySlot(failsafe, node.horizon), node.horizon.step_s
        self.gives_caps: bool | None = saved.get("gives_caps")
        """Whether the parent does. One of the first release does not."""
        self.serial: int = saved.get("serial", 0)
        self._caps = self._stored = BySlot.restored(saved.get("caps"), node.horizon.slots + 1)
        self._number, self._heard = int(1000 * at_s), 0
        self._said: Demand | None = None
        self._tail_known = False
        self._repeats = _Repeats()
        self.own_offset_s = 0.0
        self._offset_s: float | None = None
        self._caps_offset_s: float | None = None
        """That of the parent's clock when it gave the caps, if it has stepped since."""

    def saved(self) -> State:
        """What is returned counts as stored."""
        self._stored = self._caps
        caps = self._caps and self._caps.saved()
        return {"gives_caps": self.gives_caps, "serial": self.serial, "caps": caps}

    @property
    def lead_s(self) -> float:
        return lead_s(self.own_offset_s, self._offset_s)

    def outruns_storage(self, shift: int) -> bool:
        """Whether a restart would bring back a cap that it has given up."""
        stored_kw = self._kw(self._stored, shift)
        return self._caps is not self._stored and bool(
            (self.kw(shift) < stored_kw - TRACE_KW).any()
        )

    def kw(self, shift: int) -> Vector:
        """Under a parent that gives none, the plan is all that keeps the limits, as it was."""
        cap_kw = self._kw(self._caps, shift)
        return np.full_like(cap_kw, inf) if self.gives_caps is False else cap_kw

    def on_failsafe(self, shift: int) -> bool:
        shift = self._overlapped(shift, self._caps_lead_s)[0]
        held = self._caps and shift < self._caps.shift + self._caps.kw.shape[-1]
        return not held and self.gives_caps is not False

    def hear(self, message: Down, now_s: float) -> None:
        if not isinstance(message, Welcome | Caps):
            return
        self._repeats.sign_of_life()
        if message.time_s:
            before_s, self._offset_s = self._offset_s, message.time_s - now_s
            if self._caps_offset_s is None and lead_s(self._offset_s, before_s):
                self._caps_offset_s = before_s
        if isinstance(message, Welcome):
            self.gives_caps = message.caps
            return
        self.gives_caps, self._heard = True, message.heard
        self._tail_known = message.heard == self._number or (self._tail_known and message.heard > 0)
        if message.cap_kw is not None and message.serial > self.serial:
            self.serial, self._caps = message.serial, BySlot(message.shift, message.cap_kw)
        if message.serial == self.serial:  # a parent whose clock steps takes a new serial
            self._caps_offset_s = None

    def demand(self, top: Connection, held_kw: Vector, now_s: float) -> tuple[Demand | None, float]:
        """What to send now, if anything, and when to look again."""
        if not self.gives_caps:
            return None, inf
        wish, said = top.wish(top.at_s), self._said
        (shift, *also), rungs_kw = self._overlapped(top.shift, self.lead_s), wish.rungs_kw
        if also:
            rungs_kw, held_kw = _with_slot_before(rungs_kw), _with_slot_before(held_kw)
            # Once its clock is right again, it uses the whole of each cap.
            held_kw = np.maximum(held_kw, self._given_kw(self._caps, shift))
        demand = Demand(
            number=0,
            shift=shift,
            rungs_kw=rungs_kw,
            serial=self.serial,
            held_kw=held_kw,
            slack_s=min(wish.slack_s, _LONGEST_SLACK_S),
            drawn_kw=round(top.drawn_kw, 3),
            unforeseen_kw=round(top.unforeseen_kw, 3),
            short_kwh=round(top.short_kwh, 1),
            asks_after=top.asks_after,
        )
        changed = said is None or not _same(said, demand, slice(None))
        if not changed and self._heard == self._number:
            return None, inf
        if now_s < (due_s := self._repeats.due_s(changed)):
            return None, due_s
        self._tail_known &= said is not None and _same_slots(said, demand, slice(NEAR_SLOTS, None))
        self._number += changed
        self._said = demand = replace(demand, number=self._number)
        self._repeats.sent(now_s, changed)
        if self._tail_known:
            near_kw = demand.rungs_kw[..., :NEAR_SLOTS], held_kw[..., :NEAR_SLOTS]
            demand = replace(demand, rungs_kw=near_kw[0], held_kw=near_kw[1])
        return demand, self._repeats.due_s(changed=False)

    def _kw(self, caps: BySlot | None, shift: int) -> Vector:
        shifts = self._overlapped(shift, self._caps_lead_s)
        return reduce(np.minimum, (self._given_kw(caps, each) for each in shifts))

    def _given_kw(self, caps: BySlot | None, parents_shift: int) -> Vector:
        failsafe_kw = self._failsafe.kw(parents_shift)
        return failsafe_kw if caps is None else caps.since(parents_shift, failsafe_kw)

    @property
    def _caps_lead_s(self) -> float:
        given_s = self._offset_s if self._caps_offset_s is None else self._caps_offset_s
        return lead_s(self.own_offset_s, given_s)

    def _overlapped(self, shift: int, by_s: float) -> range:
        """The parent's slots during one of its own, when its clock leads by so much."""
        first = shift - ceil(by_s / self._step_s)
        return range(first, first + (2 if by_s else 1))


def _with_slot_before(kw: Vector) -> Vector:
    before_kw: Vector = np.concatenate([kw[..., :1], kw[..., :-1]], axis=-1)
    return np.maximum(kw, before_kw)


def _same_slots(first: Demand, second: Demand, slots: slice) -> bool:
    arrays = (first.rungs_kw, second.rungs_kw), (first.held_kw, second.held_kw)
    return first.shift == second.shift and not any(
        a is not b and differ(a[..., slots], b[..., slots]) for a, b in arrays
    )


def _same(first: Demand, second: Demand, slots: slice) -> bool:
    keys = ("serial", "slack_s", "drawn_kw", "unforeseen_kw", "short_kwh", "asks_after")
    same = all(getattr(first, key) == getattr(second, key) for key in keys)
    return same and _same_slots(first, second, slots)


class _Downlink:
    def __init__(self, child: LinkedChild) -> None:
        self.child, self.repeats = child, _Repeats()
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

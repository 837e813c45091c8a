"""A child's end of a link: the caps that it holds, and the demand that it sends."""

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
from bidtree.agents.operation.repeats import Repeats
from bidtree.protocol.messages import NEAR_SLOTS, Caps, Demand, Down, Vector, Welcome

_LONGEST_SLACK_S = 86_400.0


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
        self._repeats = Repeats()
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

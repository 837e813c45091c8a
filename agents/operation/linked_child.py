"""A parent's account of a child across a link: what it asks, and which caps it may be acting on."""

from functools import reduce
from math import inf

import numpy as np

from bidtree.agents.devices.controller import State
from bidtree.agents.node import Node
from bidtree.agents.operation.caps import TRACE_KW, BySlot, differ
from bidtree.agents.operation.connection import Member, Wish
from bidtree.agents.operation.failsafe import Failsafe, FailsafeBySlot
from bidtree.protocol.messages import (
    IMPORT,
    LEAST,
    NEAR_SLOTS,
    RUNGS,
    Demand,
    Vector,
)

# A loose limit gives caps that no home could use, and the market must not buy power for those.
_PLAUSIBLE_KW_PER_HOME = 25.0
_MOST_UNCONFIRMED = 8


class LinkedChild(Member):
    def __init__(self, node: Node, failsafe: Failsafe, at_s: float, saved: State) -> None:
        self._horizon, self.homes, slots = node.horizon, failsafe.homes, node.horizon.slots + 1
        self.failsafe = FailsafeBySlot(failsafe, node.horizon)
        self.keeps_caps: bool | None = saved.get("keeps_caps")
        """Unknown until it has said hello."""
        self.silent = False
        """Whether it has gone, or is late to confirm."""
        # Serials rise across restarts, so that nothing older counts as a confirmation.
        self.serial = self._confirmed = max(saved.get("serial", 0) + 1, int(1000 * at_s))
        self.offer: BySlot | None = None
        """The latest, which has that serial."""
        self._held = self._stored = BySlot.restored(saved.get("believed"), slots)
        self._unconfirmed: list[tuple[int, BySlot]] = []
        self._planned = BySlot.restored(saved.get("planned"), slots)
        self._fallback_kw = float(node.fallback_kw.max())
        self._rungs: BySlot | None = None
        self._demand: Demand | None = None
        self._wish: Wish
        self._shift, self._inputs = node.horizon.shift_at(at_s), tuple[object, ...]()
        if self._held and self._held.shift > self._shift:
            self._shift = self._held.shift
            self.step_clock(at_s)

    def step_clock(self, to_s: float) -> None:
        """The child still goes by the old time, and so may be acting on any slot's cap."""
        shift, believed_kw = self._horizon.shift_at(to_s), self.believed_kw
        most_kw = np.maximum(believed_kw, self.failsafe.kw(self._shift)).max(axis=1, keepdims=True)
        self._held = BySlot(shift, np.broadcast_to(most_kw, believed_kw.shape))
        self._rungs = self._rungs and BySlot(shift, self._rungs.since(self._shift))
        self.serial = self._confirmed = self.serial + 1
        self._shift, self._inputs, self.offer, self._unconfirmed = shift, (), None, []

    def saved(self) -> State:
        """What is returned counts as stored."""
        self._stored = BySlot(self._shift, self.believed_kw)
        return {
            "keeps_caps": self.keeps_caps,
            "serial": self.serial,
            "believed": self._stored.saved(),
            "planned": self._planned and self._planned.saved(),
        }

    @property
    def outruns_storage(self) -> bool:
        """Whether a restart would forget a cap that the child may act on."""
        return bool((self.believed_kw > self._caps_kw(self._stored) + TRACE_KW).any())

    @property
    def frozen(self) -> bool:
        return self.silent or self._demand is None

    @property
    def confirmed(self) -> bool:
        return self._demand is not None and not self._unconfirmed

    @property
    def believed_kw(self) -> Vector:
        """The largest caps that it may be acting on."""
        offered_kw = (self._caps_kw(each) for _, each in self._unconfirmed)
        return reduce(np.maximum, offered_kw, self._caps_kw(self._held))

    @property
    def taken_kw(self) -> Vector:
        """What must be kept free for it. Without a cap, that is its plan."""
        planned_kw: Vector = self._planned_kw() * np.array([[1.0], [-1.0]])
        if self.keeps_caps is False:
            return planned_kw
        believed_kw = self.believed_kw
        return np.where(np.isfinite(believed_kw), believed_kw, planned_kw)

    @property
    def doubt_kw(self) -> float:
        """How much less than `drawn_kw` it may be drawing."""
        return max(self.drawn_kw, 0.0) if self.frozen else 0.0

    def assumed_kw(self, shift: int) -> Vector:
        """What the market counts for it, in a horizon from this slot on, until it bids."""
        planned_kw = self._planned_kw()
        plausible_kw = max(_PLAUSIBLE_KW_PER_HOME * self.homes, float(planned_kw.max()))
        taken = BySlot(self._shift, np.minimum(self.taken_kw[IMPORT], plausible_kw))
        return taken.since(shift)[:-1]

    def note_plan(self, shift: int, load_kw: Vector) -> None:
        planned_kw = self._planned_kw()
        slots = self._shift + np.arange(len(planned_kw)) - shift
        planned_kw = np.where(slots >= 0, load_kw[np.clip(slots, 0, len(load_kw) - 1)], planned_kw)
        self._planned = BySlot(self._shift, planned_kw)

    def hear(self, demand: Demand) -> bool:
        """False if it rests on an earlier demand that this node does not have."""
        rungs_kw, held_kw = demand.rungs_kw, demand.held_kw
        if held_kw.shape[-1] <= self._horizon.slots:
            if not (self._demand and self._rungs and self._rungs.shift == demand.shift):
                return False
            rungs_kw = np.concatenate([rungs_kw, self._rungs.kw[..., NEAR_SLOTS:]], axis=-1)
            held_kw = np.concatenate([held_kw, self._said_kw[..., NEAR_SLOTS:]], axis=-1)
        self._demand, self._rungs, self.keeps_caps = demand, BySlot(demand.shift, rungs_kw), True
        self._said_kw: Vector = held_kw
        if demand.serial > self.serial:  # this node has lost its journal
            self.serial, self.offer = demand.serial, None
        if demand.serial >= self._confirmed:
            self._confirmed, self._held = demand.serial, BySlot(demand.shift, held_kw)
            self._unconfirmed = [each for each in self._unconfirmed if each[0] > demand.serial]
        else:
            # It has restarted, with older caps or none.
            held_kw = self._caps_kw(BySlot(demand.shift, held_kw))
            self._held = BySlot(self._shift, np.maximum(held_kw, self._caps_kw(self._held)))
            if self.offer and not self._unconfirmed:
                self._unconfirmed = [(self.serial, self.offer)]
        return True

    def wish(self, at_s: float) -> Wish:
        self._shift, demand = self._horizon.shift_at(at_s), self._demand
        inputs = self._shift, demand, self.silent, self.keeps_caps, self._planned
        if inputs == self._inputs:
            return self._wish
        self._inputs = inputs
        if demand and self._rungs and not self.silent:
            self._wish = Wish(self._rungs.since(self._shift), demand.slack_s)
            self.drawn_kw, self.unforeseen_kw = demand.drawn_kw, demand.unforeseen_kw
            self.short_kwh, self.asks_after = demand.short_kwh, demand.asks_after
            return self._wish
        # Nobody may rely on a silent child to feed in, or to take up what others feed in.
        kept_kw = self.taken_kw if self.keeps_caps is False else np.maximum(self.taken_kw, 0.0)
        if self._rungs:
            kept_kw = np.maximum(kept_kw, self._rungs.since(self._shift)[LEAST])
        self._wish = Wish(np.array([kept_kw] * len(RUNGS)), inf)
        self.drawn_kw, self.unforeseen_kw = float(kept_kw[IMPORT, 0]), 0.0
        return self._wish

    def hold(self, cap_kw: Vector, at_s: float) -> None:
        if self.offer and not differ(cap_kw, self._caps_kw(self.offer)):
            return
        self.serial, self.offer = self.serial + 1, BySlot(self._shift, cap_kw)
        if len(self._unconfirmed) >= _MOST_UNCONFIRMED:
            (_, first), (serial, second) = self._unconfirmed[:2]
            both_kw = np.maximum(self._caps_kw(first), self._caps_kw(second))
            self._unconfirmed[:2] = [(serial, BySlot(self._shift, both_kw))]
        self._unconfirmed.append((self.serial, self.offer))

    @property
    def cap_now_kw(self) -> float:
        return inf if self.keeps_caps is False else float(self.believed_kw[IMPORT, 0])

    def _caps_kw(self, caps: BySlot | None) -> Vector:
        failsafe_kw = self.failsafe.kw(self._shift)
        return failsafe_kw if caps is None else caps.since(self._shift, failsafe_kw)

    def _planned_kw(self) -> Vector:
        fallback_kw = np.full(self._horizon.slots + 1, self._fallback_kw)
        return (
            fallback_kw if self._planned is None else self._planned.since(self._shift, fallback_kw)
        )

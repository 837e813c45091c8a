"""A feeder or the root through time: it sums what its members ask, and divides its cap."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.controller import State
from bidtree.agents.node import Node
from bidtree.agents.operation.allowance import BURST, HOME_EVERY_S, Allowance
from bidtree.agents.operation.caps import TRACE_KW, Asked, BySlot, Division
from bidtree.agents.operation.connection import QUARTER_S, Connection, Member, Wish
from bidtree.agents.operation.grid_caps import GridDivision
from bidtree.agents.operation.linked_child import LinkedChild
from bidtree.agents.operation.meter import Recent
from bidtree.protocol.messages import IMPORT, LEAST, NEAR_SLOTS, NEEDED, WANTED, Vector

REPORTS_WITHIN_S = 1.5
"""A meter shows a charger's start before its home can report it, so a reading waits this long."""
# Multiples of this spread evenly, so any few slots in a row favour different members.
_GOLDEN = (5**0.5 - 1) / 2


class Junction(Connection):
    def __init__(
        self, node: Node, members: Sequence[Member], at_s: float, saved: State, lag_s: float
    ) -> None:
        super().__init__(node, at_s, saved, lag_s)
        self._members, self.homes = members, sum(each.homes for each in members)
        self._links = [each for each in members if isinstance(each, LinkedChild)]
        self._homes = np.array([each.homes for each in members], dtype=float)
        self._allowances = [Allowance(HOME_EVERY_S / m.homes, BURST * m.homes) for m in members]
        self._granted_after = [0] * len(members)
        self._drawn = Recent(lag_s), Recent(lag_s)
        """The least and the most that its members draw."""
        self._waiting: deque[tuple[float, float]] = deque()
        """Readings of its meter, each with the time at which it is judged."""
        self._wishes: list[Wish] = []
        self._shares: BySlot | None = None
        self._served = -inf, np.zeros(len(members), bool)
        """The quarter of an hour, and who has some flexible power in it."""
        self._divided: tuple[object, ...] = ()

    def run_to(self, to_s: float) -> None:
        self.meter.note_span(max(to_s - self.at_s, 0.0), forecast_kw=0.0)
        self._note_load(self.at_s, to_s, self.drawn_kw)
        self.at_s = to_s

    def wish(self, at_s: float) -> Wish:
        self.run_to(at_s)
        wishes = [each.wish(at_s) for each in self._members]
        if at_s >= self.until_s or wishes != self._wishes:
            self._catch_up()
            self._note_drawn()
            while self._waiting and not 0 < self._waiting[0][0] - at_s <= 2 * REPORTS_WITHIN_S:
                self.meter.observe(*self._unexplained_kw(self._waiting.popleft()[1]), 0.0, at_s)
            self._wishes, self._rungs_kw = wishes, np.array([each.rungs_kw for each in wishes])
            self._unreported_kw = np.empty((2, self.slots))
            self._unreported_kw.T[:] = self.meter.errors_ahead_kw()
            self._unreported_kw.T[:NEAR_SLOTS] = self.meter.errors_kw(forecast_kw=0.0)
            if (kw := max((kw for _, kw in self._waiting), default=-inf)) > self.cap_kw[IMPORT, 0]:
                # An overload does not wait.
                near_kw = self._unreported_kw[IMPORT, :NEAR_SLOTS]
                near_kw[:] = np.maximum(near_kw, self._unexplained_kw(kw)[0])
            # Less than the members report would let their caps sum to more than this node's.
            self._unreported_kw = np.maximum(self._unreported_kw, 0.0)
            rungs_kw = self._rungs_kw.sum(axis=0) + self._unreported_kw
            rungs_kw = np.maximum(np.minimum(rungs_kw, self.limits_kw), rungs_kw[LEAST])
            self._wish = Wish(rungs_kw, min(each.slack_s for each in wishes))
            judged_s = self._waiting[0][0] if self._waiting else inf
            self.until_s = min(self._edge_s, self.meter.until_s, judged_s)
        return self._wish

    def hold(self, cap_kw: Vector, at_s: float) -> None:
        self.cap = BySlot(self.shift, cap_kw)
        cap_kw, needed_kw = self.cap_kw, self._wish.rungs_kw[NEEDED, IMPORT, 0]
        cap_kw[IMPORT, 0] = min(cap_kw[IMPORT, 0], self._peak_room_kw(needed_kw))
        inputs = self._wish, cap_kw.tobytes()
        if inputs != self._divided:
            self._divided = inputs
            self._divide(self._vouched_kw(cap_kw) - self._unreported_kw)
        for member, share_kw in zip(self._members, self._given_kw, strict=True):
            if share_kw is not None:
                member.hold(share_kw, at_s)
        self._sum_up()
        self._watch_peak(self.drawn_kw)

    def taken_kw(self) -> Vector:
        """The most that all below it may draw by the caps that they may believe they hold."""
        taken_kw: Vector = sum(link.taken_kw for link in self._links) + self._unreported_kw
        return taken_kw

    def warnings(self) -> dict[str, str]:
        found = super().warnings()
        if self.short_kwh > 0:
            found["short"] = f"Needs below it fall {self.short_kwh:.1f} kWh short."
        return found

    @cached_property
    def _division(self) -> Division:
        """Another network means another `node.yaml`, and so a restart."""
        on_grid = self.node.grid and self.keeps_limits
        return GridDivision(self.node, self._homes) if on_grid else Division(self._homes)

    def _divide(self, cap_kw: Vector) -> None:
        rungs_kw, count = self._rungs_kw, len(self._members)
        # A child that does not answer keeps what it has, whatever its share would be.
        free = np.array([not link.frozen for link in self._links] or [True] * count)
        old, division = self._shares, self._division
        shares_kw = np.full((count, 2, self.slots), inf) if old is None else old.since(self.shift)
        shares_kw, before_kw = shares_kw.copy(), shares_kw
        if free.any():
            asked = Asked(cap_kw, rungs_kw, free)
            shares_kw[free] = new_kw = division.shares(asked, self._orders(free), before_kw[free])
            if (new_kw[:, :, 0] < rungs_kw[free, WANTED, :, 0] - TRACE_KW).any():
                self.until_s = min(self.until_s, self._quarter_s)
        self._shares = BySlot(self.shift, shares_kw)
        least_kw, _, wanted_kw, _ = self._rungs_kw[:, :, :, 0].swapaxes(0, 1)
        served = (np.minimum(shares_kw[:, :, 0], wanted_kw) > least_kw + TRACE_KW)[:, IMPORT]
        self._served = self.at_s // QUARTER_S, served
        if not self._links:
            same = (shares_kw == before_kw).all(axis=(1, 2)) & bool(old and old.shift == self.shift)
            self._given_kw: list[Vector | None] = [
                self._given_kw[n] if same[n] else shares_kw[n].copy() for n in range(count)
            ]
            return
        self._given_kw = [None] * count
        if free.any():
            believed_kw = np.array([link.believed_kw for link in self._links])[free]
            offers_kw = division.offers(asked, shares_kw[free], believed_kw)
            for n, offer_kw in zip(np.flatnonzero(free), offers_kw, strict=True):
                self._given_kw[n] = offer_kw

    def _orders(self, free: NDArray[np.bool_]) -> NDArray[np.intp]:
        """The most urgent go first, and equals take turns, but only from a quarter of an hour on.

        Until then, whoever is being served stays ahead of a newcomer. That holds for the present
        slot alone: the next one's cap bears on who claims power now, and the two would race.
        In later slots all take turns, which stay with their slots as time moves on.
        """
        quarter, (served_in, served) = self.at_s // QUARTER_S, self._served
        turns = (np.arange(len(free)) - quarter) % len(free)
        slacks_s = np.array([each.slack_s for each in self._wishes])
        waiting = ~served | (served_in != quarter)
        keys = np.array([turns, slacks_s, waiting])[:, free]
        count, later = int(free.sum()), self.shift + np.arange(NEAR_SLOTS, self.slots)
        firsts = (later * _GOLDEN % 1 * count).astype(np.intp)
        rotas = (firsts[:, None] + np.arange(count)) % count
        return np.vstack([np.lexsort(keys), np.lexsort(keys[:-1]), rotas])

    def _vouched_kw(self, cap_kw: Vector) -> Vector:
        """Where its limits are only a guess, children get no more than their failsafes."""
        horizon = (self._coming or self.node).horizon
        known = max((horizon.shift or 0) + horizon.slots - self.shift, NEAR_SLOTS)
        if self._links and known < self.slots:
            failsafes_kw = sum(link.failsafe.kw(self.shift) for link in self._links)
            cap_kw[:, known:] = np.minimum(cap_kw, failsafes_kw)[:, known:]
        return cap_kw

    def _sum_up(self) -> None:
        members, at_s = self._members, self.at_s
        self.drawn_kw = self._note_drawn() + (self.meter.other_kw or 0.0)
        own_kw = self.meter.errors_ahead_kw()[IMPORT]
        self.unforeseen_kw = sum(each.unforeseen_kw for each in members) + own_kw
        self.short_kwh = sum(each.short_kwh for each in members)
        for n, member in enumerate(members):
            if 0 < self.session <= member.asks_after and self.session != self._granted_after[n]:
                if self._allowances[n].take(at_s):
                    self._granted_after[n] = self.session
                    self._ask()
                else:
                    self.until_s = min(self.until_s, self._allowances[n].ready_s)

    def _note_drawn(self) -> float:
        drawn_kw = sum(each.drawn_kw for each in self._members)
        doubt_kw = sum(link.doubt_kw for link in self._links)
        for recent, kw in zip(self._drawn, (drawn_kw - doubt_kw, drawn_kw), strict=True):
            recent.note(kw, self.at_s)
        return drawn_kw

    def _unexplained_kw(self, reading_kw: float) -> tuple[float, float]:
        """The least and the most of a reading that no member has reported."""
        least, most = (each.range(self.at_s) for each in self._drawn)
        return reading_kw - most[1], reading_kw - least[0]

    def _observe(self) -> None:
        assert self.meter.reading_kw is not None
        self._waiting.append((self.at_s + REPORTS_WITHIN_S, self.meter.reading_kw))
        over = self.meter.reading_kw > self.cap_kw[IMPORT, 0]
        self.until_s = min(self.until_s, self.at_s if over else self._waiting[0][0])

    def _untrimmable_kw(self) -> Vector:
        if not self._wishes:
            return np.zeros(2)
        # What a silent child may draw or feed in is nothing that anybody has seen.
        unseen = [
            each.rungs_kw[LEAST, :, 0]
            for each, link in zip(self._wishes, self._links, strict=False)
            if link.frozen
        ]
        seen_kw: Vector = self._wish.rungs_kw[LEAST, :, 0] - sum(unseen)
        return seen_kw

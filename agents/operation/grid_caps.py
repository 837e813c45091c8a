"""How a node with a grid divides its cap, and how fast it may raise its members' caps.

The rules are those of `caps.py`, for many rows in place of one sum. The node's own cap is two
rows of all ones. Arrays are as there, or by member and side where they are of one slot.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.grid.envelope import Envelope
from bidtree.agents.grid.physics import Physics
from bidtree.agents.node import Node
from bidtree.agents.operation.caps import TRACE_KW, Asked, Division, amends_kw
from bidtree.protocol.messages import (
    EXPORT,
    IMPORT,
    LEAST,
    MOST,
    NEAR_SLOTS,
    NEEDED,
    RUNGS,
    WANTED,
    Vector,
)

# Shares of the grid's tolerance. A plan fills a limit only as exactly as the market's rows.
_FOR_PLANS, _FOR_CAPS = 0.25, 0.5
_PLENTY_KW = 1e4
"""For one home: more than any grid allows."""
_MOST_TRIMS, _REMEMBERED_SLOTS = 200, 512
# Members with less than this share of the strongest effect on a row are trimmed last.
_SLIGHT = 0.2

Order = tuple[int, ...]
"""Members, the most urgent first. Without any, they share pro rata."""


class GridDivision(Division):
    def __init__(self, node: Node, homes: Vector) -> None:
        assert node.grid is not None
        super().__init__(homes)
        self._envelope = Envelope(Physics(node.grid, node.attachments))
        self._factors = np.vstack([np.tile(np.eye(2), len(homes)), self._envelope.factors])
        self._homes = np.repeat(homes[:, None], 2, axis=1)
        # Most changes concern only a slot or two.
        self._remembered = lru_cache(_REMEMBERED_SLOTS)(self._divided)

    def shares(self, asked: Asked, orders: NDArray[np.intp], old_kw: Vector) -> Vector:
        """The old ones stand as in `caps.steadied`."""
        free, rungs_kw, old_kw = asked.free, asked.rungs_kw.copy(), _of_all(asked, old_kw)
        rungs_kw[~free] = rungs_kw[~free, WANTED, None]
        orders, shares_kw = np.flatnonzero(free)[orders], np.empty_like(old_kw)

        def divided(slot: int, more_kw: Vector) -> Vector:
            order = tuple(orders[slot].tolist()) if slot < len(orders) else ()
            given = asked.cap_kw[:, slot], rungs_kw[..., slot], more_kw
            return self._remembered(
                *(each.tobytes() for each in given), order, min(slot, NEAR_SLOTS)
            )

        for slot in range(shares_kw.shape[-1]):
            shares_kw[..., slot] = divided(slot, np.zeros(len(free)))
        amends = amends_kw(rungs_kw, shares_kw)
        for slot, own_kw in enumerate(asked.cap_kw.T):
            new_kw, before_kw = divided(slot, amends[:, slot]), old_kw[..., slot]
            wanted_kw = rungs_kw[:, WANTED, :, slot].copy()
            wanted_kw[:, IMPORT] += amends[:, slot]
            enough_kw = np.minimum(new_kw, (wanted_kw + new_kw) / 2)
            stands = (before_kw >= enough_kw - TRACE_KW).all() and self.keeps(own_kw, before_kw)
            shares_kw[..., slot] = before_kw if stands else new_kw
        return shares_kw[free]

    def offers(self, asked: Asked, shares_kw: Vector, believed_kw: Vector) -> Vector:
        """A fall goes out at once, and a rise as far as all that is believed keeps every row."""
        cap_kw, shares_kw = asked.cap_kw, _of_all(asked, shares_kw)
        least_kw = np.minimum(asked.rungs_kw[:, LEAST], shares_kw)
        taken_kw = np.maximum(_of_all(asked, believed_kw), least_kw)
        taken_kw = np.minimum(taken_kw, _PLENTY_KW * self._homes[..., None])
        # Nobody can be relied on to draw more than its import cap lets it.
        taken_kw[:, EXPORT] = np.maximum(taken_kw[:, EXPORT], -taken_kw[:, IMPORT])
        offers_kw = shares_kw.copy()
        for slot in np.flatnonzero((shares_kw > taken_kw + TRACE_KW).any(axis=(0, 1))):
            from_kw, to_kw = taken_kw[..., slot], shares_kw[..., slot]
            # With every fall confirmed, the shares are as good as caps can be.
            if (from_kw > to_kw + TRACE_KW).any():
                allowed_kw = self.widened(cap_kw[:, slot], from_kw, to_kw - from_kw, _FOR_CAPS)
                offers_kw[..., slot] = np.minimum(allowed_kw, to_kw)
        return offers_kw[asked.free]

    def keeps(self, cap_kw: Vector, caps_kw: Vector) -> bool:
        """Whether all loads within these caps keep the node's own cap and its grid."""
        fits = np.isfinite(caps_kw).all() and (caps_kw.sum(axis=0) <= cap_kw + TRACE_KW).all()
        return bool(fits) and self._envelope.keeps(caps_kw, _FOR_CAPS)

    def with_headroom(self, cap_kw: Vector, caps_kw: Vector, most_kw: Vector) -> Vector:
        """What the rows leave goes out by number of homes."""
        asked_kw = np.where(most_kw > caps_kw, _PLENTY_KW * self._homes, 0.0)
        return self.widened(cap_kw, caps_kw, asked_kw, 0.0, np.maximum(most_kw, caps_kw))

    def widened(
        self,
        cap_kw: Vector,
        caps_kw: Vector,
        asked_kw: Vector,
        tolerated: float,
        most_kw: Vector | float = np.inf,
    ) -> Vector:
        """Each gets the share of what it asks that the tightest of its rows has room for."""
        asked_kw = np.maximum(asked_kw, 0.0)
        values_kw, rises_kw = (self._factors @ each.ravel() for each in (caps_kw, asked_kw))

        def within(grid_kw: Vector) -> Vector:
            spare_kw = np.maximum(self._right_sides(cap_kw, grid_kw, tolerated) - values_kw, 0.0)
            tight = rises_kw > spare_kw
            by_row = np.where(self._factors[tight].T > 0, spare_kw[tight] / rises_kw[tight], 1.0)
            shares = by_row.min(axis=1, initial=1.0).reshape(caps_kw.shape)
            wider_kw: Vector = np.minimum(caps_kw + shares * asked_kw, most_kw)
            return wider_kw

        return self._envelope.fitted(within, caps_kw) if asked_kw.any() else caps_kw

    def _divided(self, cap: bytes, rungs: bytes, amends: bytes, order: Order, slot: int) -> Vector:
        """All slots after the near ones count as the first of them."""
        cap_kw, rungs_kw = np.frombuffer(cap), np.frombuffer(rungs).reshape(-1, len(RUNGS), 2)

        def within(grid_kw: Vector) -> Vector:
            most_kw = self._right_sides(cap_kw, grid_kw, _FOR_PLANS)
            return self._trimmed(most_kw, rungs_kw, order, slot)

        caps_kw = self._envelope.fitted(within, rungs_kw[:, WANTED])
        # A negative cap obliges a member to feed in or to draw, so those go while there is room.
        most_kw = np.maximum(rungs_kw[:, MOST], caps_kw)
        caps_kw = self.widened(cap_kw, caps_kw, np.minimum(most_kw, 0.0) - caps_kw, 0.0)
        if (more_kw := np.frombuffer(amends)).any():
            to_kw = rungs_kw[:, WANTED, IMPORT] + more_kw
            caps_kw = self._raised_in_turn(cap_kw, caps_kw, to_kw, [n for n in order if more_kw[n]])
        return self.with_headroom(cap_kw, caps_kw, most_kw)

    def _raised_in_turn(
        self, cap_kw: Vector, caps_kw: Vector, to_kw: Vector, members: list[int]
    ) -> Vector:
        """Each one's import cap rises as far as the rows allow, before the next one's does."""

        def within(grid_kw: Vector) -> Vector:
            raised_kw = caps_kw.copy()
            spare_kw = self._right_sides(cap_kw, grid_kw, 0.0) - self._factors @ caps_kw.ravel()
            for n in members:
                factors = self._factors[:, 2 * n + IMPORT]
                room_kw = (spare_kw[factors > 0] / factors[factors > 0]).min()
                rise_kw = max(min(room_kw, to_kw[n] - caps_kw[n, IMPORT]), 0.0)
                raised_kw[n, IMPORT] += rise_kw
                spare_kw -= factors * rise_kw
            return raised_kw

        return self._envelope.fitted(within, caps_kw)

    def _trimmed(self, most_kw: Vector, rungs_kw: Vector, order: Order, slot: int) -> Vector:
        """What all want, less what the rows need. Starting from there keeps the help that one
        phase gives another, which the plan counts on."""
        caps_kw, is_now = rungs_kw[:, WANTED].copy(), slot == 0
        # At present, a member's two sides stay as far apart as it is unsure of its own load.
        unsure_kw = caps_kw.sum(axis=1, keepdims=True) * is_now
        for rung in (NEEDED, LEAST) if is_now else (WANTED, NEEDED, LEAST):
            mendable = np.ones(len(most_kw), bool)
            for _ in range(_MOST_TRIMS):
                excess_kw = np.where(mendable, self._factors @ caps_kw.ravel() - most_kw, 0.0)
                if excess_kw[row := int(excess_kw.argmax())] <= TRACE_KW:
                    break
                factors = self._factors[row].reshape(-1, 2)
                floors_kw = _floors_kw(rungs_kw, rung, factors)
                spare_kw = np.maximum(caps_kw - floors_kw, 0.0) * (factors > 0)
                mendable[row] = (spare_kw * factors).sum() > TRACE_KW
                in_turn = slot < NEAR_SLOTS or factors[:, IMPORT].max() >= factors[:, EXPORT].max()
                caps_kw -= _cuts_kw(
                    float(excess_kw[row]), factors, spare_kw, order if in_turn else ()
                )
                forced_kw = np.where(spare_kw[:, ::-1] > 0, unsure_kw - caps_kw[:, ::-1], -np.inf)
                caps_kw = np.maximum(caps_kw, forced_kw)
        return caps_kw

    def _right_sides(self, cap_kw: Vector, grid_kw: Vector, tolerated: float) -> Vector:
        return np.append(cap_kw, grid_kw + tolerated * self._envelope.tolerance_kw)


def _of_all(asked: Asked, free_kw: Vector) -> Vector:
    """With the caps of the members that are not free, which weigh on the rows where they are."""
    all_kw = asked.rungs_kw[:, WANTED].copy()
    all_kw[asked.free] = free_kw
    return all_kw


def _floors_kw(rungs_kw: Vector, rung: int, factors: Vector) -> Vector:
    """How far caps may fall for one row. Its weaker side is the effect of the other phases."""
    floors_kw, weaker = rungs_kw[:, rung].copy(), factors.max(axis=0) < factors.max()
    if rung != WANTED:
        # Nobody is made to draw or feed in more than it wants for the sake of another phase.
        floors_kw[:, weaker] = np.maximum(floors_kw[:, weaker], 0.0)
    elif weaker[EXPORT]:
        # But in later slots it can be held to the load that it plans, as the market counted on.
        floors_kw[:, EXPORT] = np.minimum(floors_kw[:, EXPORT], -floors_kw[:, IMPORT])
    return floors_kw


def _cuts_kw(excess_kw: float, factors: Vector, spare_kw: Vector, order: Order) -> Vector:
    """What each gives up to mend one row."""
    reliefs_kw, strongest = (factors * spare_kw).sum(axis=1), factors.max(axis=1)
    if not order:
        return spare_kw * min(excess_kw / max(float(reliefs_kw.sum()), TRACE_KW), 1.0)
    last_first = np.array(order[::-1])
    slight = strongest[last_first] < _SLIGHT * strongest.max()
    turns = last_first[np.argsort(slight, kind="stable")]
    left_kw = excess_kw - np.cumsum(reliefs_kw[turns]) + reliefs_kw[turns]
    shares = np.zeros(len(spare_kw))
    shares[turns] = np.clip(left_kw / np.maximum(reliefs_kw[turns], TRACE_KW), 0.0, 1.0)
    return spare_kw * shares[:, None]

"""How a node divides its cap among its members, and how fast it may raise theirs.

Arrays end in the axes side and slot. They have one slot more than the horizon, from the present
one on, so that they cover a plan that begins with the next. An unlimited side is infinite.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bidtree.protocol.messages import (
    EXPORT,
    IMPORT,
    LEAST,
    MOST,
    NEAR_SLOTS,
    NEEDED,
    WANTED,
    Vector,
)

TRACE_KW = 1e-9
# Plans come from a solver, and fill a limit only to its rounding.
ROUNDING_KW = 1e-6


@dataclass(frozen=True, eq=False)
class BySlot:
    """Powers that stay with their slots as time moves on."""

    shift: int
    """That of the first slot."""
    kw: Vector

    def since(self, shift: int, after_kw: Vector | None = None) -> Vector:
        """As many slots from another one on. Past its end is `after_kw`, or else its last slot."""
        if shift == self.shift:
            return self.kw
        slots = np.arange(self.kw.shape[-1]) + shift - self.shift
        kw = self.kw.take(slots, axis=-1, mode="clip")
        return kw if after_kw is None else np.where(slots < len(slots), kw, after_kw)

    def saved(self) -> dict[str, Any]:
        return {"shift": self.shift, "kw": np.where(np.isfinite(self.kw), self.kw, None).tolist()}  # type: ignore[call-overload]

    @classmethod
    def restored(cls, saved: dict[str, Any] | None, slots: int) -> Self | None:
        if not saved:
            return None
        kw = np.nan_to_num(np.array(saved["kw"], dtype=float), nan=np.inf)
        return cls(saved["shift"], kw) if kw.shape[-1] == slots else None


@dataclass(frozen=True, eq=False)
class Asked:
    """A cap, and what all members ask of it."""

    cap_kw: Vector
    rungs_kw: Vector
    free: NDArray[np.bool_]
    """The members whose caps can change. The others keep what they want."""

    @property
    def left_kw(self) -> Vector:
        left_kw: Vector = self.cap_kw - self.rungs_kw[~self.free, WANTED].sum(axis=0)
        return left_kw


class Division:
    """Where only the sum of the caps matters. All but `Asked` is of the free members only."""

    def __init__(self, homes: Vector) -> None:
        self.homes = homes

    def shares(self, asked: Asked, orders: NDArray[np.intp], old_kw: Vector) -> Vector:
        free = asked.free
        return shares(asked.left_kw, asked.rungs_kw[free], self.homes[free], orders, old_kw)

    def offers(self, asked: Asked, shares_kw: Vector, believed_kw: Vector) -> Vector:
        return offers(asked.left_kw, shares_kw, believed_kw, asked.rungs_kw[asked.free, LEAST])


def shares(
    cap_kw: Vector, rungs_kw: Vector, homes: Vector, orders: NDArray[np.intp], old_kw: Vector
) -> Vector:
    """The cap, divided and steadied so that each member can keep both sides of its share.

    A member keeps its import share first, and against the most that it may be drawing. That can
    make it feed in, by all that it is unsure of, which is how far apart its two sides are.
    """
    new_kw = divide(cap_kw, rungs_kw, homes, orders)
    if (amends := amends_kw(rungs_kw, new_kw)).any():
        # They come after all that is wanted, so both move down a rung.
        rungs_kw, slots = rungs_kw.copy(), amends.any(axis=0)
        rungs_kw[:, NEEDED, IMPORT, slots] = rungs_kw[:, WANTED, IMPORT, slots]
        rungs_kw[:, WANTED, IMPORT] += amends
        new_kw = divide(cap_kw, rungs_kw, homes, orders)
    new_kw = steadied(new_kw, old_kw, cap_kw, rungs_kw)
    forced_kw = rungs_kw[:, WANTED, :, 0].sum(axis=1) - new_kw[:, IMPORT, 0]
    if (forced_kw <= new_kw[:, EXPORT, 0] + TRACE_KW).all():
        return new_kw
    rungs_kw = rungs_kw.copy()
    rungs_kw[:, :, EXPORT, 0] = np.maximum(rungs_kw[:, :, EXPORT, 0], forced_kw[:, None])
    return steadied(divide(cap_kw, rungs_kw, homes, orders), old_kw, cap_kw, rungs_kw)


def amends_kw(rungs_kw: Vector, shares_kw: Vector) -> Vector:
    """By member and slot: the import to offer beyond what is wanted, ahead of any headroom.

    A plan fits slots' means, so cars that stop early can want more at once than there is. Whoever
    is refused a power is offered it in the slots that have room, since an even share of headroom
    may be too little to run on. Not for the present slot: what is wanted there rests on later caps,
    and the two would race.
    """
    wanted_kw, most_kw = rungs_kw[:, WANTED, IMPORT], rungs_kw[:, MOST, IMPORT]
    refused = shares_kw[:, IMPORT] < wanted_kw - ROUNDING_KW
    power_kw = np.where(refused, wanted_kw - rungs_kw[:, LEAST, IMPORT], 0.0)[:, 1:].max(axis=1)
    offered_kw = np.minimum(rungs_kw[:, LEAST, IMPORT] + power_kw[:, None], most_kw)
    roomy = np.append(False, ~refused[:, 1:].any(axis=0))
    return np.where(roomy, np.maximum(offered_kw - wanted_kw, 0.0), 0.0)


def divide(cap_kw: Vector, rungs_kw: Vector, homes: Vector, orders: NDArray[np.intp]) -> Vector:
    """Each member's share of a cap. Together they never exceed it.

    All members get one rung before any gets the next, and what is left goes out by homes. Where a
    rung does not fit, each slot serves the members in its own one of `orders`, since three
    chargers can do nothing with two thirds of their minimum each. Slots without one go pro rata,
    and so does export after the near slots.
    """
    limited = np.isfinite(cap_kw)
    cap_kw, by_homes = np.where(limited, cap_kw, 0.0), (homes / homes.sum())[:, None, None]
    least_kw, needed_kw, wanted_kw, most_kw = rungs_kw.swapaxes(0, 1)
    spare_kw = cap_kw - least_kw.sum(axis=0)
    # In an overload each bears all of it, or one whose oven goes off would start its car too soon.
    over_kw, below_kw = np.maximum(-spare_kw, 0.0), least_kw
    given_kw = least_kw - np.maximum(np.minimum(over_kw, least_kw), by_homes * over_kw)
    # A negative cap obliges a member to feed in, so none is left with one while there is room.
    for rung_kw in (needed_kw, wanted_kw, np.maximum(wanted_kw, 0.0)):
        asked_kw, spare_kw = rung_kw - below_kw, np.maximum(spare_kw, 0.0)
        part_kw = _pro_rata(asked_kw, spare_kw)
        for side, own in ((IMPORT, orders), (EXPORT, orders[:NEAR_SLOTS])):
            slots = np.arange(len(own))
            queued_kw = asked_kw[own.T, side, slots]
            left_kw = spare_kw[side, slots] - queued_kw.cumsum(axis=0) + queued_kw
            part_kw[own.T, side, slots] = np.minimum(np.maximum(left_kw, 0.0), queued_kw)
        given_kw, below_kw, spare_kw = given_kw + part_kw, rung_kw, spare_kw - part_kw.sum(axis=0)
    headroom_kw = np.minimum(
        by_homes * np.maximum(spare_kw, 0.0), np.maximum(most_kw - given_kw, 0)
    )
    return np.where(limited, given_kw + headroom_kw, np.inf)


def steadied(new_kw: Vector, old_kw: Vector, cap_kw: Vector, rungs_kw: Vector) -> Vector:
    """The old shares in each slot where they fit and leave everybody half of the new headroom.

    Otherwise every kettle would send new caps to the whole street.
    """
    enough_kw = np.minimum(new_kw, (rungs_kw[:, WANTED] + new_kw) / 2)
    fits = old_kw.sum(axis=0) <= cap_kw + TRACE_KW
    return np.where(fits & (old_kw >= enough_kw - TRACE_KW).all(axis=0), old_kw, new_kw)


def offers(cap_kw: Vector, shares_kw: Vector, believed_kw: Vector, least_kw: Vector) -> Vector:
    """What members across links may be told now, on the way to their shares.

    `believed_kw` is the largest cap that each may still act on. A fall goes out at once. A rise
    goes out only as far as falls have been confirmed, so those beliefs never sum beyond the cap.
    """
    limited = np.isfinite(cap_kw)
    taken_kw = np.maximum(believed_kw, np.minimum(least_kw, shares_kw))
    known = limited & np.isfinite(taken_kw).all(axis=0)
    taken_kw = np.where(known, taken_kw, 0.0)
    spare_kw = np.where(known, cap_kw, -1.0) - taken_kw.sum(axis=0)
    rises_kw = np.maximum(np.where(known, shares_kw, 0.0) - taken_kw, 0.0)
    raised_kw = taken_kw + _pro_rata(rises_kw, np.maximum(spare_kw, 0.0))
    allowed_kw = np.where(spare_kw >= -TRACE_KW, raised_kw, believed_kw)
    return np.where(limited, np.minimum(allowed_kw, shares_kw), np.inf)


def differ(first_kw: Vector, second_kw: Vector) -> bool:
    return bool(((first_kw > second_kw + TRACE_KW) | (second_kw > first_kw + TRACE_KW)).any())


def _pro_rata(asked_kw: Vector, spare_kw: Vector) -> Vector:
    all_kw = asked_kw.sum(axis=0)
    given_kw: Vector = asked_kw * (np.minimum(spare_kw, all_kw) / np.where(all_kw > 0, all_kw, 1.0))
    return given_kw

"""The swaps by which cars take turns, as loops for numba."""

from typing import Any

Array = Any

_RISE, _FALL = 0, 1
_TRACE_KW = 1e-12


def _room_kw(loads_kw: Array, most_kw: Array, rooms_kw: Array, cars: Any, t: int) -> float:
    """How much one car can take over from another in a slot."""
    taker, takers_row, giver, givers_row = cars
    room_kw = min(most_kw[taker, t] - loads_kw[taker, t], loads_kw[giver, t])
    if takers_row != givers_row:
        if takers_row >= 0:
            room_kw = min(room_kw, rooms_kw[takers_row, _RISE, t])
        if givers_row >= 0:
            room_kw = min(room_kw, rooms_kw[givers_row, _FALL, t])
    return float(room_kw)


def _add(loads_kw: Array, rooms_kw: Array, car: int, row: int, t: int, kw: float) -> None:
    loads_kw[car, t] += kw
    if row >= 0:
        rooms_kw[row, _RISE, t] -= kw
        rooms_kw[row, _FALL, t] += kw


def swap_in_queues(
    loads_kw: Array, most_kw: Array, rows: Array, rooms_kw: Array, order: Array, firsts: Array
) -> None:
    """Each car gives its latest energy to those behind it, for their earliest.

    A queue is the cars of `order` from one entry of `firsts` to the next. `rows` has the row of
    each car's home in `rooms_kw`, or -1.
    """
    for queue in range(len(firsts) - 1):
        for place in range(firsts[queue], firsts[queue + 1]):
            ahead, last = order[place], loads_kw.shape[1] - 1
            first = 0
            for other in range(place + 1, firsts[queue + 1]):
                while first < last and loads_kw[ahead, last] <= _TRACE_KW:
                    last -= 1
                while first < last and most_kw[ahead, first] - loads_kw[ahead, first] <= _TRACE_KW:
                    first += 1
                behind, early, late = order[other], first, last
                sooner = ahead, rows[ahead], behind, rows[behind]
                later = behind, rows[behind], ahead, rows[ahead]
                while early < late:
                    early_kw = _room_kw(loads_kw, most_kw, rooms_kw, sooner, early)
                    if early_kw <= _TRACE_KW:
                        early += 1
                        continue
                    kw = min(early_kw, _room_kw(loads_kw, most_kw, rooms_kw, later, late))
                    if kw <= _TRACE_KW:
                        late -= 1
                        continue
                    _add(loads_kw, rooms_kw, ahead, rows[ahead], early, kw)
                    _add(loads_kw, rooms_kw, behind, rows[behind], early, -kw)
                    _add(loads_kw, rooms_kw, ahead, rows[ahead], late, -kw)
                    _add(loads_kw, rooms_kw, behind, rows[behind], late, kw)

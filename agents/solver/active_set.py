"""An active-set method for many small masters, as loops for numba.

Each pool has a key bid, and a few further bids are free to take weight from their keys. Newton
steps on the free weights alternate with freeing the bid whose reduced cost is lowest. A master
changes little from one solve to the next, so it starts from the last weights.

With a damper, a slot's price is a rising, piecewise linear function of its load. Without one
a limit is a jump in it. So a very loose damper stands in, and is moved until it lends nothing.
"""

from typing import Any, NamedTuple

import numpy as np

Array = Any

# Loads are in units of the widest swing of any bid, and prices in those of the typical price.
_TOLERANCE, _LOOSE_GIVE, _LEAST_GIVE, _TRACE = 1e-8, 1e-5, 1e-7, 1e-11
_RIDGE = 1e-12
_MOST_MOVES, _STEPS_PER_UNKNOWN, _PRICED_POOLS = 8, 200, 32
_FREE = 2
"""Of a slot's five segments, the middle one. Beside it are the limits, and then overload."""


class Curves(NamedTuple):
    """For each master and slot. The load above costs `price + slope * load`, plus any penalty."""

    price: Array
    slope: Array
    import_kw: Array
    export_kw: Array
    centre: Array
    give: Array
    """The damper lends `give * (price - centre)`. Zero is for none, and `centre` then a guess."""


class _Slots(NamedTuple):
    load: Array
    price: Array
    segments: Array
    corners: Array
    """By slot: the loads between its segments, and infinity at either end."""
    slopes: Array
    anchors: Array
    levels: Array
    """By slot and segment: the price is `level + slope * (load - anchor)`."""


class _Basis(NamedTuple):
    keys: Array
    free: Array
    pools: Array
    """Of the free bids."""
    rows: Array
    costs: Array
    """Both are each free bid's less its key's."""
    matrix: Array
    gradient: Array
    direction: Array
    change: Array


def _shape(s: _Slots, t: int, curve: tuple[float, ...], penalty: float) -> None:
    price, slope, import_kw, export_kw, centre, give = curve
    for side, limit, sign in ((0, -export_kw, -1.0), (1, import_kw, 1.0)):
        inner = outer = limit
        if np.isfinite(limit):
            inner = limit + give * (price + slope * limit - centre)
            outer = inner + sign * give * penalty
        s.corners[t, 5 * side], s.corners[t, 1 + 3 * side] = sign * np.inf, outer
        s.corners[t, 2 + side], at_limit = inner, 1 + 2 * side
        s.slopes[t, at_limit], s.anchors[t, at_limit], s.levels[t, at_limit] = (
            1 / give,
            limit,
            centre,
        )
    for k in range(0, 5, 2):
        s.slopes[t, k], s.anchors[t, k] = slope / (1 + slope * give), -give * centre
        s.levels[t, k] = (price + (k - _FREE) / 2 * penalty) / (1 + slope * give)
    k = _FREE
    while s.load[t] > s.corners[t, k + 1]:
        k += 1
    while s.load[t] < s.corners[t, k]:
        k -= 1
    s.segments[t] = k


def _read_prices(s: _Slots) -> None:
    for t in range(len(s.load)):
        k = s.segments[t]
        s.price[t] = s.levels[t, k] + s.slopes[t, k] * (s.load[t] - s.anchors[t, k])


def _gradient(b: _Basis, count: int, loads: Array, costs: Array, price: Array) -> float:
    """Returns its largest entry."""
    largest = 0.0
    for i in range(count):
        bid, key = b.free[i], b.keys[b.pools[i]]
        b.costs[i] = total = costs[bid] - costs[key]
        for t in range(len(price)):
            b.rows[i, t] = difference = loads[bid, t] - loads[key, t]
            total += difference * price[t]
        b.gradient[i], largest = total, max(largest, abs(total))
    return largest


def _newton(b: _Basis, count: int, s: _Slots) -> None:
    """Fill in `direction` and the `change` of load. Where nothing curves, the step is huge."""
    matrix, direction, change, slots = b.matrix, b.direction, b.change, len(s.load)
    for i in range(count):
        for t in range(slots):
            change[t] = b.rows[i, t] * s.slopes[t, s.segments[t]]
        # Cholesky's factor, a row at a time, with the inverse of its diagonal.
        for j in range(i + 1):
            entry = 0.0
            for t in range(slots):
                entry += change[t] * b.rows[j, t]
            rest = entry
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest * matrix[j, j]
            else:
                matrix[i, i] = 1 / np.sqrt(max(rest, 0.0) + _RIDGE * (entry + 1))
        rest = -b.gradient[i]
        for k in range(i):
            rest -= matrix[i, k] * direction[k]
        direction[i] = rest * matrix[i, i]
    for t in range(slots):
        change[t] = 0.0
    for i in range(count - 1, -1, -1):
        direction[i] = own = direction[i] * matrix[i, i]
        for k in range(i):
            direction[k] -= matrix[i, k] * own
        for t in range(slots):
            change[t] += own * b.rows[i, t]


def _search(s: _Slots, change: Array, descent: float, longest: float) -> float:
    """Move the load to the lowest cost along `change`, and return how far that is."""
    length = 0.0
    while True:
        curvature, to_corner, turning = 0.0, np.inf, -1
        for t in range(len(change)):
            k, rate = s.segments[t], change[t]
            curvature += s.slopes[t, k] * rate * rate
            room = s.corners[t, k + 1] - s.load[t] if rate > 0 else s.load[t] - s.corners[t, k]
            if rate != 0 and room < to_corner * abs(rate):
                to_corner, turning = room / abs(rate), t
        left, to_corner = longest - length, max(to_corner, 0.0)
        to_lowest = max(-descent, 0.0) / curvature if curvature > 0 else np.inf
        step = min(left, to_corner, to_lowest)
        for t in range(len(change)):
            s.load[t] += step * change[t]
        if step == left:
            return longest
        length, descent = length + step, descent + step * curvature
        if step < to_corner:
            return length
        s.segments[turning] += 1 if change[turning] > 0 else -1


def _step(b: _Basis, count: int, s: _Slots, weights: Array, falls: Array) -> int:
    """Take a Newton step. A bid whose weight runs out leaves. Returns how many are then free."""
    _newton(b, count, s)
    longest, blocking, is_key, descent = np.inf, -1, False, 0.0
    for i in range(count):
        falls[b.pools[i]] = 0.0
    for i in range(count):
        falls[b.pools[i]] += b.direction[i]
        descent += b.gradient[i] * b.direction[i]
    for i in range(count):
        own, key, fall = weights[b.free[i]], weights[b.keys[b.pools[i]]], falls[b.pools[i]]
        if b.direction[i] < 0 and own < -longest * b.direction[i]:
            longest, blocking, is_key = -own / b.direction[i], i, False
        if fall > 0 and key < longest * fall and b.direction[i] > 0:
            longest, blocking, is_key = key / fall, i, True
    if blocking < 0:
        return count
    length = _search(s, b.change, descent, longest)
    for i in range(count):
        weights[b.free[i]] = max(weights[b.free[i]] + length * b.direction[i], 0.0)
        weights[b.keys[b.pools[i]]] -= length * b.direction[i]
    if length < longest:
        return count
    leaving = b.free[blocking]
    if is_key:
        leaving, b.keys[b.pools[blocking]] = b.keys[b.pools[blocking]], leaving
    weights[leaving] = 0.0
    b.free[blocking], b.pools[blocking] = b.free[count - 1], b.pools[count - 1]
    return count - 1


def _cheapest(
    columns: Array, costs: Array, firsts: Array, keys: Array, price: Array, pool: int, net: Array
) -> tuple[int, int]:
    """Of some pools from this one on, the bid that beats its key by most, and its pool; or -1."""
    last = min(pool + _PRICED_POOLS, len(keys))
    own = net[firsts[pool] : firsts[last]]
    for j in range(len(own)):
        own[j] = costs[firsts[pool] + j]
    for t in range(len(price)):
        row, level = columns[t, firsts[pool] : firsts[last]], price[t]
        for j in range(len(own)):
            own[j] += level * row[j]
    best, whose, lowest = -1, -1, -2 * _TOLERANCE
    for each in range(pool, last):
        key_cost = net[keys[each]]
        for j in range(firsts[each], firsts[each + 1]):
            if net[j] - key_cost < lowest:
                best, whose, lowest = j, each, net[j] - key_cost
    return best, whose


def _descend(
    b: _Basis, count: int, s: _Slots, bids: tuple[Array, ...], weights: Array, work: Array
) -> int:
    """Minimise over the weights. Returns how many bids are then free."""
    loads, columns, costs, firsts = bids
    pools, start, in_vain, stalled = len(b.keys), 0, 0, 0
    for _ in range(_STEPS_PER_UNKNOWN * (pools + len(s.load))):
        _read_prices(s)
        if _gradient(b, count, loads, costs, s.price) > _TOLERANCE and stalled < len(s.load) + 8:
            before, count = count, _step(b, count, s, weights, work)
            stalled = stalled + 1 if count == before else 0
            continue
        best = -1
        while best < 0 and in_vain < pools:
            best, pool = _cheapest(columns, costs, firsts, b.keys, s.price, start, work)
            in_vain = in_vain + _PRICED_POOLS if best < 0 else 0
            start = start + _PRICED_POOLS if start + _PRICED_POOLS < pools else 0
        if best < 0 or weights[best] > 0 or count == len(b.free):
            break  # at the optimum, or as near as rounding lets it come
        b.free[count], b.pools[count], count, stalled = best, pool, count + 1, 0
    _read_prices(s)
    return count


def _start(b: _Basis, firsts: Array, weights: Array) -> int:
    """Make a basis of the bids that have weight, as far as they fit. Returns how many are free."""
    count = 0
    for pool in range(len(b.keys)):
        key, total = firsts[pool], 0.0
        for j in range(firsts[pool], firsts[pool + 1]):
            key = j if weights[j] > weights[key] else key
        for j in range(firsts[pool], firsts[pool + 1]):
            if j != key and weights[j] > 0 and 2 * count < len(b.free):
                b.free[count], b.pools[count], count = j, pool, count + 1
                total += weights[j]
            else:
                weights[j] = 0.0
        b.keys[pool], weights[key] = key, 1 - total
    return count


def _minimise(
    given: tuple[Array, ...],
    curves: Curves,
    penalty: float,
    unit_price: float,
    found: tuple[Array, ...],
) -> None:
    loads_kw, own_costs, firsts = given
    weights, price_per_kwh, congestion = found
    (size, slots), pools, unit_kw, base_kw = (
        loads_kw.shape,
        len(firsts) - 1,
        1e-6,
        np.zeros(loads_kw.shape[1]),
    )
    loads, columns, costs = np.empty((size, slots)), np.empty((slots, size)), np.empty(size)
    for pool in range(pools):
        for t in range(slots):
            base_kw[t] += loads_kw[firsts[pool], t]
        for j in range(firsts[pool], firsts[pool + 1]):
            for t in range(slots):
                loads[j, t] = loads_kw[j, t] - loads_kw[firsts[pool], t]
                unit_kw = max(unit_kw, abs(loads[j, t]))
    for t in range(slots):
        unit_kw = max(unit_kw, 1e-3 * abs(base_kw[t]))
    most = 2 * slots + 2
    s = _Slots(
        np.zeros(slots),
        np.zeros(slots),
        np.zeros(slots, np.int64),
        np.zeros((slots, 6)),
        np.zeros((slots, 5)),
        np.zeros((slots, 5)),
        np.zeros((slots, 5)),
    )
    b = _Basis(
        np.zeros(pools, np.int64),
        np.zeros(most, np.int64),
        np.zeros(most, np.int64),
        np.empty((most, slots)),
        np.empty(most),
        np.empty((most, most)),
        np.empty(most),
        np.empty(most),
        np.empty(slots),
    )
    count, work = _start(b, firsts, weights), np.empty(size)
    for j in range(size):
        costs[j] = own_costs[j] / (unit_kw * unit_price)
        for t in range(slots):
            columns[t, j] = loads[j, t] = loads[j, t] / unit_kw
        for t in range(slots if weights[j] else 0):
            s.load[t] += weights[j] * loads[j, t]

    centre, damped = np.zeros(slots), curves.give[0] > 0
    for t in range(slots):
        centre[t] = curves.centre[t] / unit_price
    for _ in range(1 if damped else _MOST_MOVES):
        for t in range(slots):
            give = (
                max(curves.give[t] * unit_price / unit_kw, _LEAST_GIVE) if damped else _LOOSE_GIVE
            )
            curve = (
                (curves.price[t] + curves.slope[t] * base_kw[t]) / unit_price,
                curves.slope[t] * unit_kw / unit_price,
                (curves.import_kw[t] - base_kw[t]) / unit_kw,
                (curves.export_kw[t] + base_kw[t]) / unit_kw,
                centre[t],
                give,
            )
            _shape(s, t, curve, penalty / unit_price)
        count, lent = _descend(b, count, s, (loads, columns, costs, firsts), weights, work), 0.0
        for t in range(slots):
            free_price = s.levels[t, _FREE] + s.slopes[t, _FREE] * (s.load[t] - s.anchors[t, _FREE])
            congestion[t] = (
                (s.price[t] - free_price) / (1 - s.slopes[t, _FREE] / s.slopes[t, 1]) * unit_price
            )
            price_per_kwh[t] = s.price[t] * unit_price
            lent, centre[t] = max(lent, _LOOSE_GIVE * abs(s.price[t] - centre[t])), s.price[t]
        if lent < _TRACE:
            break


def minimise_each(
    loads_kw: Array,
    costs: Array,
    first_bids: Array,
    first_pools: Array,
    curves: Curves,
    penalty: float,
    typical_prices: Array,
    weights: Array,
    prices: Array,
    congestion: Array,
) -> None:
    """Improve each master's `weights`, and fill in its local and its congestion prices.

    A master has the pools from its entry of `first_pools` to the next, and a pool its bids
    likewise. `costs` are the bids' own, for an hour.
    """
    for m in range(len(first_pools) - 1):
        firsts = first_bids[first_pools[m] : first_pools[m + 1] + 1].copy()
        first, last = firsts[0], firsts[-1]
        for pool in range(len(firsts)):
            firsts[pool] -= first
        c = curves
        own = Curves(c.price[m], c.slope[m], c.import_kw[m], c.export_kw[m], c.centre[m], c.give[m])
        given = loads_kw[first:last], costs[first:last], firsts
        found = weights[first:last], prices[m], congestion[m]
        _minimise(given, own, penalty, typical_prices[m], found)

"""The steps of `interior` as loops for numba, over many masters in one call.

Columns lie along the last axis here, so that the inner loops are long and contiguous.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.solver.interior import GAP, MOST_STEPS, RESIDUAL, TO_THE_BOUNDARY

Array = NDArray[Any]


class _Problem(NamedTuple):
    columns: Array
    """A row for each slot."""
    costs: Array
    firsts: Array
    """Where each pool begins, and the last ends."""
    slots: Array
    slopes: Array
    curvatures: Array
    base: Array


class _Newton(NamedTuple):
    excess: Array
    reduced: Array
    margins: Array
    root: Array
    shares: Array
    amount_give: Array
    means: Array
    scaled: Array
    matrix: Array


def _linearise(p: _Problem, n: _Newton, x: Array, prices: Array, pool_prices: Array) -> float:
    """Returns the largest imbalance."""
    bids, reduced, excess = len(p.costs), n.reduced, n.excess
    for pool in range(len(pool_prices)):
        for j in range(p.firsts[pool], p.firsts[pool + 1]):
            reduced[j] = p.costs[j] - pool_prices[pool]
    for t in range(len(prices)):
        row, price, load = p.columns[t], prices[t], 0.0
        for j in range(bids):
            load += x[j] * row[j]
            reduced[j] += price * row[j]
        excess[t] = load - p.base[t]
    for k in range(len(p.slots)):
        excess[p.slots[k]] -= x[bids + k]
        n.margins[k] = p.slopes[k] + p.curvatures[k] * x[bids + k] - prices[p.slots[k]]
    largest = 0.0
    for t in range(len(prices)):
        largest = max(largest, abs(excess[t]))
    return largest


def _factor(p: _Problem, n: _Newton, x: Array, s: Array) -> None:
    bids, pieces, slots = len(p.costs), len(p.slots), len(p.base)
    root, shares, matrix = n.root, n.shares, n.matrix
    for j in range(bids):
        shares[j] = x[j] / s[j]
        root[j] = np.sqrt(shares[j])
    for pool in range(len(p.firsts) - 1):
        # Unsigned, or numba checks each index for wrapping and cannot use vector instructions.
        first, last, give = np.uintp(p.firsts[pool]), np.uintp(p.firsts[pool + 1]), 0.0
        for i in range(first, last):
            give += shares[i]
        for i in range(first, last):
            shares[i] /= give
        for t in range(slots):
            mean = 0.0
            for i in range(first, last):
                mean += shares[i] * p.columns[t, i]
            n.means[pool, t] = mean
            for i in range(first, last):
                n.scaled[t, i] = (p.columns[t, i] - mean) * root[i]
    _products(n.scaled, matrix)
    for k in range(pieces):
        bounds = s[bids + k] / x[bids + k] + s[bids + pieces + k] / x[bids + pieces + k]
        n.amount_give[k] = 1 / (p.curvatures[k] + bounds)
        matrix[p.slots[k], p.slots[k]] += n.amount_give[k]
    # Cholesky's factor, in place. A pivot that is lost to rounding leaves its price as it is.
    for t in range(slots):
        own, least = matrix[t], 1e-15 * matrix[t, t]
        for u in range(t + 1):
            other, rest = matrix[u], own[u]
            for v in range(u):
                rest -= own[v] * other[v]
            if u < t:
                own[u] = rest * other[u]
            else:
                own[t] = 1 / np.sqrt(rest) if rest > least else 0.0


def _products(rows: Array, matrix: Array) -> None:
    """The lower half of `rows @ rows.T`, two rows by four at a time to save on loads."""
    for t in range(0, len(rows), 2):
        a, b = rows[t], rows[t + 1]
        for u in range(0, t + 2, 4):
            c, d, e, f = rows[u], rows[u + 1], rows[u + 2], rows[u + 3]
            ac = ad = ae = af = bc = bd = be = bf = 0.0
            for j in range(len(a)):
                ac += a[j] * c[j]
                ad += a[j] * d[j]
                ae += a[j] * e[j]
                af += a[j] * f[j]
                bc += b[j] * c[j]
                bd += b[j] * d[j]
                be += b[j] * e[j]
                bf += b[j] * f[j]
            upper, lower = matrix[t], matrix[t + 1]
            upper[u], upper[u + 1], upper[u + 2], upper[u + 3] = ac, ad, ae, af
            lower[u], lower[u + 1], lower[u + 2], lower[u + 3] = bc, bd, be, bf


def _step(
    p: _Problem,
    n: _Newton,
    x: Array,
    s: Array,
    target: Array,
    changes: tuple[Array, Array, Array, Array],
) -> float:
    """Fill in the changes that aim the duals at `target`; return how far they stay in bounds."""
    dx, ds, d_prices, d_pools = changes
    bids, pieces, slots = len(p.costs), len(p.slots), len(p.base)
    for pool in range(len(d_pools)):
        first, last, mean = np.uintp(p.firsts[pool]), np.uintp(p.firsts[pool + 1]), 0.0
        for i in range(first, last):
            mean += n.shares[i] * (target[i] - n.reduced[i])
        for i in range(first, last):
            dx[i] = n.root[i] * (target[i] - n.reduced[i] - mean)
        d_pools[pool] = -mean
    for t in range(slots):
        row, pull = n.scaled[t], n.excess[t]
        for j in range(bids):
            pull += dx[j] * row[j]
        d_prices[t] = pull
    for k in range(pieces):
        dx[bids + k] = target[bids + k] - target[bids + pieces + k] - n.margins[k]
        d_prices[p.slots[k]] -= n.amount_give[k] * dx[bids + k]
    for t in range(slots):
        rest = d_prices[t]
        for u in range(t):
            rest -= n.matrix[t, u] * d_prices[u]
        d_prices[t] = rest * n.matrix[t, t]
    for t in range(slots - 1, -1, -1):
        d_prices[t] = change = d_prices[t] * n.matrix[t, t]
        for u in range(t):
            d_prices[u] -= n.matrix[t, u] * change
        row = n.scaled[t]
        for j in range(bids):
            dx[j] -= change * row[j]
    for j in range(bids):
        dx[j] *= n.root[j]
    for k in range(pieces):
        dx[bids + k] = n.amount_give[k] * (dx[bids + k] + d_prices[p.slots[k]])
        dx[bids + pieces + k] = -dx[bids + k]
    for pool in range(len(d_pools)):
        for t in range(slots):
            d_pools[pool] += n.means[pool, t] * d_prices[t]
    fastest = 1e-9
    for j in range(len(x)):
        relative = dx[j] / x[j]
        ds[j] = target[j] - s[j] - s[j] * relative
        fastest = max(fastest, -relative, -ds[j] / s[j])
    return 1 / fastest


def _minimise(p: _Problem, widths: Array, prices: Array) -> Array:
    """Returns the weights and then the amounts, as near the optimum as rounding lets it come."""
    bids, pieces, slots, pools = len(p.costs), len(p.slots), len(p.base), len(p.firsts) - 1
    size, padded = bids + 2 * pieces, (slots + 3) // 4 * 4
    x, s, dx, ds, target = np.zeros((5, size))
    reduced, root, shares = np.zeros((3, bids))
    n = _Newton(
        np.zeros(slots),
        reduced,
        np.zeros(pieces),
        root,
        shares,
        np.zeros(pieces),
        np.zeros((pools, slots)),
        np.zeros((padded, bids)),
        np.zeros((padded, padded)),
    )
    pool_prices, d_pools, d_prices = np.zeros(pools), np.zeros(pools), np.zeros(slots)
    for pool in range(pools):
        for j in range(p.firsts[pool], p.firsts[pool + 1]):
            x[j] = 1 / (p.firsts[pool + 1] - p.firsts[pool])
    steepness = 0.0
    for k in range(pieces):
        x[bids + k] = x[bids + pieces + k] = widths[k] / 2
        steepness += abs(p.slopes[k]) / pieces
    for j in range(size):
        s[j] = max(steepness, 1.0) * np.sqrt(min(x[j], 1.0)) / x[j]

    unsolved = 1.0
    for _ in range(MOST_STEPS):
        excess, gap = _linearise(p, n, x, prices, pool_prices), 0.0
        for j in range(size):
            gap += x[j] * s[j]
            target[j] = 0.0
        balanced = max(unsolved, excess) < RESIDUAL
        if (gap < GAP * pools and balanced) or gap < 1e-3 * GAP * pools:
            break
        _factor(p, n, x, s)
        reach, reached = min(_step(p, n, x, s, target, (dx, ds, d_prices, d_pools)), 1.0), 0.0
        for j in range(size):
            reached += (x[j] + reach * dx[j]) * (s[j] + reach * ds[j])
        centre = (reached / gap) ** 3 * gap / size
        for j in range(size):
            target[j] = (centre - reach * dx[j] * ds[j]) / x[j]
        reach = _step(p, n, x, s, target, (dx, ds, d_prices, d_pools))
        length = min(TO_THE_BOUNDARY * reach, 1.0)
        unsolved *= 1 - length
        for j in range(size):
            x[j] += length * dx[j]
            s[j] += length * ds[j]
        for t in range(slots):
            prices[t] += length * d_prices[t]
        for pool in range(pools):
            pool_prices[pool] += length * d_pools[pool]
    return x


def minimise_each(
    columns: Array,
    costs: Array,
    first_bids: Array,
    first_pools: Array,
    widths: Array,
    slopes: Array,
    curvatures: Array,
    base: Array,
    weights: Array,
    amounts: Array,
    prices: Array,
) -> None:
    """Fill in the last three for each master.

    A master has the pools from its entry of `first_pools` to the next, and a pool its bids
    likewise. Pieces are indexed by kind, master and slot; one without width is absent.
    """
    kinds, masters, slots = widths.shape
    for master in range(masters):
        pool = first_pools[master]
        first, firsts = first_bids[pool], np.zeros(first_pools[master + 1] - pool + 1, np.int64)
        for k in range(len(firsts)):
            firsts[k] = first_bids[pool + k] - first
        bids = firsts[-1]
        own = np.zeros((slots, bids))
        for j in range(bids):
            for t in range(slots):
                own[t, j] = columns[first + j, t]
        width, slope, curvature = np.zeros((3, kinds * slots))
        kind_of, slot_of = np.zeros((2, kinds * slots), np.int64)
        k = 0
        for kind in range(kinds):
            for t in range(slots):
                if widths[kind, master, t] > 0:
                    kind_of[k], slot_of[k], width[k] = kind, t, widths[kind, master, t]
                    slope[k], curvature[k] = slopes[kind, master, t], curvatures[kind, master, t]
                    k += 1
        own_costs, own_base = costs[first : first + bids], base[master]
        problem = _Problem(own, own_costs, firsts, slot_of[:k], slope, curvature, own_base)
        x = _minimise(problem, width, prices[master])
        for j in range(bids):
            weights[first + j] = x[j]
        for piece in range(k):
            amounts[kind_of[piece], master, slot_of[piece]] = x[bids + piece]

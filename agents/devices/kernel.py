"""Exact cheapest plans without an LP solver: for cars, and for any one stored quantity.

The least cost of reaching each level of a store is convex and piecewise linear, so it is a
list of segments sorted by slope. A forward pass updates that list slot by slot: an input merges
a segment, a bound trims, a loss rescales and a comfort cost splits. A backward pass reads off
how much of each input the best final level uses.

Levels are in kWh. The code is plain loops over buffers that the caller owns, so that it runs on
lists as it stands and on arrays once compiled.
"""

from collections.abc import MutableSequence, Sequence
from math import inf
from typing import NamedTuple

Buffer = MutableSequence[float]
Rows = Sequence[Buffer]

SEGMENTS_PER_SLOT = 6
"""Two inputs, two comfort corners and two from a draw."""

# The kinds of choice that a device may have, and the series that they read, from the first on.
OPTION, NEED, STORE, TWO_STEP_STORE = range(4)
SERIES = (
    "most",
    "drift",
    "wanted",
    "low",
    "high",
    "kw_per_kwh",
    "cost_per_kwh",
    "second_most",
    "second_kw_per_kwh",
)
SERIES_OF_KIND = (1, 1, 7, 9)
FIGURES, BUFFERS = 10, 9

_NEGLIGIBLE_KWH = 1e-13
_CORNER = 1e-12
_SMALLEST_SCALE = 1e-3


class Store(NamedTuple):
    """`decay * level = level_before + drift + inputs - (wanted - short)` in each slot."""

    initial_kwh: float
    final_kwh: float
    end_cost_per_kwh: float
    decay: float = 1.0
    min_kwh: float = -inf
    max_kwh: float = inf
    discomfort_cost_per_kwh: float = 0.0
    """For each slot and each kWh outside the comfortable band."""
    no_service_kwh: float = 0.0
    full_service_kwh: float = 1.0
    """Between these two, a falling share of what is wanted can be delivered."""
    shortfall_cost_per_kwh: float = 0.0


def _insert(lengths: Buffer, slopes: Buffer, at: int, end: int, length: float, slope: float) -> int:
    for index in range(at, end):
        lengths[index], length = length, lengths[index]
        slopes[index], slope = slope, slopes[index]
    lengths[end], slopes[end] = length, slope
    return end + 1


def _split(lengths: Buffer, slopes: Buffer, first: int, end: int, at: float) -> tuple[int, int]:
    """Make a corner `at` this far along; return the first segment above it, and the new end."""
    for index in range(first, end):
        if at <= _NEGLIGIBLE_KWH:
            return index, end
        length = lengths[index]
        if at < length - _NEGLIGIBLE_KWH:
            lengths[index] = length - at
            return index + 1, _insert(lengths, slopes, index, end, at, slopes[index])
        at -= length
    return end, end


def _cheaper(
    lengths: Buffer, slopes: Buffer, first: int, end: int, slope: float
) -> tuple[int, float]:
    """The first segment steeper than `slope`, and the length of those before it."""
    length = 0.0
    while first < end and slopes[first] <= slope:
        length += lengths[first]
        first += 1
    return first, length


def _cut_front(lengths: Buffer, first: int, end: int, cut: float) -> int:
    while first < end and lengths[first] <= cut:
        cut -= lengths[first]
        first += 1
    if first < end:
        lengths[first] -= cut
    return first


def _cut_back(lengths: Buffer, first: int, end: int, cut: float) -> int:
    while first < end and lengths[end - 1] <= cut:
        cut -= lengths[end - 1]
        end -= 1
    if first < end:
        lengths[end - 1] -= cut
    return end


def forward(
    store: Store,
    drift: Buffer,
    wanted: Buffer,
    low: Buffer,
    high: Buffer,
    most: Buffer,
    costs: Buffer,
    lengths: Buffer,
    slopes: Buffer,
    begins: Buffer,
    worthwhile: Buffer,
) -> float:
    """Return the best final level. Ties go to less energy, and to taking it sooner.

    `most` and `costs` hold one input after another, slot by slot. This fills `begins` with the
    level from which each input is used, and `worthwhile` with that above which shortfall pays.
    """
    slots, decay, short_cost = len(drift), store.decay, store.shortfall_cost_per_kwh
    # The shortfall is settled before the loss, so its levels are taken before the loss too.
    no_service, full_service = store.no_service_kwh * decay, store.full_service_kwh * decay
    bottom = top = store.initial_kwh
    first = end = 0
    # A loss changes only this: a true length is `length * scale`, a true slope `slope / scale`.
    scale, kept = 1.0, 1 / decay
    for slot in range(slots):
        bottom += drift[slot] - wanted[slot]
        top += drift[slot] - wanted[slot]
        each = slot
        while each < len(most):  # compiled, a `range` with a step would divide
            begins[each] = inf
            if most[each] > _NEGLIGIBLE_KWH:
                at, below = _cheaper(lengths, slopes, first, end, costs[each] * scale)
                end = _insert(lengths, slopes, at, end, most[each] / scale, costs[each] * scale)
                begins[each] = bottom + below * scale
                top += most[each]
            each += slots

        if wanted[slot] > 0:
            if bottom < no_service - wanted[slot]:
                first = _cut_front(
                    lengths, first, end, (no_service - wanted[slot] - bottom) / scale
                )
                bottom = no_service - wanted[slot]
            cold, end = _split(lengths, slopes, first, end, (full_service - bottom) / scale)
            cheap, below = _cheaper(lengths, slopes, first, end, short_cost * scale)
            worthwhile[slot] = bottom + below * scale
            # Below full service some shortfall is forced, so a kWh put in raises the level less.
            forced = wanted[slot] / (full_service - no_service)
            for index in range(first, min(cold, cheap)):
                lengths[index] /= 1 + forced
                slopes[index] -= forced * (short_cost * scale - slopes[index])
            bottom += max(full_service - bottom, 0.0) * forced / (1 + forced)
            optional = wanted[slot] - max(full_service - worthwhile[slot], 0.0) * forced / (
                1 + forced
            )
            end = _insert(
                lengths, slopes, cheap, end, max(optional, 0.0) / scale, short_cost * scale
            )
            top += wanted[slot]

        bottom *= kept
        top *= kept
        scale *= kept
        if scale < _SMALLEST_SCALE:
            for index in range(first, end):
                lengths[index] *= scale
                slopes[index] /= scale
            scale = 1.0
            # Under heavy losses old segments dwindle while their slopes would overflow.
            while first < end and lengths[first] < _NEGLIGIBLE_KWH:
                first += 1
            while first < end and lengths[end - 1] < _NEGLIGIBLE_KWH:
                end -= 1
        if bottom < store.min_kwh:
            first = _cut_front(lengths, first, end, (store.min_kwh - bottom) / scale)
            bottom, top = store.min_kwh, max(top, store.min_kwh)
        if top > store.max_kwh:
            end = _cut_back(lengths, first, end, (top - store.max_kwh) / scale)
            bottom, top = min(bottom, store.max_kwh), store.max_kwh

        if store.discomfort_cost_per_kwh > 0:
            at, end = _split(lengths, slopes, first, end, (low[slot] - bottom) / scale)
            for index in range(first, at):
                slopes[index] -= store.discomfort_cost_per_kwh * scale
            at, end = _split(lengths, slopes, first, end, (high[slot] - bottom) / scale)
            for index in range(at, end):
                slopes[index] += store.discomfort_cost_per_kwh * scale

    level = bottom
    for index in range(first, end):
        if slopes[index] < 0:
            level += lengths[index] * scale
        elif slopes[index] < store.end_cost_per_kwh * scale and level < store.final_kwh:
            level = min(level + lengths[index] * scale, store.final_kwh)
    return level


def backward(
    store: Store,
    level: float,
    drift: Buffer,
    wanted: Buffer,
    most: Buffer,
    begins: Buffer,
    worthwhile: Buffer,
    used: Buffer,
    short: Buffer,
) -> None:
    """Fill `used` and `short` with the inputs and shortfalls that end at `level`."""
    slots, decay = len(drift), store.decay
    no_service, full_service = store.no_service_kwh * decay, store.full_service_kwh * decay
    for slot in range(slots - 1, -1, -1):
        level *= decay
        short[slot] = 0.0
        if wanted[slot] > 0:
            forced = wanted[slot] * max(full_service - level, 0.0) / (full_service - no_service)
            short[slot] = min(max(forced, level - worthwhile[slot]), wanted[slot])
            level -= short[slot]
        each = len(most) - slots + slot
        while each >= 0:
            above = level - begins[each]
            taken = 0.0 if above <= 0 else above if above < most[each] else most[each]
            used[each] = taken
            level -= taken
            # Going backwards a loss magnifies rounding, so a level near a corner is put on it.
            if abs(above - taken) < _CORNER * abs(level):
                level = begins[each]
            each -= slots
        level -= drift[slot] - wanted[slot]


def simulate(
    store: Store,
    drift: Buffer,
    wanted: Buffer,
    low: Buffer,
    high: Buffer,
    used: Buffer,
    short: Buffer,
    levels: Buffer,
) -> float:
    """Fill `levels`, and return the cost of shortfall, discomfort and the final level."""
    slots, level, cost, kept = len(drift), store.initial_kwh, 0.0, 1 / store.decay
    for slot in range(slots):
        added, each = drift[slot] - wanted[slot] + short[slot], slot
        while each < len(used):
            added += used[each]
            each += slots
        level = (level + added) * kept
        levels[slot] = level
        cost += store.shortfall_cost_per_kwh * short[slot]
        if store.discomfort_cost_per_kwh > 0:
            cost += store.discomfort_cost_per_kwh * max(low[slot] - level, level - high[slot], 0.0)
    return cost + store.end_cost_per_kwh * max(store.final_kwh - level, 0.0)


def plan_stores(
    stores: Rows,
    drift: Rows,
    wanted: Rows,
    low: Rows,
    high: Rows,
    most: Rows,
    costs: Rows,
    work: Rows,
    used: Rows,
    levels: Rows,
    own_costs: Buffer,
) -> None:
    """Fill `used`, `levels` and `own_costs` for each store. A series of one row serves them all.

    `work` is five buffers of `SEGMENTS_PER_SLOT` entries for each slot.
    """
    lengths, slopes, begins, worthwhile, short = work[0], work[1], work[2], work[3], work[4]
    for row in range(len(stores)):
        s = stores[row]
        store = Store(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9])
        added, drawn = drift[row % len(drift)], wanted[row % len(wanted)]
        lowest, highest = low[row % len(low)], high[row % len(high)]
        offered, prices = most[row % len(most)], costs[row % len(costs)]
        final = forward(
            store,
            added,
            drawn,
            lowest,
            highest,
            offered,
            prices,
            lengths,
            slopes,
            begins,
            worthwhile,
        )
        backward(store, final, added, drawn, offered, begins, worthwhile, used[row], short)
        own_costs[row] = simulate(
            store, added, drawn, lowest, highest, used[row], short, levels[row]
        )


def sort_slots(price: Buffer, order: MutableSequence[int]) -> None:
    """Cheapest first, and the earlier of a tie. It is quick if they are nearly in order."""
    for end in range(1, len(order)):
        slot, at = order[end], end
        while at and (price[order[at - 1]], order[at - 1]) > (price[slot], slot):
            order[at] = order[at - 1]
            at -= 1
        order[at] = slot


def _cheapest_store(
    steps: int, s: Buffer, series: Rows, price: Buffer, step_h: float, work: Rows, load: Buffer
) -> float:
    slots, store = len(price), Store(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9])
    size = steps * slots
    most, costs, used, begins = work[0][:size], work[1][:size], work[2][:size], work[3]
    worthwhile, short, levels = work[4], work[5], work[6]
    drift, wanted, low, high = series[1], series[2], series[3], series[4]
    first_most, kw_per_kwh, cost_per_kwh = series[0], series[5], series[6]
    for t in range(slots):
        most[t], costs[t] = first_most[t], price[t] * step_h * kw_per_kwh[t] + cost_per_kwh[t]
    for t in range(slots if steps > 1 else 0):
        second_most, second_cost = series[7][t], price[t] * step_h * series[8][t]
        # The second step needs the first, so where it is the cheaper they go together.
        if second_cost < costs[t] and second_most > 0:
            second_most += most[t]
            second_cost += most[t] / second_most * (costs[t] - second_cost)
            most[t] = 0.0
        most[slots + t], costs[slots + t] = second_most, second_cost
    final = forward(
        store, drift, wanted, low, high, most, costs, work[7], work[8], begins, worthwhile
    )
    backward(store, final, drift, wanted, most, begins, worthwhile, used, short)
    cost = simulate(store, drift, wanted, low, high, used, short, levels)
    for t in range(slots):
        first, second_kw = used[t], 0.0
        if steps > 1 and used[slots + t] > 0:
            together = (first_most[t] - most[t]) / most[slots + t] * used[slots + t]
            first, second_kw = first + together, (used[slots + t] - together) * series[8][t]
        load[t] = first * kw_per_kwh[t] + second_kw
        cost += first * cost_per_kwh[t]
    return cost


def cheapest_load(
    kind: int,
    figures: Buffer,
    series: Rows,
    price: Buffer,
    order: Sequence[int],
    step_h: float,
    work: Rows,
    load: Buffer,
) -> float:
    """Fill `load` with one choice's answer to a price, and return its cost beside the payment.

    An option draws up to `most` kW in any slot. A need takes its first figure, in kW times slots,
    within `most`: the paper's rule, which fills the slots in `order`. A store has the figures of
    `Store` and an input of up to `most` kWh, perhaps with a second step on top of it.
    """
    if kind >= STORE:
        return _cheapest_store(kind - NEED, figures, series, price, step_h, work, load)
    most, left = series[0], figures[0]
    for slot in order:
        if kind == OPTION:
            load[slot] = most[slot] if price[slot] < 0 else 0.0
        else:
            load[slot] = most[slot] if most[slot] < left else left
            left -= load[slot]
    return 0.0


def cheapest_loads(
    kind: int,
    step_h: float,
    figures: Rows,
    series: Sequence[Rows],
    price: Buffer,
    order: Sequence[int],
    work: Rows,
    loads: Rows,
    own_costs: Buffer,
) -> None:
    for row in range(len(loads)):
        own_costs[row] = cheapest_load(
            kind, figures[row], series[row], price, order, step_h, work, loads[row]
        )

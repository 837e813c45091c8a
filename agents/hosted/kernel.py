"""Many homes' subproblems, as loops for numba.

Where a home's devices' own answers break its limit, column generation runs inside it.
Its master is small enough for a dense simplex method: a row for each choice that its devices
have, and one for each slot in which the limit has been broken so far. That tails off where the
limit binds in many slots, so such a home is solved as one linear program instead. Should that not
converge, column generation goes on.
"""

from math import inf
from typing import Any, NamedTuple

from bidtree.agents.devices.kernel import SERIES, SERIES_OF_KIND, cheapest_load, sort_slots
from bidtree.agents.hosted.home_program import Columns, read_plans, state_home
from bidtree.agents.solver.banded import BandedProgram, minimise

Array = Any

_SLACK, _OVERLOAD = -1, -2
_TRACE_KW, _LEAST_PIVOT, _EXACT = 1e-9, 1e-9, 1e-11
_PASSES_PER_SLOT = 200
# The simplex method's work grows with the cube of its rows, and the whole program's with the slots.
_MOST_LIMIT_ROWS = 32
# The duals of a long search swing about, so it asks this much nearer to those of its best bound.
_SMOOTHED_FROM_PASS, _SMOOTHING = 12, 0.8


class Table(NamedTuple):
    """Homes, and the choices of their devices in the order of the homes."""

    fixed_kw: Array
    fixed_costs: Array
    limit_rows: Array
    """Each home's row in `limits_kw`, or -1."""
    limits_kw: Array
    passing_per_kwh: Array
    """Both by row, side (import, export) and slot, as `Meters` explains."""
    added_per_kwh: Array
    first_choices: Array
    groups: Array
    numbers: Array
    """Both by choice. The numbers count through one group after another."""
    kinds: Array
    places: Array
    """Both by group. For each series, and last the figures, these are the steps into `values`:
    to choice number 0, to the next choice, and to the next slot or figure."""
    values: Array
    step_h: float
    penalty_per_kwh: float
    patient_passes: int
    """Of column generation, before a home is solved as one program."""


class Work(NamedTuple):
    """One home's choices, and its latest answer."""

    kinds: Array
    figures: Array
    series: Array
    buffers: Array
    loads_kw: Array
    own_costs: Array
    """Both by choice."""
    total_kw: Array
    congestion: Array
    price: Array
    order: Array
    metered: Array
    """The price that it is asked about, with what its meter adds."""


class Basis(NamedTuple):
    inverse: Array
    amounts: Array
    owners: Array
    """For each basic column: its choice, or what else it is."""
    loads_kw: Array
    own_costs: Array
    congestion: Array
    duals: Array
    direction: Array
    slots: Array
    signs: Array
    penalties: Array
    """All three for each row of a limit."""
    has_row: Array
    program: BandedProgram
    columns: Columns
    """Both for the home as a whole."""


def _unpack(values: Array, place: Array, number: int, row: Array) -> None:
    start = place[0] + place[1] * number
    if place[2]:
        given = values[start : start + len(row)]
        for t in range(len(row)):
            row[t] = given[t]
    else:
        value = values[start]
        for t in range(len(row)):
            row[t] = value


def _take_up(table: Table, home: int, work: Work) -> None:
    first = table.first_choices[home]
    for n in range(table.first_choices[home + 1] - first):
        group, number = table.groups[first + n], table.numbers[first + n]
        work.kinds[n] = table.kinds[group]
        _unpack(table.values, table.places[group, len(SERIES)], number, work.figures[n])
        for k in range(SERIES_OF_KIND[work.kinds[n]]):
            _unpack(table.values, table.places[group, k], number, work.series[n, k])


def _respond(table: Table, home: int, price: Array, order: Array, work: Work) -> float:
    """Each choice's own answer. Returns payment minus benefit."""
    first, total_kw, cost = table.first_choices[home], work.total_kw, table.fixed_costs[home]
    for t in range(len(price)):
        total_kw[t] = table.fixed_kw[home, t]
    for n in range(table.first_choices[home + 1] - first):
        load_kw, kind, figures = work.loads_kw[n], work.kinds[n], work.figures[n]
        work.own_costs[n] = cheapest_load(
            kind, figures, work.series[n], price, order, table.step_h, work.buffers, load_kw
        )
        cost += work.own_costs[n]
        for t in range(len(price)):
            total_kw[t] += load_kw[t]
    return float(cost + table.step_h * _dot(price, total_kw))


def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for t in range(len(first)):
        total += first[t] * second[t]
    return total


def _passing_cost(table: Table, row: int, total_kw: Array) -> float:
    limits_kw, hourly = table.limits_kw[row], 0.0
    for t in range(len(total_kw)):
        side = 0 if total_kw[t] > 0 else 1
        hourly += table.passing_per_kwh[row, side, t] * max(
            abs(total_kw[t]) - limits_kw[side, t], 0.0
        )
    return float(table.step_h * hourly)


def _pivot(lp: Basis, size: int, reduced_cost: float) -> int:
    """Bring in the column that `direction` is of. Returns its place, or -1 if it has none."""
    direction, amounts, inverse = lp.direction, lp.amounts, lp.inverse
    # Of the rows that block about as soon, the largest pivot is the safest.
    reach, place = 1e300, -1
    for i in range(size):
        if direction[i] > _LEAST_PIVOT:
            reach = min(reach, (max(amounts[i], 0.0) + 1e-12) / direction[i])
    for i in range(size):
        blocks = direction[i] > _LEAST_PIVOT and amounts[i] <= reach * direction[i]
        if blocks and (place < 0 or direction[i] > direction[place]):
            place = i
    if place < 0:
        return place
    amount, scale = max(amounts[place], 0.0) / direction[place], 1 / direction[place]
    for k in range(size):
        inverse[place, k] *= scale
        lp.duals[k] += reduced_cost * inverse[place, k]
    for i in range(size):
        if i != place and direction[i] != 0:
            amounts[i] -= amount * direction[i]
            for k in range(size):
                inverse[i, k] -= direction[i] * inverse[place, k]
    amounts[place] = amount
    return place


def _add_broken_rows(lp: Basis, size: int, table: Table, home: int) -> int:
    """Each comes with its overload in the basis. Returns the new size."""
    row, fixed_kw = table.limit_rows[home], table.fixed_kw[home]
    limits_kw = table.limits_kw[row]
    for t in range(len(fixed_kw)):
        total_kw = fixed_kw[t]
        for i in range(size):
            if lp.owners[i] >= 0:
                total_kw += lp.amounts[i] * lp.loads_kw[i, t]
        side = 0 if total_kw > 0 else 1
        sign, over_kw = 1 - 2 * side, abs(total_kw) - limits_kw[side, t]
        if over_kw < _TRACE_KW or lp.has_row[side, t]:
            continue
        lp.has_row[side, t], lp.slots[size], lp.signs[size] = True, t, sign
        lp.penalties[size] = penalty = table.step_h * table.passing_per_kwh[row, side, t]
        for k in range(size):
            lp.inverse[size, k] = lp.inverse[k, size] = 0.0
        for i in range(size):
            if lp.owners[i] >= 0:
                for k in range(size):
                    lp.inverse[size, k] += sign * lp.loads_kw[i, t] * lp.inverse[i, k]
        lp.inverse[size, size], lp.duals[size] = -1.0, 0.0
        lp.owners[size], lp.amounts[size] = _OVERLOAD, over_kw
        size += 1
        for k in range(size):
            lp.duals[k] += penalty * lp.inverse[size - 1, k]
    return size


def _admit(lp: Basis, size: int, choices: int, tolerance: float) -> bool:
    """Pivot on the limit whose price is furthest from admissible. Returns whether it did."""
    row, worst = -1, -tolerance
    for r in range(choices, size):
        reduced_cost = min(-lp.duals[r], lp.penalties[r] + lp.duals[r])
        if reduced_cost < worst:
            row, worst = r, reduced_cost
    if row < 0:
        return False
    slack = lp.duals[row] > 0
    for i in range(size):
        lp.direction[i] = lp.inverse[i, row] if slack else -lp.inverse[i, row]
    place = _pivot(lp, size, worst)
    if place >= 0:
        lp.owners[place] = _SLACK if slack else _OVERLOAD
    return place >= 0


def _offer(
    lp: Basis, size: int, choices: int, n: int, cost: float, work: Work, tolerance: float
) -> bool:
    """Bring in a choice's latest answer if that pays. Returns whether it did."""
    load_kw, reduced_cost = work.loads_kw[n], cost - lp.duals[n]
    for r in range(choices, size):
        reduced_cost -= lp.duals[r] * lp.signs[r] * load_kw[lp.slots[r]]
    if reduced_cost >= -tolerance:
        return False
    for i in range(size):
        entry = lp.inverse[i, n]
        for r in range(choices, size):
            entry += lp.inverse[i, r] * lp.signs[r] * load_kw[lp.slots[r]]
        lp.direction[i] = entry
    place = _pivot(lp, size, reduced_cost)
    if place >= 0:
        _keep(lp, place, n, work)
    return place >= 0


def _keep(lp: Basis, place: int, n: int, work: Work) -> None:
    lp.owners[place], lp.own_costs[place] = n, work.own_costs[n]
    for t in range(len(work.total_kw)):
        lp.loads_kw[place, t] = work.loads_kw[n, t]


def _read_off(lp: Basis, size: int, choices: int, fixed_kw: Array, work: Work) -> None:
    """The weights sum to 1 whatever rounding has made of them, so the plan is feasible."""
    for t in range(len(fixed_kw)):
        work.total_kw[t] = fixed_kw[t]
    for n in range(choices):
        load_kw, whole, work.own_costs[n] = work.loads_kw[n], 0.0, 0.0
        for t in range(len(load_kw)):
            load_kw[t] = 0.0
        for i in range(size):
            whole += max(lp.amounts[i], 0.0) if lp.owners[i] == n else 0.0
        for i in range(size):
            if lp.owners[i] == n and lp.amounts[i] > 0:
                weight = lp.amounts[i] / whole
                work.own_costs[n] += weight * lp.own_costs[i]
                for t in range(len(load_kw)):
                    load_kw[t] += weight * lp.loads_kw[i, t]
        for t in range(len(load_kw)):
            work.total_kw[t] += load_kw[t]


def _prove(table: Table, home: int, price: Array, bound: float, work: Work, lp: Basis) -> float:
    """Answer the congestion price in `lp`. Returns the better bound, whose price `work` keeps."""
    limits_kw, rent = table.limits_kw[table.limit_rows[home]], 0.0
    for t in range(len(price)):
        if lp.congestion[t] != 0:
            limit_kw = limits_kw[0 if lp.congestion[t] > 0 else 1, t]
            rent += table.step_h * abs(lp.congestion[t]) * limit_kw
        work.price[t] = price[t] + lp.congestion[t]
    sort_slots(work.price, work.order)
    proven = _respond(table, home, work.price, work.order, work) - rent
    if proven > bound:
        bound = proven
        for t in range(len(price)):
            work.congestion[t] = lp.congestion[t]
    return bound


def _solve_whole(table: Table, home: int, price: Array, work: Work, lp: Basis) -> bool:
    """Returns whether that converged. If so, `lp` has its congestion price."""
    limits_kw, fixed_kw = table.limits_kw[table.limit_rows[home]], table.fixed_kw[home]
    kinds = work.kinds[: table.first_choices[home + 1] - table.first_choices[home]]
    passing_per_kwh = table.passing_per_kwh[table.limit_rows[home]]
    step_h, most, program = table.step_h, table.penalty_per_kwh, lp.program
    rows, per_slot = state_home(
        program,
        lp.columns,
        kinds,
        work.figures,
        work.series,
        fixed_kw,
        limits_kw,
        price,
        step_h,
        passing_per_kwh,
    )
    if not minimise(program, lp.columns.used[0], rows, step_h * most):
        return False
    for t in range(len(price)):
        congestion = -program.duals[program.places[t * per_slot]] / step_h - price[t]
        binds = abs(congestion) > _EXACT * most and limits_kw[int(congestion < 0), t] < inf
        congestion = min(max(congestion, -passing_per_kwh[1, t]), passing_per_kwh[0, t])
        lp.congestion[t] = congestion if binds else 0.0
    return True


def _read_whole(lp: Basis, choices: int, fixed_kw: Array, work: Work) -> None:
    read_plans(lp.program, lp.columns, work.loads_kw, work.own_costs)
    for t in range(len(fixed_kw)):
        work.total_kw[t] = fixed_kw[t]
        for n in range(choices):
            work.total_kw[t] += work.loads_kw[n, t]


def _within_limit(
    table: Table, home: int, price: Array, bound: float, work: Work, lp: Basis
) -> float:
    """Turn the own answers in `work` into the best joint one. Returns the bound that proves it."""
    fixed_kw, step_h, slots = table.fixed_kw[home], table.step_h, len(price)
    size = choices = table.first_choices[home + 1] - table.first_choices[home]
    tolerance = _EXACT * (step_h * table.penalty_per_kwh)
    for n in range(choices):
        for k in range(choices):
            lp.inverse[n, k] = k == n
        lp.amounts[n] = 1.0
        lp.duals[n] = work.own_costs[n] + step_h * _dot(price, work.loads_kw[n])
        _keep(lp, n, n, work)
    for t in range(slots):
        lp.has_row[0, t] = lp.has_row[1, t] = False

    smoothing, tried = 0.0, False
    for passes in range(_PASSES_PER_SLOT * (slots + choices)):
        before = size
        size = _add_broken_rows(lp, size, table, home)
        if not tried and (passes >= table.patient_passes or size > choices + _MOST_LIMIT_ROWS):
            tried = True
            if _solve_whole(table, home, price, work, lp):
                # The bound rests on the devices' own exact answers, not on a solver's tolerance.
                bound = _prove(table, home, price, bound, work, lp)
                _read_whole(lp, choices, fixed_kw, work)
                return bound
        changed = size > before
        for _ in range(_PASSES_PER_SLOT * size):
            if not _admit(lp, size, choices, tolerance):
                break
            changed = True
        for t in range(slots):
            lp.congestion[t] = 0.0
        for r in range(choices, size):
            dual = min(max(-lp.duals[r], 0.0), lp.penalties[r])
            lp.congestion[lp.slots[r]] += lp.signs[r] * dual / step_h
        for t in range(slots):
            lp.congestion[t] += smoothing * (work.congestion[t] - lp.congestion[t])
        bound = _prove(table, home, price, bound, work, lp)
        for n in range(choices):
            cost = work.own_costs[n] + step_h * _dot(price, work.loads_kw[n])
            changed |= _offer(lp, size, choices, n, cost, work, 100 * tolerance)
        if not changed and not smoothing:
            break
        smoothing = _SMOOTHING if changed and passes >= _SMOOTHED_FROM_PASS else 0.0
    _read_off(lp, size, choices, fixed_kw, work)
    return bound


def answer_prices(
    table: Table,
    first_homes: Array,
    first_prices: Array,
    prices: Array,
    orders: Array,
    weights: Array,
    work: Work,
    lp: Basis,
    sums: Array,
    by_choice: Array,
    by_home: Array,
) -> None:
    """Have each cohort's homes answer that cohort's prices, and add the answers up.

    A row of `sums` is for a price: the load, then the benefit, then the bound's term.
    Unless empty, a row of `by_choice` gets the weighted load and own cost, and one of `by_home`
    the weighted price of its bounds, and its term.
    """
    slots, trace_cost = prices.shape[1], _TRACE_KW * table.step_h * table.penalty_per_kwh
    for cohort in range(len(first_homes) - 1):
        for home in range(first_homes[cohort], first_homes[cohort + 1]):
            first, limit_row = table.first_choices[home], table.limit_rows[home]
            choices = table.first_choices[home + 1] - first
            has_tariff = limit_row >= 0 and table.added_per_kwh[limit_row].any()
            _take_up(table, home, work)
            for asked in range(first_prices[cohort], first_prices[cohort + 1]):
                price, order, cost = prices[asked], orders[asked], table.fixed_costs[home]
                if has_tariff:
                    for t in range(slots):
                        work.metered[t] = price[t] + table.added_per_kwh[limit_row, t]
                    price, order = work.metered, work.order
                    sort_slots(price, order)
                term = _respond(table, home, price, order, work)
                for t in range(slots):
                    work.congestion[t] = 0.0
                if limit_row >= 0:
                    if _passing_cost(table, limit_row, work.total_kw) > trace_cost:
                        term = _within_limit(table, home, price, term, work, lp)
                    cost += _passing_cost(table, limit_row, work.total_kw)
                if has_tariff:
                    cost += table.step_h * _dot(table.added_per_kwh[limit_row], work.total_kw)
                for n in range(choices):
                    cost += work.own_costs[n]
                for t in range(slots):
                    sums[asked, t] += work.total_kw[t]
                sums[asked, slots] -= cost
                sums[asked, slots + 1] += term
                for n in range(choices if len(by_choice) else 0):
                    mix = by_choice[table.numbers[first + n]]
                    for t in range(slots):
                        mix[t] += weights[asked] * work.loads_kw[n, t]
                    mix[slots] += weights[asked] * work.own_costs[n]
                if len(by_home):
                    for t in range(slots):
                        by_home[home, t] += weights[asked] * work.congestion[t]
                    by_home[home, slots] += weights[asked] * term

"""A home's choices and its limit as one banded linear program, as loops for numba."""

from typing import Any, NamedTuple

import numpy as np

from bidtree.agents.devices.kernel import NEED, STORE, TWO_STEP_STORE, Store
from bidtree.agents.solver.banded import (
    COST,
    ENTRIES,
    LOW,
    VALUE,
    WIDTH,
    BandedProgram,
    empty_program,
)

Array = Any

# A slot has the row of the home's meter and these for each store. After the last slot, each
# choice has a row for its need or its final level.
_BALANCE, _SECOND_STEP, _SERVICE, _COMFORT, _STORE_ROWS = range(5)
_STORE_COLUMNS, _METER_COLUMNS = 9, 3
# The method needs finite bounds. One that cannot be reached lies this far out, in kW or kWh.
_SPARE = 1.0
_TRACE_KW = 1e-9


class Columns(NamedTuple):
    choices: Array
    """Each one's choice, or -1."""
    slots: Array
    """The slot in which its first coefficient is a load, or -1."""
    used: Array
    """How many columns there are, as its one entry."""


def empty_home_program(choices: int, stores: int, slots: int) -> tuple[BandedProgram, Columns]:
    columns = slots * (_METER_COLUMNS + _STORE_COLUMNS * stores + choices) + 2 * stores
    per_slot = 1 + _STORE_ROWS * stores
    return (
        empty_program(columns, slots * per_slot + choices, 2 * per_slot + choices),
        Columns(np.empty(columns, np.intp), np.empty(columns, np.intp), np.zeros(1, np.intp)),
    )


def _column(lp: BandedProgram, made: Columns, n: int, low: float, high: float, cost: float) -> int:
    j = made.used[0]
    made.used[0], made.choices[j], made.slots[j] = j + 1, n, -1
    lp.figures[j, LOW], lp.figures[j, WIDTH], lp.figures[j, COST] = low, high - low, cost
    for e in range(ENTRIES):
        lp.coefficients[j, e] = 0.0
    return int(j)


def _enter(lp: BandedProgram, j: int, entry: int, row: int, coefficient: float) -> None:
    lp.rows[j, entry], lp.coefficients[j, entry] = row, coefficient


def _add_store(
    lp: BandedProgram,
    made: Columns,
    n: int,
    kind: int,
    s: Array,
    series: Array,
    first_row: int,
    per_slot: int,
) -> None:
    store = Store(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9])
    slots, bottom, top = series.shape[1], store.initial_kwh, store.initial_kwh
    for t in range(slots):
        meter, row = t * per_slot, t * per_slot + first_row
        most, drift, wanted = series[0, t], series[1, t], series[2, t]
        second_most = series[7, t] if kind == TWO_STEP_STORE else 0.0
        lp.sides[row + _BALANCE] = drift - wanted + (0.0 if t else store.initial_kwh)
        bottom = max((bottom + drift - wanted) / store.decay, store.min_kwh)
        top = min((top + drift + most + second_most) / store.decay, store.max_kwh)
        lowest, highest = max(bottom - _SPARE, store.min_kwh), min(top + _SPARE, store.max_kwh)
        level = _column(lp, made, n, lowest, highest, 0.0)
        _enter(lp, level, 0, row + _BALANCE, store.decay)
        if t + 1 < slots:
            _enter(lp, level, 1, row + per_slot + _BALANCE, -1.0)
        elif store.end_cost_per_kwh > 0 and store.final_kwh > lowest:
            end = slots * per_slot + n
            lp.sides[end], span = store.final_kwh, max(highest, store.final_kwh) - lowest + _SPARE
            _enter(lp, level, 1, end, 1.0)
            _enter(lp, _column(lp, made, n, 0.0, span, store.end_cost_per_kwh), 0, end, 1.0)
            _enter(lp, _column(lp, made, n, 0.0, span, 0.0), 0, end, -1.0)

        stepped = most > 0 and second_most > 0
        for second in range(2):
            if (size := second_most if second else most) > 0:
                j = _column(lp, made, n, 0.0, size, 0.0 if second else series[6, t])
                made.slots[j] = t
                _enter(lp, j, 0, meter, series[8 if second else 5, t])
                _enter(lp, j, 1, row + _BALANCE, -1.0)
                if stepped:  # no more of the second step is used than of the first
                    _enter(lp, j, 2, row + _SECOND_STEP, (2 * second - 1) / size)
        if stepped:
            _enter(lp, _column(lp, made, n, 0.0, 1 + _SPARE, 0.0), 0, row + _SECOND_STEP, 1.0)

        if wanted > 0:
            forced = wanted / (store.full_service_kwh - store.no_service_kwh)
            short = _column(lp, made, n, 0.0, wanted, store.shortfall_cost_per_kwh)
            _enter(lp, short, 0, row + _BALANCE, -1.0)
            _enter(lp, short, 1, row + _SERVICE, 1.0)
            _enter(lp, level, 2, row + _SERVICE, forced)
            lp.sides[row + _SERVICE] = forced * store.full_service_kwh
            span = wanted + forced * abs(highest - store.full_service_kwh) + _SPARE
            _enter(lp, _column(lp, made, n, 0.0, span, 0.0), 0, row + _SERVICE, -1.0)

        if store.discomfort_cost_per_kwh > 0:
            low, high = series[3, t], series[4, t]
            low, high = max(low, min(lowest, high)), min(high, max(highest, low))
            span = max(highest, high) - min(lowest, low) + _SPARE
            _enter(lp, level, 3, row + _COMFORT, 1.0)
            _enter(lp, _column(lp, made, n, low, high, 0.0), 0, row + _COMFORT, -1.0)
            for side in range(2):
                j = _column(lp, made, n, 0.0, span, store.discomfort_cost_per_kwh)
                _enter(lp, j, 0, row + _COMFORT, 1.0 - 2 * side)


def state_home(
    lp: BandedProgram,
    made: Columns,
    kinds: Array,
    figures: Array,
    series: Array,
    fixed_kw: Array,
    limits_kw: Array,
    price: Array,
    step_h: float,
    passing_per_kwh: Array,
) -> tuple[int, int]:
    """Returns the number of rows, and the step from one slot's meter row to the next."""
    slots, per_slot, made.used[0] = len(price), 1, 0
    for n in range(len(kinds)):
        per_slot += _STORE_ROWS * (kinds[n] >= STORE)
    rows, first_row = slots * per_slot + len(kinds), 1
    for i in range(rows):
        lp.sides[i] = 0.0
    for n in range(len(kinds)):
        if kinds[n] >= STORE:
            _add_store(lp, made, n, kinds[n], figures[n], series[n], first_row, per_slot)
            first_row += _STORE_ROWS
            continue
        end = slots * per_slot + n
        for t in range(slots):
            if series[n, 0, t] > 0:
                j = _column(lp, made, n, 0.0, series[n, 0, t], 0.0)
                made.slots[j] = t
                _enter(lp, j, 0, t * per_slot, 1.0)
                _enter(lp, j, 1, end, 1.0 if kinds[n] == NEED else 0.0)
                lp.sides[end] = min(lp.sides[end] + series[n, 0, t], figures[n, 0])

    reach_kw = lp.steps  # free until the program is solved
    for t in range(slots):
        lp.sides[t * per_slot], reach_kw[t] = -fixed_kw[t], abs(fixed_kw[t]) + _SPARE
    for j in range(made.used[0]):
        if made.slots[j] >= 0:
            reach_kw[made.slots[j]] += abs(lp.coefficients[j, 0]) * lp.figures[j, WIDTH]
    for t in range(slots):
        low, high = -min(limits_kw[1, t], reach_kw[t]), min(limits_kw[0, t], reach_kw[t])
        _enter(lp, _column(lp, made, -1, low, high, step_h * price[t]), 0, t * per_slot, -1.0)
        for side in range(2):
            if limits_kw[side, t] < reach_kw[t]:
                sign, penalty = 1.0 - 2 * side, step_h * passing_per_kwh[side, t]
                j = _column(lp, made, -1, 0.0, reach_kw[t], penalty + sign * step_h * price[t])
                _enter(lp, j, 0, t * per_slot, -sign)
    return rows, per_slot


def read_plans(lp: BandedProgram, made: Columns, loads_kw: Array, own_costs: Array) -> None:
    for n in range(len(loads_kw)):
        own_costs[n] = 0.0
        for t in range(loads_kw.shape[1]):
            loads_kw[n, t] = 0.0
    for j in range(made.used[0]):
        choice, slot = made.choices[j], made.slots[j]
        value = lp.figures[j, LOW] + lp.figures[j, VALUE]
        if choice >= 0:
            own_costs[choice] += lp.figures[j, COST] * value
        if slot >= 0 and abs(lp.coefficients[j, 0] * value) > _TRACE_KW:
            loads_kw[choice, slot] += lp.coefficients[j, 0] * value

"""Many homes laid out for the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bidtree.agents.devices import kernel as device_kernel
from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.kernel import BUFFERS, FIGURES, SEGMENTS_PER_SLOT, SERIES, STORE
from bidtree.agents.fleet.schedules import DeviceGroup
from bidtree.agents.hosted import home_program, kernel
from bidtree.agents.hosted.meters import Meters
from bidtree.agents.hosted.rows import sum_rows
from bidtree.agents.solver import banded
from bidtree.agents.solver.compiler import EXACT, INLINED, Loop, compiled
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import Vector

PATIENT_PASSES = 12
"""So many passes of column generation take about as long as a home's whole program."""


@dataclass(frozen=True, eq=False)
class Queries:
    """Prices for cohorts, whose homes lie from each entry of `first_homes` to the next."""

    first_homes: Indices
    cohorts: Indices
    """For each price, in rising order."""
    price_per_kwh: Matrix


class HomeTable:
    def __init__(self, groups: Sequence[DeviceGroup], meters: Meters, limit_rows: Indices) -> None:
        """`limit_rows` has each home's row in `meters`, or -1."""
        homes, limits, slots = len(limit_rows), meters.limits, meters.bounds_kw.shape[2]
        self._homes, self._slots = homes, slots
        fixed_kw, fixed_costs = np.zeros((homes, slots)), np.zeros(homes)
        forms = [group.batch.form for group in groups]
        self._first_numbers = np.cumsum([0, *(len(form.devices) for form in forms)])
        places = np.zeros((len(groups), len(SERIES) + 1, 3), np.intp)
        owners, values, start = [np.zeros(0, np.intp)], [np.zeros(1)], 1
        for n, (group, form) in enumerate(zip(groups, forms, strict=True)):
            devices = len(group.homes)
            if form.fixed_kw.any():
                each_kw = np.broadcast_to(form.fixed_kw, (devices, slots))
                fixed_kw += sum_rows(each_kw, group.homes, homes)
            fixed_costs += sum_rows(np.broadcast_to(form.fixed_costs, devices), group.homes, homes)
            owners.append(group.homes[form.devices])
            given = {SERIES.index(name): series for name, series in form.series.items()}
            for k, matrix in (given | {len(SERIES): form.figures}).items():
                rows, columns = matrix.shape
                step = (rows > 1) * columns
                places[n, k] = start - step * self._first_numbers[n], step, columns > 1
                values.append(matrix.ravel())
                start += matrix.size
        owner = np.concatenate(owners)
        numbers = np.argsort(owner, kind="stable")
        first_choices = np.searchsorted(owner[numbers], np.arange(homes + 1))
        self._most_choices = int(np.diff(first_choices).max(initial=0))
        stores = np.repeat([form.kind >= STORE for form in forms], np.diff(self._first_numbers))
        self._most_stores = int(np.bincount(owner, stores).max(initial=0))
        self._table = kernel.Table(
            fixed_kw,
            fixed_costs,
            limit_rows,
            meters.bounds_kw,
            meters.passing_per_kwh,
            meters.added_per_kwh,
            first_choices,
            np.repeat(np.arange(len(groups), dtype=np.uint8), np.diff(self._first_numbers))[
                numbers
            ],
            numbers,
            np.array([form.kind for form in forms], np.intp),
            places,
            np.concatenate(values),
            float(limits.step_h),
            float(limits.penalty_per_kwh),
            PATIENT_PASSES,
        )

    def sums(self, queries: Queries) -> tuple[Matrix, Vector, Vector]:
        """For each price: its cohort's load, benefit and term of the bound."""
        sums = self._answer(queries)
        return sums[:, :-2], sums[:, -2], sums[:, -1]

    def mixed(self, queries: Queries, weights: Vector) -> list[tuple[Matrix, Vector]]:
        """For each group: its choices' loads and own costs, weighted over the prices."""
        by_choice = np.zeros((self._first_numbers[-1], self._slots + 1))
        self._answer(queries, weights, by_choice=by_choice)
        by_group = np.split(by_choice, self._first_numbers[1:-1])
        return [(own[:, :-1], own[:, -1]) for own in by_group]

    def each(self, queries: Queries) -> tuple[Matrix, Vector]:
        """Each home's congestion price and term of the bound, at one price for each cohort."""
        by_home = np.zeros((self._homes, self._slots + 1))
        self._answer(queries, by_home=by_home)
        return by_home[:, :-1], by_home[:, -1]

    def arguments(
        self,
        queries: Queries,
        weights: Vector | None = None,
        by_choice: Matrix | None = None,
        by_home: Matrix | None = None,
    ) -> tuple[object, ...]:
        table, slots, prices = self._table, self._slots, np.ascontiguousarray(queries.price_per_kwh)
        choices = self._most_choices
        rows = choices + 2 * slots if len(table.limits_kw) else 0
        program, columns = home_program.empty_home_program(
            choices, self._most_stores, slots if rows else 0
        )
        work = kernel.Work(
            np.zeros(choices, np.intp),
            np.zeros((choices, FIGURES)),
            np.zeros((choices, len(SERIES), slots)),
            np.zeros((BUFFERS, SEGMENTS_PER_SLOT * slots)),
            np.zeros((choices, slots)),
            np.zeros(choices),
            total_kw=np.zeros(slots),
            congestion=np.zeros(slots),
            price=np.zeros(slots),
            order=np.arange(slots),
            metered=np.zeros(slots),
        )
        simplex = kernel.Basis(
            inverse=np.empty((rows, rows)),
            amounts=np.empty(rows),
            owners=np.empty(rows, np.intp),
            loads_kw=np.empty((rows, slots)),
            own_costs=np.empty(rows),
            congestion=np.empty(slots),
            duals=np.empty(rows),
            direction=np.empty(rows),
            slots=np.empty(rows, np.intp),
            signs=np.empty(rows),
            penalties=np.empty(rows),
            has_row=np.empty((2, slots), bool),
            program=program,
            columns=columns,
        )
        return (
            table,
            queries.first_homes,
            np.searchsorted(queries.cohorts, np.arange(len(queries.first_homes))),
            prices,
            np.argsort(prices, axis=1, kind="stable"),
            np.ones(len(prices)) if weights is None else weights,
            work,
            simplex,
            np.zeros((len(prices), slots + 2)),
            *(np.zeros((0, 0)) if each is None else each for each in (by_choice, by_home)),
        )

    def _answer(self, queries: Queries, weights: Vector | None = None, **outputs: Matrix) -> Matrix:
        arguments = self.arguments(queries, weights, **outputs)
        answering_loop()(*arguments)
        return np.asarray(arguments[-3])


@cache
def answering_loop() -> Loop:
    none, nobody = np.zeros((0, 2)), np.zeros(0, np.intp)
    empty = HomeTable([], Meters.of([], 2, 1.0, 1.0), nobody)
    like = empty.arguments(Queries(nobody, nobody, none))
    modules = {kernel: EXACT, home_program: EXACT, banded: EXACT, device_kernel: INLINED}
    return compiled(kernel.answer_prices, like, modules)

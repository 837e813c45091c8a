"""A tree's homes under one kind of control, and what they did. They react at once."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import inf, isfinite
from numbers import Real
from typing import Any

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.controller import Controller, Label
from bidtree.agents.devices.registry import BUILT_IN_TOTALS
from bidtree.agents.grid.physics import Physics
from bidtree.agents.market.supply import CostCurve
from bidtree.agents.operation.connection import METER
from bidtree.agents.operation.household import POWER, Household
from bidtree.agents.operation.rolling import Rolling
from bidtree.agents.operation.states import check_storable
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.protocol.messages import EXPORT, Vector
from bidtree.topology.results.bills import bills, tariff_cost
from bidtree.topology.results.result import DeviceSchedule
from bidtree.topology.results.warnings import beyond_rounding
from bidtree.topology.simulation.actual_home import ActualHome
from bidtree.topology.simulation.grid_record import GridRecord
from bidtree.topology.simulation.period_prices import PeriodPrices
from bidtree.topology.treefile.tree import Tree

# A reading changes a setpoint, which changes a reading. That ends after a turn or two.
_MOST_TURNS = 8
SUFFERED = [each for each in BUILT_IN_TOTALS if each.key != "runs"]
NOTICEABLE = 0.01


class _Home:
    """A household's control wired to its actual devices. The others do as they are told."""

    def __init__(self, household: Household, actual: Sequence[Device], period: Horizon) -> None:
        self.household, self._period = household, period
        self.actual = ActualHome(household.node, actual, household.at_s)
        self.device_kw: dict[str, Vector] = {
            n: np.zeros(period.slots) for n in household.controllers
        }
        self.levels: dict[str, dict[str, Vector]] = defaultdict(
            partial(defaultdict, partial(np.zeros, period.slots))
        )
        self.warned_of: dict[str, tuple[float, str]] = {}
        """By device: when and how the first need that went unmet was reported."""
        self._warnings: dict[str, tuple[float, str]] = {}
        self._warning, self._suffered = set[str](), dict[str, float]()
        self.load_kw = 0.0
        self._drawn_kw: dict[str, float] = {}
        self._followed: tuple[object, ...] = ()
        household.on_span = self._note

    @property
    def controllers(self) -> dict[str, Controller[Any]]:
        return self.household.controllers | self.actual.controllers

    def sense(self, at_s: float) -> bool:
        """Follow the setpoints, and send the readings. False if nothing has changed."""
        household, actual = self.household, self.actual
        if at_s < actual.until_s and self._followed and self._followed[0] is household.setpoints_kw:
            return False
        household.run_to(at_s)
        before = self._followed[1:]
        # Panels need no limit unless the plan or an export cap asks for one.
        free = actual.controllers and household.cap_kw[EXPORT, 0] == inf
        usual = [name for name, why in household.reasons.items() if why == household.control]
        actual.follow(household.setpoints_kw, usual if free else ())
        self._drawn_kw = {name: household.device_kw(name) for name in household.controllers}
        self._drawn_kw |= actual.drawn_kw
        self.load_kw = sum(self._drawn_kw.values())
        self._followed = household.setpoints_kw, at_s, dict(household.setpoints_kw), self._drawn_kw
        if not actual.controllers or before == self._followed[1:]:
            return False
        for sensor, value in actual.news().items():
            with suppress(ValueError):  # as on a box, the model then stands
                household.measure(sensor, value)
        for name, kw in actual.drawn_kw.items():
            household.measure((name, POWER), kw)
        household.measure(METER, self.load_kw)
        return True

    def _note(self, from_s: float, to_s: float) -> None:
        period, household = self._period, self.household
        slot = period.shift_at(from_s)
        self.actual.run_to(to_s)
        for name, controller in self.controllers.items():
            self.device_kw[name][slot] += self._drawn_kw[name] * (to_s - from_s) / period.step_s
            with blaming(name, household.node.name):
                for column, level in controller.levels().items():
                    self.levels[name][column][slot] = _checked(name, column, level)
        self._note_warnings(from_s)

    def _note_warnings(self, from_s: float) -> None:
        shortfalls = self.household.shortfalls
        self._warnings |= {n: (from_s, shortfalls[n]) for n in shortfalls.keys() - self._warning}
        self._warning = set(shortfalls)
        for name, controller in self.controllers.items():
            suffered = sum(controller.state.get(each.key, 0.0) for each in SUFFERED)
            if suffered > self._suffered.get(name, 0.0) + NOTICEABLE:
                self._suffered[name] = suffered
                if name in self._warnings:
                    self.warned_of.setdefault(name, self._warnings[name])


class ControlRun:
    def __init__(
        self,
        tree: Tree,
        timetable: Timetable,
        period: Horizon,
        actual: Mapping[str, Sequence[Device]],
        limited: bool,
    ) -> None:
        self._period, self._root = period, tree.root.name
        self.rolling = Rolling(tree.root, timetable, period.start.timestamp(), {})
        self.site = self.rolling.site
        for connection in self.site.connections.values():
            connection.keeps_limits = limited
        self.homes = {
            name: _Home(household, actual.get(name, ()), period)
            for name, household in self.rolling.households.items()
        }
        self._nodes = list(tree.root.walk())
        places = {name: n for n, name in enumerate(self.homes)}
        below = [[places[n.name] for n in node.walk() if n.name in places] for node in self._nodes]
        # The homes below a node follow one another.
        self._spans = np.array([(own[0], own[-1] + 1) for own in below]).T
        self._means_kw = np.zeros((len(self._nodes), period.slots))
        self.node_kw = {node.name: kw for node, kw in zip(self._nodes, self._means_kw, strict=True)}
        """Each slot's mean."""
        self.grids = {
            node.name: GridRecord(Physics(node.grid, node.attachments), period.slots, period.step_h)
            for node in self._nodes
            if node.grid
        }
        self._children_on = {
            node.name: [self._nodes.index(child) for child in node.children]
            for node in self._nodes
            if node.grid
        }
        self._prices = PeriodPrices(tree.root, period)
        self.peak_kw = -inf
        self.overload_kwh = self.generation_cost = self.imbalance_kwh = 0.0

    def settle(self) -> None:
        """Let readings and setpoints answer each other, at the present instant."""
        at_s, homes = self.site.at_s, self.homes.values()
        for turn in range(_MOST_TURNS):
            if [home.sense(at_s) for home in homes].count(True) or not turn:
                self.site.control(at_s)
            else:
                return
        for home in homes:
            home.sense(at_s)

    def run_to(self, to_s: float, tree: Tree, stop_s: Callable[[], float] = lambda: inf) -> None:
        """Run up to a time inside the tree's horizon, or to `stop_s()` if that comes sooner."""
        site, period, homes = self.site, self._period, self.homes.values()
        limits_kw = np.array([(-n.export_limit_kw, n.import_limit_kw) for n in tree.root.walk()])
        while (at_s := site.at_s) < to_s:
            self.settle()
            if stop_s() <= at_s:
                break
            until_s = min(site.until_s, *(home.actual.until_s for home in homes))
            site.at_s = min(max(until_s, at_s + 1e-5), to_s, stop_s())
            sums_kw = np.cumsum([0.0, *(home.load_kw for home in homes)])
            loads_kw, slot = (
                sums_kw[self._spans[1]] - sums_kw[self._spans[0]],
                period.shift_at(at_s),
            )
            allowed_kw = np.clip(loads_kw, *limits_kw[:, :, slot - (tree.horizon.shift or 0)].T)
            excess_kw = beyond_rounding(loads_kw - allowed_kw, loads_kw)
            self.overload_kwh += float(np.abs(excess_kw).sum()) * (site.at_s - at_s) / 3600
            self._means_kw[:, slot] += loads_kw * (site.at_s - at_s) / period.step_s
            self.peak_kw = max(self.peak_kw, float(loads_kw[0]))
            for name, grid in self.grids.items():
                grid.note(slot, (site.at_s - at_s) / 3600, loads_kw[self._children_on[name]])
        site.run_to(site.at_s)
        for grid in self.grids.values():
            grid.work_out()

    def pay(self, tree: Tree, first: int, last: int) -> None:
        """Have the supply serve these slots of the period, which the tree's horizon covers."""
        shift, slots = tree.horizon.shift or 0, tree.horizon.slots
        done = slice(first - shift, last - shift)
        # It is given the whole horizon, with the nearest load that is known.
        served_kw = np.pad(self.load_kw[first:last], (done.start, slots - done.stop), "edge")
        dispatch, price = CostCurve(tree.supply, tree.market.penalty_per_kwh).serve(served_kw)
        self._prices.supply_per_kwh[first:last] = price[done]
        self._prices.note_tariffs(tree.root, slice(first, last), done)
        inside = np.zeros(slots)
        inside[done] = 1.0
        for source, output_kw in zip(tree.supply.sources, dispatch.output_kw, strict=True):
            self.generation_cost += source.cost(inside * output_kw)
        imbalance_kw = beyond_rounding(dispatch.imbalance_kw, served_kw)[done]
        self.imbalance_kwh += self._period.step_h * float(np.abs(imbalance_kw).sum())

    @property
    def load_kw(self) -> Vector:
        return self.node_kw[self._root]

    def tariff_cost(self) -> float:
        return tariff_cost(self._prices.root, self.node_kw)

    def bills(self) -> dict[str, float]:
        """By home."""
        by_node = bills(self._prices.root, self.node_kw, self._prices.supply_per_kwh)
        return {name: by_node[name] for name in self.homes}

    def schedules(self) -> list[DeviceSchedule]:
        return [
            DeviceSchedule(
                name, device, home.device_kw[device], home.levels[device], own.level_labels
            )
            for name, home in self.homes.items()
            for device, own in home.controllers.items()
        ]

    def counted(self) -> dict[Label, float]:
        """The totals of the built-in types, and then those of the tree's plug-ins."""
        labels = {each.key: each for each in BUILT_IN_TOTALS}
        counted = defaultdict(float, dict.fromkeys(BUILT_IN_TOTALS, 0.0))
        for name, home in self.homes.items():
            check_storable(name, home.controllers)
            for device, controller in home.controllers.items():
                with blaming(device, name):
                    for label in controller.total_labels:
                        total = controller.state.get(label.key, 0.0)
                        counted[labels.setdefault(label.key, label)] += total
        return counted

    def totals(self) -> dict[str, float]:
        figures = {
            "generation_cost": self.generation_cost,
            "energy_kwh": self._period.step_h * float(self.load_kw.sum()),
            "peak_kw": self.peak_kw,
            "overload_kwh": self.overload_kwh + sum(g.overload_kwh for g in self.grids.values()),
            "imbalance_kwh": self.imbalance_kwh,
        }
        if grids := self.grids.values():
            figures |= {
                "min_voltage_pu": float(np.fmin.reduce([g.min_voltage_pu for g in grids], None)),
                "max_voltage_pu": float(np.fmax.reduce([g.max_voltage_pu for g in grids], None)),
                "max_loading_percent": float(
                    np.fmax.reduce([g.max_loading_percent for g in grids], None)
                ),
                "grid_losses_kwh": self._period.step_h
                * sum(float(g.losses_kw.sum()) for g in grids),
            }
        return figures | {label.key: total for label, total in self.counted().items()}


def _checked(device: str, column: object, level: object) -> float:
    if not isinstance(column, str) or column in ("time", "home", "device", "kw"):
        raise DeviceError(f"device {device!r} cannot name a level {column!r} in schedules.csv")
    if not (isinstance(level, float | Real | np.bool_) and isfinite(level)):
        raise DeviceError(f"device {device!r} must give a finite level {column!r}, not {level!r}")
    return float(level)

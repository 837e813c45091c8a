"""A rolling tree on a simulated clock, beside two simpler ways of running the same homes."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from math import isfinite
from numbers import Real

import numpy as np

from bidtree.agents.clearing import clear_here
from bidtree.agents.commitment import OnOffCentral
from bidtree.agents.devices.checks import DeviceError, blaming
from bidtree.agents.devices.controller import Label
from bidtree.agents.devices.registry import BUILT_IN_TOTALS
from bidtree.agents.hosted.packing import prepare
from bidtree.agents.market.supply import CostCurve
from bidtree.agents.node import Node
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.rolling import Rolling, node_on, supply_on, wholesale_per_kwh
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import Account, plan_of
from bidtree.agents.subproblem import checked_bid
from bidtree.protocol.messages import Ack, Bid, Vector
from bidtree.topology.errors import InputError
from bidtree.topology.results.result import DeviceSchedule
from bidtree.topology.results.warnings import beyond_rounding
from bidtree.topology.treefile.loader import RollingFile, with_market
from bidtree.topology.treefile.tree import Tree


@dataclass(frozen=True)
class Cleared:
    time: str
    status: str
    rounds: int


class ControlRun:
    """The homes under one kind of control, and what they did."""

    def __init__(self, tree: Tree, timetable: Timetable, period: Horizon, limited: bool) -> None:
        self._period, self._start_s = period, period.start.timestamp()
        self.rolling = Rolling(tree.root, timetable, self._start_s, {})
        for household in self.rolling.households.values():
            household.keeps_limits = limited
            household.reconsider()
        zeros = partial(np.zeros, period.slots)
        self.device_kw: dict[tuple[str, str], Vector] = defaultdict(zeros)
        self.levels: dict[tuple[str, str], dict[str, Vector]] = defaultdict(
            partial(defaultdict, zeros)
        )
        self.node_kw: dict[str, Vector] = defaultdict(zeros)
        self._root = tree.root.name
        self.overload_kwh = self.generation_cost = self.imbalance_kwh = 0.0

    def carry_out(self, tree: Tree, first: int, last: int) -> None:
        """Run these slots of the period, which the tree's horizon covers, and account for them."""
        step_h, shift = self._period.step_h, tree.horizon.shift or 0
        for name, household in self.rolling.households.items():
            to_s = self._start_s + last * self._period.step_s
            household.advance(to_s, partial(self._note, name, household))
        done = slice(first - shift, last - shift)

        def load_kw(node: Node) -> Vector:
            parts = [self.device_kw[node.name, each.name][first:last] for each in node.devices]
            total_kw: Vector = np.sum([*parts, *map(load_kw, node.children)], axis=0)
            self.node_kw[node.name][first:last] = total_kw
            allowed_kw = np.clip(total_kw, -node.export_limit_kw[done], node.import_limit_kw[done])
            excess_kw = beyond_rounding(total_kw - allowed_kw, total_kw)
            self.overload_kwh += step_h * float(np.abs(excess_kw).sum())
            return total_kw

        # The supply is given the whole horizon, with the nearest load that is known.
        served_kw = np.pad(load_kw(tree.root), (done.start, tree.horizon.slots - done.stop), "edge")
        dispatch, _ = CostCurve(tree.supply, tree.market.penalty_per_kwh).serve(served_kw)
        inside = np.zeros(tree.horizon.slots)
        inside[done] = 1.0
        for source, output_kw in zip(tree.supply.sources, dispatch.output_kw, strict=True):
            self.generation_cost += source.cost(inside * output_kw)
        imbalance_kw = beyond_rounding(dispatch.imbalance_kw, served_kw)[done]
        self.imbalance_kwh += step_h * float(np.abs(imbalance_kw).sum())

    @property
    def load_kw(self) -> Vector:
        return self.node_kw[self._root]

    def schedules(self) -> list[DeviceSchedule]:
        labels = {
            (home, name): controller.level_labels
            for home, household in self.rolling.households.items()
            for name, controller in household.controllers.items()
        }
        return [
            DeviceSchedule(*key, kw, self.levels[key], labels[key])
            for key, kw in self.device_kw.items()
        ]

    def counted(self) -> dict[Label, float]:
        """The totals of the built-in types, and then those of the tree's plug-ins."""
        labels = {each.key: each for each in BUILT_IN_TOTALS}
        counted = defaultdict(float, dict.fromkeys(BUILT_IN_TOTALS, 0.0))
        for home, household in self.rolling.households.items():
            states = household.checked_states()
            for name, controller in household.controllers.items():
                with blaming(name, home):
                    for label in controller.total_labels:
                        total = states[name].get(label.key, 0.0)
                        counted[labels.setdefault(label.key, label)] += total
        return counted

    def totals(self) -> dict[str, float]:
        figures = {
            "generation_cost": self.generation_cost,
            "energy_kwh": self._period.step_h * float(self.load_kw.sum()),
            "peak_kw": float(self.load_kw.max()),
            "overload_kwh": self.overload_kwh,
            "imbalance_kwh": self.imbalance_kwh,
        }
        return figures | {label.key: total for label, total in self.counted().items()}

    def _note(self, home: str, household: Household, from_s: float, to_s: float) -> None:
        step_s = self._period.step_s
        slot = int((from_s - self._start_s) // step_s)
        for name, controller in household.controllers.items():
            kw = household.setpoints_kw[name]
            self.device_kw[home, name][slot] += kw * (to_s - from_s) / step_s
            with blaming(name, home):
                for column, level in controller.levels().items():
                    self.levels[home, name][column][slot] = _checked(name, column, level)


def _checked(device: str, column: object, level: object) -> float:
    if not isinstance(column, str) or column in ("time", "home", "device", "kw"):
        raise DeviceError(f"device {device!r} cannot name a level {column!r} in schedules.csv")
    if not (isinstance(level, float | Real | np.bool_) and isfinite(level)):
        raise DeviceError(f"device {device!r} must give a finite level {column!r}, not {level!r}")
    return float(level)


class Replay:
    def __init__(self, file: RollingFile, timetable: Timetable, days: int, warm: bool) -> None:
        self._file, self._timetable, self.warm = file, timetable, warm
        self.first = tree = self._tree(0)
        start, step_s = tree.horizon.start, tree.horizon.step_s
        length_s = (start + timedelta(days=days)).timestamp() - start.timestamp()
        self.period = Horizon(start, int(-(-length_s // step_s)), tree.horizon.step_minutes)
        self.runs = {
            name: ControlRun(tree, timetable, self.period, limited=name == "bidtree")
            for name in ("bidtree", "price_alone", "no_control")
        }
        self.wholesale_per_kwh = np.zeros(self.period.slots)
        self.limits_kw: dict[str, Vector] = defaultdict(partial(np.full, self.period.slots, np.inf))
        self.clearings: list[Cleared] = []
        self._warnings = dict.fromkeys(tree.warnings)
        self._unreadable: list[str] = []

    def run(self, on_slot: Callable[[int], None] = lambda _: None) -> None:
        tree, slot, period = self.first, 0, self.period
        prepare(replace(tree.root, pack=True))
        while slot < period.slots:
            horizon = tree.horizon.shifted(slot)
            try:
                tree = self._enter(slot)
                self._clear(tree)
            except InputError as error:
                # As on a box, the last plan stands, and after it the homes control themselves.
                if slot >= (tree.horizon.shift or 0) + horizon.slots:
                    if slot + horizon.slots <= period.slots:
                        raise
                    tree = self._enter(period.slots - horizon.slots)
                self._unreadable.append(f"{horizon.start:%Y-%m-%d %H:%M}: {error.problems[0]}")
            due_s = self._timetable.next_s(horizon, horizon.start.timestamp())
            shift, due = tree.horizon.shift or 0, horizon.shift_at(horizon.edge_after_s(due_s))
            last = min(due, shift + horizon.slots, period.slots)
            for run in self.runs.values():
                run.carry_out(tree, slot, last)
            done = slice(slot - shift, last - shift)
            self.wholesale_per_kwh[slot:last] = wholesale_per_kwh(tree.supply, tree.market)[done]
            for node in tree.root.walk():
                if node.children:
                    self.limits_kw[node.name][slot:last] = node.import_limit_kw[done]
            on_slot(slot := last)

    @property
    def warnings(self) -> list[str]:
        sentences = list(self._warnings)
        if self._unreadable:
            sentences.append(
                f"Clearings left out for their input, while the last plan stood: "
                f"{len(self._unreadable)}. The first, at {self._unreadable[0]}"
            )
        if stopped := Counter(each.status for each in self.clearings)["round_limit"]:
            sentences.append(f"Clearings that ended at the round limit: {stopped}.")
        return sentences

    def _tree(self, shift: int) -> Tree:
        return with_market(self._file.at(shift)).written_out()

    def _enter(self, shift: int) -> Tree:
        tree = self._tree(shift)
        for run in self.runs.values():
            run.rolling.know(tree.root)
        self._warnings |= dict.fromkeys(tree.warnings)
        return tree

    def _clear(self, tree: Tree) -> None:
        wholesale = wholesale_per_kwh(tree.supply, tree.market)
        _follow_price(self.runs["price_alone"].rolling, tree, wholesale)

        rolling = self.runs["bidtree"].rolling
        basis = rolling.basis(tree.horizon)
        root, session = replace(node_on(basis, tree.root), pack=True), len(self.clearings) + 1
        central = OnOffCentral(root, tree.market, supply_on(basis, tree.supply), session)
        ack, accounts = central.settle(clear_here(central), {}, None)
        assert central.status is not None
        rolling.adopt(plan_of(root, ack, accounts), {a.name: a.price_per_kwh for a in accounts})
        if self.warm:
            rolling.learn(tree.horizon, accounts, wholesale)
        self.clearings.append(Cleared(tree.horizon.start.isoformat(), central.status, ack.round))


def _follow_price(rolling: Rolling, tree: Tree, price_per_kwh: Vector) -> None:
    """Each device does what is best for itself at the wholesale price."""
    root, nothing = node_on(rolling.basis(tree.horizon), tree.root), 0 * price_per_kwh
    accounts = []
    for node in root.walk():
        schedules = {}
        for device in node.devices:
            with blaming(device.name, node.name):
                schedules[device.name] = device.follow(checked_bid(device, price_per_kwh))
        accounts.append(Account(node.name, price_per_kwh, nothing, schedules=schedules))
    rolling.adopt(plan_of(root, Ack(0, 0, Bid(nothing, 0.0)), accounts), {})

"""A rolling tree on a simulated clock, beside two simpler ways of running the same homes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from math import inf

import numpy as np

from bidtree.agents.alone import bids_alone
from bidtree.agents.clearing import clear_here
from bidtree.agents.commitment import OnOffCentral
from bidtree.agents.devices.checks import blaming
from bidtree.agents.hosted.packing import prepare
from bidtree.agents.operation.allowance import ROOT_EVERY_S, Allowance
from bidtree.agents.operation.rolling import as_it_stands, node_on, supply_on, wholesale_per_kwh
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import GRID_EXCEEDED, Account, plan_of
from bidtree.protocol.messages import Ack, Bid, Vector
from bidtree.topology.errors import InputError, RunError
from bidtree.topology.simulation.control_run import NOTICEABLE, SUFFERED, ControlRun
from bidtree.topology.simulation.foresight import Foresight, perfect_foresight
from bidtree.topology.treefile.loader import RollingFile, with_market
from bidtree.topology.treefile.tree import Tree


@dataclass(frozen=True)
class Cleared:
    time: str
    status: str
    rounds: int
    requested: bool


class Replay:
    def __init__(self, file: RollingFile, timetable: Timetable, days: int, warm: bool) -> None:
        self._file, self._timetable, self.warm = file, timetable, warm
        self.first = self._latest = tree = self._tree(0)
        start, step_s = tree.horizon.start, tree.horizon.step_s
        length_s = (start + timedelta(days=days)).timestamp() - start.timestamp()
        self.period = tree.horizon.stretched(int(-(-length_s // step_s)))
        self._whole = file.with_actual(self.period) if tree.has_actual else None
        actual = {n.name: n.actual_devices for n in self._whole.root.walk()} if self._whole else {}
        self.runs = {
            name: ControlRun(tree, timetable, self.period, actual, limited=name == "bidtree")
            for name in ("bidtree", "price_alone", "no_control")
        }
        self.foresight: Foresight | None = None
        self.wholesale_per_kwh = np.zeros(self.period.slots)
        self.limits_kw: dict[str, Vector] = defaultdict(partial(np.full, self.period.slots, np.inf))
        self.clearings: list[Cleared] = []
        self._warnings = dict.fromkeys(tree.warnings)
        self._unreadable: list[str] = []
        self._requests, self._unreadable_slot = Allowance(ROOT_EVERY_S), -1

    def run(self, on_slot: Callable[[int], None] = lambda _: None) -> None:
        tree, slot, period = self.first, 0, self.period
        prepare(replace(tree.root, pack=True))
        while slot < period.slots:
            horizon = tree.horizon.shifted(slot)
            try:
                tree = self._enter(slot)
                self._follow_price(tree)
                self._clear(tree)
            except InputError as error:
                # As on a box, the last plan stands, and after it the homes control themselves.
                if slot >= (tree.horizon.shift or 0) + horizon.slots:
                    if slot + horizon.slots <= period.slots:
                        raise
                    tree = self._enter(period.slots - horizon.slots)
                self._leave_out(horizon, error)
            due_s = self._timetable.next_s(horizon, horizon.start.timestamp())
            shift, due = tree.horizon.shift or 0, horizon.shift_at(horizon.edge_after_s(due_s))
            last = min(due, shift + horizon.slots, period.slots)
            self._carry_out(tree, slot, last)
            on_slot(slot := last)
        if self._whole:
            try:
                self.foresight = perfect_foresight(self._whole)
            except (InputError, RunError) as error:
                self._warnings[f"The cost under perfect foresight is left out: {error}"] = None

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
        if exceeded := Counter(each.status for each in self.clearings)[GRID_EXCEEDED]:
            sentences.append(f"Clearings whose plan exceeded a grid's limits: {exceeded}.")
        sentences += [
            f"node {name!r}: for {grid.collapsed_h:.3g} h under {control}, its grid's power flow "
            "does not converge, so the voltages and loadings leave that time out."
            for control, run in self.runs.items()
            for name, grid in run.grids.items()
            if grid.collapsed_h
        ]
        return sentences + list(self._shortfalls())

    def _shortfalls(self) -> Iterator[str]:
        """When each need that went unmet was first reported."""
        for name, home in self.runs["bidtree"].homes.items():
            for device, controller in home.controllers.items():
                totals = ", ".join(
                    f"{each.words.lower()} {controller.state[each.key]:.3g} {each.unit}".strip()
                    for each in SUFFERED
                    if controller.state.get(each.key, 0.0) > NOTICEABLE
                )
                if warning := home.warned_of.get(device):
                    at = datetime.fromtimestamp(warning[0], self.period.start.tzinfo)
                    warned = f"node {name!r} warned at {at:%Y-%m-%d %H:%M}"
                    yield f"{warned}: {warning[1]} In all: {totals}."
                elif totals and device in home.actual.controllers:
                    yield f"node {name!r}, device {device!r}: {totals}. No plan foresaw this."

    def _carry_out(self, tree: Tree, first: int, last: int) -> None:
        """Run these slots of the period, which the tree's horizon covers."""
        to_s, market = self.period.at(last * self.period.step_s).timestamp(), self.runs["bidtree"]
        for run in self.runs.values():
            run.run_to(to_s, tree, self._request_s if run is market else lambda: inf)
        while market.site.at_s < to_s:
            self._clear_on_request()
            market.run_to(to_s, tree, self._request_s)
        for run in self.runs.values():
            run.pay(tree, first, last)
        done = slice(first - (tree.horizon.shift or 0), last - (tree.horizon.shift or 0))
        self.wholesale_per_kwh[first:last] = wholesale_per_kwh(tree.supply, tree.market)[done]
        for node in tree.root.walk():
            if node.children:
                self.limits_kw[node.name][first:last] = node.import_limit_kw[done]

    def _request_s(self) -> float:
        """When a clearing that has been asked for may begin."""
        top = self.runs["bidtree"].site.top
        asked = top.asks_after >= top.session > 0 and top.shift != self._unreadable_slot
        return self._requests.ready_s if asked else inf

    def _clear_on_request(self) -> None:
        market = self.runs["bidtree"]
        slot = market.site.top.shift
        self._requests.take(market.site.at_s)
        try:
            tree = self._latest if self._latest.horizon.shift == slot else self._tree(slot)
        except InputError as error:
            self._unreadable_slot = slot
            self._leave_out(self.period.shifted(slot), error)
            return
        self._latest = tree
        market.rolling.know(tree.root)
        self._clear(tree, requested=True)

    def _leave_out(self, horizon: Horizon, error: InputError) -> None:
        self._unreadable.append(f"{horizon.start:%Y-%m-%d %H:%M}: {error.problems[0]}")

    def _tree(self, shift: int) -> Tree:
        return with_market(self._file.at(shift)).written_out()

    def _enter(self, shift: int) -> Tree:
        self._latest = tree = self._tree(shift)
        for run in self.runs.values():
            run.rolling.know(tree.root)
        self._warnings |= dict.fromkeys(tree.warnings)
        return tree

    def _clear(self, tree: Tree, requested: bool = False) -> None:
        run, session = self.runs["bidtree"], len(self.clearings) + 1
        run.settle()
        rolling, at = run.rolling, datetime.fromtimestamp(run.site.at_s, tree.horizon.start.tzinfo)
        basis = rolling.basis(tree.horizon)
        rolling.enter_clearing(session)
        root = replace(node_on(basis, tree.root, tree.market), pack=True)
        central = OnOffCentral(root, tree.market, supply_on(basis, tree.supply), session)
        ack, accounts = central.settle(clear_here(central), {}, None)
        assert central.status is not None
        plan = plan_of(root, ack, accounts)
        rolling.adopt(plan, {a.name: a.price_per_kwh for a in accounts})
        if self.warm:
            rolling.learn(tree.horizon, accounts, wholesale_per_kwh(tree.supply, tree.market))
        time = at.isoformat(timespec="seconds")
        self.clearings.append(
            Cleared(time, plan.get("status", central.status), ack.round, requested)
        )

    def _follow_price(self, tree: Tree) -> None:
        """Each home does what is best for itself at the wholesale price and its tariffs."""
        run, price_per_kwh = self.runs["price_alone"], wholesale_per_kwh(tree.supply, tree.market)
        run.settle()
        root, nothing = as_it_stands(run.rolling.basis(tree.horizon), tree.root), 0 * price_per_kwh
        run.rolling.enter_clearing(len(self.clearings) + 1)
        accounts = []
        for node, bids in bids_alone(root, price_per_kwh, tree.market):
            schedules = {}
            for device in node.devices:
                with blaming(device.name, node.name):
                    schedules[device.name] = device.follow(bids[device.name])
            accounts.append(Account(node.name, price_per_kwh, nothing, schedules=schedules))
        run.rolling.adopt(plan_of(root, Ack(0, 0, Bid(nothing, 0.0)), accounts), {})

"""The same problem in one piece, with full knowledge: the paper's original method.

The schedules come from each device's constraints. Its bidding code is used only afterwards, to
prove a bound at the solver's prices, so a fault in either shows as a gap.
"""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.alone import bids_alone
from bidtree.agents.devices.base import Device, Schedule
from bidtree.agents.devices.battery_rules import has_rules
from bidtree.agents.devices.checks import blaming
from bidtree.agents.devices.engine import compile_kernel
from bidtree.agents.devices.unrest import unrest
from bidtree.agents.grid.limits import row_set_of
from bidtree.agents.market.pool import summed
from bidtree.agents.market.row_set import RowSet
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.sides import constrain_sides
from bidtree.agents.market.supply import CostCurve, SupplySolution
from bidtree.agents.node import Node
from bidtree.agents.reach import reach_kw
from bidtree.agents.runtime.outcome import Outcome
from bidtree.agents.settlement import Account, priced_account
from bidtree.agents.solver.program import Linear, Mark, Program, Solution
from bidtree.agents.solver.ties import break_ties
from bidtree.agents.subproblem import home_rows, least_cost
from bidtree.protocol.messages import Bid, Vector
from bidtree.topology.errors import InputError, Problem, RunError
from bidtree.topology.results.accounting import NodeRecords, TreeSums, build_result
from bidtree.topology.results.bills import summed_up
from bidtree.topology.results.result import Result
from bidtree.topology.treefile.tree import Tree

SEARCH_S = 60.0
"""For on/off devices, unless `market.deadline_s` is given."""
# From here on, the time saved on the devices' bids is more than numba takes to load.
_COMPILED_FROM_DEVICE_SLOTS = 100_000
_MOST_PASSES, _SHORTEST_SEARCH_S, _MOST_NODES = 40, 1.0, 2000


def solve_centrally(tree: Tree) -> Result:
    written = tree.written_out()
    result = _solve(written)
    # A fleet is one entry among the nodes, though the schedules are those of its homes.
    nodes = {node.name: result.nodes[node.name] for node in tree.root.walk()}
    fleets = {node.name: node.role for node in tree.root.walk() if node.fleet}
    for node in written.root.walk():
        if role := fleets.get(node.name):
            overload_kwh = sum(result.nodes[each.name].overload_kwh for each in node.walk())
            nodes[node.name] = replace(nodes[node.name], role=role, overload_kwh=overload_kwh)
    return replace(result, nodes=nodes)


def solve_relaxed(tree: Tree) -> Result:
    """With on/off devices free to mix their plans, which no plan that they can follow beats."""
    return _solve(tree.written_out(), relaxed=True)


def _solve(tree: Tree, relaxed: bool = False) -> Result:
    started_s = time.monotonic()
    devices = [(node, device) for node in tree.root.walk() for device in node.devices]
    _require_constraints(devices)
    if len(devices) * tree.horizon.slots >= _COMPILED_FROM_DEVICE_SLOTS:
        compile_kernel()
    curve = CostCurve(tree.supply, tree.market.penalty_per_kwh)
    opening = curve.opening_offer().price_per_kwh
    first_bids = bids_alone(tree.root, opening, tree.market)
    alone_kw = summed_up(tree.root, {n.name: summed(own.values()).load_kw for n, own in first_bids})

    model, search_s = _Model(tree, relaxed, curve), tree.market.deadline_s or SEARCH_S
    # Rows are added, and the problem solved again, until each grid's AC flow agrees with them.
    for passes_left in reversed(range(_MOST_PASSES)):
        best = model.solve()
        if passes_left and model.correct(best):
            continue
        offer = SupplySolution(model.balance, best).offer()
        solution = model.calmest(best)
        if passes_left and model.correct(solution):
            continue
        records = model.records(offer.price_per_kwh, solution, alone_kw)
        bound = offer.bound_term + TreeSums(tree, records).total.bound_term
        if not (on_off := bool(model.program.switch_columns) and not relaxed):
            break
        if len(solution.squares) and not any(device.switching for _, device in devices):
            solution = model.with_sides_chosen(search_s)
            records = model.records(offer.price_per_kwh, solution, alone_kw)
            break
        searched_from_s = time.monotonic()
        within_s = search_s / 2 if model.has_grids else search_s
        solution, bound = _with_whole_numbers(tree, model.program, solution, bound, within_s)
        records = model.records(offer.price_per_kwh, solution, alone_kw)
        search_s -= time.monotonic() - searched_from_s
        if search_s < _SHORTEST_SEARCH_S or not (passes_left and model.correct(solution)):
            break
    outcome = Outcome(
        session=0,
        status="rounded" if on_off else "optimal",
        seconds=time.monotonic() - started_s,
        lower_bound=bound,
        price_per_kwh=offer.price_per_kwh,
        uncoordinated=curve.figures(alone_kw[tree.root.name]),
        dispatch=SupplySolution(model.balance, solution).dispatch(solution.value(model.total_kw)),
    )
    return build_result(tree, "solve", outcome, records)


def _with_whole_numbers(
    tree: Tree, program: Program, relaxed: Solution, bound: float, within_s: float
) -> tuple[Solution, float]:
    # Imported here, as scipy.optimize takes longer to load than a small tree takes to solve.
    from bidtree.agents.solver.mixed_integer import NoSolutionError, solve_whole_numbers

    if len(relaxed.squares):
        message = (
            "solve handles on/off devices, and tanks whose hygiene cycle is due, only where all "
            "costs are linear, and this tree has a quadratic one. What it can offer is a bound: "
            f"no plan costs less than {bound:,.6f} {tree.currency}. `bidtree run` gives a plan "
            "that the devices can follow."
        )
        raise InputError([Problem(message)])
    try:
        whole = solve_whole_numbers(program, relaxed, min(tree.market.gap, 1e-7), within_s)
    except NoSolutionError as error:
        cause = (
            f"found no plan for the on/off devices in {within_s:g} s; raise market.deadline_s"
            if error.out_of_time
            else f"failed on the on/off devices: {str(error).strip()}; check the tree for figures "
            "in the wrong unit"
        )
        raise RunError(
            f"HiGHS {cause}, or use run. No plan costs less than {bound:,.6f} {tree.currency}"
        ) from None
    return whole.solution, max(bound, whole.lower_bound)


class _Model:
    def __init__(self, tree: Tree, relaxed: bool, curve: CostCurve) -> None:
        self._tree, self._relaxed, self._curve = tree, relaxed, curve
        self.has_grids = any(node.grid for node in tree.root.walk())
        self._row_sets: dict[Node, RowSet] = {}
        self._reach_kw: dict[Node, Vector] = {}
        """Of the nodes whose tariffs are not convex, until they have chosen sides."""
        self._totals_kw: dict[Node, Linear] = {}
        for node in tree.root.walk():
            limits = node.limits(tree.market)
            if node.tariff and node.tariff.inverted.any():
                self._reach_kw[node] = reach_kw(node)
                limits = replace(limits, tariff=node.tariff.relaxed(self._reach_kw[node]))
            if node.devices and (limits or has_rules(node.devices)):
                self._row_sets[node] = home_rows(node.devices, limits)
            elif limits or node.grid:
                members = len(node.children)
                self._row_sets[node] = row_set_of(limits, members, node.grid, node.attachments)
        self._devices: dict[Device, tuple[Linear, Mark, Mark]] = {}
        self._congestion_of: dict[Node, Callable[[Solution], Congestion]] = {}
        self._children_kw: dict[Node, list[Linear]] = {}

    def solve(self) -> Solution:
        """State the whole problem with the rows as they are now, and solve it."""
        self.program = Program()
        self.total_kw = self._load_kw(self._tree.root)
        typical_kw = self.total_kw.typical or 1.0
        self.balance = self._curve.constrain(self.program, self.total_kw, typical_kw)
        self._typical_cost = typical_kw * self._tree.horizon.step_h
        if not (solution := self.program.solve(self._typical_cost)).converged:
            raise RunError(
                "the solver did not converge; check the tree for figures in the wrong unit"
            )
        return solution

    def with_sides_chosen(self, within_s: float) -> Solution:
        """Beside quadratic costs, HiGHS can only suggest the tariffs' sides."""
        from bidtree.agents.solver.mixed_integer import NoSolutionError, search_briefly

        try:
            values = search_briefly(self.program, self._typical_cost, 1e-4, _MOST_NODES, within_s)
        except NoSolutionError:
            values = self.solve().values
        for node in self._reach_kw:
            assert node.tariff is not None
            tariff = node.tariff.committed(self._totals_kw[node].at(values) < 0)
            self._row_sets[node].limits = replace(self._row_sets[node].limits, tariff=tariff)
        self._reach_kw = {}
        for _ in range(_MOST_PASSES):
            if not self.correct(solution := self.calmest(self.solve())):
                break
        return solution

    def correct(self, solution: Solution) -> bool:
        """Whether the AC flow of a solution has changed the rows of any grid."""
        changed = [
            self._row_sets[node].correct(np.array([solution.value(kw) for kw in children_kw]))
            for node, children_kw in self._children_kw.items()
        ]
        return any(changed)

    def calmest(self, best: Solution) -> Solution:
        loads_kw = (each[0] for device, each in self._devices.items() if device.built_in)
        second_cost = unrest(loads_kw, self._tree.horizon.slots)
        return break_ties(self.program, best, second_cost, self._typical_cost)

    def records(
        self, price_per_kwh: Vector, solution: Solution, alone_kw: Mapping[str, Vector]
    ) -> NodeRecords:
        root = self._tree.root
        accounts = {
            each.name: replace(each, alone_kw=alone_kw[each.name])
            for each in self._accounts(root, price_per_kwh, solution)
        }
        for node in self._children_kw:
            uncoordinated_kw = np.array([alone_kw[child.name] for child in node.children])
            accounts[node.name] = replace(accounts[node.name], uncoordinated_kw=uncoordinated_kw)
        return NodeRecords(accounts, {root.name: os.getpid()})

    def _load_kw(self, node: Node) -> Linear:
        parts = [self._load_kw(child) for child in node.children]
        if node.grid:
            self._children_kw[node] = parts
        for device in node.devices:
            before = self.program.mark()
            with blaming(device.name, node.name):
                parts.append(device.constrain(self.program))
            self._devices[device] = parts[-1], before, self.program.mark()
        load_kw = Linear.sum(parts)
        if row_set := self._row_sets.get(node):
            # One variable for the sum keeps the rows above it short.
            typical_kw = load_kw.typical or 1.0
            total_kw = self.program.variables(len(load_kw), typical=typical_kw)
            self.program.equal(total_kw, load_kw)
            self._congestion_of[node] = row_set.constrain(
                self.program, total_kw, lambda: Linear.joined(parts), typical_kw
            )
            if node.tariff and node in self._reach_kw:
                constrain_sides(self.program, node.tariff, total_kw, self._reach_kw[node])
                self._totals_kw[node] = total_kw
            return total_kw
        return load_kw

    def _accounts(self, node: Node, price_per_kwh: Vector, solution: Solution) -> Iterator[Account]:
        congestion = Congestion.none(len(price_per_kwh))
        if node in self._congestion_of:
            congestion = self._congestion_of[node](solution)
        account = priced_account(node, price_per_kwh, congestion)
        schedules = {device.name: self._schedule(device, solution) for device in node.devices}
        members = len(node.children or node.devices)
        prices = np.broadcast_to(price_per_kwh + congestion.per_kwh, (members, len(price_per_kwh)))
        cost = least_cost(node.devices, prices) if node.devices else 0.0
        yield replace(account, schedules=schedules, least_cost=cost)
        for child, own in zip(node.children, prices, strict=False):
            yield from self._accounts(child, own, solution)

    def _schedule(self, device: Device, solution: Solution) -> Schedule:
        load_kw, before, after = self._devices[device]
        plan = Bid(solution.value(load_kw), -solution.cost_between(before, after))
        if device.switching and not self._relaxed:
            # HiGHS keeps a minimum only within its tolerance.
            plan = device.switching.valued(device.switching.nearest(plan.load_kw), plan)
        # The device adds its states; the benefit stays the solver's own.
        with blaming(device.name):
            return replace(device.follow(plan), benefit=plan.benefit)


def _require_constraints(devices: list[tuple[Node, Device]]) -> None:
    message = "its type has no `constrain` method, which solve needs; use run"
    problems = [
        Problem(message, where=f"node {node.name!r}, device {device.name!r}")
        for node, device in devices
        if type(device).constrain is Device.constrain
    ]
    if problems:
        raise InputError(problems)

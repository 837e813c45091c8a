"""From the nodes' accounts to a result, whose every figure is that of the schedules written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bidtree.agents.devices.battery_rules import battery_rows
from bidtree.agents.devices.controller import controller_class
from bidtree.agents.market.figures import peak_to_average
from bidtree.agents.market.pool import loads_of, summed
from bidtree.agents.market.supply import CostCurve
from bidtree.agents.node import Node
from bidtree.agents.runtime.outcome import Outcome
from bidtree.agents.runtime.stopwatch import RoundTime
from bidtree.agents.settlement import GRID_EXCEEDED, Account, difference_kwh
from bidtree.protocol.messages import Attendance, Bid, Vector
from bidtree.protocol.traffic import Traffic
from bidtree.topology.results import warnings
from bidtree.topology.results.bills import bills, summed_up, tariff_cost
from bidtree.topology.results.grid_figures import GridCheck
from bidtree.topology.results.levels import levels_in
from bidtree.topology.results.result import (
    DeviceSchedule,
    GridResult,
    NodeResult,
    Result,
    Uncoordinated,
)
from bidtree.topology.treefile.tree import Tree


@dataclass(frozen=True)
class NodeRecords:
    """What is known of each node, by name."""

    accounts: Mapping[str, Account]
    pids: Mapping[str, int]
    down: Mapping[str, Traffic] = field(default_factory=dict)
    up: Mapping[str, Traffic] = field(default_factory=dict)
    times: Mapping[str, Mapping[int, RoundTime]] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Subtotal:
    """A subtree as its parent sees it."""

    plan: Bid
    bound_term: float
    unmet_kwh: float
    homes: int = 0


class TreeSums:
    """Sums the schedules up the tree."""

    def __init__(self, tree: Tree, records: NodeRecords) -> None:
        self._tree, self._records = tree, records
        self._rounds = any(
            any(d.switching for d in node.devices) or (node.tariff and node.tariff.inverted.any())
            for node in tree.root.walk()
        )
        self.nodes: dict[str, NodeResult] = {}
        self.warnings: list[str] = []
        self.total = self._add(tree.root, None, Attendance(), pid=0)
        self.nodes = {node.name: self.nodes[node.name] for node in tree.root.walk()}

    def _add(self, node: Node, parent: Node | None, attendance: Attendance, pid: int) -> Subtotal:
        records, step_h, name = self._records, node.horizon.step_h, node.name
        account, limits = records.accounts[name], node.limits(self._tree.market)
        pid = records.pids.get(name, pid)
        parts = [
            Subtotal(Bid(s.load_kw, s.benefit), 0.0, s.unmet_kwh)
            for s in ([account.fleet] if account.fleet else account.schedules.values())
        ]
        attendance = replace(attendance, difference_kwh=0.0)
        for child in node.children:
            # A hosted node is as present as the process that hosts it.
            seen = account.attendance[child.name] if child.name in records.pids else attendance
            # While a feeder is silent, nothing is heard of those below it either.
            seen = replace(seen, silent_rounds=max(seen.silent_rounds, attendance.silent_rounds))
            parts.append(self._add(child, node, seen, pid))
        total = summed(part.plan for part in parts)
        least_cost = account.least_cost + sum(part.bound_term for part in parts)
        unmet_kwh = sum(part.unmet_kwh for part in parts)

        homes = sum(part.homes for part in parts) + (node.role == "home")
        homes = node.fleet.homes if node.fleet else homes

        overload_kw = warnings.beyond_rounding(limits.overload_kw(total.load_kw), total.load_kw)
        self.warnings += warnings.overloads(node, overload_kw)
        if account.overload_inside_kw is not None:
            inside_kw = warnings.beyond_rounding(account.overload_inside_kw, total.load_kw)
            self.warnings += warnings.overloads_inside(node, inside_kw)
            overload_kw = np.abs(overload_kw) + inside_kw
        if parent and name in records.pids:
            # Schedules recovered without a journal differ in ways that the parent never heard of.
            awarded_kw = records.accounts[parent.name].awarded_kw.get(name, total.load_kw)
            off_kwh = difference_kwh(total.load_kw, awarded_kw, step_h)
            attendance = replace(attendance, difference_kwh=off_kwh)
            # On/off devices that are stopped early round their awards, which is no fault.
            if attendance.silent_rounds or not attendance.confirmed or not self._rounds:
                self.warnings += warnings.absences(name, attendance, node.hosted_homes > 1)
        payment = step_h * float(account.price_per_kwh @ total.load_kw)
        rent = step_h * float(account.congestion_per_kwh @ total.load_kw)
        grid = self._checked_grid(node, parts) if node.grid else None
        further_kwh = grid.overload_kwh if grid else self._beyond_rules_kwh(node, parts)
        if grid:
            # Each child pays at a price of its own.
            children = [self.nodes[child.name] for child in node.children]
            paid = sum(child.payment - child.congestion_rent for child in children)
            payment, rent = paid, rent + paid - payment
        self.nodes[name] = NodeResult(
            role=node.role,
            parent=parent.name if parent else None,
            pid=pid,
            homes=homes,
            load_kw=total.load_kw,
            price_per_kwh=account.price_per_kwh,
            payment=payment,
            congestion_rent=rent,
            regret=max(payment - total.benefit - least_cost, 0.0),
            import_limit_kw=_if_any(limits.import_kw),
            export_limit_kw=_if_any(limits.export_kw),
            overload_kwh=step_h * float(np.abs(overload_kw).sum()) + further_kwh,
            unmet_kwh=unmet_kwh,
            silent_rounds=attendance.silent_rounds,
            confirmed=attendance.confirmed,
            difference_kwh=attendance.difference_kwh,
            bytes_up_per_round=_per_round(records.up.get(name)),
            bytes_down_per_round=_per_round(records.down.get(name)),
            grid=grid,
            tariff_cost=float(node.tariff.cost(total.load_kw)) if node.tariff else 0.0,
        )
        benefit = total.benefit - limits.cost(total.load_kw) - limits.penalty_per_kwh * further_kwh
        return Subtotal(Bid(total.load_kw, benefit), least_cost - account.rent, unmet_kwh, homes)

    def _beyond_rules_kwh(self, node: Node, devices: list[Subtotal]) -> float:
        if (rows := battery_rows(node.devices)) is None:
            return 0.0
        loads_kw = loads_of(each.plan for each in devices)
        excess_kw = warnings.beyond_rounding(np.maximum(rows.excess_kw(loads_kw), 0.0), loads_kw)
        self.warnings += warnings.broken_rules(
            node, excess_kw.reshape(-1, node.horizon.slots).sum(axis=0)
        )
        return node.horizon.step_h * float(excess_kw.sum())

    def _checked_grid(self, node: Node, children: list[Subtotal]) -> GridResult:
        accounts, penalty_per_kwh = self._records.accounts, self._tree.market.penalty_per_kwh
        own, check = accounts[node.name], GridCheck(node, loads_of(c.plan for c in children).T)
        self.warnings += [f"node {node.name!r}: {text}" for text in check.breaches]
        if not check.breaches:
            below = [accounts[child.name] for child in node.children]
            paid_per_kwh = np.array(
                [each.price_per_kwh - each.congestion_per_kwh for each in below]
            )
            added_per_kwh = paid_per_kwh - own.price_per_kwh
            self.warnings += warnings.penalty_prices(node, added_per_kwh, penalty_per_kwh)
        return check.result(None if own.uncoordinated_kw is None else own.uncoordinated_kw.T)


def build_result(tree: Tree, method: str, outcome: Outcome, records: NodeRecords) -> Result:
    assert outcome.uncoordinated is not None
    assert outcome.price_per_kwh is not None
    sums, horizon = TreeSums(tree, records), tree.horizon
    plan, nodes = sums.total.plan, sums.nodes
    curve = CostCurve(tree.supply, tree.market.penalty_per_kwh)
    final, dispatch = outcome.final(curve, plan)
    grids = [node.grid for node in nodes.values() if node.grid]
    if grids and outcome.lower_bound > final.objective:
        # A plan may use the AC flow's tolerance, which the rows of the bound do not grant.
        final, dispatch = replace(outcome, lower_bound=final.objective).final(curve, plan)
    imbalance_kw = warnings.beyond_rounding(
        dispatch.imbalance_kw, plan.load_kw + curve.net_fixed_kw
    )

    history = list(outcome.history)
    if history and final.objective <= history[-1].objective:
        history[-1] = replace(final, seconds=history[-1].seconds)
    measured = tree.root, records.times, records.down, records.up
    history = [replace(each, levels=tuple(levels_in(each.round, *measured))) for each in history]

    status = outcome.judge(
        final.relative_gap,
        tree.market.gap,
        [
            Attendance(node.silent_rounds, node.confirmed, node.difference_kwh)
            for node in nodes.values()
        ],
    )
    if status in ("optimal", "rounded") and not all(grid.kept for grid in grids):
        status = GRID_EXCEEDED
    before = outcome.uncoordinated
    alone_kw = _alone_kw(tree.root, records.accounts)
    if alone_kw and any(n.tariff and n.tariff.inverted.any() for n in tree.root.walk()):
        # The root's first bids rest on relaxed tariffs, which no home would follow by itself.
        before = curve.figures(alone_kw[tree.root.name])
    paid = bills(tree.root, {n: each.load_kw for n, each in nodes.items()}, outcome.price_per_kwh)
    paid_alone = bills(tree.root, alone_kw, before.price_per_kwh) if alone_kw else {}
    nodes = {
        name: replace(node, bill=paid[name], uncoordinated_bill=paid_alone.get(name))
        for name, node in nodes.items()
    }
    late = any(node.silent_rounds and node.confirmed for node in nodes.values())
    return Result(
        status=status,
        method=method,
        rounds=len(history),
        seconds=outcome.seconds,
        objective=final.objective,
        lower_bound=final.lower_bound,
        relative_gap=final.relative_gap,
        generation_cost=final.generation_cost,
        payment=final.payment,
        peak_kw=final.peak_kw,
        peak_to_average=final.peak_to_average,
        overload_kwh=sum(node.overload_kwh for node in nodes.values()),
        imbalance_kwh=horizon.step_h * float(np.abs(imbalance_kw).sum()),
        unmet_kwh=sums.total.unmet_kwh,
        currency=tree.currency,
        step_minutes=horizon.step_minutes,
        times=horizon.times,
        price_per_kwh=outcome.price_per_kwh,
        load_kw=plan.load_kw,
        sources_kw=dict(zip(tree.supply.names, dispatch.output_kw, strict=True)),
        uncoordinated=Uncoordinated(
            before.load_kw,
            before.price_per_kwh,
            before.generation_cost,
            before.payment,
            float(before.load_kw.max()),
            peak_to_average(before.load_kw),
            tariff_cost(tree.root, alone_kw) if alone_kw else None,
        ),
        tariff_cost=sum(node.tariff_cost for node in nodes.values()),
        history=tuple(history),
        nodes=nodes,
        warnings=(
            *warnings.unfinished(status, final.relative_gap, tree.market, late),
            *records.warnings,
            *sums.warnings,
            *warnings.imbalances(horizon, imbalance_kw),
            *tree.warnings,
        ),
        schedules=tuple(
            DeviceSchedule(
                node.name,
                device.name,
                schedule.load_kw,
                schedule.states,
                controller_class(type(device)).level_labels,
            )
            for node in tree.root.walk()
            for device in node.devices
            for schedule in [records.accounts[node.name].schedules[device.name]]
        ),
    )


def _alone_kw(root: Node, accounts: Mapping[str, Account]) -> dict[str, Vector]:
    """Each node's load without coordination; none at all if some home never bid."""
    leaves = [accounts[node.name] for node in root.walk() if not node.children]
    known_kw = {each.name: each.alone_kw for each in leaves if each.alone_kw is not None}
    return summed_up(root, known_kw) if len(known_kw) == len(leaves) else {}


def _if_any(limit_kw: Vector) -> Vector | None:
    return limit_kw if np.isfinite(limit_kw).any() else None


def _per_round(traffic: Traffic | None) -> float:
    return traffic.round_bytes / traffic.rounds if traffic and traffic.rounds else 0.0

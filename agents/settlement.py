"""After the award: what each node confirmed, and what it keeps for its own records."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from bidtree.agents.devices.base import PART_SEPARATOR, Schedule
from bidtree.agents.fleet.schedules import CohortSchedules
from bidtree.agents.market.ledger import Ledger
from bidtree.agents.market.pool import loads_of, summed, weighted
from bidtree.agents.market.rows import Congestion
from bidtree.agents.node import Node
from bidtree.protocol.messages import MAX_ABSENCES, Ack, Attendance, Award, Bid, Vector

GRID_EXCEEDED = "grid_exceeded"
"""The status of a plan whose AC flow breaks a limit."""
_ROUNDING = 1e-9

Spool = Callable[[CohortSchedules], None]
"""Takes some of a fleet's schedules."""


@dataclass(frozen=True, eq=False)
class Account:
    """One node's record of a clearing. It crosses no link."""

    name: str
    price_per_kwh: Vector
    """The local price: its parent's, plus `congestion_per_kwh` for its own limit and tariff."""
    congestion_per_kwh: Vector
    awards: Mapping[str, Award] = field(default_factory=dict)
    attendance: Mapping[str, Attendance] = field(default_factory=dict)
    awarded_kw: Mapping[str, Vector] = field(default_factory=dict)
    """All three by linked child."""
    schedules: Mapping[str, Schedule] = field(default_factory=dict)
    """By device."""
    least_cost: float = 0.0
    """The devices' lowest payment minus benefit at the local price."""
    fleet: Schedule | None = None
    """The sum of a fleet's schedules, which are too many to keep."""
    overload_inside_kw: Vector | None = None
    """In a fleet: the sum over its streets and fuses."""
    rent: float = 0.0
    """What its limits, grid and tariff take off its term of the bound."""
    alone_kw: Vector | None = None
    """Of a home or a fleet: its answer to the first price."""
    uncoordinated_kw: Vector | None = None
    """On a grid: each child's answer to the first price."""
    grid_breaches: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Settled:
    """What became of some hosted homes, with the feeders between them, in sum."""

    total: Schedule
    least_cost: float
    overload_kw: Vector
    alone_kw: Vector


def confirming(award: Award, schedules: Mapping[str, Schedule]) -> dict[str, Ack]:
    plans = {name: Bid(each.load_kw, each.benefit) for name, each in schedules.items()}
    return {name: Ack(award.session, award.round, plan) for name, plan in plans.items()}


def with_fleet(account: Account, parts: Collection[Settled]) -> Account:
    total = summed(Bid(each.total.load_kw, each.total.benefit) for each in parts)
    unmet_kwh = sum(each.total.unmet_kwh for each in parts)
    return replace(
        account,
        fleet=Schedule(total.load_kw, total.benefit, unmet_kwh=unmet_kwh),
        least_cost=sum(each.least_cost for each in parts),
        overload_inside_kw=np.sum([each.overload_kw for each in parts], axis=0),
        alone_kw=np.sum([each.alone_kw for each in parts], axis=0),
    )


def sum_confirmed(
    node: Node,
    ledger: Ledger,
    congestion: Congestion,
    award: Award,
    awards: Mapping[str, Award],
    acks: Mapping[str, Ack],
) -> tuple[Ack, Account]:
    """Sum what the members confirmed. One that has not counts with what it was awarded."""
    plans, attendance, awarded_kw = [], {}, {}
    absences: dict[str, Attendance] = {}
    for name, pool in ledger.pools.items():
        weights, ack = awards[name].weights, acks.get(name)
        awarded = weighted(pool.bids, weights) if weights else pool.fallback
        plans.append(ack.plan if ack else awarded)
        if node.linked_children:
            # Without weights it awarded nothing, and only its own parent sees a difference.
            off_kwh = 0.0
            if weights:
                awarded_kw[name] = awarded.load_kw
                off_kwh = difference_kwh(plans[-1].load_kw, awarded.load_kw, ledger.step_h)
            attendance[name] = Attendance(pool.silent_rounds, ack is not None, off_kwh)
            absences.update(ack.absences if ack else {})
    own = {name: each for name, each in attendance.items() if each != Attendance()}
    # A child's word on the nodes below it never replaces what this node saw for itself.
    below = {name: each for name, each in absences.items() if name not in attendance}
    listed = dict(islice((own | below).items(), MAX_ABSENCES))

    by_child = awards if node.linked_children else {}
    account = replace(
        priced_account(node, award.price_per_kwh, congestion),
        awards=by_child,
        attendance=attendance,
        awarded_kw=awarded_kw,
        grid_breaches=ledger.row_set.breaches(loads_of(plans), node.horizon),
    )
    return Ack(award.session, award.round, ledger.net(plans, settled=True), listed), account


def priced_account(node: Node, above_per_kwh: Vector, congestion: Congestion) -> Account:
    shared = congestion.shared_per_kwh
    return Account(node.name, above_per_kwh + shared, shared, rent=congestion.rent)


def difference_kwh(load_kw: Vector, awarded_kw: Vector, step_h: float) -> float:
    difference_kw = float(np.abs(load_kw - awarded_kw).sum())
    rounding_kw = _ROUNDING * (1 + float(np.abs(awarded_kw).sum()))
    return step_h * difference_kw if difference_kw > rounding_kw else 0.0


def plan_of(node: Node, ack: Ack, accounts: list[Account]) -> dict[str, Any]:
    """A confirmed plan as plain values that stand without the node's configuration."""
    own = accounts[0]
    warnings = [f"node {each.name!r}: {text}" for each in accounts for text in each.grid_breaches]
    # Only the root's plan has a status, and it knows only of the grids in its own process.
    exceeded = {"warnings": warnings} | ({"status": GRID_EXCEEDED} if node.is_root else {})
    return (exceeded if warnings else {}) | {
        "session": ack.session,
        "rounds": ack.round,
        "times": [time.isoformat() for time in node.horizon.times],
        "step_minutes": node.horizon.step_minutes,
        "load_kw": ack.plan.load_kw.tolist(),
        "price_per_kwh": own.price_per_kwh.tolist(),
        "attendance": {n: asdict(each) for n, each in {**ack.absences, **own.attendance}.items()},
        "schedules": [
            {"home": account.name, "device": device, "kw": schedule.load_kw.tolist()}
            | {key: values.tolist() for key, values in schedule.states.items()}
            for account in accounts
            for device, schedule in _whole(account.schedules).items()
        ],
    }


def _whole(parts: Mapping[str, Schedule]) -> dict[str, Schedule]:
    whole: dict[str, Schedule] = {}
    for name, part in parts.items():
        device = name.partition(PART_SEPARATOR)[0]
        before = whole.get(device)
        whole[device] = replace(part, load_kw=before.load_kw + part.load_kw) if before else part
    return whole

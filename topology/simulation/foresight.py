"""What a replayed period would have cost if every surprise had been known at its start."""

from dataclasses import dataclass, replace

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import blaming
from bidtree.agents.node import Node
from bidtree.agents.operation.states import controllers_of
from bidtree.agents.pacing import paced
from bidtree.protocol.messages import Vector
from bidtree.topology.centralised import solve_relaxed
from bidtree.topology.treefile.tree import Tree


@dataclass(frozen=True, eq=False)
class Foresight:
    generation_cost: float
    load_kw: Vector
    tariff_cost: float | None
    """None where export pays more than import costs, as its plan then has no sides chosen."""


def perfect_foresight(period: Tree) -> Foresight:
    """One plan for the whole period, from the actual devices, and with on/off ones free to mix."""
    result = solve_relaxed(replace(period, root=paced(_foreseen(period.root))))
    inverted = any(node.tariff.inverted.any() for node in period.root.walk() if node.tariff)
    tariff_cost = None if inverted else result.tariff_cost
    return Foresight(result.generation_cost, result.load_kw, tariff_cost)


def _foreseen(node: Node) -> Node:
    actual, start_s = (
        {each.name: each for each in node.actual_devices},
        node.horizon.start.timestamp(),
    )
    home = replace(node, devices=tuple(actual.get(each.name, each) for each in node.devices))
    parts: list[Device] = []
    for name, controller in controllers_of(home, {}, start_s).items():
        with blaming(name, node.name):
            parts += controller.foreseen_parts(start_s)
    children, tariff = (
        tuple(map(_foreseen, node.children)),
        node.tariff and node.tariff.by_month({}),
    )
    return replace(node, devices=tuple(parts), children=children, tariff=tariff)

"""Tells each car that is to charge at once how fast the limits above it allow that."""

from dataclasses import replace

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.ev import Ev
from bidtree.agents.devices.load import Load
from bidtree.agents.node import Node
from bidtree.protocol.messages import Vector


def paced(top: Node) -> Node:
    """Fixed loads come first, and then the cars in the tree's order.

    Flat out whatever the limits, they would force an overload on a plan that needs none.
    """
    return _paced(top, []) if any(_hurries(d) for n in top.walk() for d in n.devices) else top


def _paced(node: Node, rooms_kw: list[Vector]) -> Node:
    """`rooms_kw` is what each limit above has left, and is used up in place."""
    loads = (d for each in node.walk() for d in each.devices if isinstance(d, Load))
    rooms_kw = [*rooms_kw, node.import_limit_kw - sum(load.kw for load in loads)]
    devices = []
    for device in node.devices:
        if isinstance(device, Ev) and _hurries(device):
            device = replace(device, room_kw=np.minimum(np.min(rooms_kw, axis=0), device.room_kw))
            for room_kw in rooms_kw:
                room_kw -= device.at_once_kw
        devices.append(device)
    children = tuple(_paced(child, rooms_kw) for child in node.children)
    return replace(node, devices=tuple(devices), children=children)


def _hurries(device: Device) -> bool:
    return isinstance(device, Ev) and device.hurries

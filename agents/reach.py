"""The least and the most load that everything below a node could have in each slot."""

from collections.abc import Iterator

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.batch import BatchedDevice
from bidtree.agents.devices.form import Form
from bidtree.agents.devices.kernel import STORE
from bidtree.agents.node import Node
from bidtree.agents.subproblem import checked_bid
from bidtree.protocol.messages import Vector

_ANY_PRICE, _HOMES_AT_ONCE = 1e6, 2000


def reach_kw(node: Node) -> Vector:
    """As two rows. No plan lies outside them, though none need touch them."""
    return sum(_parts_kw(node), np.zeros((2, node.horizon.slots)))


def _parts_kw(top: Node) -> Iterator[Vector]:
    for node in top.walk():
        yield from map(_of_device, node.devices)
        if fleet := node.fleet:
            for first in range(0, fleet.homes, _HOMES_AT_ONCE):
                for each in fleet.devices_of(first, min(first + _HOMES_AT_ONCE, fleet.homes)):
                    yield _of_form(each.columns.kind.batch_of(each.columns).form, top.horizon.slots)


def _of_device(device: Device) -> Vector:
    slots = device.horizon.slots
    if isinstance(device, BatchedDevice):
        return _of_form(device.batch([device]).form, slots)
    # Any other shows it by its bids, when nothing could be dearer than a slot, and nothing cheaper.
    spikes = [
        [sign * _ANY_PRICE * (np.arange(slots) == n) for n in range(slots)] for sign in (1, -1)
    ]
    return np.array(
        [[checked_bid(device, price).load_kw[n] for n, price in enumerate(own)] for own in spikes]
    )


def _of_form(form: Form, slots: int) -> Vector:
    series = form.series
    most_kw = series.get("most", 0.0)
    if form.kind >= STORE:
        second_kw = series.get("second_most", 0.0) * series.get("second_kw_per_kwh", 0.0)
        most_kw = most_kw * series["kw_per_kwh"] + second_kw
    fixed_kw = np.broadcast_to(form.fixed_kw, (form.count, slots)).sum(axis=0)
    chosen_kw = np.broadcast_to(most_kw, (len(form.devices), slots)).sum(axis=0)
    return np.array([fixed_kw, fixed_kw + chosen_kw])

"""Warnings about settings that are valid, but cannot do what was meant."""

from collections.abc import Iterator, Mapping
from itertools import compress
from math import inf
from typing import NamedTuple

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.battery import Battery
from bidtree.agents.devices.battery_rules import ruled
from bidtree.agents.devices.car_battery import FULL_PERCENT
from bidtree.agents.devices.ev import Ev
from bidtree.agents.devices.load import Load
from bidtree.agents.devices.pv import Pv
from bidtree.agents.devices.water_heater import WaterHeater
from bidtree.agents.grid.network import PHASES
from bidtree.agents.node import Node

_ROUNDING = 1e-6


class _Bound(NamedTuple):
    """The tightest so far on the way down from the root, and the node that sets it."""

    most: float
    node: Node


def futile_settings(root: Node, phases: Mapping[str, int], has_supply: bool) -> Iterator[str]:
    """One for each kind, since a template puts the same slip in every home.

    `phases` are those that nodes give, by name.
    """
    has_on_off = any(_least_kw(device) for node in root.walk() for device in node.devices)
    for alike in (
        iter(()) if has_supply else _free_tariffs(root),
        _unpriced_peaks(root),
        _batteries_without_sun(root),
        _too_strong(root, _Bound(inf, root)) if has_on_off else iter(()),
        _too_many_phases(root, phases, _Bound(len(PHASES), root)),
        _needs_beyond_capacity(root),
    ):
        if first := next(alike, None):
            more = sum(1 for _ in alike)
            yield first + f" The tree has {more:,} more like this." * bool(more)


def _where(home: Node, device: Device) -> str:
    return f"node {home.name!r}, device {device.name!r}"


def _free_tariffs(root: Node) -> Iterator[str]:
    for node in root.walk():
        if (own := node.tariff) and not (
            own.peak_per_kw or own.import_per_kwh.any() or own.export_per_kwh.any()
        ):
            yield (
                f"node {node.name!r}: its tariff's prices are all 0 in the horizon and the tree "
                "has no supply, so nothing is paid at this meter. Give import_per_kwh."
            )


def _unpriced_peaks(root: Node) -> Iterator[str]:
    for node in root.walk():
        if node.tariff and node.tariff.peak_from_kw and not node.tariff.peak_per_kw:
            yield (
                f"node {node.name!r}: its tariff's peak_from_kw has no effect without "
                "peak_per_kw, the price of the peak."
            )


def _batteries_without_sun(root: Node) -> Iterator[str]:
    for home in root.walk():
        for device in compress(home.devices, ruled(home.devices, "may_charge_from_grid")):
            if not any(map(_counts_as_panels, home.devices)):
                yield (
                    f"{_where(home, device)}: may_charge_from_grid is false and the home has no "
                    "panels, so it can never charge."
                )


def _counts_as_panels(device: Device) -> bool:
    return isinstance(device, Pv) or (isinstance(device, Load) and bool(device.kw.min() < 0))


def _too_strong(node: Node, above: _Bound) -> Iterator[str]:
    # A limit that closes for some hours leaves the others, so its highest value counts.
    if (room_kw := float(node.import_limit_kw.max())) < above.most:
        room_kw += sum(_most_given_kw(each) for each in node.walk())
    bound = _Bound(room_kw, node) if room_kw < above.most else above
    for child in node.children:
        yield from _too_strong(child, bound)
    for device in node.devices:
        if (least_kw := _least_kw(device)) > bound.most + _ROUNDING:
            limit_kw = bound.node.import_limit_kw.max()
            helped = ", even with the panels and batteries there" * bool(bound.most > limit_kw)
            yield (
                f"{_where(node, device)}: it takes at least {least_kw:g} kW when it is on, so it "
                f"can never run within the import limit of {limit_kw:g} kW at "
                f"{bound.node.name!r}{helped}."
            )


def _least_kw(device: Device) -> float:
    """While it is on."""
    if isinstance(device, Ev):
        return device.least_on_kw
    return device.max_kw if isinstance(device, WaterHeater) and device.min_run_minutes else 0.0


def _most_given_kw(node: Node) -> float:
    """By its own devices. What a fleet or a plug-in could give is not known, so it is any."""
    if node.fleet and (node.fleet.pv_share or node.fleet.battery_share):
        return inf
    most_kw = 0.0
    for device in node.devices:
        if isinstance(device, Pv):
            most_kw += device.available_kw.max()
        elif isinstance(device, Battery):
            most_kw += device.value("max_discharge_kw")
        elif isinstance(device, Load):
            most_kw -= device.kw.min(initial=0.0)
        elif not device.built_in:
            return inf
    return most_kw


def _too_many_phases(node: Node, phases: Mapping[str, int], above: _Bound) -> Iterator[str]:
    own = min(phases.get(node.name, inf), len(node.phase or PHASES))
    bound = _Bound(own, node) if own < above.most else above
    for child in node.children:
        yield from _too_many_phases(child, phases, bound)
    for device in node.devices:
        if isinstance(device, Ev) and (device.phases or 0) > bound.most:
            yield (
                f"{_where(node, device)}: it charges on {device.phases} phases, but "
                f"{bound.node.name!r} has only {bound.most:g}. Check phases in both."
            )


def _needs_beyond_capacity(root: Node) -> Iterator[str]:
    for home in root.walk():
        for car in home.devices:
            if isinstance(car, Ev) and (battery := car.battery):
                need_kwh = max([car.energy_kwh or 0.0, *(s.energy_kwh for s in car.sessions or ())])
                if need_kwh > (most_kwh := battery.needed_kwh(0.0, FULL_PERCENT)) + _ROUNDING:
                    yield (
                        f"{_where(home, car)}: energy_kwh is {need_kwh:g}, but with capacity_kwh "
                        f"{battery.capacity_kwh:g} it takes only {most_kwh:.4g} kWh at the meter "
                        "from empty to full."
                    )

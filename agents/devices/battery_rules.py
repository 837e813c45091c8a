"""Batteries that may not export, or may not charge from the grid, as rows over a home's devices.

"Rest while the meter runs the other way" is not convex. So the forecast decides: a slot is *sunny*
if the panels have more than the fixed loads take.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.battery import Battery
from bidtree.agents.devices.load import Load
from bidtree.agents.devices.pv import Pv
from bidtree.agents.market.rows import KW_LIMITS, Rows

RULES = {"may_export": "no export", "may_charge_from_grid": "no grid charging"}
"""Each field, with the reason that is published for a setpoint that it holds back."""
_TRACE_KW = 1e-4


def ruled(devices: Sequence[Device], rule: str) -> list[bool]:
    return [isinstance(each, Battery) and getattr(each, rule) is False for each in devices]


def has_rules(devices: Sequence[Device]) -> bool:
    return any(any(ruled(devices, rule)) for rule in RULES)


def battery_rows(devices: Sequence[Device]) -> Rows | None:
    """One for each rule and slot."""
    if not has_rules(devices):
        return None
    keeping, solar = (np.array(ruled(devices, rule), dtype=float) for rule in RULES)
    slots = np.arange(devices[0].horizon.slots)
    spare_kw = sum((d.available_kw for d in devices if isinstance(d, Pv)), 0.0 * slots)
    sunny = (spare_kw > sum(d.kw for d in devices if isinstance(d, Load)))[:, None]
    # A plug-in may generate, which is not the battery's doing.
    house = np.array([d.built_in and not isinstance(d, Battery) for d in devices])
    fixed = np.array([isinstance(d, Load | Pv) for d in devices])
    factors = -(keeping + house * ~sunny), solar + fixed * sunny
    return Rows.stacked(
        [
            Rows(np.full_like(slots, KW_LIMITS + n), slots, own, np.zeros(len(slots)))
            for n, (own, batteries) in enumerate(zip(factors, (keeping, solar), strict=True))
            if batteries.any()
        ]
    )


def held_back(
    devices: Sequence[Device],
    kw: Mapping[str, float],
    drawn_kw: Mapping[str, float],
    unforeseen_kw: float,
) -> dict[str, tuple[float, str]]:
    """In operation: each setpoint in `kw` that the rules change, with the reason.

    `drawn_kw` is what the devices will draw of them, and the meter shows `unforeseen_kw` besides.
    """
    house_kw = unforeseen_kw + sum(drawn_kw[d.name] for d in devices if not isinstance(d, Battery))
    fixed_kw = unforeseen_kw + sum(drawn_kw[d.name] for d in devices if isinstance(d, Load | Pv))
    changed = {}
    for (rule, reason), sign, room_kw in zip(
        RULES.items(), (-1.0, 1.0), (max(house_kw, 0.0), max(-fixed_kw, 0.0)), strict=True
    ):
        names = [d.name for d, own in zip(devices, ruled(devices, rule), strict=True) if own]
        excess_kw = sign * sum(kw[name] for name in names) - room_kw
        for name in names:
            if (cut_kw := min(excess_kw, sign * kw[name])) > _TRACE_KW:
                changed[name], excess_kw = (kw[name] - sign * cut_kw, reason), excess_kw - cut_kw
    return changed

"""A home's plans, and how it is getting on with them."""

from math import inf

import numpy as np

from bidtree.agents.devices.controller import OFF_PLAN_KWH, Plan, State
from bidtree.agents.node import Node

# How long a home waits for the clearing that it has asked for, and then for that plan's caps.
_PATIENCE_S, _CAPS_PATIENCE_S = 180.0, 10.0
OVERDUE_S = 300.0
"""A clearing that is this late may never come."""


class PlanAhead:
    """The plans, for the slots from the present one on."""

    def __init__(self, home: Node, plans: list[Plan], at_s: float) -> None:
        horizon, slots = home.horizon, home.horizon.slots + 1
        self.shift = horizon.shift_at(at_s)
        self.overdue_s = plans[-1].renewal_s + OVERDUE_S if plans else -inf
        self.planned_kw = {device.name: np.zeros(slots) for device in home.devices}
        self.price_per_kwh = np.full(slots, -inf)
        middles_s = horizon.edge_before_s(at_s) + horizon.step_s * (np.arange(slots) + 0.5)
        for plan in plans:
            covered = (plan.start_s <= middles_s) & (middles_s < plan.end_s)
            own = ((middles_s[covered] - plan.start_s) // plan.step_s).astype(int)
            self.price_per_kwh[covered] = np.array(plan.price_per_kwh)[own]
            for name, planned_kw in self.planned_kw.items():
                planned_kw[covered] = np.array(plan.kw[name])[own] if name in plan.kw else 0.0


class Progress:
    """`Circumstances` explains `done_kwh`, `off_kwh` and patience."""

    def __init__(self, saved: State) -> None:
        self.plans = [Plan(**each) for each in saved.get("plans", ())]
        self.done_kwh: dict[str, float] = saved.get("done_kwh", {})
        self.off_kwh: dict[str, float] = saved.get("off_kwh", {})
        self.patient_until_s = -inf
        self._ahead: PlanAhead | None = None
        if "done_kwh" not in saved and (plan := self.plan_at(at_s := saved.get("at_s", -inf))):
            # The first release did not count it, but its setpoints finish the slot's plan.
            left_h, slot = (saved["until_s"] - at_s) / 3600, plan.slot(at_s)
            for name, kw in (
                saved["setpoints_kw"].items() if (at_s - plan.start_s) % plan.step_s else ()
            ):
                planned_kw = plan.kw[name][slot] if name in plan.kw else 0.0
                self.done_kwh[name] = planned_kw * plan.step_s / 3600 - kw * left_h

    def saved(self) -> State:
        plans = [vars(plan) for plan in self.plans]
        return {"plans": plans, "done_kwh": self.done_kwh, "off_kwh": self.off_kwh}

    def adopt(self, plan: Plan, at_s: float, asking: bool) -> None:
        """The plan before it holds until this one starts. One that is over replaces none."""
        if plan.end_s <= at_s:
            return
        earlier = [each for each in self.plans if each.start_s < plan.start_s]
        begun = [each for each in earlier if each.start_s <= at_s]
        self.plans, self._ahead = [*begun[-1:], *earlier[len(begun) :], plan], None
        if plan.start_s <= at_s:
            self.done_kwh = {}
        self.patient_until_s = at_s + (_PATIENCE_S if asking else _CAPS_PATIENCE_S)

    def await_clearing(self, at_s: float) -> None:
        self.patient_until_s = at_s + _PATIENCE_S

    def plan_at(self, at_s: float) -> Plan | None:
        return next((p for p in reversed(self.plans) if p.start_s <= at_s < p.end_s), None)

    def ahead(self, home: Node, at_s: float) -> PlanAhead:
        if self._ahead is None or self._ahead.shift != home.horizon.shift_at(at_s):
            self._ahead = PlanAhead(home, self.plans, at_s)
        return self._ahead

    def strays(self, device: str, kwh: float) -> bool:
        """Count a difference from the plan, and say whether the device has now left it."""
        if abs(kwh) < 1e-9:
            return False
        self.off_kwh[device] = self.off_kwh.get(device, 0.0) + kwh
        return abs(self.off_kwh[device]) > OFF_PLAN_KWH

"""What a home's devices claim at one moment, and the wish that the home sums from that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from bidtree.agents.devices.checks import blaming
from bidtree.agents.devices.controller import Circumstances, Claim, Controller, Plan
from bidtree.agents.node import Node
from bidtree.agents.operation.connection import QUARTER_S, Wish
from bidtree.agents.operation.meter import Meter
from bidtree.agents.operation.trimming import untrimmed_kw
from bidtree.protocol.messages import EXPORT, IMPORT, LEAST, NEEDED, WANTED, Vector

# A clearing that is this late may never come.
_OVERDUE_S = 300.0


@dataclass
class Progress:
    """How a home is getting on with its plan. `Circumstances` explains the fields."""

    done_kwh: dict[str, float]
    off_kwh: dict[str, float]
    patient_until_s: float = -inf


class Forecast:
    """A home's plans, for the slots from the present one on."""

    def __init__(self, home: Node, plans: Sequence[Plan], at_s: float) -> None:
        horizon, slots = home.horizon, home.horizon.slots + 1
        self.shift = horizon.shift_at(at_s)
        self.plan = next((p for p in reversed(plans) if p.start_s <= at_s < p.end_s), None)
        self.renewal_s = plans[-1].renewal_s if plans else -inf
        self.planned_kw = {device.name: np.zeros(slots) for device in home.devices}
        self.price_per_kwh = np.full(slots, -inf)
        middles_s = horizon.edge_before_s(at_s) + horizon.step_s * (np.arange(slots) + 0.5)
        for plan in plans:
            covered = (plan.start_s <= middles_s) & (middles_s < plan.end_s)
            own = ((middles_s[covered] - plan.start_s) // plan.step_s).astype(int)
            self.price_per_kwh[covered] = np.array(plan.price_per_kwh)[own]
            for name, planned_kw in self.planned_kw.items():
                planned_kw[covered] = np.array(plan.kw[name])[own] if name in plan.kw else 0.0


class Claims:
    def __init__(
        self,
        home: Node,
        controllers: Mapping[str, Controller[Any]],
        forecast: Forecast,
        progress: Progress,
        meter: Meter,
        limits_kw: Vector,
        cap_kw: Vector,
        told_kw: Mapping[str, float],
        at_s: float,
        steady: Callable[[str, Claim], Claim],
    ) -> None:
        """`limits_kw` are the home's own, and `cap_kw` is within them."""
        ahead = {
            n: each.claim_ahead(at_s, forecast.planned_kw[n]) for n, each in controllers.items()
        }
        fixed = [name for name, each in controllers.items() if not each.is_commanded]
        nothing_kw = np.zeros(limits_kw.shape[1])
        forecast_kw = sum((ahead[name][0] for name in fixed), nothing_kw)
        self.forecast_kw = float(forecast_kw[0])
        """Of the other load."""
        self.error_kw = 0.0 if meter.other_kw is None else meter.other_kw - self.forecast_kw
        errors_kw = _errors_kw(meter, forecast_kw)
        self.errors_kw = errors_kw[:, 0]
        """By side: how much more other load than the forecast to count on."""

        # In the present slot the home can ask for more, and so it can where a plan is yet to come.
        open_kw = np.where(
            (forecast.price_per_kwh == -inf) & (at_s < forecast.renewal_s + _OVERDUE_S),
            limits_kw[IMPORT],
            cap_kw[IMPORT],
        )
        open_kw[0] = limits_kw[IMPORT, 0]
        floor_kw = sum((least_kw for least_kw, _ in ahead.values()), nothing_kw)
        top_kw = np.maximum(open_kw - errors_kw[IMPORT] - floor_kw, 0.0)
        means_kw = {n: np.maximum(forecast.planned_kw[n] - ahead[n][0], 0.0) for n in controllers}
        means_kw |= dict.fromkeys(fixed, nothing_kw)
        free_kw = top_kw - sum(means_kw.values())

        plan, edge_s = forecast.plan, home.horizon.edge_before_s(at_s) + home.horizon.step_s
        planned_net_kw = sum(float(each[0]) for each in forecast.planned_kw.values())
        unplanned_kw = self.error_kw
        headroom_kw = float(limits_kw[IMPORT, 0] - self.errors_kw[IMPORT])
        self.by_device: dict[str, Claim] = {}
        self.as_planned_kw: dict[str, float] = {}
        for name in sorted(controllers, key=lambda name: controllers[name].priority(at_s)):
            mean_kw = float(forecast.planned_kw[name][0])
            now = Circumstances(
                at_s=at_s,
                slot_end_s=edge_s,
                headroom_kw=max(headroom_kw, 0.0),
                planned_kw=mean_kw if plan and name in plan.kw else None,
                plan=plan,
                ahead_kw=forecast.planned_kw[name],
                price_per_kwh=forecast.price_per_kwh,
                room_kw=np.maximum(free_kw + means_kw[name], 0.0),
                top_kw=top_kw,
                last_kw=told_kw[name],
                done_kwh=progress.done_kwh.get(name, 0.0),
                off_kwh=progress.off_kwh.get(name, 0.0),
                patient=at_s < progress.patient_until_s,
                planned_net_kw=planned_net_kw,
                unplanned_kw=None if meter.other_kw is None else unplanned_kw,
            )
            with blaming(name, home.name):
                claim = self.by_device[name] = steady(name, controllers[name].claim_now(now))
            as_planned_kw = mean_kw if claim.as_planned_kw is None else claim.as_planned_kw
            if now.planned_kw is not None and name not in fixed:
                self.as_planned_kw[name] = as_planned_kw
            # A battery covers the house, but is not emptied into a car that is catching up.
            covered_kw = claim.kw if claim.least_kw else min(claim.kw, as_planned_kw)
            unplanned_kw += covered_kw - mean_kw
            headroom_kw, free_kw = headroom_kw - claim.kw, free_kw - claim.extra_kw

        claims = self.by_device.values()
        self.until_s = min(claim.until_s for claim in claims)
        if at_s < progress.patient_until_s and any(claim.need for claim in claims):
            self.until_s = min(self.until_s, progress.patient_until_s)
        rungs_kw = self._rungs_kw(ahead, fixed) + errors_kw
        self.untrimmable_kw = float(rungs_kw[LEAST, IMPORT, 0])
        # Whatever it draws or claims, it takes no more from its neighbours than its own limit.
        rungs_kw = np.minimum(np.append(rungs_kw, [limits_kw], axis=0), limits_kw)
        # No cap may bear on this, since it bears on the caps.
        slack_s = min(claim.slack_s for claim in claims)
        in_steps_s = slack_s if slack_s == inf else max(slack_s, 0.0) // QUARTER_S * QUARTER_S
        self.wish = Wish(np.maximum.accumulate(rungs_kw), in_steps_s)

    def _rungs_kw(self, ahead: Mapping[str, tuple[Vector, Vector]], fixed: Sequence[str]) -> Vector:
        """The lower three."""
        rungs_kw = np.zeros((3, 2, len(next(iter(ahead.values()))[0])))
        for name, claim in self.by_device.items():
            least_kw, peak_kw = ahead[name]
            own_kw = np.empty_like(rungs_kw)
            own_kw[:WANTED, IMPORT], own_kw[WANTED, IMPORT] = least_kw, peak_kw
            if claim.insists:
                own_kw[NEEDED if claim.urgent else WANTED :, IMPORT, 1] = max(claim.kw, peak_kw[1])
            needed_kw = claim.kw if claim.urgent else untrimmed_kw(claim)
            own_kw[:, IMPORT, 0] = min(claim.least_kw, claim.kw), needed_kw, claim.kw
            own_kw[:, EXPORT] = -own_kw[WANTED, IMPORT]
            if name not in fixed and claim.most_kw > -inf:
                own_kw[:WANTED, EXPORT] = np.minimum(own_kw[WANTED, EXPORT], 0.0)
            own_kw[:WANTED, EXPORT, 0] = -max(claim.most_kw, claim.kw)
            rungs_kw += own_kw
        return rungs_kw


def _errors_kw(meter: Meter, forecast_kw: Vector) -> Vector:
    """By side and slot. The present error is expected to last into the next slot."""
    errors_kw = np.empty((2, len(forecast_kw)))
    errors_kw.T[:] = meter.errors_ahead_kw()
    errors_kw.T[:2] = meter.errors_kw(float(forecast_kw[0]))
    # A device that takes less than it is told looks like a generator, until it takes all again.
    errors_kw[IMPORT] = np.maximum(errors_kw[IMPORT], -np.maximum(forecast_kw, 0.0))
    return errors_kw

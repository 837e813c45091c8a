"""What a home's devices claim at one moment, and the wish that the home sums from that."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from bidtree.agents.devices.checks import blaming
from bidtree.agents.devices.controller import CRUMB_KWH, Circumstances, Claim, Controller
from bidtree.agents.node import Node
from bidtree.agents.operation.caps import TRACE_KW
from bidtree.agents.operation.connection import QUARTER_S, Wish
from bidtree.agents.operation.meter import DEADBAND_KW, Meter
from bidtree.agents.operation.progress import Progress
from bidtree.agents.operation.trimming import untrimmed_kw
from bidtree.protocol.messages import EXPORT, IMPORT, LEAST, MOST, NEEDED, WANTED, Vector

# No real device is told to change by less than this share.
_STEP = 0.1

Steady = Callable[[str, Claim, Circumstances], Claim]
"""Has the last word on a device's claim."""


class Claims:
    def __init__(
        self,
        home: Node,
        controllers: Mapping[str, Controller[Any]],
        progress: Progress,
        meter: Meter,
        at_s: float,
    ) -> None:
        self._home, self._controllers = home, controllers
        self._progress, self._at_s, self._planned = progress, at_s, progress.ahead(home, at_s)
        planned_kw = self._planned.planned_kw
        self._ahead = {n: each.claim_ahead(at_s, planned_kw[n]) for n, each in controllers.items()}
        self._fixed = [name for name, each in controllers.items() if not each.is_commanded]
        self._nothing_kw = np.zeros(home.horizon.slots + 1)
        forecast_kw = sum((self._ahead[name][0] for name in self._fixed), self._nothing_kw)
        self.forecast_kw = float(forecast_kw[0])
        """Of the other load."""
        self.error_kw = None if meter.other_kw is None else meter.other_kw - self.forecast_kw
        self.errors_kw = _errors_kw(meter, forecast_kw)
        """By side and slot: how much more other load than the forecast to count on."""
        self.by_device: dict[str, Claim] = {}
        self.as_planned_kw: dict[str, float] = {}

    def gather(
        self, limit_kw: Vector, cap_kw: Vector, told_kw: Mapping[str, float], steady: Steady
    ) -> None:
        """Ask the devices, by priority. `cap_kw` is within the home's own import limit."""
        at_s, progress, planned_kw = self._at_s, self._progress, self._planned.planned_kw
        plan, horizon = progress.plan_at(at_s), self._home.horizon
        top_kw = self._top_kw(limit_kw, cap_kw)
        means_kw = {n: np.maximum(planned_kw[n] - own[0], 0.0) for n, own in self._ahead.items()}
        means_kw |= dict.fromkeys(self._fixed, self._nothing_kw)
        free_kw, unplanned_kw = top_kw - sum(means_kw.values()), self.error_kw or 0.0
        headroom_kw = float(limit_kw[0] - self.errors_kw[IMPORT, 0])
        for name, controller in sorted(
            self._controllers.items(), key=lambda c: c[1].priority(at_s)
        ):
            mean_kw = float(planned_kw[name][0])
            now = Circumstances(
                at_s=at_s,
                slot_end_s=horizon.edge_before_s(at_s) + horizon.step_s,
                headroom_kw=max(headroom_kw, 0.0),
                planned_kw=mean_kw if plan and name in plan.kw else None,
                plan=plan,
                ahead_kw=planned_kw[name],
                price_per_kwh=self._planned.price_per_kwh,
                room_kw=np.maximum(free_kw + means_kw[name], 0.0),
                top_kw=top_kw,
                last_kw=told_kw[name],
                done_kwh=progress.done_kwh.get(name, 0.0),
                off_kwh=progress.off_kwh.get(name, 0.0),
                patient=at_s < progress.patient_until_s,
                planned_net_kw=sum(float(each[0]) for each in planned_kw.values()),
                unplanned_kw=None if self.error_kw is None else unplanned_kw,
            )
            with blaming(name, self._home.name):
                claim = self.by_device[name] = steady(name, controller.claim_now(now), now)
            as_planned_kw = mean_kw if claim.as_planned_kw is None else claim.as_planned_kw
            if now.planned_kw is not None and name not in self._fixed:
                self.as_planned_kw[name] = as_planned_kw
            # A battery covers the house, but is not emptied into a car that is catching up.
            unplanned_kw += (claim.kw if claim.least_kw else min(claim.kw, as_planned_kw)) - mean_kw
            headroom_kw, free_kw = headroom_kw - claim.kw, free_kw - claim.extra_kw
            if claim.reason == "meter":
                # It follows a fall as quickly as a rise, so none need be kept in mind for exports.
                self.errors_kw[EXPORT, 0] = -(self.error_kw or 0.0)

    @property
    def until_s(self) -> float:
        claims, patient_until_s = self.by_device.values(), self._progress.patient_until_s
        waiting = self._at_s < patient_until_s and any(claim.need for claim in claims)
        return min(patient_until_s if waiting else inf, *(claim.until_s for claim in claims))

    @property
    def untrimmable_kw(self) -> Vector:
        """By side."""
        claims = self.by_device.values()
        least_kw = sum(min(claim.least_kw, claim.kw) for claim in claims)
        most_kw = sum(max(claim.most_kw, claim.kw) for claim in claims)
        untrimmable_kw: Vector = self.errors_kw[:, 0] + [least_kw, -most_kw]
        return untrimmable_kw

    def wish(self, limits_kw: Vector) -> Wish:
        rungs_kw = sum(map(self._rungs_kw, self.by_device)) + self.errors_kw
        # Whatever it draws or claims, it takes no more from its neighbours than its own limit.
        rungs_kw = np.minimum(np.append(rungs_kw, [limits_kw], axis=0), limits_kw)
        # No cap may bear on this, since it bears on the caps.
        slack_s = min(claim.slack_s for claim in self.by_device.values())
        in_steps_s = slack_s if slack_s == inf else max(slack_s, 0.0) // QUARTER_S * QUARTER_S
        return Wish(np.maximum.accumulate(rungs_kw), in_steps_s)

    def _top_kw(self, limit_kw: Vector, cap_kw: Vector) -> Vector:
        """In the present slot the home can ask for more, and so it can where a plan is to come."""
        awaited = (self._planned.price_per_kwh == -inf) & (self._at_s < self._planned.overdue_s)
        awaited[0] = True
        floor_kw = self.errors_kw[IMPORT] + sum(least_kw for least_kw, _ in self._ahead.values())
        top_kw: Vector = np.maximum(np.where(awaited, limit_kw, cap_kw) - floor_kw, 0.0)
        return top_kw

    def _rungs_kw(self, name: str) -> Vector:
        """One device's part of the lower three."""
        claim, (least_kw, peak_kw) = self.by_device[name], self._ahead[name]
        rungs_kw = np.empty((MOST, 2, len(peak_kw)))
        rungs_kw[:WANTED, IMPORT], rungs_kw[WANTED, IMPORT] = least_kw, peak_kw
        if claim.insists:
            # Not by its urgency: that rests on the next slot's cap, and the two would race.
            rung = NEEDED if claim.slack_s <= 0 else WANTED
            rungs_kw[rung:, IMPORT, 1] = max(claim.kw, peak_kw[1])
        needed_kw = claim.kw if claim.urgent else untrimmed_kw(claim)
        rungs_kw[:, IMPORT, 0] = min(claim.least_kw, claim.kw), needed_kw, claim.kw
        # A car that is planned to take up a neighbour's sun may not come, so that waits for it.
        rungs_kw[:, EXPORT] = -np.minimum(peak_kw, np.maximum(least_kw, 0.0))
        rungs_kw[WANTED, EXPORT, 0] = -claim.kw
        if claim.most_kw > -inf:  # it can stop feeding in
            rungs_kw[:WANTED, EXPORT] = np.minimum(rungs_kw[WANTED, EXPORT], 0.0)
        # No battery is made to charge for a neighbour's panels that could be curtailed.
        rungs_kw[LEAST, EXPORT, 0] = -max(claim.most_kw, claim.kw)
        rungs_kw[NEEDED, EXPORT, 0] = -max(min(claim.most_kw, 0.0), claim.kw)
        return rungs_kw


def sparing(claim: Claim, earlier: Claim | None, now: Circumstances, step_h: float) -> Claim:
    """A real device is spared crumbs and small changes."""
    if claim.kw <= max(claim.least_kw, 0.0) or claim.reason == "meter":
        return claim
    if not now.last_kw and claim.kwh < CRUMB_KWH:
        # In short slots a whole run is made of crumbs.
        later_kw = now.ahead_kw[1:]
        run_kwh = step_h * later_kw[np.logical_and.accumulate(later_kw > TRACE_KW)].sum()
        if claim.kwh + run_kwh < CRUMB_KWH:
            return replace(claim, kw=0.0)
    if earlier is None or claim.urgent or earlier.kw <= 0 or earlier.kw < claim.min_kw:
        return claim
    small = abs(earlier.kw - claim.kw) < max(DEADBAND_KW, _STEP * earlier.kw)
    return replace(claim, kw=earlier.kw) if small else claim


def _errors_kw(meter: Meter, forecast_kw: Vector) -> Vector:
    """By side and slot. The present error is expected to last into the next slot."""
    errors_kw = np.empty((2, len(forecast_kw)))
    errors_kw.T[:] = meter.errors_ahead_kw()
    errors_kw.T[:2] = meter.errors_kw(float(forecast_kw[0]))
    # A device that takes less than it is told looks like a generator, until it takes all again.
    errors_kw[IMPORT] = np.maximum(errors_kw[IMPORT], -np.maximum(forecast_kw, 0.0))
    return errors_kw

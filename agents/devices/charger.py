"""How a car's stay is charged under its plan and the home's caps. Times are Unix seconds."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from math import inf
from typing import NamedTuple

import numpy as np

from bidtree.agents.devices.controller import Circumstances, Claim
from bidtree.agents.devices.uptake import Uptake
from bidtree.agents.settings.amperes import rounded_down, rounded_up
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Vector

TRACE_KWH, TRACE_KW = 1e-6, 1e-7
# One power counts as above another by this factor.
_CLEARLY = 1.1
# The next ampere up is not worth setting for less.
_BRIEF_S = 60.0


class Stay(NamedTuple):
    arrive_s: float
    depart_s: float
    left_kwh: float

    @property
    def key(self) -> str:
        return str(round(self.depart_s))

    def overlaps(self, from_s: float, to_s: float) -> bool:
        return from_s < self.depart_s and self.arrive_s < to_s


class _Placed(NamedTuple):
    """A stay's need, over the slots from the present one on."""

    hours: Vector
    planned_kwh: Vector
    """As much of the plan as the caps allow."""
    extra_kwh: Vector
    """What the plan lacks, in the cheapest slots that have room."""
    unplaced_kwh: float


class Charger:
    def __init__(
        self,
        horizon: Horizon,
        max_kw: Vector,
        min_kw: float,
        step_kw: float,
        margin_s: float,
        uptake: Uptake,
        tried_kw: float | None,
    ) -> None:
        """Setpoints are whole multiples of `step_kw`, unless that is 0.

        `tried_kw` is the highest setpoint at which the car's power was measured, if it is.
        """
        self._horizon, self._start_s = horizon, horizon.start.timestamp()
        self._max_kw: Vector = rounded_down(max_kw, step_kw)
        self.min_kw = float(rounded_up(min_kw, step_kw))
        self._step_kw, self._margin_s = step_kw, margin_s
        self._uptake, self._tried_kw = uptake, tried_kw
        self.fastest_kw: Vector = np.minimum(self._max_kw * uptake.share, uptake.ceiling_kw)
        """What the car takes at most, in each slot of the horizon."""

    def most_kwh(self, from_s: float, to_s: float) -> float:
        """The most that the car can take in a span. Beyond the horizon the series repeats."""
        horizon, most_kw = self._horizon, self.fastest_kw

        def until_kwh(at_s: float) -> float:
            laps, slot = divmod((at_s - self._start_s) / horizon.step_s, horizon.slots)
            whole = min(int(slot), horizon.slots - 1)
            sum_kw = laps * most_kw.sum() + most_kw[:whole].sum() + (slot - whole) * most_kw[whole]
            return float(sum_kw) * horizon.step_h

        return until_kwh(to_s) - until_kwh(from_s)

    def due_s(self, stay: Stay, from_s: float) -> float:
        """When it aims to be full: with as much of the margin as its need leaves."""
        return stay.depart_s - min(max(self._slack_s(stay, from_s), 0.0), self._margin_s)

    def peaks_kw(self, stays: Iterable[Stay], at_s: float, planned_kw: Vector) -> Vector:
        """A plan gives a slot's mean; the car takes that energy in the time that it is there."""
        hours = np.zeros_like(planned_kw)
        for stay in stays:
            due_s = self.due_s(stay, max(at_s, stay.arrive_s))
            hours += self._hours(at_s, stay.arrive_s, due_s, len(hours))
        charging = (planned_kw > TRACE_KW) & (hours > 0)
        kw = planned_kw * self._horizon.step_h / np.where(charging, hours, 1.0) / self._uptake.share
        most_kw = self._horizon.ahead(self._max_kw, at_s, len(hours))
        kw = np.maximum(kw, self.min_kw)
        return np.where(charging, np.minimum(kw, most_kw), 0.0)

    def waiting(self, stay: Stay, now: Circumstances, idle: Claim) -> Claim:
        """The claim with what the caps leave beyond the stay's need."""
        from_s = max(stay.arrive_s, now.at_s)
        _, room_kwh, beyond_kwh = self._room_kwh(now, from_s, stay.depart_s)
        depart = datetime.fromtimestamp(stay.depart_s, self._horizon.start.tzinfo)
        return replace(
            idle,
            spare_kwh=float(room_kwh.sum()) + beyond_kwh - stay.left_kwh,
            beyond_reach_kwh=stay.left_kwh - self.most_kwh(from_s, stay.depart_s),
            need=f"to be full by {depart:%H:%M}",
        )

    def hurrying(
        self, stay: Stay, now: Circumstances, until_s: float, kwh: float, reason: str
    ) -> Claim:
        """So much is wanted at once. Its slack stays true, so a neighbour with less goes first."""
        flat_out = self._flat_out(stay, now, until_s)
        kw = self._uptake.of(flat_out.kw)
        planned_kwh = max(float(now.ahead_kw[0]) * self._horizon.step_h - now.done_kwh, 0.0)
        taken_kwh = max(min(kwh, kw * (until_s - now.at_s) / 3600), TRACE_KWH)
        as_planned_kw = kw * min(planned_kwh / taken_kwh, 1.0)
        return replace(flat_out, kwh=kwh, urgent=True, reason=reason, as_planned_kw=as_planned_kw)

    def charging(self, stay: Stay, now: Circumstances, until_s: float) -> Claim:
        flat_out = self._flat_out(stay, now, until_s)
        fastest_kw, slack_s = self._now(self.fastest_kw, now), flat_out.slack_s
        if now.planned_kw is None:
            return replace(flat_out, urgent=slack_s <= 0 or flat_out.spare_kwh < 0)
        placed = self._placed(stay, now)
        planned_kw = placed.planned_kwh[0] / placed.hours[0] if placed.hours[0] else 0.0
        if slack_s * fastest_kw / 3600 <= TRACE_KWH:
            # Whatever the plan says, the car is not left until it is too late.
            reason = "deadline" if fastest_kw > _CLEARLY * planned_kw else ""
            return replace(flat_out, urgent=True, reason=reason, as_planned_kw=planned_kw)
        return self._following(placed, planned_kw, now, flat_out)

    def _flat_out(self, stay: Stay, now: Circumstances, until_s: float) -> Claim:
        claim = Claim(
            kw=self._setpoint_kw(self._now(self.fastest_kw, now), now),
            until_s=until_s,
            min_kw=min(self.min_kw, self._now(self._max_kw, now)),
            step_kw=self._step_kw,
            kwh=stay.left_kwh,
            slack_s=self._slack_s(stay, now.at_s) - self._margin_s,
            insists=True,
        )
        return self.waiting(stay, now, claim)

    def _following(
        self, placed: _Placed, planned_kw: float, now: Circumstances, flat_out: Claim
    ) -> Claim:
        """It takes this slot's part of the plan, and of what the plan lacks."""
        uptake, hours, fastest_kw = self._uptake, placed.hours[0], self._now(self.fastest_kw, now)
        urgent = placed.unplaced_kwh > TRACE_KWH
        kw = fastest_kw if urgent else planned_kw + placed.extra_kwh[0] / hours
        if now.patient and kw > (patient_kw := max(planned_kw, uptake.of(now.last_kw))):
            kw, urgent = patient_kw, False
        setpoint_kw, reason, until_s = 0.0, "", flat_out.until_s
        if kw * hours > TRACE_KWH:
            setpoint_kw, lasts_s = self._between_steps(kw, hours, now)
            until_s = min(until_s, now.at_s + lasts_s)
            reason = "catching up" if kw > _CLEARLY * planned_kw else ""
            if (trial_kw := self._trial_kw(placed, now)) > _CLEARLY * setpoint_kw:
                setpoint_kw, reason = trial_kw, "trial"
        if (idle_kw := fastest_kw - uptake.of(setpoint_kw)) > TRACE_KW:
            until_s = min(until_s, now.at_s + flat_out.slack_s * self.fastest_kw.max() / idle_kw)
        return replace(
            flat_out,
            kw=setpoint_kw,
            until_s=until_s,
            reason=reason,
            as_planned_kw=uptake.of(setpoint_kw) * planned_kw / max(kw, planned_kw, TRACE_KW),
            kwh=min(kw * hours, flat_out.kwh),
            urgent=urgent,
            insists=False,
            extra_kw=placed.extra_kwh / self._horizon.step_h / uptake.share,
        )

    def _between_steps(self, kw: float, hours: float, now: Circumstances) -> tuple[float, float]:
        """A setpoint for this mean, and its seconds. It takes the step above and then the one
        below, because a car minds a stop more than a change."""
        upper_kw = self._setpoint_kw(kw, now)
        lower_kw = upper_kw - self._step_kw
        low_kw, high_kw = self._uptake.of(lower_kw), self._uptake.of(upper_kw)
        if lower_kw < max(self.min_kw, self._step_kw) - TRACE_KW or not low_kw < kw < high_kw:
            return upper_kw, inf
        upper_s = 3600 * hours * (kw - low_kw) / (high_kw - low_kw)
        if upper_s < _BRIEF_S:
            return lower_kw, inf
        return upper_kw, upper_s if upper_s < 3600 * hours - _BRIEF_S else inf

    def _trial_kw(self, placed: _Placed, now: Circumstances) -> float:
        """A ceiling shows only above it, and is better found now than when the plan needs more."""
        later_kw = placed.planned_kwh[1:] / np.maximum(placed.hours[1:], TRACE_KWH)
        wanted_kw = float(rounded_up(later_kw.max() / self._uptake.share, self._step_kw))
        trial_kw = min(wanted_kw, self._now(self._max_kw, now))
        untried = self._tried_kw is not None and trial_kw > _CLEARLY * self._tried_kw
        return trial_kw if untried else 0.0

    def _placed(self, stay: Stay, now: Circumstances) -> _Placed:
        hours, room_kwh, beyond_kwh = self._room_kwh(now, now.at_s, self.due_s(stay, now.at_s))
        planned_kwh = now.ahead_kw * self._horizon.step_h
        planned_kwh[0] = max(planned_kwh[0] - now.done_kwh, 0.0)
        planned_kwh = np.minimum(planned_kwh, room_kwh)
        lacking_kwh = stay.left_kwh - planned_kwh.sum() - beyond_kwh
        cheapest = np.argsort(now.price_per_kwh.round(6), kind="stable")
        spare_kwh, extra_kwh = (room_kwh - planned_kwh)[cheapest], np.zeros_like(hours)
        extra_kwh[cheapest] = np.clip(lacking_kwh - spare_kwh.cumsum() + spare_kwh, 0.0, spare_kwh)
        return _Placed(hours, planned_kwh, extra_kwh, float(lacking_kwh - spare_kwh.sum()))

    def _room_kwh(
        self, now: Circumstances, from_s: float, to_s: float
    ) -> tuple[Vector, Vector, float]:
        """Of a span: its hours in each slot, what the car could take in them, and after them."""
        horizon, slots, share = self._horizon, len(now.top_kw), self._uptake.share
        hours = self._hours(now.at_s, from_s, to_s, slots)
        top_kw = rounded_down(now.top_kw, self._step_kw)
        top_kw = np.where(top_kw < self.min_kw - TRACE_KW, 0.0, top_kw * share)
        most_kw = np.minimum(horizon.ahead(self.fastest_kw, now.at_s, slots), top_kw)
        room_kwh = np.minimum(most_kw * hours, now.room_kw * share * horizon.step_h)
        end_s = now.slot_end_s + (slots - 1) * horizon.step_s
        if to_s <= end_s:
            return hours, room_kwh, 0.0
        return hours, room_kwh, min(self.most_kwh(end_s, to_s), top_kw[-1] * (to_s - end_s) / 3600)

    def _hours(self, at_s: float, from_s: float, to_s: float, slots: int) -> Vector:
        """Of a span, in each slot from that of `at_s` on."""
        horizon = self._horizon
        edges_s = horizon.edge_before_s(at_s) + horizon.step_s * np.arange(slots + 1.0)
        edges_s = np.minimum(np.maximum(edges_s, from_s), to_s)
        return (edges_s[1:] - edges_s[:-1]) / 3600

    def _slack_s(self, stay: Stay, from_s: float) -> float:
        spare_kwh = self.most_kwh(from_s, stay.depart_s) - stay.left_kwh
        return 3600 * spare_kwh / max(float(self.fastest_kw.max()), TRACE_KW)

    def _setpoint_kw(self, kw: float, now: Circumstances) -> float:
        """A ceiling leaves more to the neighbours, but only a measured one may hold it back."""
        setpoint_kw = self._uptake.setpoint_for(kw, trusted=self._tried_kw is not None)
        setpoint_kw = float(rounded_up(max(setpoint_kw, self.min_kw), self._step_kw))
        return min(setpoint_kw, self._now(self._max_kw, now))

    def _now(self, series: Vector, now: Circumstances) -> float:
        return float(series[int((now.at_s - self._start_s) // self._horizon.step_s) % len(series)])

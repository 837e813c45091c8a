"""An element that can only be on or off. It draws each slot's energy in whole runs."""

from dataclasses import replace
from math import ceil, inf
from typing import Any

import numpy as np

from bidtree.agents.devices.controller import Circumstances, Claim, State
from bidtree.agents.devices.storage import clip
from bidtree.protocol.messages import Vector

_TRACE_KWH, _TRACE_KW, _INSTANT_S = 1e-5, 1e-6, 1e-3
# Rounding and resting leave less than this over. More is a cap's doing, and for a new plan to mend.
_MOST_OWED_RUNS = 2
# Caps change hands just after a home asks for more, and as a slot begins. A start waits that out.
_SETTLING_S = 5.0
# Once it has drawn this, it claims as one that runs. Less would be taken for a crumb.
_STARTED_KWH = 0.021


class Relay:
    """It keeps `relay` in the device's state.

    That holds whether it is `on`, for how long it has `held_s` that, and for how long it has
    `asked_s` to start; which `plan` it follows, with its `planned_kw` for now, and the `owed_kwh`
    by which it is behind that plan.
    """

    def __init__(self, state: State, kw: float, min_run_s: float, step_s: float) -> None:
        self._kw, self._min_run_s, self._step_s = kw, min_run_s, step_s
        self._run_kwh, self._device_state = kw * min_run_s / 3600, state
        rested = {"on": False, "held_s": min_run_s, "planned_kw": None, "owed_kwh": 0.0}
        self._state: dict[str, Any] = state.setdefault("relay", rested)

    @property
    def must_run(self) -> bool:
        return bool(self._state["on"] and self._held_for_s)

    def planned_kwh(self, now: Circumstances) -> float | None:
        """For the rest of the slot, with what earlier slots left over."""
        state, device = self._state, self._device_state
        state["planned_kw"] = now.planned_kw
        if now.plan is None or now.planned_kw is None:
            state.pop("plan", None)
            return None
        if state.get("plan") != (plan := [now.plan.start_s, sum(map(sum, now.plan.kw.values()))]):
            # A plan starts from the store's last level, so only what was drawn since is news to it.
            owed_kwh = now.planned_kw * device.get("hours", 0.0) - device.get("kwh", 0.0)
            state.update(plan=plan, owed_kwh=owed_kwh)
        return float(state["owed_kwh"] + now.planned_kw * (now.slot_end_s - now.at_s) / 3600)

    def claim(
        self, claim: Claim, now: Circumstances, meant_kwh: float, needed_kwh: float, room_kwh: float
    ) -> Claim:
        """All or nothing in place of a steady claim.

        In the rest of the slot, it comes as near to `meant_kwh` as it can, draws at least
        `needed_kwh`, and otherwise keeps within `room_kwh`. Only a cap cuts a run short.
        """
        left_s, is_on = now.slot_end_s - now.at_s, self._state["on"]
        wanted_kwh, held_for_s = max(min(meant_kwh, room_kwh), needed_kwh), self._held_for_s
        if is_on:
            run_s = self._running_s(claim, now, wanted_kwh, room_kwh)
        else:
            worthwhile = wanted_kwh >= self._run_kwh / 2 and room_kwh >= self._run_kwh
            starts = not held_for_s and (worthwhile or needed_kwh > _TRACE_KWH)
            run_s = max(self._min_run_s, 3600 * wanted_kwh / self._kw) * starts
        settling_s = self._settling_s(now, asking=run_s > 0 and not is_on)
        until_s = min(claim.until_s, now.at_s + (held_for_s or settling_s or inf))
        if not run_s:
            reason = "resting" if held_for_s and not is_on and claim.kw else claim.reason
            return replace(
                claim, kw=0.0, until_s=until_s, reason=reason, as_planned_kw=0.0, slack_s=inf
            )
        # It starts only if the caps leave it a whole run.
        beyond_s = (held_for_s if is_on else self._min_run_s) - left_s - _INSTANT_S
        later_kw = now.top_kw[1 : 1 + max(ceil(beyond_s / self._step_s), 0)]
        fits = is_on or (not settling_s and (later_kw >= self._kw - _TRACE_KW).all())
        # What it can spare is as before, and a pause for the caps to settle loses nothing.
        beyond_kw = self._kw - claim.kw * (not settling_s)
        return replace(
            claim,
            kw=self._kw,
            until_s=until_s,
            reason="" if claim.reason == "full" else claim.reason,
            as_planned_kw=self._kw,
            min_kw=self._kw if fits else inf,
            kwh=self._kw * run_s / 3600 if is_on else _STARTED_KWH,
            slack_s=0.0 if self.must_run else min(claim.slack_s, max(left_s - run_s, 0.0)),
            urgent=claim.urgent or self.must_run,
            insists=claim.insists or beyond_s > 0,
            spare_kwh=claim.spare_kwh + beyond_kw * left_s / 3600,
        )

    def peaks_kw(self, planned_kw: Vector) -> Vector:
        return np.where(planned_kw > _TRACE_KW, self._kw, 0.0)

    def note_setpoint(self, seconds: float, kw: float) -> None:
        held_s = self._state["held_s"] * (self._state["on"] == (kw > 0)) + seconds
        self._state.update(on=kw > 0, held_s=min(held_s, self._min_run_s))
        if "asked_s" in self._state:
            self._state["asked_s"] += seconds

    def advance(self, seconds: float, kw: float, ends_slot: bool) -> None:
        if (planned_kw := self._state["planned_kw"]) is not None:
            owed_kwh = self._state["owed_kwh"] + (planned_kw - kw) * seconds / 3600
            most_kwh = _MOST_OWED_RUNS * self._run_kwh if ends_slot else inf
            self._state["owed_kwh"] = clip(owed_kwh, -most_kwh, most_kwh)

    def _running_s(
        self, claim: Claim, now: Circumstances, wanted_kwh: float, room_kwh: float
    ) -> float:
        """How much longer a run lasts."""
        rest_kwh = self._kw * (now.slot_end_s - now.at_s) / 3600
        next_kwh = inf if claim.insists else float(now.ahead_kw[1]) * self._step_s / 3600
        # A pause that would last into the next slot's run is left out, and that run shortened.
        if rest_kwh < self._run_kwh and wanted_kwh + next_kwh >= rest_kwh:
            wanted_kwh = max(wanted_kwh, min(rest_kwh, room_kwh))
        return max(self._held_for_s, 3600 * wanted_kwh / self._kw * (wanted_kwh > _TRACE_KWH))

    def _settling_s(self, now: Circumstances, asking: bool) -> float:
        """How much longer a start waits."""
        if not (asking and now.top_kw[0] >= self._kw - _TRACE_KW and now.top_kw[1] < inf):
            self._state.pop("asked_s", None)
            return 0.0
        in_slot_s = self._step_s - (now.slot_end_s - now.at_s)
        left_s: float = _SETTLING_S - min(self._state.setdefault("asked_s", 0.0), in_slot_s)
        return left_s if left_s > _INSTANT_S else 0.0

    @property
    def _held_for_s(self) -> float:
        """How much longer it must stay as it is."""
        left_s: float = self._min_run_s - self._state["held_s"]
        return left_s if left_s > _INSTANT_S else 0.0

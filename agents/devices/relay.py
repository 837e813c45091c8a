"""An element that can only be on or off. It draws each slot's energy in whole runs."""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from bidtree.agents.devices.controller import Circumstances, Claim, State
from bidtree.agents.devices.storage import clip
from bidtree.protocol.messages import Vector

_TRACE_KWH, _TRACE_KW, _INSTANT_S = 1e-5, 1e-6, 1e-3
# Rounding and resting leave less than this over. More is a cap's doing, and for a new plan to mend.
_MOST_OWED_RUNS = 2


class Relay:
    """It keeps `relay` in the device's state.

    That holds whether it is `on`, and for how long it has `held_s` that; which `plan` it follows,
    with its `planned_kw` for now, and the `owed_kwh` by which it is behind that plan.
    """

    def __init__(self, state: State, kw: float, min_run_s: float, step_s: float) -> None:
        self._kw, self._min_run_s, self._step_h = kw, min_run_s, step_s / 3600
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
        `needed_kwh`, and never more than `room_kwh`.
        """
        left_s, is_on = now.slot_end_s - now.at_s, self._state["on"]
        wanted_kwh, held_for_s = max(meant_kwh, needed_kwh), self._held_for_s
        if is_on:
            run_s = max(held_for_s, 3600 * wanted_kwh / self._kw * (wanted_kwh > _TRACE_KWH))
            next_kwh = inf if claim.insists else float(now.ahead_kw[1]) * self._step_h
            # A pause that would last into the next slot's run is left out, and that run shortened.
            if left_s < self._min_run_s and wanted_kwh + next_kwh >= self._kw * left_s / 3600:
                run_s = max(run_s, left_s)
        else:
            worthwhile = wanted_kwh >= self._run_kwh / 2 and room_kwh >= self._run_kwh
            starts = not held_for_s and (worthwhile or needed_kwh > _TRACE_KWH)
            run_s = max(self._min_run_s, 3600 * wanted_kwh / self._kw) * starts
        until_s = min(claim.until_s, now.at_s + (held_for_s or inf))
        if not run_s or room_kwh <= _TRACE_KWH:
            reason = "resting" if held_for_s and not is_on and claim.kw else claim.reason
            return replace(
                claim, kw=0.0, until_s=until_s, reason=reason, as_planned_kw=0.0, slack_s=inf
            )
        # It starts only if the caps leave it a whole run.
        beyond_s = (held_for_s if is_on else self._min_run_s) - left_s - _INSTANT_S
        later_kw = now.top_kw[1 : 1 + max(int(np.ceil(beyond_s / 3600 / self._step_h)), 0)]
        fits = is_on or (later_kw >= self._kw - _TRACE_KW).all()
        return replace(
            claim,
            kw=self._kw,
            until_s=until_s,
            reason="" if claim.reason == "full" else claim.reason,
            as_planned_kw=self._kw,
            min_kw=self._kw if fits else inf,
            kwh=min(self._kw * run_s / 3600, room_kwh),
            slack_s=0.0 if self.must_run else min(claim.slack_s, max(left_s - run_s, 0.0)),
            urgent=claim.urgent or self.must_run,
            insists=claim.insists or beyond_s > 0,
            spare_kwh=claim.spare_kwh + (self._kw - claim.kw) * left_s / 3600,
        )

    def peaks_kw(self, planned_kw: Vector) -> Vector:
        return np.where(planned_kw > _TRACE_KW, self._kw, 0.0)

    def note_setpoint(self, seconds: float, kw: float) -> None:
        held_s = self._state["held_s"] * (self._state["on"] == (kw > 0)) + seconds
        self._state.update(on=kw > 0, held_s=min(held_s, self._min_run_s))

    def advance(self, seconds: float, kw: float, ends_slot: bool) -> None:
        if (planned_kw := self._state["planned_kw"]) is not None:
            owed_kwh = self._state["owed_kwh"] + (planned_kw - kw) * seconds / 3600
            most_kwh = _MOST_OWED_RUNS * self._run_kwh if ends_slot else inf
            self._state["owed_kwh"] = clip(owed_kwh, -most_kwh, most_kwh)

    @property
    def _held_for_s(self) -> float:
        """How much longer it must stay as it is."""
        left_s: float = self._min_run_s - self._state["held_s"]
        return left_s if left_s > _INSTANT_S else 0.0

"""A tank's hygiene from day to day: when it was last hot, and what it must draw to be so in time.

Plans place each cycle at a cheap time. This is what holds if they fail, or if there are none.
"""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from bidtree.agents.devices.controller import Circumstances, Claim, ClockStep
from bidtree.agents.devices.hygiene_plans import GRACE_S, NEAR_SHARE
from bidtree.agents.devices.tank import HYGIENE_LATE, Hygiene, Tank, TankController
from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.messages import Vector

# A plan that comes this close means to get there.
_NEARLY_C = 1.5
# A sensor must show the temperature despite small surprises, even if that is the tank's `max_c`.
_MEASURED_MARGIN_C = 0.5
# Nothing makes the last reading lapse if the sensor is taken out of the tree.
_LONGEST_SILENCE_S = 2.0 * DAY_S
# Without a plan it counts on this share of its power, which leaves the rest for surprises.
_LOCAL_SHARE = 0.5
_TRACE_KW, _CLEARLY_KW, _LEAST_REPORTED_KWH = 1e-6, 0.01, 0.1


class HygieneControl:
    """It keeps `hygiene` in the tank's state.

    That holds `hot_s`, when the tank was last hot; `grace_s`, by which this one period is longer;
    `set_back_s`, by which `hot_s` has followed the clock back; and `trusted_s`, for how much
    longer a sensor's word stands above the model's.
    """

    def __init__(self, controller: TankController[Any], hygiene: Hygiene, at_s: float) -> None:
        self._controller, self._hygiene = controller, hygiene
        self._tank: Tank = controller.device
        is_new = "hygiene" not in controller.state
        self._state: dict[str, Any] = controller.state.setdefault("hygiene", {})
        if is_new:
            self._state["hot_s"] = at_s - hygiene.last_days_ago * DAY_S
            self._note(controller.level, at_s)
            self._forgive(at_s)

    @property
    def due_s(self) -> float:
        return float(self._state["hot_s"] + self._hygiene.period_s + self._state.get("grace_s", 0))

    def planned(self) -> Hygiene:
        """As seen from the horizon's start."""
        left_days = (self.due_s - self._controller.start_s) / DAY_S
        return replace(self._hygiene, last_days_ago=max(self._hygiene.every_days - left_days, 0.0))

    def advance(self, from_s: float, to_s: float) -> None:
        """Called after the tank's own. While a sensor speaks, the model's word does not count."""
        if to_s > self.due_s:
            self._controller.count(HYGIENE_LATE.key, (to_s - max(from_s, self.due_s)) / 3600)
        self._state["trusted_s"] = max(self._state.get("trusted_s", 0.0) - (to_s - from_s), 0.0)
        if not (self._controller.state["hours"] or self._state["trusted_s"]):
            self._note(self._controller.level, to_s)

    def measure(self, level_c: float | None, at_s: float) -> None:
        """None when the reading lapses."""
        self._state["trusted_s"] = 0.0 if level_c is None else _LONGEST_SILENCE_S
        if level_c is not None:
            self._note(level_c, at_s)

    def step_clock(self, step: ClockStep) -> None:
        """No step postpones a cycle: one forwards may be time that passed while the box was off."""
        state, was_late = self._state, self.due_s < step.from_s
        if step.seconds >= 0:
            undone_s = min(state.pop("set_back_s", 0.0), step.seconds) * step.returns
            state["hot_s"] += undone_s
        elif step.returns and state["hot_s"] <= step.to_s:
            state.pop("grace_s", None)
        else:
            state["hot_s"] += step.seconds
            state["set_back_s"] = -step.seconds
        if not was_late:
            self._forgive(step.to_s)

    def needed_kwh(self, now: Circumstances, meant_kwh: float) -> float:
        """What it must draw in the rest of the slot, in which it otherwise means to draw this."""
        hot_c, lacking_kwh = self._hygiene.temperature_c, self._controller.lacking_kwh
        is_planned = now.plan and self.due_s < now.plan.end_s + now.plan.step_s
        finishing = is_planned and (now.planned_kw or 0.0) > _TRACE_KW and self._is_near(now)
        if finishing and meant_kwh >= lacking_kwh(hot_c - _NEARLY_C, now):
            floor_c = hot_c
        else:
            floor_c = self._floor_c(now, _LOCAL_SHARE if now.planned_kw is None else 1.0)
        if floor_c == hot_c and self._state.get("trusted_s"):
            floor_c += _MEASURED_MARGIN_C
        return lacking_kwh(floor_c, now) if floor_c > -inf else -inf

    def claim(self, claim: Claim, now: Circumstances, needed_kwh: float) -> Claim:
        """The tank's claim with what it needs, and with what it would lack."""
        left_h, max_kw = (now.slot_end_s - now.at_s) / 3600, self._tank.max_kw
        if (kw := min(needed_kwh / left_h, max_kw)) > claim.kw:
            reason = "hygiene" if kw > claim.kw + _CLEARLY_KW else claim.reason
            claim = replace(claim, kw=kw, reason=reason)
        hot_c, is_late = self._hygiene.temperature_c, now.at_s > self.due_s
        if needed_kwh <= 0 and not is_late:
            return claim
        floor_c = max(self._floor_c(now, 1.0), self._tank.inlet_c)
        least_kwh = self._controller.lacking_kwh(floor_c, now)
        spare_kwh, beyond_kwh = claim.kw * left_h - least_kwh, least_kwh - max_kw * left_h
        if is_late:
            # However it goes from here, it is reported until the tank is hot.
            beyond_kwh = max(least_kwh, _LEAST_REPORTED_KWH)
            spare_kwh = -beyond_kwh
        due = self._controller.local(self.due_s)
        return replace(
            claim,
            slack_s=0.0,
            urgent=True,
            insists=claim.insists or now.planned_kw is None or beyond_kwh > 0,
            spare_kwh=min(claim.spare_kwh, spare_kwh),
            beyond_reach_kwh=max(beyond_kwh, 0.0),
            need=f"to reach {hot_c:g} °C for hygiene by {due:%Y-%m-%d %H:%M}",
        )

    def durable_state(self) -> object:
        """By the hour, since each reading of a hot tank moves it."""
        return self.due_s // 3600

    def _is_near(self, now: Circumstances) -> bool:
        """Whatever the caps, it does not begin the next cycle when the last is barely over."""
        return self.due_s - now.slot_end_s <= NEAR_SHARE * self._hygiene.period_s

    def _floor_c(self, now: Circumstances, share: float) -> float:
        """The coldest that it may end this slot, if it gets a share of the power that is left."""
        if not self._is_near(now):
            return -inf
        tank, horizon, hot_c = self._tank, self._tank.horizon, self._hygiene.temperature_c
        floor_c, most_kw = hot_c, share * self._most_kw(now)
        for ahead in range(int((self.due_s - now.slot_end_s) // horizon.step_s), 0, -1):
            step = tank.step(
                horizon.step_h, (self._controller.slot(now.at_s) + ahead) % horizon.slots
            )
            kwh = most_kw[min(ahead, len(most_kw) - 1)] * horizon.step_h
            # If it would have to be hotter still, the cycle is simply done by then.
            if (floor_c := min(step.before_c(floor_c, kwh), hot_c)) <= tank.inlet_c:
                return -inf
        return floor_c

    def _most_kw(self, now: Circumstances) -> Vector:
        """By slot from the present one on. The last stands for those that no cap covers yet."""
        room_kw = np.maximum(now.room_kw, now.ahead_kw * now.patient)
        return np.append(np.minimum(room_kw, self._tank.max_kw), self._tank.max_kw)

    def _note(self, level_c: float, at_s: float) -> None:
        if self._hygiene.is_reached(level_c):
            self._state["hot_s"] = at_s
            self._state.pop("grace_s", None)

    def _forgive(self, at_s: float) -> None:
        """A cycle that fell due while nobody was in control may wait for cheap hours, once."""
        if self.due_s <= at_s and "grace_s" not in self._state:
            self._state["grace_s"] = at_s + GRACE_S - self.due_s

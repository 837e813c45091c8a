"""One home through time. Its devices claim what their plan and state ask, within the home's cap."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from math import inf

import numpy as np

from bidtree.agents.devices.battery_rules import RULES, has_rules, held_back
from bidtree.agents.devices.checks import blaming
from bidtree.agents.devices.controller import (
    Circumstances,
    Claim,
    ClockStep,
    Plan,
    Reading,
    State,
)
from bidtree.agents.node import Node
from bidtree.agents.operation.caps import TRACE_KW, BySlot, differ
from bidtree.agents.operation.claims import Claims, sparing
from bidtree.agents.operation.connection import METER, OWN, QUARTER_S, Connection, Sensor, Wish
from bidtree.agents.operation.device_power import (
    NOTICEABLE_KW,
    REST_S,
    DevicePower,
    forecast_kw,
    observe_other_load,
)
from bidtree.agents.operation.meter import DEADBAND_KW
from bidtree.agents.operation.progress import Progress
from bidtree.agents.operation.states import check_storable, controllers_of
from bidtree.agents.operation.trimming import trimmed, untrimmed_kw
from bidtree.protocol.messages import EXPORT, IMPORT, NEEDED, Vector

POWER = "power"
"""The reading that every device has."""

# Later caps can change a claim, and a claim the caps. This pause keeps that from racing.
_REVIEW_S = 5.0
_INSTANT_S, _NOTICEABLE_KWH = 1e-5, 0.05
# How far beyond a rating or a limit a reading is still believed.
_LEEWAY, _LEEWAY_KW = 2.0, 0.5
# A step of the clock undoes the last if their sizes are within this share.
_SAME_STEP = 0.1
_STOPPING = ("cap", "limit", "peak")
_OTHER_LOAD_KW = 200.0
"""A home's meter that shows more beside its devices is in watts."""


class Household(Connection):
    def __init__(
        self, home: Node, at_s: float, saved: State | None = None, lag_s: float = 0.0
    ) -> None:
        saved = deepcopy(saved or {})
        super().__init__(home, saved.get("at_s", at_s), saved, lag_s)
        self.until_s = saved.get("until_s", at_s)
        """When the setpoints are due to change, if nothing is heard. It may look again sooner."""
        self.setpoints_kw: dict[str, float] = saved.get("setpoints_kw", {})
        self.reasons: dict[str, str] = {}
        """Why each device has its setpoint."""
        self.states: dict[str, State] = saved.get("states", {})
        self.on_span: Callable[[float, float], None] | None = None
        """Is told of each span of constant setpoints."""
        self._last_step_s: float | None = saved.get("last_step_s", None if saved else 0.0)
        self._progress = Progress(saved)
        self._powers = {device.name: DevicePower(lag_s) for device in home.devices}
        self._claims: Claims | None = None
        self._wish: Wish
        self._short_kwh: dict[str, float] = {}
        self._short_needs: dict[str, str] = {}
        self._fitted, self._review_s = True, -inf
        self.shortfalls: dict[str, str] = {}
        """By device: a sentence about a need that cannot be met."""
        self._enter(home)

    def saved(self) -> State:
        kept = {
            "at_s": self.at_s,
            "until_s": self.until_s,
            "setpoints_kw": self.setpoints_kw,
            "last_step_s": self._last_step_s or 0.0,
        }
        return super().saved() | self._progress.saved() | kept | {"states": self.checked_states()}

    def checked_states(self) -> dict[str, State]:
        check_storable(self.node.name, self.controllers)
        return self.states

    def durable_state(self) -> object:
        """Not each setpoint, since those that follow a meter change all the time."""
        following = ("meter", *RULES.values())
        running = [
            kw > 0 for n, kw in self.setpoints_kw.items() if self.reasons.get(n) not in following
        ]
        own = [each.durable_state() for each in self.controllers.values()]
        return super().durable_state(), self.shift, running, own

    def resume(self, now_s: float) -> None:
        """After a restart. Nothing was commanded while it was down, but its readings have aged."""
        if self._last_step_s is None:
            # The first release wrote nothing for as long as its setpoints stood.
            self.run_to(min(now_s, self.until_s))
        heard_s = {name: dict(self.heard_s(name)) for name in self.controllers}
        self.step_clock(now_s, was_down=True)
        for name, own_s in heard_s.items():
            self.heard_s(name).update({key: min(at_s, now_s) for key, at_s in own_s.items()})

    def step_clock(self, to_s: float, was_down: bool = False) -> None:
        from_s, shift, last_s = self.at_s, self.shift, self._last_step_s or 0.0
        seconds = self._last_step_s = to_s - from_s
        returns = abs(seconds + last_s) < _SAME_STEP * abs(last_s)
        step = ClockStep(from_s, to_s, returns, was_down)
        super().step_clock(to_s)
        for name, controller in self.controllers.items():
            self.states[name]["since_s"] = min(self.states[name]["since_s"], to_s)
            self._powers[name].step_clock(seconds)
            with blaming(name, self.node.name):
                controller.step_clock(step)
        self._progress.patient_until_s += seconds
        self._review_s, self._claims, self._fitted = -inf, None, True
        if self.shift != shift:
            self._progress.done_kwh = {}
        if abs(seconds) > QUARTER_S:
            self._ask()

    @property
    def is_commanding(self) -> bool:
        return any(self.setpoints_kw.get(n) for n, c in self.controllers.items() if c.is_commanded)

    def adopt(self, plan: Plan) -> None:
        self._progress.adopt(plan, self.at_s, asking=self.asks_after >= self.session > 0)
        self.reconsider()

    @property
    def plans(self) -> list[Plan]:
        return self._progress.plans

    @property
    def plan(self) -> Plan | None:
        """The one in force."""
        return self._progress.plan_at(self.at_s)

    @property
    def control(self) -> str:
        return "plan" if self.plan else "local"

    def enter_clearing(self, session: int) -> None:
        if session != self.session:
            self._progress.off_kwh = {}
        super().enter_clearing(session)

    def outlook(self, start_s: float) -> State:
        """The states that are expected when a plan starts: all that its bids need to know."""
        ahead = Household(self.node, self.at_s, self.saved())
        ahead.keeps_limits, ahead.cap, ahead._coming = self.keeps_limits, self.cap, self._coming
        ahead.until_s = self.until_s
        ahead.run_to(start_s)
        return {"at_s": ahead.at_s, "states": ahead.checked_states()}

    def run_to(self, to_s: float) -> None:
        """Run the devices up to a time, within the cap that it has."""
        while self.at_s < to_s:
            self.decide()
            self._tell()
            self.decide()  # a device that has begun to rest claims anew
            from_s, self.at_s = self.at_s, min(self.until_s, to_s)
            self._account(from_s, self.at_s)

    def decide(self) -> None:
        """Set the setpoints, if they are due."""
        if self.at_s >= self.until_s:
            self._claim()
        if not self._fitted:
            self._fit()

    def wish(self, at_s: float) -> Wish:
        if at_s >= self.until_s or self._claims is None:
            self.run_to(at_s)
            self._claim()
        return self._wish

    def hold(self, cap_kw: Vector, at_s: float) -> None:
        shift = self.node.horizon.shift_at(at_s)
        if cap_kw is not self.cap.kw or shift != self.cap.shift:
            self.run_to(at_s)
            before_kw, self.cap = self.cap_kw, BySlot(shift, cap_kw)
            after_kw = self.cap_kw
            if self.reachable and self._moves(before_kw[:, 0], after_kw[:, 0]):
                self.reconsider()
            elif self.reachable and differ(before_kw[IMPORT, 1:], after_kw[IMPORT, 1:]):
                if self._review_s <= at_s:
                    self._review_s = max(self._review_s + _REVIEW_S, at_s)
                self.until_s = min(self.until_s, self._review_s)
        if not self._fitted and self.until_s > at_s:
            self._fit()

    def heard_s(self, device: str) -> dict[str, float]:
        """In a device's state, so that its readings grow stale across a restart too."""
        if device == OWN:
            return super().heard_s(device)
        heard_s: dict[str, float] = self.states[device].setdefault("heard_s", {})
        return heard_s

    def measure(self, sensor: Sensor, value: float) -> None:
        self._tell()
        (device, reading), at_s = sensor, self.at_s
        if device == OWN:
            super().measure(sensor, value)
            return
        controller, refusal = self.controllers[device], None
        with blaming(device, self.node.name):
            premise = controller.plan_premise()
            if reading == POWER:
                self._measure_power(device, value)
            else:
                stored_kwh = controller.stored_kwh(at_s)
                try:
                    controller.measure(reading, value, at_s)
                except ValueError as error:
                    refusal = error
                self._stray(device, controller.stored_kwh(at_s) - stored_kwh)
                self.reconsider()
            if controller.plan_premise() not in (None, premise):
                self._ask()
        if refusal:
            raise refusal

    def lapse(self, sensor: Sensor) -> None:
        device, reading = sensor
        if device == OWN:
            super().lapse(sensor)
            return
        with blaming(device, self.node.name):
            if reading == POWER:
                self._measure_power(device, None)
            else:
                self.controllers[device].lapse(reading, self.at_s)
        self.reconsider()

    def warnings(self) -> dict[str, str]:
        return super().warnings() | self.shortfalls

    @property
    def wanted_kw(self) -> dict[str, float]:
        """What each device would be told without a cap."""
        claims = self._claims.by_device if self._claims else {}
        return {name: float(claim.kw) for name, claim in claims.items()}

    def device_kw(self, name: str) -> float:
        """What it draws, as far as the home knows without its own meter."""
        setpoint_kw = self.setpoints_kw.get(name, 0.0)
        return self._powers[name].drawn_kw(self.controllers[name], setpoint_kw, self.at_s)

    def _enter(self, node: Node) -> None:
        self.node, self.controllers = node, controllers_of(node, self.states, self.at_s)
        self.readings = {sensor: each for sensor, each in self.readings.items() if sensor[0] == OWN}
        all_kw = _OTHER_LOAD_KW
        for name, controller in self.controllers.items():
            with blaming(name, node.name):
                self.readings |= {(name, each.name): each for each in controller.readings}
            least_kw, most_kw = (_LEEWAY * kw for kw in controller.rated_kw())
            self.readings[name, POWER] = Reading(
                "drawn", "kW", least=least_kw - _LEEWAY_KW, most=most_kw + _LEEWAY_KW
            )
            all_kw += max(-least_kw, most_kw) * controller.is_commanded
        all_kw += sum(
            2 * abs(forecast_kw(c, self.at_s))
            for c in self.controllers.values()
            if not c.is_commanded
        )
        self.readings[METER] = Reading("meter", "kW", least=-all_kw, most=all_kw)

    def _claim(self) -> None:
        slot, at_s = self._slot, self.at_s
        self._catch_up()
        if slot != self._slot and self.meter.reading_kw is None:
            self._observe()  # it rests on the forecast of loads without a reading
        told_kw = {name: power.setpoint.value for name, power in self._powers.items()}
        earlier = self._claims.by_device if self._claims and slot == self._slot else {}

        def steady(name: str, claim: Claim, now: Circumstances) -> Claim:
            if not self.reachable:
                kw = self.controllers[name].undelivered_kw(at_s, claim.kw)
                return replace(claim, kw=kw, least_kw=kw, most_kw=kw, urgent=False)
            rests_until_s = self._powers[name].rests_until_s
            if claim.rests and at_s < rests_until_s and claim.kw > untrimmed_kw(claim):
                # It asks for nothing meanwhile, so that a neighbour can have its share.
                until_s, kw = min(claim.until_s, rests_until_s), untrimmed_kw(claim)
                return replace(claim, kw=kw, until_s=until_s, reason="resting", insists=False)
            step_h = self.node.horizon.step_h
            return sparing(claim, earlier.get(name), now, step_h) if self.lag_s else claim

        self._claims = Claims(self.node, self.controllers, self._progress, self.meter, at_s)
        self._claims.gather(self.limits_kw[IMPORT], self.cap_kw[IMPORT], told_kw, steady)
        # Panels may only fill what a device truly takes, or the rest is exported.
        self._claims.errors_kw[EXPORT, 0] += sum(
            self._powers[name].untaken_kw(self.controllers[name], claim.kw)
            for name, claim in self._claims.by_device.items()
        )
        self._wish = self._claims.wish(self.limits_kw)
        self._fitted = False
        self._wait_until(min(self._edge_s, self.meter.until_s, self._claims.until_s))

    def _fit(self) -> None:
        assert self._claims is not None
        at_s, claims, errors_kw = self.at_s, self._claims.by_device, self._claims.errors_kw[:, 0]
        import_kw, export_kw = (self.cap_kw[:, 0] - errors_kw).tolist()
        # A battery gives what it has before the peak rises.
        reserve_kw = sum(max(untrimmed_kw(each) - each.least_kw, 0.0) for each in claims.values())
        needed_kw = self._wish.rungs_kw[NEEDED, IMPORT, 0] - reserve_kw
        peak_kw = float(self._peak_room_kw(needed_kw) - errors_kw[IMPORT])
        kw = trimmed(claims, min(import_kw, peak_kw), export_kw)
        self.reasons = {n: self._reason(claims[n], kw[n], peak_kw < import_kw) for n in kw}
        for name, (own_kw, reason) in self._held_back(kw).items():
            kw[name], self.reasons[name] = own_kw, reason
        setpoints_kw = {name: float(kw[name]) for name in self.controllers}
        self.corrected |= setpoints_kw != self.setpoints_kw
        self.setpoints_kw, self._fitted = setpoints_kw, True
        self.shortfalls = {}
        lasts_until_s = float(min(self._edge_s, *(claim.until_s for claim in claims.values())))
        for name, claim in claims.items():
            if (drawn_kw := self.device_kw(name)) > TRACE_KW:
                done_s = at_s + 3600 * claim.kwh / drawn_kw
                # Finishing a hair before the slot does, for rounding's sake, is no setpoint.
                if drawn_kw * (lasts_until_s - done_s) / 3600 > 1e-6:
                    lasts_until_s = float(done_s)
                    self._wait_until(done_s)
            if (lost_kw := claim.kw - kw[name]) > NOTICEABLE_KW:
                self._wait_until(self._quarter_s)
            self._note_shortfall(name, claim, lost_kw)
        # What a device draws beyond its setpoint is part of the error.
        total_kw = sum(
            min(kw[n], self.device_kw(n)) if c.is_commanded else kw[n]
            for n, c in self.controllers.items()
        )
        self.drawn_kw = min(
            total_kw + (self._claims.error_kw or 0.0), float(self.limits_kw[IMPORT, 0])
        )
        self._watch_peak(self.drawn_kw)
        self.short_kwh = sum(self._short_kwh[name] for name in self.shortfalls)
        self.unforeseen_kw = self.meter.errors_ahead_kw()[IMPORT]

    def _held_back(self, kw: dict[str, float]) -> dict[str, tuple[float, str]]:
        """What the batteries' rules leave of their setpoints, by what the others will draw."""
        assert self._claims is not None
        if not has_rules(self.node.devices):
            return {}
        drawn_kw = {
            name: self._powers[name].drawn_kw(each, kw[name], self.at_s)
            if each.is_commanded
            else kw[name]
            for name, each in self.controllers.items()
        }
        return held_back(self.node.devices, kw, drawn_kw, self._claims.error_kw or 0.0)

    def _reason(self, claim: Claim, kw: float, for_peak: bool) -> str:
        if abs(kw - claim.kw) <= NOTICEABLE_KW:
            return claim.reason or self.control
        side = IMPORT if kw < claim.kw else EXPORT
        if for_peak and side == IMPORT:
            return "peak"
        own = self.limits_kw[side, 0] <= self.cap.since(self.shift)[side, 0]
        cause = "limit" if own and claim.min_kw < inf else "cap"
        return cause if side == IMPORT else f"export {cause}"

    def _note_shortfall(self, name: str, claim: Claim, lost_kw: float) -> None:
        short_kwh = max(lost_kw, 0.0) * (self._edge_s - self.at_s) / 3600 - claim.spare_kwh
        if self.at_s < self._progress.patient_until_s:
            # The caps are about to change, so they neither raise a warning nor lift one.
            same_need = claim.need and claim.need == self._short_needs.get(name)
            short_kwh = max(claim.beyond_reach_kwh, self._short_kwh[name] if same_need else 0.0)
        self._short_kwh[name], self._short_needs[name] = float(short_kwh), claim.need
        if short_kwh > _NOTICEABLE_KWH:
            self.shortfalls[name] = f"{name} gets {short_kwh:.1f} kWh too little {claim.need}."

    def _moves(self, before_kw: Vector, after_kw: Vector) -> bool:
        """Whether another cap for the present slot would change a setpoint."""
        if self._claims is None or not self._fitted or not differ(before_kw, after_kw):
            return False
        claims, total_kw = self._claims.by_device, sum(self.setpoints_kw.values())
        held_back = any(claims[name].kw != kw for name, kw in self.setpoints_kw.items())
        used_kw = self._claims.errors_kw[:, 0] + np.array([total_kw, -total_kw])
        return held_back or bool((used_kw > after_kw).any())

    def _wait_until(self, until_s: float) -> None:
        until_s = (
            float(until_s) if until_s > self.at_s else min(self.at_s + _INSTANT_S, self._edge_s)
        )
        self.until_s = min(self.until_s, until_s) if self._fitted else until_s

    def _tell(self) -> None:
        """The setpoints are final: time passes under them, or a reading comes."""
        step_s = self.node.horizon.step_s
        for name, controller in self.controllers.items():
            kw, power = self.setpoints_kw.get(name, 0.0), self._powers[name]
            if kw == power.setpoint.value:
                continue
            stopped = power.setpoint.value > 0 >= kw and self.reasons.get(name) in _STOPPING
            # Caps change hands between slots, which is no reason to stay off.
            from_edge_s = abs((self._edge_s - self.at_s + step_s / 2) % step_s - step_s / 2)
            if stopped and from_edge_s > self.lag_s:
                power.rests_until_s = self.at_s + REST_S
                self.reconsider()
            power.tell(controller, kw, self.at_s)

    def _account(self, from_s: float, to_s: float) -> None:
        hours, progress, total_kw = (to_s - from_s) / 3600, self._progress, 0.0
        for name, controller in self.controllers.items():
            total_kw += (kw := self.device_kw(name))
            with blaming(name, self.node.name):
                premise = controller.plan_premise()
                controller.note_setpoint(from_s, to_s, self.setpoints_kw.get(name, 0.0))
                controller.advance(from_s, to_s, kw)
                if premise is not None and controller.plan_premise() not in (None, premise):
                    self._ask()
            progress.done_kwh[name] = progress.done_kwh.get(name, 0.0) + kw * hours
            if self._claims and (planned_kw := self._claims.as_planned_kw.get(name)) is not None:
                self._stray(name, (kw - planned_kw) * hours)
        self._note_load(from_s, to_s, total_kw)
        if self._claims:
            self.meter.note_span(to_s - from_s, self._claims.forecast_kw)
        if self.on_span:
            self.on_span(from_s, to_s)
        if to_s == self.node.horizon.edge_before_s(to_s):
            progress.done_kwh = {}

    def _stray(self, name: str, kwh: float) -> None:
        if self._progress.strays(name, kwh):
            self._ask()

    def _ask(self) -> None:
        if self.asks_after < self.session:
            self._progress.await_clearing(self.at_s)
        super()._ask()

    def _measure_power(self, device: str, kw: float | None) -> None:
        controller, power = self.controllers[device], self._powers[device]
        before = self.device_kw(device), self.meter.estimates, dict(controller.state), power.left_kw
        power.measure(controller, kw, self.at_s)
        if self.meter.reading_kw is None:
            self._observe()
        changed = abs(self.device_kw(device) - before[0]) > DEADBAND_KW / 2
        if changed or before[1:] != (self.meter.estimates, controller.state, power.left_kw):
            self.reconsider()

    def _observe(self) -> None:
        observe_other_load(self.meter, self._powers, self.controllers, self.at_s)

    def _untrimmable_kw(self) -> Vector:
        return self._claims.untrimmable_kw if self._claims else np.zeros(2)

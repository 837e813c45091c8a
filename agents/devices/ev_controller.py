"""A car from clearing to clearing: what it bids for, and what it claims. Times are Unix seconds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.car_battery import FULL_PERCENT
from bidtree.agents.devices.charger import TRACE_KW, TRACE_KWH, Charger, Stay
from bidtree.agents.devices.controller import (
    CRUMB_KWH,
    Circumstances,
    Claim,
    ClockStep,
    Controller,
    Label,
    Output,
    Reading,
)
from bidtree.agents.devices.ev import MARGIN_MINUTES, Ev, ListedStay
from bidtree.agents.devices.owner import CHARGE_NOW, ENERGY, LEVEL, TARGET, Owner
from bidtree.agents.devices.stays import Presence, Stays
from bidtree.agents.devices.uptake import UptakeEvidence
from bidtree.agents.settings.amperes import rounded_down
from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.messages import Vector

_LONGEST_STAY_S = 366 * DAY_S
_PLUG_WORDS = {"plugged": "on", "connected": "on", "unplugged": "off", "disconnected": "off"}


class EvController(Controller[Ev], controls=Ev):
    """`Stays`, `Owner` and `UptakeEvidence` explain its state, but for `granted_kw`: the latest
    setpoint, while energy is wanted at once."""

    readings = (
        Reading("plugged", kind="flag", synonyms=_PLUG_WORDS, perishable=False),
        Reading(ENERGY, "kWh", least=0, most=1000),
        Reading("departure", kind="time", perishable=False),
        Reading(LEVEL, "%", least=0, most=100),
        Reading(TARGET, "%", least=0, most=100, perishable=False),
        Reading(CHARGE_NOW, kind="flag", perishable=False),
    )
    total_labels = (Label("unmet_kwh", "Charge missing at departure", "kWh"),)

    def priority(self, at_s: float) -> int:
        return 3

    def planned(self, at_s: float) -> Device:
        return self._bidding(at_s, self._charger())

    def foreseen_parts(self, at_s: float) -> list[Device]:
        return [self._bidding(at_s, self._charger(margin_minutes=0.0))]

    def claim_now(self, now: Circumstances) -> Claim:
        at_s, edge_s = now.at_s, now.slot_end_s
        stays = self._stays.within(
            at_s, edge_s + (len(now.ahead_kw) - 1) * self.device.horizon.step_s
        )
        here = bool(stays) and stays[0].arrive_s <= at_s and not self._is_away
        changes_s = (each_s for stay in stays for each_s in stay[:2] if each_s > at_s)
        idle = Claim(kw=0.0, until_s=min(edge_s, next(changes_s, edge_s)), as_planned_kw=0.0)
        if (now.planned_kw or 0.0) > TRACE_KW:
            idle = replace(idle, reason="full" if here else "away")
        if not stays or stays[0].left_kwh <= TRACE_KWH:
            return idle
        if here:
            if (kwh := self._owner.at_once_kwh(stays[0], is_next=True)) > CRUMB_KWH:
                reason = "charge now" if self._owner.wants_it_now else "minimum"
                return self._charger().hurrying(stays[0], now, idle.until_s, kwh, reason)
            return self._charger().charging(stays[0], now, idle.until_s)
        return idle if stays[0].arrive_s <= at_s else self._charger().waiting(stays[0], now, idle)

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        nothing_kw = np.zeros_like(planned_kw)
        if planned_kw.max() <= TRACE_KW:
            return nothing_kw, nothing_kw
        stays = self._stays.within(at_s, at_s + len(planned_kw) * self.device.horizon.step_s)
        return nothing_kw, self._charger().peaks_kw(stays, at_s, planned_kw)

    def undelivered_kw(self, at_s: float, kw: float) -> float:
        return 0.0

    def setpoint_outputs(self, setpoint_kw: float, at_s: float) -> Sequence[Output]:
        if not (step_kw := self.device.kw_per_amp):
            return ()
        amps = round(rounded_down(setpoint_kw, step_kw) / step_kw)
        return [Output("current", amps, "A", device_class="current")]

    def stored_kwh(self, at_s: float) -> float:
        stays = {self._stays.coming(at_s), *self._stays.within(at_s, at_s + DAY_S)}
        return -sum(max(stay.left_kwh, 0.0) for stay in stays)

    def plan_premise(self) -> object:
        if (visit := self._stays.visit) is None or visit.left_kwh <= TRACE_KWH:
            return None
        fastest_kw = self.uptake_kw(float(self.device.max_kw.max()))
        plugged = self._stays.presence in (Presence.PLUGGED, Presence.WAS_PLUGGED)
        return plugged, round(visit.depart_s), round(fastest_kw), self._owner.wants_it_now

    def rated_kw(self) -> tuple[float, float]:
        return 0.0, float(self.device.max_kw.max())

    def uptake_kw(self, setpoint_kw: float) -> float:
        return self._evidence.uptake.of(setpoint_kw)

    def note_setpoint(self, from_s: float, to_s: float, kw: float) -> None:
        self._evidence.note_setpoint(kw, (to_s - from_s) / 3600)
        if self._owner.is_hurried(from_s):
            self.state["granted_kw"] = kw
        else:
            self.state.pop("granted_kw", None)

    def note_power(self, setpoint_kw: float, kw: float | None, at_s: float) -> None:
        self._evidence.note_power(setpoint_kw, kw, self._stays.coming(at_s).left_kwh)

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        for stay in self._stays.within(at_s, until_s)[:1]:
            if at_s < stay.arrive_s:
                return 0.0, stay.arrive_s
            until_s = min(until_s, stay.depart_s)
            kw = min(setpoint_kw, self.at(self.device.max_kw, at_s))
            if stay.left_kwh > TRACE_KWH and kw > max(self.device.min_kw - TRACE_KW, 0.0):
                return kw, min(until_s, at_s + 3600 * stay.left_kwh / kw)
        return 0.0, until_s

    def simulated_readings(self, at_s: float) -> Mapping[str, float]:
        for stay in self._stays.within(at_s, at_s + 1):
            if stay.arrive_s <= at_s:
                told = {"plugged": 1, "departure": stay.depart_s, ENERGY: stay.left_kwh}
                if self.device.min_percent:  # which the home finds from the need and its target
                    told[TARGET] = self.device.target_percent_of(stay) or FULL_PERCENT
                return told
        return {"plugged": 0}

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        if missing_kwh := self._stays.charge(from_s, to_s, kw * (to_s - from_s) / 3600):
            self.count("unmet_kwh", missing_kwh)
        self._owner.expire(to_s)

    def step_clock(self, step: ClockStep) -> None:
        self._stays.step_clock(step)

    def measure(self, reading: str, value: float, at_s: float) -> None:
        if reading == "plugged":
            (self._stays.plug_in if value else self._stays.unplug)(at_s)
        elif reading != "departure":
            self._owner.tell(reading, value, at_s)
        elif at_s < value < at_s + _LONGEST_STAY_S:
            self._stays.tell_departure(value, at_s)
        else:
            raise ValueError("it is in the past, or over a year away")
        if reading != ENERGY:
            self._owner.apply_level(at_s)

    def lapse(self, reading: str, at_s: float) -> None:
        if reading == "plugged":
            self._stays.lose_sight(at_s)
        elif reading in (ENERGY, "departure"):
            self._stays.forget_announcement(at_s)
        else:
            self._owner.lapse(reading)

    def durable_state(self) -> object:
        visit, told_kwh = self._stays.visit, self.state.get("told_kwh")
        return self._stays.presence, told_kwh, visit and visit[:2], self._owner.wishes

    @cached_property
    def _owner(self) -> Owner:
        return Owner(self.state, self.device)

    @property
    def _stays(self) -> Stays:
        return self._owner.stays

    @property
    def _is_away(self) -> bool:
        return self._stays.presence is Presence.AWAY

    def _bidding(self, at_s: float, charger: Charger) -> Ev:
        listed = []
        for n, stay in enumerate(self._stays.within(max(at_s, self.start_s), self.end_s)):
            from_s = max(stay.arrive_s, at_s, self.start_s)
            if self._is_away and stay.arrive_s <= at_s:
                if (stay := self._awaited(stay, from_s, charger)).left_kwh <= 0:
                    continue
                from_s = stay.arrive_s
            due_s = charger.due_s(stay, from_s)
            to_s, whole_kwh = min(due_s, self.end_s), charger.most_kwh(from_s, due_s)
            if whole_kwh <= TRACE_KWH or from_s >= to_s:
                continue
            # Of a stay that the horizon cuts, this share leaves a rest that still fits.
            inside_kwh = charger.most_kwh(from_s, to_s)
            at_once_kwh = min(self._owner.at_once_kwh(stay, is_next=n == 0), inside_kwh)
            kwh = max(stay.left_kwh * inside_kwh / whole_kwh, at_once_kwh)
            arrive, depart = self.local(from_s), self.local(to_s)
            listed.append(
                ListedStay(arrive=arrive, depart=depart, energy_kwh=kwh, at_once_kwh=at_once_kwh)
            )
        stays = tuple(each for each in listed if each.energy_kwh > TRACE_KWH)
        most_kw = charger.fastest_kw
        min_kw = min(self.uptake_kw(charger.min_kw), most_kw[most_kw > 0].min(initial=np.inf))
        car = replace(self.device, sessions=stays, energy_kwh=None, arrive=None, depart=None)
        room_kw = rounded_down(self._room_kw(at_s), car.kw_per_amp)
        car = replace(car, days=None, min_percent=None, room_kw=room_kw)
        # What it has been seen to take need not be whole amperes.
        return replace(car, max_kw=most_kw, min_kw=min_kw, phases=None)

    def _room_kw(self, at_s: float) -> Vector | float:
        """A home knows the limits above it only by its cap. To bid for more at once than that
        has granted would force an overload on the plan."""
        car, stay = self.device, self._stays.present(at_s)
        if stay is None or "granted_kw" not in self.state:
            return car.room_kw
        during = car.horizon.share(0.0, stay.depart_s - self.start_s) > 0
        return np.where(during, self.uptake_kw(self.state["granted_kw"]), car.room_kw)

    def _awaited(self, stay: Stay, at_s: float, charger: Charger) -> Stay:
        """A car that is late is expected with the next slot, or its neighbours would leave it none
        of the night. In the second half of its stay, it is less and less likely to come."""
        from_s = self.device.horizon.edge_after_s(at_s + 1)
        share = min(2 * (stay.depart_s - from_s) / (stay.depart_s - stay.arrive_s), 1.0)
        kwh = min(share * stay.left_kwh, charger.most_kwh(from_s, stay.depart_s) / 2)
        return Stay(from_s, stay.depart_s, kwh)

    def _charger(self, margin_minutes: float | None = None) -> Charger:
        car, evidence = self.device, self._evidence
        given = (margin_minutes, car.margin_minutes, MARGIN_MINUTES)
        margin_s = 60 * next(each for each in given if each is not None)
        powers = car.max_kw, car.min_kw, car.kw_per_amp
        return Charger(car.horizon, *powers, margin_s, evidence.uptake, evidence.tried_kw)

    @cached_property
    def _evidence(self) -> UptakeEvidence:
        return UptakeEvidence(self.state)

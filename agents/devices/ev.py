"""An electric car: equations 13 to 15 of the paper. It gets each stay's energy once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from bidtree.agents.devices.base import Device, Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules, Columns
from bidtree.agents.devices.charger import TRACE_KW, TRACE_KWH, Charger, Stay
from bidtree.agents.devices.controller import (
    Circumstances,
    Claim,
    ClockStep,
    Controller,
    Label,
    Reading,
)
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.devices.kernel import NEED
from bidtree.agents.devices.minimum_power import BoundedNeed, MinimumPower
from bidtree.agents.devices.stays import Presence, Stays
from bidtree.agents.devices.switching import Switching
from bidtree.agents.devices.uptake import UptakeEvidence
from bidtree.agents.settings.days import Days, skips_days
from bidtree.agents.settings.fields import Settings, moment, number, records, series, weekdays
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon
from bidtree.agents.settings.windows import problems_of_days, windows_s
from bidtree.agents.solver.program import Indices, Linear, Program
from bidtree.protocol.messages import Vector

_ROUNDING_KWH = 1e-9
_MARGIN_MINUTES = 15.0
_LONGEST_STAY_S = 366 * DAY_S
_PLUG_WORDS = {"plugged": "on", "connected": "on", "unplugged": "off", "disconnected": "off"}


@dataclass(frozen=True, kw_only=True)
class ListedStay(Settings):
    """One stay at the charger."""

    arrive: datetime = moment("The date and time at which the car is plugged in.")
    depart: datetime = moment("The date and time at which it leaves.")
    energy_kwh: float = number("Energy wanted in this stay, at the meter.", "kWh", least=0)

    def problems(self) -> Iterator[tuple[str, str]]:
        undated = [key for key in ("arrive", "depart") if isinstance(getattr(self, key), Clock)]
        for key in undated:
            yield key, "a session needs a date as well as a time, such as 2025-01-15T18:00"
        if not undated and self.depart.timestamp() <= self.arrive.timestamp():
            yield "depart", f"expected a time after arrive ({self.arrive:%Y-%m-%d %H:%M})"


class LoggedStays(tuple[ListedStay, ...]):
    """From a charging log. Unlike plain tuples, two empty ones can be told apart."""


@dataclass(frozen=True, eq=False)
class Need:
    """Energy that must be taken within certain slots."""

    most_kw: Vector
    energy_kwh: float
    unmet_kwh: float


class Cars(Batch):
    def __init__(
        self, most_kw: Matrix, needs_kwh: Vector, cars: Indices, unmet_kwh: Vector, step_h: float
    ) -> None:
        """A row for each need, of which a car may have any number; `unmet_kwh` is by car."""
        self.most_kw, self.needs_kwh, self.unmet_kwh = most_kw, needs_kwh, unmet_kwh
        needs = Form(len(unmet_kwh), step_h, kind=NEED, devices=cars, series={"most": most_kw})
        super().__init__(replace(needs, figures=needs_kwh[:, None] / step_h))

    def follow(self, load_kw: Matrix, benefits: Vector) -> BatchSchedules:
        return BatchSchedules(load_kw, benefits, unmet_kwh=self.unmet_kwh)


@dataclass(frozen=True, kw_only=True, eq=False)
class Ev(BatchedDevice):
    """An electric car, which takes its energy in the cheapest slots while it is plugged in."""

    max_kw: Vector = series("The charger's power.", "kW", least=0)
    energy_kwh: float | None = number(
        "Energy wanted, at the meter; each day if the times are clock times. "
        "Needed unless `sessions` is given.",
        "kWh",
        default=None,
        least=0,
    )
    arrive: Clock | datetime | None = moment(
        "When the car is plugged in. Default: the horizon's start.", default=None
    )
    depart: Clock | datetime | None = moment(
        "When it leaves. Default: the horizon's end.", default=None
    )
    days: Days | None = weekdays("With clock times: the days on which it arrives. Default: all.")
    sessions: tuple[ListedStay, ...] | None = records(
        "Several stays or a charging log, in place of `arrive`, `depart` and `energy_kwh`.",
        ListedStay,
        default=None,
    )
    min_kw: float = number(
        "It charges at 0 or from this up, but may stop early in one slot.",
        "kW",
        default=0.0,
        least=0,
    )
    margin_minutes: float | None = number(
        "Under a schedule: how long before it leaves it aims to be full. "
        f"Default: {_MARGIN_MINUTES:g}.",
        "min",
        default=None,
        least=0,
    )

    ALTERNATIVES: ClassVar = ({"sessions"}, {"energy_kwh", "arrive", "depart", "days"})
    """Ways to say the same. If `actual` uses one, the other is not inherited."""

    def problems(self) -> Iterator[tuple[str, str]]:
        yield from self._problems_of_stays()
        for most_kw in self.max_kw[(self.max_kw > 0) & (self.max_kw < self.min_kw)][:1]:
            yield "min_kw", f"expected at most max_kw ({most_kw:g})"

    def _problems_of_stays(self) -> Iterator[tuple[str, str]]:
        if self.sessions is not None:
            for key in ("energy_kwh", "arrive", "depart"):
                if getattr(self, key) is not None:
                    yield key, "belongs inside each entry of sessions, not beside them"
            if self.days:
                yield "days", "belongs to a routine of clock times; sessions have their dates"
            in_order = sorted(self.sessions, key=lambda stay: stay.arrive.timestamp())
            for first, second in pairwise(in_order):
                if second.arrive.timestamp() < first.depart.timestamp():
                    when = f"{second.arrive:%Y-%m-%d %H:%M}"
                    yield "sessions", f"the stay from {when} begins before the previous one ends"
            return
        if self.energy_kwh is None:
            yield "energy_kwh", "missing: expected the energy wanted (kWh), or a list of sessions"
        arrive, depart = self.arrive, self.depart
        yield from problems_of_days(self.days, arrive=arrive, depart=depart)
        if isinstance(arrive, datetime) and isinstance(depart, datetime):
            yield from ListedStay(arrive=arrive, depart=depart, energy_kwh=0).problems()
        elif isinstance(arrive, Clock) and isinstance(depart, Clock):
            if (depart.seconds - arrive.seconds) in (0, -DAY_S):
                yield "depart", "equals arrive; for a car that is always there, use 00:00 to 24:00"
        elif arrive is not None and depart is not None:
            yield "depart", "arrive and depart must both be clock times or both have a date"

    def warnings(self) -> Iterator[str]:
        if self.horizon.shift is not None:
            return  # what a rolling horizon cuts off is left to the next
        if self.unmet_kwh:
            yield (
                f"{self.unmet_kwh:.3g} kWh cannot be charged while the car is plugged in "
                "(unmet_kwh); it takes all it can"
            )
        if self.energy_kwh and not self.needs:
            yield "the car is not plugged in at any time inside the horizon"

    @classmethod
    def batch(cls, devices: Sequence[Self]) -> Batch:
        horizon = devices[0].horizon
        needs = [(car, need) for car, device in enumerate(devices) for need in device.needs]
        return Cars(
            np.array([need.most_kw for _, need in needs]).reshape(-1, horizon.slots),
            np.array([need.energy_kwh for _, need in needs]),
            np.array([car for car, _ in needs], dtype=np.int64),
            np.array([device.unmet_kwh for device in devices]),
            horizon.step_h,
        )

    @classmethod
    def batch_of(cls, columns: Columns) -> Batch:
        """Cars on daily routines, with `arrive` and `depart` in seconds of the local clock."""
        horizon, count = columns.horizon, columns.count
        plugged_s, stay_s = _routines(horizon, columns["arrive"][:, 0], columns["depart"][:, 0])
        most_kw = columns["max_kw"] * (plugged_s / horizon.step_s)
        wanted_kwh = columns["energy_kwh"][:, 0] * plugged_s.sum(axis=2) / stay_s
        needs_kwh, unmet_kwh = _reachable(most_kw, wanted_kwh, horizon.step_h)
        cars = np.tile(np.arange(count), len(stay_s))
        rows_kw = most_kw.reshape(-1, horizon.slots)
        return Cars(rows_kw, needs_kwh.ravel(), cars, unmet_kwh.sum(axis=0), horizon.step_h)

    @classmethod
    def sample(cls, draws: Draws) -> dict[str, Matrix]:
        max_kw = draws.one_of(3.7, 7.4, 11.0)
        arrive, depart = draws.clock(15, 22), draws.clock(5, 9.5)
        reachable_kwh = 0.8 * max_kw * (depart + DAY_S - arrive) / 3600
        wanted_kwh = draws.between(2, 12) + draws.between(0, 1) ** 3 * 25
        energy_kwh = np.minimum(wanted_kwh, reachable_kwh).round(4)
        return {"max_kw": max_kw, "arrive": arrive, "depart": depart, "energy_kwh": energy_kwh}

    def constrain(self, program: Program) -> Linear:
        loads_kw = [Linear.fixed(np.zeros(self.horizon.slots))]
        for need in self.needs:
            least_kw = need.most_kw if need.unmet_kwh else 0.0
            most_kw = need.most_kw if need.energy_kwh else 0.0
            load_kw = program.variables(self.horizon.slots, least_kw, most_kw)
            program.equal(load_kw.total() * self.horizon.step_h, need.energy_kwh)
            if self.min_kw and need.energy_kwh and not need.unmet_kwh:
                plugged = need.most_kw > 0
                on, early = (program.switches(int(plugged.sum())) for _ in range(2))
                program.at_most(load_kw[plugged], need.most_kw[plugged] * on)
                program.at_most(self._least_kw(need)[plugged] * (on - early), load_kw[plugged])
                program.at_most(early.total(), 1.0)
                program.prefer_few(on - on.before(0.0))
            loads_kw.append(load_kw)
        return Linear.sum(loads_kw)

    @cached_property
    def switching(self) -> Switching | None:
        if not self.min_kw:
            return None
        step_h = self.horizon.step_h
        needs = [
            BoundedNeed(self._least_kw(n), n.most_kw, n.energy_kwh / step_h) for n in self.needs
        ]
        return MinimumPower(needs, self.horizon.slots)

    def _least_kw(self, need: Need) -> Vector:
        """Plugged in for too little of a slot to average the minimum, it takes all of that."""
        return np.minimum(need.most_kw, self.min_kw)

    @property
    def unmet_kwh(self) -> float:
        return sum((need.unmet_kwh for need in self.needs), 0.0)

    @cached_property
    def needs(self) -> list[Need]:
        """What each stay, or each day of a routine, asks of the horizon."""
        needs = []
        for plugged_share, stay_s, stay_kwh in self._plugged():
            if not plugged_share.any():
                continue
            wanted_kwh = stay_kwh * plugged_share.sum() * self.horizon.step_minutes * 60 / stay_s
            most_kw = self.max_kw * plugged_share
            energy_kwh, unmet_kwh = _reachable(most_kw, wanted_kwh, self.horizon.step_h)
            needs.append(Need(most_kw, float(energy_kwh), float(unmet_kwh)))
        return needs

    def stays(self, from_s: float, to_s: float) -> list[Stay]:
        """Those that overlap a span, whole, wherever a horizon cuts them."""
        if self.energy_kwh is None:
            return [s for s in self._listed if s.overlaps(from_s, to_s)]
        spans_s = windows_s(self.horizon, self.arrive, self.depart, self.days, from_s, to_s)
        return [Stay(*span_s, self.energy_kwh) for span_s in spans_s]

    @cached_property
    def _listed(self) -> list[Stay]:
        listed = self.sessions or ()
        return [Stay(s.arrive.timestamp(), s.depart.timestamp(), s.energy_kwh) for s in listed]

    def _plugged(self) -> Iterator[tuple[Vector, float, float]]:
        """For each stay: the share of each slot plugged in, its uncut length and its energy."""
        horizon, arrive, depart = self.horizon, self.arrive, self.depart
        if self.energy_kwh is None or skips_days(self.days):
            start_s = horizon.start.timestamp()
            for from_s, to_s, kwh in self.stays(start_s, start_s + horizon.length_s):
                yield horizon.share(from_s - start_s, to_s - start_s), to_s - from_s, kwh
        elif isinstance(arrive, Clock) and isinstance(depart, Clock):
            days = _routines(horizon, np.array([arrive.seconds]), np.array([depart.seconds]))
            for plugged_s, stay_s in zip(*days, strict=True):
                yield plugged_s[0] / horizon.step_s, stay_s[0], self.energy_kwh
        else:
            from_s = horizon.time_s(arrive, default_s=0.0, after_s=0.0)
            to_s = horizon.time_s(depart, default_s=horizon.length_s, after_s=1.0)
            yield horizon.share(from_s, to_s), to_s - from_s, self.energy_kwh


def _routines(horizon: Horizon, arrive_s: Vector, depart_s: Vector) -> tuple[Matrix, Matrix]:
    """By day and car, the seconds plugged in: in each slot, and in the whole day."""
    days_s, plugged_s = horizon.days_s(), partial(horizon.daily_windows, arrive_s, depart_s)
    by_slot_s = [plugged_s(np.clip(horizon.edges_s, *day_s)) for day_s in days_s]
    return np.array(by_slot_s), np.array([plugged_s(np.array(day_s))[:, 0] for day_s in days_s])


def _reachable(most_kw: Matrix, wanted_kwh: Any, step_h: float) -> tuple[Matrix, Matrix]:
    """What the charger can give of the energy wanted, and the rest, which is unmet."""
    energy_kwh = np.minimum(wanted_kwh, most_kw.sum(axis=-1) * step_h)
    unmet_kwh = wanted_kwh - energy_kwh
    return energy_kwh, unmet_kwh * (unmet_kwh > _ROUNDING_KWH)


class EvController(Controller[Ev], controls=Ev):
    """`Stays` and `UptakeEvidence` explain its state."""

    readings = (
        Reading("plugged", kind="flag", synonyms=_PLUG_WORDS, perishable=False),
        Reading("energy_needed", "kWh", least=0, most=1000),
        Reading("departure", kind="time", perishable=False),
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

    def stored_kwh(self, at_s: float) -> float:
        stays = {self._stays.coming(at_s), *self._stays.within(at_s, at_s + DAY_S)}
        return -sum(stay.left_kwh for stay in stays)

    def plan_premise(self) -> object:
        if (visit := self._stays.visit) is None or visit.left_kwh <= TRACE_KWH:
            return None
        fastest_kw = self.uptake_kw(float(self.device.max_kw.max()))
        plugged = self._stays.presence in (Presence.PLUGGED, Presence.WAS_PLUGGED)
        return plugged, round(visit.depart_s), round(fastest_kw)

    def rated_kw(self) -> tuple[float, float]:
        return 0.0, float(self.device.max_kw.max())

    def uptake_kw(self, setpoint_kw: float) -> float:
        return self._evidence.uptake.of(setpoint_kw)

    def note_setpoint(self, from_s: float, to_s: float, kw: float) -> None:
        self._evidence.note_setpoint(kw, (to_s - from_s) / 3600)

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
                return {"plugged": 1, "departure": stay.depart_s, "energy_needed": stay.left_kwh}
        return {"plugged": 0}

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        if missing_kwh := self._stays.charge(from_s, to_s, kw * (to_s - from_s) / 3600):
            self.count("unmet_kwh", missing_kwh)

    def step_clock(self, step: ClockStep) -> None:
        self._stays.step_clock(step)

    def measure(self, reading: str, value: float, at_s: float) -> None:
        if reading == "plugged":
            (self._stays.plug_in if value else self._stays.unplug)(at_s)
        elif reading == "energy_needed":
            self._stays.tell_need(value, at_s)
        elif at_s < value < at_s + _LONGEST_STAY_S:
            self._stays.tell_departure(value, at_s)
        else:
            raise ValueError("it is in the past, or over a year away")

    def lapse(self, reading: str, at_s: float) -> None:
        (self._stays.lose_sight if reading == "plugged" else self._stays.forget_announcement)(at_s)

    def durable_state(self) -> object:
        visit = self._stays.visit
        return self._stays.presence, self.state.get("told_kwh"), visit and visit[:2]

    @cached_property
    def _stays(self) -> Stays:
        return Stays(self.state, self.device.stays, self.device.horizon)

    @property
    def _is_away(self) -> bool:
        return self._stays.presence is Presence.AWAY

    def _bidding(self, at_s: float, charger: Charger) -> Ev:
        listed = []
        for stay in self._stays.within(max(at_s, self.start_s), self.end_s):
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
            kwh = stay.left_kwh * charger.most_kwh(from_s, to_s) / whole_kwh
            arrive, depart = self.local(from_s), self.local(to_s)
            listed.append(ListedStay(arrive=arrive, depart=depart, energy_kwh=kwh))
        stays = tuple(each for each in listed if each.energy_kwh > TRACE_KWH)
        most_kw = charger.fastest_kw
        min_kw = min(self.uptake_kw(self.device.min_kw), most_kw[most_kw > 0].min(initial=np.inf))
        car = replace(self.device, sessions=stays, energy_kwh=None, arrive=None, depart=None)
        return replace(car, days=None, max_kw=most_kw, min_kw=min_kw)

    def _awaited(self, stay: Stay, at_s: float, charger: Charger) -> Stay:
        """A car that is late is expected with the next slot, or its neighbours would leave it none
        of the night. In the second half of its stay, it is less and less likely to come."""
        from_s = self.device.horizon.edge_after_s(at_s + 1)
        share = min(2 * (stay.depart_s - from_s) / (stay.depart_s - stay.arrive_s), 1.0)
        kwh = min(share * stay.left_kwh, charger.most_kwh(from_s, stay.depart_s) / 2)
        return Stay(from_s, stay.depart_s, kwh)

    def _charger(self, margin_minutes: float | None = None) -> Charger:
        car, evidence = self.device, self._evidence
        given = (margin_minutes, car.margin_minutes, _MARGIN_MINUTES)
        margin_s = 60 * next(each for each in given if each is not None)
        return Charger(
            car.horizon, car.max_kw, car.min_kw, margin_s, evidence.uptake, evidence.tried_kw
        )

    @cached_property
    def _evidence(self) -> UptakeEvidence:
        return UptakeEvidence(self.state)

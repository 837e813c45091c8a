"""An electric car: equations 13 to 15 of the paper. It gets each stay's energy once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bidtree.agents.devices.base import Device, Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules, Columns
from bidtree.agents.devices.controller import Circumstances, Claim, Controller, Label, Reading
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.devices.kernel import NEED
from bidtree.agents.devices.minimum_power import BoundedNeed, MinimumPower
from bidtree.agents.devices.switching import Switching
from bidtree.agents.devices.uptake import Uptake
from bidtree.agents.settings.fields import Settings, moment, number, records, series
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon
from bidtree.agents.settings.windows import windows_s
from bidtree.agents.solver.program import Indices, Linear, Program
from bidtree.protocol.messages import Vector

_ROUNDING_KWH, _TRACE_KWH, _TRACE_KW = 1e-9, 1e-6, 1e-7
_MARGIN_MINUTES = 15.0
# A countdown is coarse and late. It counts once it is this far out, or has been followed for long.
_COUNTDOWN_OFF_KWH, _COUNTDOWN_FOR_KWH = 0.6, 5.0
# A car slows down as it fills, which says nothing of its next stay.
_NEARLY_FULL_KWH = 5.0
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


class Stay(NamedTuple):
    """In Unix seconds."""

    arrive_s: float
    depart_s: float
    left_kwh: float

    @property
    def key(self) -> str:
        return str(round(self.depart_s))

    def overlaps(self, from_s: float, to_s: float) -> bool:
        return from_s < self.depart_s and self.arrive_s < to_s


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

    ALTERNATIVES: ClassVar = ({"sessions"}, {"energy_kwh", "arrive", "depart"})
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
            in_order = sorted(self.sessions, key=lambda stay: stay.arrive.timestamp())
            for first, second in pairwise(in_order):
                if second.arrive.timestamp() < first.depart.timestamp():
                    when = f"{second.arrive:%Y-%m-%d %H:%M}"
                    yield "sessions", f"the stay from {when} begins before the previous one ends"
            return
        if self.energy_kwh is None:
            yield "energy_kwh", "missing: expected the energy wanted (kWh), or a list of sessions"
        arrive, depart = self.arrive, self.depart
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
        spans_s = windows_s(self.horizon, self.arrive, self.depart, from_s, to_s)
        return [Stay(*span_s, self.energy_kwh) for span_s in spans_s]

    @cached_property
    def _listed(self) -> list[Stay]:
        listed = self.sessions or ()
        return [Stay(s.arrive.timestamp(), s.depart.timestamp(), s.energy_kwh) for s in listed]

    def _plugged(self) -> Iterator[tuple[Vector, float, float]]:
        """For each stay: the share of each slot plugged in, its uncut length and its energy."""
        horizon, arrive, depart = self.horizon, self.arrive, self.depart
        if self.energy_kwh is None:
            start_s = horizon.start.timestamp()
            for from_s, to_s, kwh in self._listed:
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
    """Its state is what is `left_kwh` of the tree file's stays that have begun, and a `visit`.

    A visit is a stay as it was measured. It takes the place of those that it overlaps.
    `uptake` is what the car has been seen to take of its setpoints, and `tried_kw` the highest
    of those at which its power was measured.
    """

    readings = (
        Reading("plugged", kind="flag", synonyms=_PLUG_WORDS, perishable=False),
        Reading("energy_needed", "kWh", least=0, most=1000),
        Reading("departure", kind="time", perishable=False),
    )
    total_labels = (Label("unmet_kwh", "Charge missing at departure", "kWh"),)

    def priority(self, at_s: float) -> int:
        return 3

    def planned(self, at_s: float) -> Device:
        return self._bidding(at_s, self._margin_s)

    def foreseen_parts(self, at_s: float) -> list[Device]:
        return [self._bidding(at_s, margin_s=0.0)]

    def claim_now(self, now: Circumstances) -> Claim:
        at_s, edge_s = now.at_s, now.slot_end_s
        stays = self._stays(at_s, edge_s + (len(now.ahead_kw) - 1) * self.device.horizon.step_s)
        here = bool(stays) and stays[0].arrive_s <= at_s and not self.state.get("away")
        changes_s = (each_s for stay in stays for each_s in stay[:2] if each_s > at_s)
        idle = Claim(kw=0.0, until_s=min(edge_s, next(changes_s, edge_s)), as_planned_kw=0.0)
        if (now.planned_kw or 0.0) > _TRACE_KW:
            idle = replace(idle, reason="full" if here else "away")
        if not stays or stays[0].left_kwh <= _TRACE_KWH:
            return idle
        if here:
            return self._charging(stays[0], now, idle.until_s)
        if stays[0].arrive_s <= at_s:
            return idle
        return replace(idle, spare_kwh=self._spare_kwh(stays[0], now), need=self._need(stays[0]))

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        """A plan gives a slot's mean; the car takes that energy in the time that it is there."""
        horizon, slots = self.device.horizon, len(planned_kw)
        peak_kw = np.zeros(slots)
        if (charging := planned_kw > _TRACE_KW).any():
            hours = np.zeros(slots)
            for stay in self._stays(at_s, at_s + slots * horizon.step_s):
                due_s = self._due_s(stay, max(at_s, stay.arrive_s), self._margin_s)
                hours += self._hours(at_s, stay.arrive_s, due_s, slots)
            charging &= hours > 0
            kw = planned_kw * horizon.step_h / np.where(charging, hours, 1.0) / self._uptake.share
            most_kw = self.series_ahead(self.device.max_kw, at_s, slots)
            peak_kw += charging * np.minimum(np.maximum(kw, self.device.min_kw), most_kw)
        return np.zeros(slots), peak_kw

    def undelivered_kw(self, at_s: float, kw: float) -> float:
        return 0.0

    def stored_kwh(self, at_s: float) -> float:
        return -self._coming(at_s).left_kwh

    def plan_premise(self) -> object:
        visit, told = self._visit, self.state.get("plugged")
        return None if not visit else (told, round(visit.depart_s), round(self._fastest_kw.max()))

    def uptake_kw(self, setpoint_kw: float) -> float:
        return self._uptake.of(setpoint_kw)

    def note_setpoint(self, from_s: float, to_s: float, kw: float) -> None:
        if kw and (offered := self.state.get("offered")):
            hours = (to_s - from_s) / 3600
            self.state["offered"] = [offered[0] + kw * hours, offered[1] + hours, offered[2]]

    def note_power(self, setpoint_kw: float, kw: float | None, at_s: float) -> None:
        # While its power is measured, the countdown need not be asked.
        self.state["offered"] = None
        if kw is None:
            self.state.pop("tried_kw", None)
        else:
            self.state["tried_kw"] = max(self.state.get("tried_kw", 0.0), setpoint_kw * bool(kw))
            self._learn(setpoint_kw, kw, at_s)

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        for stay in self._stays(at_s, until_s)[:1]:
            if at_s < stay.arrive_s:
                return 0.0, stay.arrive_s
            until_s = min(until_s, stay.depart_s)
            kw = min(setpoint_kw, self.at(self.device.max_kw, at_s))
            if stay.left_kwh > _TRACE_KWH and kw > max(self.device.min_kw - _TRACE_KW, 0.0):
                return kw, min(until_s, at_s + 3600 * stay.left_kwh / kw)
        return 0.0, until_s

    def simulated_readings(self, at_s: float) -> Mapping[str, float]:
        for stay in self._stays(at_s, at_s + 1):
            if stay.arrive_s <= at_s:
                return {"plugged": 1, "departure": stay.depart_s, "energy_needed": stay.left_kwh}
        return {"plugged": 0}

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        kwh = kw * (to_s - from_s) / 3600
        for stay in self._stays(from_s, to_s):
            charged = stay._replace(left_kwh=max(stay.left_kwh - kwh, 0.0))
            if stay.depart_s <= to_s:
                self.count("unmet_kwh", charged.left_kwh * (charged.left_kwh > _TRACE_KWH))
            if stay == self._visit:
                self.state["visit"] = list(charged)
            elif kwh:
                self._keep(charged, to_s)
        if (visit := self._visit) and visit.depart_s <= to_s:
            self._end_visit(to_s)

    def measure(self, reading: str, value: float, at_s: float) -> None:
        if reading == "plugged":
            self._plug(bool(value), at_s)
        elif reading == "departure":
            if not at_s < value < at_s + _LONGEST_STAY_S:
                raise ValueError("it is in the past, or over a year away")
            visit = self._coming(at_s)
            # A departure before the usual arrival is that of a car which is here, or soon will be.
            arrive_s = visit.arrive_s if visit.arrive_s < value else at_s
            self.state["visit"] = [arrive_s, value, visit.left_kwh]
        elif value != self.state.get("told_kwh"):
            # A sender that repeats its figure does not ask for that energy again.
            self.state.update(visit=[*self._coming(at_s)[:2], value], told_kwh=value)
            self._count_down(value, at_s)

    def lapse(self, reading: str, at_s: float) -> None:
        """A stay that has begun carries on from what was measured; one to come is the usual."""
        if reading == "plugged":
            self.state["away"] = False
        elif (visit := self._visit) and (at_s < visit.arrive_s or self.state.get("away")):
            self.state.update(visit=None, told_kwh=None)

    def durable_state(self) -> object:
        told = [self.state.get(key) for key in ("plugged", "away", "told_kwh")]
        return told, self._visit and self._visit[:2]

    def _plug(self, plugged: bool, at_s: float) -> None:
        before = self.state.get("plugged")
        self.state.update(plugged=plugged, away=not plugged)
        if plugged and not before:
            if before is False:
                # What the model charged while the sensor was silent never reached the car.
                self.state["left_kwh"] = self.state.pop("left_at_unplugging_kwh", {})
            self.state["visit"] = [at_s, *self._coming(at_s)[1:]]
        elif not plugged and before is not False:
            if before:
                self._end_visit(at_s)
            self.state["left_at_unplugging_kwh"] = dict(self.state.get("left_kwh", {}))

    @property
    def _visit(self) -> Stay | None:
        return Stay(*self.state["visit"]) if self.state.get("visit") else None

    def _coming(self, at_s: float) -> Stay:
        """The stay that a reading is about."""
        unforeseen = Stay(at_s, at_s + self.device.horizon.length_s, 0.0)
        return self._visit or next(iter(self._usual(at_s, at_s + DAY_S)), unforeseen)

    def _end_visit(self, at_s: float) -> None:
        if visit := self._visit:
            for stay in self._usual(at_s, at_s + 1):
                if stay.overlaps(visit.arrive_s, visit.depart_s):
                    self._keep(stay._replace(left_kwh=visit.left_kwh), at_s)
        self.state.update(visit=None, offered=None, uptake=self.state.get("usual_uptake"))
        if not self.state.get("plugged"):
            self.state["told_kwh"] = None

    def _keep(self, stay: Stay, at_s: float) -> None:
        left_kwh = self.state.get("left_kwh", {})
        current_kwh = {key: kwh for key, kwh in left_kwh.items() if int(key) >= at_s}
        self.state["left_kwh"] = current_kwh | {stay.key: stay.left_kwh}

    def _stays(self, from_s: float, to_s: float) -> list[Stay]:
        stays = self._usual(from_s, to_s)
        if visit := self._visit:
            stays = [s for s in stays if not s.overlaps(visit.arrive_s, visit.depart_s)]
            stays += [visit] if visit.overlaps(from_s, to_s) else []
        return sorted(stays)

    def _usual(self, from_s: float, to_s: float) -> list[Stay]:
        """The tree file's stays. One that began before the model did needs its share."""
        left_kwh, since_s, stays = self.state.get("left_kwh", {}), self.state["since_s"], []
        for stay in sorted(self.device.stays(from_s, to_s)):
            share = (stay.depart_s - since_s) / (stay.depart_s - stay.arrive_s)
            kwh = stay.left_kwh * min(max(share, 0.0), 1.0)
            stays.append(stay._replace(left_kwh=left_kwh.get(stay.key, kwh)))
        return stays

    def _bidding(self, at_s: float, margin_s: float) -> Ev:
        listed = []
        for stay in self._stays(max(at_s, self.start_s), self.end_s):
            from_s = max(stay.arrive_s, at_s, self.start_s)
            due_s = self._due_s(stay, from_s, margin_s)
            to_s, whole_kwh = min(due_s, self.end_s), self._most_kwh(from_s, due_s)
            if whole_kwh <= _TRACE_KWH or (self.state.get("away") and stay.arrive_s <= at_s):
                continue
            # Of a stay that the horizon cuts, this share leaves a rest that still fits.
            kwh = stay.left_kwh * self._most_kwh(from_s, to_s) / whole_kwh
            arrive, depart = self.local(from_s), self.local(to_s)
            listed.append(ListedStay(arrive=arrive, depart=depart, energy_kwh=kwh))
        stays = tuple(each for each in listed if each.energy_kwh > _TRACE_KWH)
        most_kw = self._fastest_kw
        min_kw = min(self._uptake.of(self.device.min_kw), most_kw[most_kw > 0].min(initial=np.inf))
        car = replace(self.device, sessions=stays, energy_kwh=None, arrive=None, depart=None)
        return replace(car, max_kw=most_kw, min_kw=min_kw)

    def _charging(self, stay: Stay, now: Circumstances, until_s: float) -> Claim:
        """It follows the plan, and makes up what that lacks where that is cheapest."""
        at_s, uptake = now.at_s, self._uptake
        most_kw = self.at(self.device.max_kw, at_s)
        fastest_kw = uptake.of(most_kw)
        slack_s = self._slack_s(stay, at_s) - self._margin_s
        claim = Claim(
            kw=self._setpoint_for(fastest_kw, at_s),
            until_s=until_s,
            min_kw=min(self.device.min_kw, most_kw),
            kwh=stay.left_kwh,
            slack_s=slack_s,
            insists=True,
            spare_kwh=self._spare_kwh(stay, now),
            need=self._need(stay),
        )
        if now.planned_kw is None:
            return replace(claim, urgent=slack_s <= 0 or claim.spare_kwh < 0)
        due_s = self._due_s(stay, at_s, self._margin_s)
        hours, planned_kwh, extra_kwh, lacking_kwh = self._placed_kwh(stay, now, due_s)
        planned_kw = planned_kwh[0] / hours[0] if hours[0] else 0.0
        claim = replace(claim, as_planned_kw=planned_kw)
        if slack_s * fastest_kw / 3600 <= _TRACE_KWH:
            # Whatever the plan says, the car is not left until it is too late.
            reason = "deadline" if planned_kw < fastest_kw - 1e-3 else ""
            return replace(claim, urgent=True, reason=reason)
        kwh = planned_kwh[0] + extra_kwh[0]
        kw = fastest_kw if lacking_kwh > _TRACE_KWH else kwh / hours[0]
        if now.patient and kw > (patient_kw := max(planned_kw, uptake.of(now.last_kw))):
            kw, kwh, lacking_kwh = patient_kw, patient_kw * hours[0], 0.0
        urgent = bool(lacking_kwh > _TRACE_KWH)
        setpoint_kw = self._setpoint_for(kw, at_s)
        later_kw = (planned_kwh[1:] / np.maximum(hours[1:], _TRACE_KWH)).max() / uptake.share
        if trial := max(setpoint_kw, self.state.get("tried_kw", most_kw)) < 0.9 * later_kw:
            # A ceiling shows only above it. It is better found now than when the plan needs it.
            setpoint_kw = min(later_kw, most_kw)
        if kw * hours[0] <= _TRACE_KWH:
            setpoint_kw = 0.0
        if (spare_kw := fastest_kw - uptake.of(setpoint_kw)) > _TRACE_KW:
            until_s = min(until_s, at_s + slack_s * self._fastest_kw.max() / spare_kw)
        return replace(
            claim,
            kw=setpoint_kw,
            until_s=until_s,
            reason="trial"
            if trial and setpoint_kw
            else "catching up" * bool(kw > 1.1 * planned_kw + 1e-3),
            as_planned_kw=min(planned_kw / kw, 1.0) * uptake.of(setpoint_kw) if kw else 0.0,
            kwh=stay.left_kwh if urgent else min(kwh, stay.left_kwh),
            urgent=urgent,
            insists=False,
            extra_kw=extra_kwh / self.device.horizon.step_h / uptake.share,
        )

    def _placed_kwh(
        self, stay: Stay, now: Circumstances, due_s: float
    ) -> tuple[Vector, Vector, Vector, float]:
        """By slot: the hours, the plan's energy that fits, and more. Then what does not fit."""
        hours, room_kwh, beyond_kwh = self._room_kwh(now, now.at_s, due_s)
        planned_kwh = now.ahead_kw * self.device.horizon.step_h
        planned_kwh[0] = max(planned_kwh[0] - now.done_kwh, 0.0)
        planned_kwh = np.minimum(planned_kwh, room_kwh)
        lacking_kwh = stay.left_kwh - planned_kwh.sum() - beyond_kwh
        cheapest = np.argsort(now.price_per_kwh.round(6), kind="stable")
        spare_kwh, extra_kwh = (room_kwh - planned_kwh)[cheapest], np.zeros_like(hours)
        extra_kwh[cheapest] = np.clip(lacking_kwh - spare_kwh.cumsum() + spare_kwh, 0.0, spare_kwh)
        return hours, planned_kwh, extra_kwh, float(lacking_kwh - spare_kwh.sum())

    def _spare_kwh(self, stay: Stay, now: Circumstances) -> float:
        """What the caps leave beyond its need. While they may yet rise, only the charger counts."""
        from_s = max(stay.arrive_s, now.at_s)
        if now.patient:
            return self._most_kwh(from_s, stay.depart_s) - stay.left_kwh
        _, room_kwh, beyond_kwh = self._room_kwh(now, from_s, stay.depart_s)
        return float(room_kwh.sum()) + beyond_kwh - stay.left_kwh

    def _room_kwh(
        self, now: Circumstances, from_s: float, to_s: float
    ) -> tuple[Vector, Vector, float]:
        """Of a span: its hours in each slot, what the car could take in them, and after them."""
        horizon, slots, share = self.device.horizon, len(now.top_kw), self._uptake.share
        hours = self._hours(now.at_s, from_s, to_s, slots)
        top_kw = np.where(now.top_kw < self.device.min_kw - _TRACE_KW, 0.0, now.top_kw * share)
        most_kw = np.minimum(self.series_ahead(self._fastest_kw, now.at_s, slots), top_kw)
        room_kwh = np.minimum(most_kw * hours, now.room_kw * share * horizon.step_h)
        end_s = min(now.slot_end_s + (slots - 1) * horizon.step_s, to_s)
        after_kwh = top_kw[-1] * (to_s - end_s) / 3600 if end_s < to_s else 0.0
        return hours, room_kwh, min(self._most_kwh(end_s, to_s), after_kwh)

    def _hours(self, at_s: float, from_s: float, to_s: float, slots: int) -> Vector:
        """Of a span, in each slot from that of `at_s` on."""
        horizon = self.device.horizon
        edges_s = horizon.edge_before_s(at_s) + horizon.step_s * np.arange(slots + 1.0)
        edges_s = np.minimum(np.maximum(edges_s, from_s), to_s)
        return (edges_s[1:] - edges_s[:-1]) / 3600

    def _due_s(self, stay: Stay, from_s: float, margin_s: float) -> float:
        """When it aims to be full: with as much of the margin as its need leaves."""
        return stay.depart_s - min(max(self._slack_s(stay, from_s), 0.0), margin_s)

    def _slack_s(self, stay: Stay, from_s: float) -> float:
        spare_kwh = self._most_kwh(from_s, stay.depart_s) - stay.left_kwh
        return 3600 * spare_kwh / max(float(self._fastest_kw.max()), _TRACE_KW)

    def _need(self, stay: Stay) -> str:
        return f"to be full by {self.local(stay.depart_s):%H:%M}"

    def _count_down(self, left_kwh: float, at_s: float) -> None:
        """`offered` is the energy and hours of the setpoints since a reading, and that reading."""
        offered_kwh, hours, before_kwh = self.state.get("offered") or (0.0, 0.0, -1.0)
        if hours and 0 < left_kwh <= before_kwh:
            taken_kwh, setpoint_kw = before_kwh - left_kwh, offered_kwh / hours
            off_kwh = abs(taken_kwh - self._uptake.of(setpoint_kw) * hours)
            if off_kwh < _COUNTDOWN_OFF_KWH and offered_kwh < _COUNTDOWN_FOR_KWH:
                return
            self._learn(setpoint_kw, taken_kwh / hours, at_s)
        self.state["offered"] = [0.0, 0.0, left_kwh]

    def _setpoint_for(self, kw: float, at_s: float) -> float:
        """A ceiling leaves more to the neighbours, but only a measured one may hold it back."""
        uptake, most_kw = self._uptake, self.at(self.device.max_kw, at_s)
        setpoint_kw = uptake.setpoint_for(kw, trusted="tried_kw" in self.state)
        return min(max(setpoint_kw, self.device.min_kw), most_kw)

    def _learn(self, setpoint_kw: float, kw: float, at_s: float) -> None:
        if (uptake := self._uptake.after(setpoint_kw, kw)) != self._uptake:
            self.state["uptake"] = uptake.saved()
            if self._coming(at_s).left_kwh > _NEARLY_FULL_KWH:
                self.state["usual_uptake"] = uptake.saved()

    @property
    def _uptake(self) -> Uptake:
        return Uptake.restored(self.state.get("uptake"))

    @property
    def _margin_s(self) -> float:
        minutes = self.device.margin_minutes
        return 60 * (_MARGIN_MINUTES if minutes is None else minutes)

    @property
    def _fastest_kw(self) -> Vector:
        uptake = self._uptake
        return np.minimum(self.device.max_kw * uptake.share, uptake.ceiling_kw)

    def _most_kwh(self, from_s: float, to_s: float) -> float:
        """The most that the car can take in a span."""
        horizon, most_kw = self.device.horizon, self._fastest_kw

        def until_kwh(at_s: float) -> float:
            laps, slot = divmod((at_s - self.start_s) / horizon.step_s, horizon.slots)
            whole = min(int(slot), horizon.slots - 1)
            sum_kw = laps * most_kw.sum() + most_kw[:whole].sum() + (slot - whole) * most_kw[whole]
            return float(sum_kw) * horizon.step_h

        return until_kwh(to_s) - until_kwh(from_s)

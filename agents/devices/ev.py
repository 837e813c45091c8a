"""An electric car: equations 13 to 15 of the paper. It gets each stay's energy once."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from bidtree.agents.devices.at_once import reached_s, split
from bidtree.agents.devices.base import Matrix
from bidtree.agents.devices.batch import Batch, BatchedDevice, BatchSchedules, Columns
from bidtree.agents.devices.car_battery import (
    FULL_PERCENT,
    USUAL_EFFICIENCY,
    CarBattery,
    likely_share,
)
from bidtree.agents.devices.charger import Stay
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.form import Form
from bidtree.agents.devices.kernel import NEED
from bidtree.agents.devices.minimum_power import BoundedNeed, MinimumPower
from bidtree.agents.devices.switching import Switching
from bidtree.agents.settings.amperes import (
    phases_field,
    power_kw,
    rounded_down,
    rounded_up,
    volts_field,
)
from bidtree.agents.settings.days import Days, skips_days
from bidtree.agents.settings.fields import (
    Restatable,
    Settings,
    integer,
    moment,
    number,
    records,
    related,
    series,
    weekdays,
)
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon
from bidtree.agents.settings.windows import problems_of_days, windows_s
from bidtree.agents.solver.program import Indices, Linear, Program
from bidtree.protocol.messages import Vector

_ROUNDING_KWH = 1e-9
MARGIN_MINUTES = 15.0
_USUAL_MIN_AMPS = 6
"""The least that a charger can offer under IEC 61851."""


def _percent(meaning: str, **relations: str) -> Any:
    return related(number(meaning, "%", default=None, least=0, most=100), **relations)


def _amps(meaning: str, instead_of: str) -> Any:
    declared = integer(meaning, "A", default=None, least=0)
    return related(declared, instead_of=instead_of, needs="phases")


@dataclass(frozen=True, kw_only=True)
class ListedStay(Settings):
    """One stay at the charger."""

    arrive: datetime = moment("The date and time at which the car is plugged in.")
    depart: datetime = moment("The date and time at which it leaves.")
    energy_kwh: float = number("Energy wanted in this stay, at the meter.", "kWh", least=0)
    arrival_percent: float | None = _percent("Its level on arrival.", instead_of="energy_kwh")
    target_percent: float | None = _percent("The level wanted. Default: the car's.")
    at_once_kwh: float = 0.0
    """Of that energy, what a controller wants at once."""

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
class Ev(BatchedDevice, Restatable):
    """An electric car, which takes its energy in the cheapest slots while it is plugged in."""

    max_kw: Vector = series("The charger's power.", "kW", least=0)
    energy_kwh: float | None = number(
        "Energy wanted, at the meter; each day if the times are clock times. "
        "Needed unless `sessions` or `arrival_percent` is given.",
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
        f"Default: {MARGIN_MINUTES:g}.",
        "min",
        default=None,
        least=0,
    )
    capacity_kwh: float | None = number(
        "The usable size of its battery, which percentages need.", "kWh", default=None, above=0
    )
    efficiency: float | None = related(
        number(
            f"The share of the meter's energy that is stored. Default: {USUAL_EFFICIENCY:g}.",
            default=None,
            above=0,
            most=1,
        ),
        needs="capacity_kwh",
    )
    arrival_percent: float | None = _percent(
        "Its level on arrival.", instead_of="energy_kwh", needs="capacity_kwh"
    )
    target_percent: float | None = _percent(
        "The level wanted when it leaves. Default: 100.", needs="capacity_kwh"
    )
    min_percent: float | None = _percent(
        "Up to this level it is charged at once, whatever the price.", needs="capacity_kwh"
    )
    phases: int | None = phases_field(
        "How many it charges on. With this, its setpoint is in whole amperes, and published so too."
    )
    volts: float | None = related(volts_field(), needs="phases")
    max_amps: int | None = _amps("The charger's current on each phase.", instead_of="max_kw")
    min_amps: int | None = _amps(
        f"Its least current. Default, with `phases`: {_USUAL_MIN_AMPS}.", instead_of="min_kw"
    )
    room_kw: Vector | float = np.inf
    """What the limits above it leave for charging at once."""

    ALTERNATIVES: ClassVar = (
        {"sessions"},
        {"energy_kwh", "arrival_percent", "arrive", "depart", "days"},
    )
    """Ways to say the same. If `actual` uses one, the other is not inherited."""

    def restated(self, given: Set[str]) -> Self:
        changes: dict[str, Any] = {}
        if self.max_amps is not None:
            max_kw = power_kw(self.max_amps, self.phases, self.volts)
            changes.update(max_amps=None, max_kw=np.full_like(self.max_kw, max_kw))
        if self.phases and "min_kw" not in given:
            amps = _USUAL_MIN_AMPS if self.min_amps is None else self.min_amps
            changes.update(min_amps=None, min_kw=power_kw(amps, self.phases, self.volts))
        if self.battery and any(s.arrival_percent is not None for s in self.sessions or ()):
            changes["sessions"] = tuple(replace(s, **self._in_kwh(s)) for s in self.sessions or ())
        changes |= self._in_kwh(self)
        return replace(self, **changes) if changes else self

    def _in_kwh(self, stay: "ListedStay | Ev") -> dict[str, Any]:
        """The target stays, to show that the need follows from it."""
        if stay.arrival_percent is None or self.battery is None:
            return {}
        targets = stay.target_percent, self.target_percent, FULL_PERCENT
        target_percent = next(each for each in targets if each is not None)
        kwh = max(self.battery.needed_kwh(stay.arrival_percent, target_percent), 0.0)
        return {"arrival_percent": None, "energy_kwh": kwh, "target_percent": target_percent}

    def problems(self) -> Iterator[tuple[str, str]]:
        yield from self._problems_of_stays()
        targets = [self.target_percent, *(stay.target_percent for stay in self.sessions or ())]
        lowest_percent = min((each for each in targets if each is not None), default=FULL_PERCENT)
        if (self.min_percent or 0.0) > lowest_percent:
            yield "min_percent", f"expected at most target_percent ({lowest_percent:g})"
        if step_kw := self.kw_per_amp:
            least_kw = self.least_on_kw
            for most_kw in self.max_kw[(self.max_kw > 0) & (self.max_kw < least_kw - 1e-6)][:1]:
                amps = f"{least_kw / step_kw:.0f} A, but this is only {most_kw / step_kw:.3g} A"
                yield "max_kw", f"its least current is {amps}; check phases and min_amps"
                return
        for most_kw in self.max_kw[(self.max_kw > 0) & (self.max_kw < self.min_kw)][:1]:
            yield "min_kw", f"expected at most max_kw ({most_kw:g})"

    def _problems_of_stays(self) -> Iterator[tuple[str, str]]:
        if self.sessions is not None:
            for key in ("energy_kwh", "arrive", "depart"):
                if getattr(self, key) is not None:
                    yield key, "belongs inside each entry of sessions, not beside them"
            levels = (each for s in self.sessions for each in (s.arrival_percent, s.target_percent))
            if self.capacity_kwh is None and any(each is not None for each in levels):
                yield "sessions", "a percentage needs the car's capacity_kwh, its battery's size"
            if self.days:
                yield "days", "belongs to a routine of clock times; sessions have their dates"
            in_order = sorted(self.sessions, key=lambda stay: stay.arrive.timestamp())
            for first, second in pairwise(in_order):
                if second.arrive.timestamp() < first.depart.timestamp():
                    when = f"{second.arrive:%Y-%m-%d %H:%M}"
                    yield "sessions", f"the stay from {when} begins before the previous one ends"
            return
        if self.energy_kwh is None and self.arrival_percent is None:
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
        for key in ("target_percent", "min_percent"):
            if doubt := likely_share(getattr(self, key) or 0.0):
                yield f"{key} is {doubt}, write that number"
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
            flat_out = need.energy_kwh > need.most_kw.sum() * self.horizon.step_h - _ROUNDING_KWH
            least_kw = need.most_kw if flat_out and need.energy_kwh else 0.0
            most_kw = need.most_kw if need.energy_kwh else 0.0
            load_kw = program.variables(self.horizon.slots, least_kw, most_kw)
            program.equal(load_kw.total() * self.horizon.step_h, need.energy_kwh)
            if self.min_kw and need.energy_kwh and not flat_out:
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
    def kw_per_amp(self) -> float:
        """0 if its power has no steps."""
        return power_kw(1, self.phases, self.volts)

    @property
    def least_on_kw(self) -> float:
        """The least that it takes while it is on, in whole amperes if it has them."""
        return max(float(rounded_up(self.min_kw, self.kw_per_amp)), self.kw_per_amp)

    @property
    def battery(self) -> CarBattery | None:
        if self.capacity_kwh is None:
            return None
        efficiency = self.efficiency or USUAL_EFFICIENCY
        return CarBattery(self.capacity_kwh, efficiency, self.min_percent or 0.0)

    def target_percent_of(self, stay: Stay) -> float | None:
        """That of the session at its time, or else the car's."""
        own = (percent for listed, percent in self._targets if listed.overlaps(*stay[:2]))
        return next(own, self.target_percent)

    @property
    def hurries(self) -> bool:
        """Whether some energy is wanted at once."""
        may = self.min_percent or any(stay.at_once_kwh for stay in self.sessions or ())
        return bool(may) and any(at_once_kwh for _, at_once_kwh in self._in_horizon())

    @cached_property
    def at_once_kw(self) -> Vector:
        """The load of that energy."""
        shares = (
            self.horizon.share(stay.arrive_s, reached_s(self.horizon, stay, kwh, self._pace_kw))
            for stay, kwh in self._in_horizon()
        )
        return self._pace_kw * sum(shares, 0.0)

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
            most_kw = self._settable_kw * plugged_share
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

    @cached_property
    def _targets(self) -> list[tuple[Stay, float]]:
        both = zip(self._listed, self.sessions or (), strict=True)
        return [(stay, s.target_percent) for stay, s in both if s.target_percent is not None]

    @property
    def _settable_kw(self) -> Vector:
        """The most in whole amperes."""
        settable_kw: Vector = np.minimum(self.max_kw, rounded_down(self.max_kw, self.kw_per_amp))
        return settable_kw

    @property
    def _pace_kw(self) -> Vector:
        pace_kw = np.minimum(self._settable_kw, rounded_down(self.room_kw, self.kw_per_amp))
        return np.where(pace_kw < self.min_kw - 1e-9, 0.0, pace_kw)

    def _plugged(self) -> Iterator[tuple[Vector, float, float]]:
        """For each stay: the share of each slot plugged in, its uncut length and its energy."""
        horizon, arrive, depart = self.horizon, self.arrive, self.depart
        is_daily = not (skips_days(self.days) or self.hurries)
        if isinstance(arrive, Clock) and isinstance(depart, Clock) and is_daily:
            days = _routines(horizon, np.array([arrive.seconds]), np.array([depart.seconds]))
            for plugged_s, stay_s in zip(*days, strict=True):
                yield plugged_s[0] / horizon.step_s, stay_s[0], self.energy_kwh or 0.0
            return
        for stay, at_once_kwh in self._in_horizon():
            parts = [stay]
            if at_once_kwh:
                at_s = reached_s(horizon, stay, at_once_kwh, self._pace_kw)
                parts = split(horizon, stay, at_once_kwh, at_s, self._settable_kw)
            for from_s, to_s, kwh in parts:
                yield horizon.share(from_s, to_s), to_s - from_s, kwh

    def _in_horizon(self) -> Iterator[tuple[Stay, float]]:
        """Each stay, timed from the horizon's start, and the energy that it wants at once."""
        horizon, start_s, battery = self.horizon, self.horizon.start.timestamp(), self.battery
        if self.energy_kwh is None:
            stays = self._listed
        elif isinstance(self.arrive, Clock) and isinstance(self.depart, Clock):
            stays = self.stays(start_s, start_s + horizon.length_s)
        else:
            from_s = horizon.time_s(self.arrive, default_s=0.0, after_s=0.0)
            to_s = horizon.time_s(self.depart, default_s=horizon.length_s, after_s=1.0)
            stays = [Stay(start_s + from_s, start_s + to_s, self.energy_kwh)]
        for n, stay in enumerate(stays):
            if stay.overlaps(start_s, start_s + horizon.length_s):
                kwh = self.sessions[n].at_once_kwh if self.sessions else 0.0
                if battery and battery.min_percent:
                    kwh = battery.at_once_kwh(stay.left_kwh, self.target_percent_of(stay))
                yield Stay(stay.arrive_s - start_s, stay.depart_s - start_s, stay.left_kwh), kwh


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

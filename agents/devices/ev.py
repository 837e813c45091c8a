"""An electric car: equations 13 to 15 of the paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices import engine, kernel
from bidtree.agents.devices.batch import Batch, BatchedDevice, Columns, Followed, Matrix
from bidtree.agents.devices.charger import Charger, Range
from bidtree.agents.devices.switching import Switching
from bidtree.agents.settings.fields import Settings, moment, number, records, series
from bidtree.agents.settings.horizon import DAY_S, Clock
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Vector

_ROUNDING_KWH = 1e-9


@dataclass(frozen=True, kw_only=True)
class Session(Settings):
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


class Log(tuple[Session, ...]):
    """Sessions from a file. Unlike plain tuples, two empty ones can be told apart."""


@dataclass(frozen=True, eq=False)
class Need:
    """Energy that must be taken within certain slots."""

    most_kw: Vector
    energy_kwh: float
    unmet_kwh: float


@dataclass(frozen=True, eq=False)
class Cars(Batch):
    """A row for each need, of which a car may have any number."""

    most_kw: Matrix
    needs_kwh: Vector
    cars: NDArray[np.int64]
    unmet_kwh: Vector
    """By car."""
    step_h: float

    def bids(self, price_per_kwh: Vector) -> tuple[Matrix, Vector]:
        # One sort serves all cars. It is stable, so the earlier slot wins a tie.
        order = np.argsort(price_per_kwh, kind="stable")
        load_kw = np.zeros((len(self.unmet_kwh), len(order)))
        given = [order, self.most_kw, self.needs_kwh / self.step_h, self.cars]
        engine.call(kernel.charge_cars, given, [load_kw])
        return load_kw, np.zeros(len(load_kw))

    def follow(self, load_kw: Matrix, benefits: Vector) -> Followed:
        return Followed(load_kw, benefits, unmet_kwh=self.unmet_kwh)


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
    sessions: tuple[Session, ...] | None = records(
        "Several stays or a charging log, in place of `arrive`, `depart` and `energy_kwh`.",
        Session,
        default=None,
    )
    min_kw: float = number(
        "It charges at 0 or from this up, but may stop early in one slot.",
        "kW",
        default=0.0,
        least=0,
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        yield from self._problems_of_stays()
        for most_kw in self.max_kw[(self.max_kw > 0) & (self.max_kw < self.min_kw)][:1]:
            yield "min_kw", f"expected at most max_kw ({most_kw:g})"

    def _problems_of_stays(self) -> Iterator[tuple[str, str]]:
        if self.sessions is not None:
            for key in ("energy_kwh", "arrive", "depart"):
                if getattr(self, key) is not None:
                    yield key, "belongs inside each entry of sessions, not beside them"
            in_order = sorted(self.sessions, key=lambda session: session.arrive.timestamp())
            for first, second in pairwise(in_order):
                if second.arrive.timestamp() < first.depart.timestamp():
                    when = f"{second.arrive:%Y-%m-%d %H:%M}"
                    yield "sessions", f"the stay from {when} begins before the previous one ends"
            return
        if self.energy_kwh is None:
            yield "energy_kwh", "missing: expected the energy wanted (kWh), or a list of sessions"
        arrive, depart = self.arrive, self.depart
        if isinstance(arrive, datetime) and isinstance(depart, datetime):
            yield from Session(arrive=arrive, depart=depart, energy_kwh=0).problems()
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
        arrive_s, depart_s = columns["arrive"][:, 0], columns["depart"][:, 0]
        shares, wanted_kwh = [], []
        for day_s in horizon.days_s():
            plugged_s = horizon.daily_windows(arrive_s, depart_s, np.clip(horizon.edges_s, *day_s))
            stay_s = horizon.daily_windows(arrive_s, depart_s, np.array(day_s))[:, 0]
            shares.append(plugged_s / (horizon.step_minutes * 60))
            wanted_kwh.append(columns["energy_kwh"][:, 0] * plugged_s.sum(axis=1) / stay_s)
        most_kw = np.concatenate([columns["max_kw"] * share for share in shares])
        needs_kwh = np.minimum(np.concatenate(wanted_kwh), most_kw.sum(axis=1) * horizon.step_h)
        unmet_kwh = np.sum(wanted_kwh, axis=0) - needs_kwh.reshape(-1, count).sum(axis=0)
        unmet_kwh[unmet_kwh < _ROUNDING_KWH] = 0.0
        return Cars(
            most_kw, needs_kwh, np.tile(np.arange(count), len(shares)), unmet_kwh, horizon.step_h
        )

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
        ranges = [Range(self._least_kw(n), n.most_kw, n.energy_kwh / step_h) for n in self.needs]
        return Charger(ranges, self.horizon.slots)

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
        for plugged_share, stay_s, stay_kwh in self._stays():
            if not plugged_share.any():
                continue
            wanted_kwh = stay_kwh * plugged_share.sum() * self.horizon.step_minutes * 60 / stay_s
            most_kw = self.max_kw * plugged_share
            energy_kwh = float(min(wanted_kwh, most_kw.sum() * self.horizon.step_h))
            unmet_kwh = float(wanted_kwh - energy_kwh)
            needs.append(Need(most_kw, energy_kwh, unmet_kwh if unmet_kwh > _ROUNDING_KWH else 0.0))
        return needs

    def _stays(self) -> Iterator[tuple[Vector, float, float]]:
        """For each stay: the share of each slot plugged in, its uncut length and its energy."""
        horizon, arrive, depart = self.horizon, self.arrive, self.depart
        if self.energy_kwh is None:
            for session in self.sessions or ():
                from_s, to_s = horizon.elapsed_s(session.arrive), horizon.elapsed_s(session.depart)
                yield horizon.share(from_s, to_s), to_s - from_s, session.energy_kwh
        elif isinstance(arrive, Clock) and isinstance(depart, Clock):
            plugged = {Clock(depart.seconds % DAY_S): 0.0, Clock(arrive.seconds % DAY_S): 1.0}
            for day_s in horizon.days_s():
                plugged_s = horizon.daily_integral(plugged, np.clip(horizon.edges_s, *day_s))
                stay_s = horizon.daily_integral(plugged, np.array(day_s))[0]
                yield plugged_s / (horizon.step_minutes * 60), stay_s, self.energy_kwh
        else:
            from_s = horizon.time_s(arrive, default_s=0.0, after_s=0.0)
            to_s = horizon.time_s(depart, default_s=horizon.length_s, after_s=1.0)
            yield horizon.share(from_s, to_s), to_s - from_s, self.energy_kwh

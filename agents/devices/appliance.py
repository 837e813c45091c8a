"""A dishwasher or the like, which runs once and unbroken."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import PART_SEPARATOR, Device
from bidtree.agents.devices.controller import Circumstances, Claim, ClockStep, Controller, Label
from bidtree.agents.devices.load import Load
from bidtree.agents.devices.switching import Commitment, Switching
from bidtree.agents.settings.days import Days, skips_days
from bidtree.agents.settings.fields import moment, number, weekdays
from bidtree.agents.settings.horizon import DAY_S, Clock
from bidtree.agents.settings.windows import problems_of_days, windows_s
from bidtree.agents.settings.words import plural
from bidtree.agents.solver.program import Indices, Linear, Program
from bidtree.protocol.messages import Bid, Vector

# Before 1970 too, in which a box without a clock may start.
_NEVER_S = -1e9
_INSTANT_S, _TRACE_KW, _TRACE_SHARE = 1e-3, 1e-6, 1e-4
# At its last chance, it must still be able to ask for a higher cap and get it.
_LATE_START_S = 30.0
_SOCKET_KW = 3.7
_SPARE_PROPOSALS = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Appliance(Device, Switching):
    """Runs once in the horizon, unbroken, from a slot boundary, inside its window."""

    built_in = True

    kw: float = number("Power while it runs.", "kW", above=0)
    minutes: float = number("How long it runs.", "min", above=0)
    earliest: Clock | datetime | None = moment(
        "When it may start. Default: the horizon's start.", default=None
    )
    latest: Clock | datetime | None = moment(
        "When it must have finished. Default: the horizon's end.", default=None
    )
    days: Days | None = weekdays("The days on which its window opens. Default: all.")

    def problems(self) -> Iterator[tuple[str, str]]:
        yield from problems_of_days(self.days, earliest=self.earliest, latest=self.latest)
        if {type(self.earliest), type(self.latest)} == {Clock, datetime}:
            yield "latest", "earliest and latest must both be clock times or both have a date"
        elif (longest_s := self._longest_s()) < self.length_s - 1e-9:
            inside = " unbroken minutes inside the horizon" if self._must_fit else ""
            yield (
                "minutes",
                f"the run takes {plural(self.minutes, 'minute')}, but from a slot boundary the "
                f"window leaves at most {max(longest_s, 0) / 60:g}{inside}",
            )

    def warnings(self) -> Iterator[str]:
        if self.horizon.shift is None and self.switching is None:
            yield "on its days no run fits inside the horizon, so it stays off"

    @property
    def _must_fit(self) -> bool:
        """A horizon that rolls, or falls on other days, may cut or miss the window."""
        return self.horizon.shift is None and not skips_days(self.days)

    def _longest_s(self) -> float:
        horizon, origin_s = self.horizon, self.horizon.origin.timestamp()
        if self._must_fit:
            return float(self._open_s.max())
        spans_s = self.windows_s(origin_s, origin_s + 9 * DAY_S)
        return max((to_s - horizon.edge_after_s(from_s) for from_s, to_s in spans_s), default=inf)

    @property
    def length_s(self) -> float:
        return self.minutes * 60

    def windows_s(self, from_s: float, to_s: float) -> list[tuple[float, float]]:
        return windows_s(self.horizon, self.earliest, self.latest, self.days, from_s, to_s)

    @property
    def switching(self) -> Switching | None:
        return self if len(self._starts) else None

    def bid(self, price_per_kwh: Vector) -> Bid:
        if self.switching is None:
            return Bid(np.zeros(self.horizon.slots), 0.0)
        return self.uncommitted().bid(price_per_kwh)

    def constrain(self, program: Program) -> Linear:
        if self.switching is None:
            return Linear.fixed(np.zeros(self.horizon.slots))
        chosen = program.switches(len(self._starts))
        program.equal(chosen.total(), 1.0)
        return chosen.through(self._runs_kw.T)

    def nearest(self, load_kw: Vector) -> Vector:
        return self._from(self._starts[self._weights(load_kw).argmax()])

    def proposals(
        self, load_kw: Vector, price_per_kwh: Vector, count: int, random: np.random.Generator
    ) -> list[Vector]:
        weights = self._weights(load_kw)
        # Drawn by weight, so that over many homes the first proposals add up to the mixes.
        luck = random.exponential(size=len(weights)) / np.maximum(weights, 1e-12)
        drawn = [each for each in np.argsort(luck).tolist() if weights[each] > 1e-3 * weights.max()]
        own = [drawn[n % len(drawn)] for n in range(count - _SPARE_PROPOSALS)]
        # Where whole runs do not fit a limit, one that the mix left alone may have to move.
        by_cost = np.argsort(self._each_start(price_per_kwh), kind="stable").tolist()
        spare = [
            each for each in dict.fromkeys([*drawn, *by_cost]) if each not in own
        ] + own * count
        return [self._from(self._starts[each]) for each in (own + spare)[:count]]

    def uncommitted(self) -> Commitment:
        return _Starts(self, np.arange(len(self._starts)))

    def committed(self, plan_kw: Vector) -> Commitment:
        return _Starts(self, np.array([self._weights(plan_kw).argmax()]))

    @cached_property
    def _run_kw(self) -> Vector:
        """The last slot draws the share that is left."""
        slots = self.minutes / self.horizon.step_minutes
        run_kw: Vector = self.kw * np.minimum(slots - np.arange(np.ceil(slots - 1e-9)), 1.0)
        return run_kw

    @cached_property
    def _open_s(self) -> Vector:
        """For how long the window stays open from each slot's start."""
        horizon, earliest, latest = self.horizon, self.earliest, self.latest
        begins_s = horizon.edges_s[:-1]
        if skips_days(self.days):
            start_s = horizon.start.timestamp()
            spans_s = np.reshape(self.windows_s(start_s, start_s + horizon.length_s), (-1, 2))
            opens_s, closes_s = (spans_s - start_s).T[:, :, None]
            within = (opens_s <= begins_s) & (begins_s < closes_s)
            inside, ends_s = within.any(axis=0), (within * closes_s).sum(axis=0)
        elif isinstance(earliest, Clock) and isinstance(latest, Clock):
            opens, closes = (Clock(each.seconds % DAY_S) for each in (earliest, latest))
            if opens == closes and earliest != latest:
                return horizon.length_s - begins_s
            first_instants_s = np.stack([begins_s, begins_s + _INSTANT_S], axis=1).ravel()
            open_s = horizon.daily_integral({closes: 0.0, opens: 1.0}, first_instants_s)[::2]
            inside = np.greater(open_s, 0)
            ends_s = [horizon.next_s(closes, after_s=begin_s + 1) for begin_s in begins_s.tolist()]
        else:
            inside = begins_s >= horizon.time_s(earliest, default_s=0.0)
            ends_s = [horizon.time_s(latest, default_s=horizon.length_s, after_s=1.0)]
        left_s: Vector = inside * np.maximum(np.minimum(ends_s, horizon.length_s) - begins_s, 0.0)
        return left_s

    @cached_property
    def _starts(self) -> np.ndarray[tuple[int, ...], np.dtype[np.intp]]:
        return np.flatnonzero(self._open_s >= self.length_s - 1e-9)

    @cached_property
    def _runs_kw(self) -> Vector:
        return np.array([self._from(start) for start in self._starts])

    def _from(self, start: int) -> Vector:
        load_kw = np.zeros(self.horizon.slots)
        load_kw[start : start + len(self._run_kw)] = self._run_kw
        return load_kw

    def _each_start(self, values: Vector) -> Vector:
        """The sum of `values` times the load, for each start."""
        return np.correlate(values, self._run_kw).astype(float)[self._starts]

    def _weights(self, load_kw: Vector) -> Vector:
        """Each start's share in a mix. A slot's load that no earlier start explains is its own."""
        left_kw, weights = load_kw.copy(), []
        for start in self._starts:
            weights.append(max(left_kw[start] / self._run_kw[0], 0.0))
            left_kw[start : start + len(self._run_kw)] -= weights[-1] * self._run_kw
        return np.array(weights)


@dataclass(frozen=True, eq=False)
class _Starts(Commitment):
    appliance: Appliance
    places: Indices
    """Which of its starts are left."""

    @property
    def key(self) -> bytes:
        return self.places.tobytes()

    def bid(self, price_per_kwh: Vector) -> Bid:
        costs = self.appliance._each_start(price_per_kwh)[self.places]
        # Sums of equal prices can differ by rounding; the earliest of the cheapest wins.
        cheapest = costs <= costs.min() + 1e-14 * np.abs(costs).max()
        return Bid(self._run_kw(self.places[cheapest.argmax()]), 0.0)

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """On each start's share."""
        most = np.zeros(len(self.appliance._starts))
        most[self.places] = 1.0
        return most * (len(self.places) == 1), most

    def load_kw(self, program: Program, variables: Linear) -> Linear:
        program.equal(variables.total(), 1.0)
        return variables.through(self.appliance._runs_kw.T)

    def branches(self, load_kw: Vector) -> list[Commitment]:
        """The starts up to the mix's mean one, and those after it."""
        weights = self.appliance._weights(load_kw)[self.places]
        if len(weights) == 1 or weights.max() > 1 - _TRACE_SHARE:
            return []
        mean = int(np.average(np.arange(len(weights)), weights=weights))
        halves = np.split(self.places, [min(mean + 1, len(weights) - 1)])
        return [replace(self, places=half) for half in halves]

    def _run_kw(self, place: int) -> Vector:
        return self.appliance._from(self.appliance._starts[place])


class ApplianceController(Controller[Appliance], controls=Appliance):
    """Its state is when its latest run began, `started_s`, which settles that run's window."""

    total_labels = (
        Label("runs", "Appliance runs", decimals=0),
        Label("missed_runs", "Appliance runs missed", decimals=0),
    )

    def priority(self, at_s: float) -> int:
        return 0 if at_s < self._ends_s else 1

    def planned_parts(self, at_s: float) -> list[Device]:
        """A window that can wait for a later horizon does; any other is planned in this one."""
        appliance, horizon = self.device, self.device.horizon
        fixed_kw = self._run_kw(self._ends_s - self.device.length_s)
        runs: list[Device] = []
        for opens_s, last_s in self._waiting(at_s, self.end_s):
            first_s = horizon.edge_after_s(max(opens_s, at_s, self.start_s))
            closes_s = min(last_s + self.device.length_s, self.end_s)
            if last_s >= self.end_s:
                continue
            if first_s + self.device.length_s <= closes_s:
                name = f"{appliance.name}{PART_SEPARATOR}{len(runs)}"
                earliest, latest = self.local(first_s), self.local(closes_s)
                run = replace(appliance, name=name, earliest=earliest, latest=latest, days=None)
                runs.append(run)
            else:
                fixed_kw = fixed_kw + self._run_kw(last_s)
        return [Load(horizon=horizon, name=appliance.name, kw=fixed_kw), *runs]

    def claim_now(self, now: Circumstances) -> Claim:
        kw, at_s, edge_s = self.device.kw, now.at_s, now.slot_end_s
        if at_s < self._ends_s:
            return Claim(kw=kw, until_s=self._ends_s, least_kw=kw, as_planned_kw=kw)
        for opens_s, last_s in self._waiting(at_s, edge_s, _LATE_START_S):
            if at_s < opens_s:
                return Claim(kw=0.0, until_s=opens_s, as_planned_kw=0.0)
            # Until the window's first boundary, the plan may still show the run before.
            begun = at_s >= self.device.horizon.edge_after_s(opens_s)
            due = now.planned_kw is None or (begun and now.planned_kw > _TRACE_KW)
            urgent = at_s >= last_s
            if not (due or urgent):
                return Claim(kw=0.0, until_s=last_s, as_planned_kw=0.0)
            # A run cannot be trimmed, so it starts only if it fits into the caps to its end.
            later = self._touched(at_s, at_s + self.device.length_s, len(now.top_kw))[1:]
            fits = (now.top_kw[1:][later] >= kw - _TRACE_KW).all()
            return Claim(
                kw=kw,
                until_s=at_s + _LATE_START_S if urgent else last_s,
                reason="" if due else "deadline",
                as_planned_kw=kw * due,
                min_kw=kw if fits else inf,
                kwh=kw * self.device.length_s / 3600,
                slack_s=last_s - at_s,
                urgent=urgent,
                spare_kwh=0.0 if urgent else inf,
                need="to run inside its window",
            )
        return Claim(kw=0.0, until_s=edge_s, as_planned_kw=0.0)

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        kw, slots, length_s = self.device.kw, len(planned_kw), self.device.length_s
        running = self._touched(at_s, self._ends_s, slots)
        wanted = running | (planned_kw > _TRACE_KW)
        for _, last_s in self._waiting(at_s, at_s + 1):
            if planned_kw[0] > _TRACE_KW or not wanted.any():
                start_s = at_s if wanted.any() else last_s
                wanted |= self._touched(at_s, start_s + length_s, slots)
                wanted &= ~self._touched(at_s, start_s, slots) | (start_s == at_s)
        return np.where(running, kw, 0.0), np.where(wanted, kw, 0.0)

    def rated_kw(self) -> tuple[float, float]:
        # Its `kw` is a mean, which its heating element exceeds.
        return 0.0, max(self.device.kw, _SOCKET_KW)

    def undelivered_kw(self, at_s: float, kw: float) -> float:
        return kw if at_s < self._ends_s else 0.0

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        if at_s < self._ends_s:
            return self.device.kw, min(self._ends_s, until_s)
        if setpoint_kw and next(self._waiting(at_s, at_s + 1, _LATE_START_S), None):
            return self.device.kw, min(at_s + self.device.length_s, until_s)
        return 0.0, until_s

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        # A measured standby is no run.
        if kw > self.device.kw / 2 and from_s >= self._ends_s:
            self.state["started_s"] = from_s
            self.count("runs", 1)
        for opens_s, closes_s in self.device.windows_s(from_s, to_s):
            if closes_s <= to_s and self._started_s < opens_s and opens_s >= self.state["since_s"]:
                self.count("missed_runs", 1)

    def step_clock(self, step: ClockStep) -> None:
        """A run moves with the clock if it is under way, or would otherwise be yet to come."""
        returns = self.state.pop("moved", False) and step.returns
        is_under_way = step.from_s < self._ends_s and not step.was_down
        if returns or is_under_way or self._started_s > step.to_s:
            self.state.update(started_s=self._started_s + step.seconds, moved=not returns)

    @property
    def _started_s(self) -> float:
        return float(self.state.get("started_s", _NEVER_S))

    @property
    def _ends_s(self) -> float:
        return self._started_s + self.device.length_s

    def _touched(self, at_s: float, to_s: float, slots: int) -> NDArray[np.bool_]:
        """Of the slots from the present one on, those that begin before a time."""
        horizon = self.device.horizon
        starts_s = np.maximum(horizon.edge_before_s(at_s) + horizon.step_s * np.arange(slots), at_s)
        return np.asarray(starts_s < to_s - _INSTANT_S)

    def _waiting(
        self, at_s: float, to_s: float, late_s: float = 0.0
    ) -> Iterator[tuple[float, float]]:
        """Each window that still has its run to come: when it opens, and its last start."""
        for opens_s, closes_s in self.device.windows_s(at_s, to_s):
            first_s, last_s = max(opens_s, at_s), closes_s - self.device.length_s
            if self._started_s < opens_s and first_s <= last_s + late_s:
                yield opens_s, max(self.device.horizon.edge_before_s(last_s), first_s)

    def _run_kw(self, from_s: float) -> Vector:
        appliance, elapsed_s = self.device, from_s - self.start_s
        return appliance.kw * appliance.horizon.share(elapsed_s, elapsed_s + appliance.length_s)

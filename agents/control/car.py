"""A car, which gets each stay's energy once."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.controller import Course, Model, Setpoint
from bidtree.agents.devices.ev import Ev, Session
from bidtree.agents.settings.horizon import DAY_S
from bidtree.agents.settings.windows import windows_s
from bidtree.protocol.messages import Vector

_TRACE_KWH, _TRACE_KW, _NOTICEABLE_KWH = 1e-6, 1e-7, 0.01
_MOST_KWH, _LONGEST_STAY_S = 1000.0, 366 * DAY_S


class Stay(NamedTuple):
    arrive_s: float
    depart_s: float
    left_kwh: float

    @property
    def key(self) -> str:
        return str(round(self.depart_s))


class Car(Model[Ev]):
    """Its state is what is `left_kwh` of the tree file's stays that have begun, and a `visit`.

    A visit is a stay as it was measured. It takes the place of those that it overlaps.
    """

    readings = ("plugged", "energy_needed", "departure")

    def rank(self, at_s: float) -> int:
        return 3

    def planned(self, at_s: float) -> list[Device]:
        sessions = []
        for stay in self._stays(max(at_s, self.start_s), self.end_s):
            from_s, to_s = max(stay.arrive_s, at_s, self.start_s), min(stay.depart_s, self.end_s)
            whole_kwh = self._room_kwh(from_s, stay.depart_s)
            if whole_kwh <= 0 or (self.state.get("away") and stay.arrive_s <= at_s):
                continue
            # Of a stay that the horizon cuts, this share leaves a rest that still fits.
            kwh = stay.left_kwh * self._room_kwh(from_s, to_s) / whole_kwh
            arrive, depart = self.local(from_s), self.local(to_s)
            sessions.append(Session(arrive=arrive, depart=depart, energy_kwh=kwh))
        stays = tuple(each for each in sessions if each.energy_kwh > _TRACE_KWH)
        return [replace(self.device, sessions=stays, energy_kwh=None, arrive=None, depart=None)]

    def setpoint(
        self, at_s: float, edge_s: float, course: Course | None, room_kw: float
    ) -> Setpoint:
        stay = next(iter(self._stays(at_s, edge_s)), None)
        if stay is None or at_s < stay.arrive_s:
            return 0.0, stay.arrive_s if stay else edge_s
        until_s = min(edge_s, stay.depart_s)
        if stay.left_kwh <= _TRACE_KWH or self.state.get("away"):
            return 0.0, until_s
        most_kw = self.at(self.device.max_kw, at_s)
        kw = fastest_kw = min(most_kw, room_kw) if room_kw >= self.device.min_kw else 0.0
        if course and not self._overlooked(stay, course, at_s):
            kw, until_s = self._as_planned(stay, course, at_s, edge_s)
            # Whatever the plan says, the car is not left until it is too late.
            slack_kwh = self._room_kwh(at_s, stay.depart_s) - stay.left_kwh
            if slack_kwh <= _TRACE_KWH:
                kw = max(kw, fastest_kw)
            elif kw < most_kw:
                until_s = min(until_s, at_s + 3600 * slack_kwh / (most_kw - kw))
        done_s = at_s + 3600 * stay.left_kwh / kw if kw else until_s
        # Finishing a hair before the boundary, for rounding's sake, is no setpoint of its own.
        return kw, done_s if kw * (until_s - done_s) / 3600 > _TRACE_KWH else until_s

    def unreached(self, at_s: float, setpoint: Setpoint) -> Setpoint:
        return 0.0, setpoint[1]

    def run(self, from_s: float, to_s: float, kw: float) -> None:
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
        elif not 0 <= value <= _MOST_KWH:
            raise ValueError(f"{value:g} kWh is not between 0 and {_MOST_KWH:g}")
        elif value != self.state.get("told_kwh"):
            # A sender that repeats its figure does not ask for that energy again.
            self.state.update(visit=[*self._coming(at_s)[:2], value], told_kwh=value)

    def lapse(self, reading: str, at_s: float) -> None:
        """A stay that has begun carries on from what was measured; one to come is the usual."""
        if reading == "plugged":
            self.state["away"] = False
        elif (visit := self._visit) and (at_s < visit.arrive_s or self.state.get("away")):
            self.state.update(visit=None, told_kwh=None)

    def gist(self) -> object:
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
        unforeseen = Stay(at_s, at_s + self.horizon.length_s, 0.0)
        return self._visit or next(iter(self._usual(at_s, at_s + DAY_S)), unforeseen)

    def _end_visit(self, at_s: float) -> None:
        if visit := self._visit:
            for stay in self._usual(at_s, at_s + 1):
                if visit.arrive_s < stay.depart_s and stay.arrive_s < visit.depart_s:
                    self._keep(stay._replace(left_kwh=visit.left_kwh), at_s)
        self.state["visit"] = None
        if not self.state.get("plugged"):
            self.state["told_kwh"] = None

    def _keep(self, stay: Stay, at_s: float) -> None:
        left_kwh = self.state.get("left_kwh", {})
        current_kwh = {key: kwh for key, kwh in left_kwh.items() if int(key) >= at_s}
        self.state["left_kwh"] = current_kwh | {stay.key: stay.left_kwh}

    def _stays(self, from_s: float, to_s: float) -> list[Stay]:
        stays = self._usual(from_s, to_s)
        if visit := self._visit:
            stays = [
                s for s in stays if s.depart_s <= visit.arrive_s or visit.depart_s <= s.arrive_s
            ]
            stays += [visit] * (from_s < visit.depart_s and visit.arrive_s < to_s)
        return sorted(stays)

    def _usual(self, from_s: float, to_s: float) -> list[Stay]:
        """The tree file's stays. One that began before the model did needs its share."""
        car, left_kwh, since_s = self.device, self.state.get("left_kwh", {}), self.state["since_s"]
        if car.energy_kwh is None:
            whole = [s for s in self._sessions if from_s < s.depart_s and s.arrive_s < to_s]
        else:
            spans_s = windows_s(self.horizon, car.arrive, car.depart, from_s, to_s)
            whole = [Stay(*span_s, car.energy_kwh) for span_s in spans_s]
        stays = []
        for stay in whole:
            share = (stay.depart_s - since_s) / (stay.depart_s - stay.arrive_s)
            kwh = stay.left_kwh * min(max(share, 0.0), 1.0)
            stays.append(stay._replace(left_kwh=left_kwh.get(stay.key, kwh)))
        return stays

    @cached_property
    def _sessions(self) -> list[Stay]:
        listed = self.device.sessions or ()
        return sorted(
            Stay(s.arrive.timestamp(), s.depart.timestamp(), s.energy_kwh) for s in listed
        )

    def _overlooked(self, stay: Stay, course: Course, at_s: float) -> bool:
        """Whether the plan lacks energy for this stay, and no better one can be expected."""
        awaited = at_s < course.renewal_s + course.step_s and course.renewal_s < stay.depart_s
        planned_kwh = course.kwh_between(at_s, stay.depart_s)
        planned_kwh += self._room_kwh(min(course.end_s, stay.depart_s), stay.depart_s)
        return not awaited and planned_kwh < stay.left_kwh - _NOTICEABLE_KWH

    def _as_planned(self, stay: Stay, course: Course, at_s: float, edge_s: float) -> Setpoint:
        """A plan gives a slot's mean; the car takes that energy in the time that it is there."""
        begin_s, until_s = edge_s - course.step_s, min(edge_s, stay.depart_s)
        stays = self._stays(begin_s, edge_s)
        plugged_s = sum(min(s.depart_s, edge_s) - max(s.arrive_s, begin_s) for s in stays)
        most_kw = self.at(self.device.max_kw, at_s)
        kw, least_kw = course.kw_at(at_s) * course.step_s / plugged_s, self.device.min_kw
        if kw < _TRACE_KW:
            return 0.0, until_s
        if kw >= least_kw - _TRACE_KW:
            return min(kw, most_kw), until_s
        from_s = max(stay.arrive_s, begin_s)
        stop_s = from_s + (until_s - from_s) * kw / least_kw
        return (min(least_kw, most_kw), stop_s) if at_s < stop_s else (0.0, until_s)

    def _room_kwh(self, from_s: float, to_s: float) -> float:
        """The most that the charger can give in a span."""
        laps, within_s = np.divmod(np.array([from_s, to_s]) - self.start_s, self.horizon.length_s)
        totals_kwh = self._totals_kwh
        ends_kwh = laps * totals_kwh[-1] + np.interp(within_s, self.horizon.edges_s, totals_kwh)
        return float(ends_kwh[1] - ends_kwh[0])

    @cached_property
    def _totals_kwh(self) -> Vector:
        return np.append(0.0, np.cumsum(self.device.max_kw) * self.horizon.step_h)

"""Where a car is and what it still needs, as one state machine. Times are Unix seconds.

The tree file gives the *usual* stays. A *visit* is a stay as readings tell it, and takes the place
of the usual ones that it overlaps.

    UNSENSED --on--> PLUGGED <--on/off--> AWAY <--off-- UNSENSED
                      |   ^                |  ^
                  stale   on           stale  off
                      v   |                v  |
                   WAS_PLUGGED           WAS_AWAY

WAS_PLUGGED also goes to AWAY on `off`, and WAS_AWAY to PLUGGED on `on`. "Charge now" shows the car
for a moment, so it takes UNSENSED and WAS_AWAY to WAS_PLUGGED. When its time of departure passes, a
visit ends, unless the car is PLUGGED: then it lasts until the next departure.

A need is negative while the car is above its target, so that raising the target again asks only
for what is missing.
"""

from collections.abc import Callable
from datetime import datetime
from enum import StrEnum, auto
from math import ceil, inf, isclose
from typing import NamedTuple

from bidtree.agents.devices.charger import TRACE_KWH, Stay
from bidtree.agents.devices.controller import ClockStep, State
from bidtree.agents.devices.uptake import UptakeEvidence
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon

BREAK_S = 1800.0
"""A car that is plugged in again within this time has only been moved."""
TRIP_S = 3 * 3600.0
"""A car that nobody saw for this long after its time of departure may have been away."""

# A full car is given this long to leave, before its next usual stay is struck off.
_LINGERING_S = 900.0
# Not only the present one, so that a clock which was ahead finds its stay again.
_KEPT_STAYS = 4


class Presence(StrEnum):
    UNSENSED = auto()
    PLUGGED = auto()
    AWAY = auto()
    WAS_PLUGGED = auto()
    WAS_AWAY = auto()


class _Ended(NamedTuple):
    """The latest visit that is over, or seems to be."""

    arrive_s: float
    depart_s: float
    left_kwh: float
    told_kwh: float | None
    at_s: float
    resumes_until_s: float
    seen: bool
    """Whether the car was seen to be gone."""


def _less(left_kwh: float, charged_kwh: float) -> float:
    return max(left_kwh - charged_kwh, min(left_kwh, 0.0))


class Stays:
    """It keeps these in the car's state:

    - `presence`, and the `visit`, with the figure that was last told of its need, `told_kwh`.
    - `dated_s`, when the visit got its departure, and `overdue_s`, a departure that has passed with
      no word of the car since.
    - `ended`, the visit before.
    - `left_kwh`, what is left of the usual stays that have begun, and `left_at_unplugging_kwh`.
    - `before_step`, what a step back of the clock has changed.
    """

    def __init__(
        self, state: State, usual: Callable[[float, float], list[Stay]], horizon: Horizon
    ) -> None:
        self._state, self._listed, self._horizon = state, usual, horizon

    @property
    def presence(self) -> Presence:
        if "presence" in self._state:
            return Presence(self._state["presence"])
        # The first release kept two flags.
        if (plugged := self._state.get("plugged")) is None:
            return Presence.UNSENSED
        if not plugged:
            return Presence.AWAY if self._state.get("away") else Presence.WAS_AWAY
        fresh = self.visit and "plugged" in self._state.get("heard_s", {})
        return Presence.PLUGGED if fresh else Presence.WAS_PLUGGED

    @property
    def visit(self) -> Stay | None:
        return Stay(*self._state["visit"]) if self._state.get("visit") else None

    def within(self, from_s: float, to_s: float) -> list[Stay]:
        stays = self._usual(from_s, to_s)
        if visit := self.visit:
            stays = [s for s in stays if not s.overlaps(visit.arrive_s, visit.depart_s)]
            stays += [visit] if visit.overlaps(from_s, to_s) else []
        return sorted(stays)

    def coming(self, at_s: float) -> Stay:
        """The stay that a reading is about."""
        unforeseen = Stay(at_s, at_s + self._horizon.length_s, 0.0)
        return self.visit or next(iter(self._usual(at_s, at_s + DAY_S)), unforeseen)

    def present(self, at_s: float) -> Stay | None:
        """The stay that is under way, as far as anybody knows."""
        begun = (stay for stay in self.within(at_s, at_s + 1) if stay.arrive_s <= at_s)
        return None if self.presence is Presence.AWAY else next(begun, None)

    def begin_early(self, at_s: float) -> None:
        """The owner wants power now, so the car is here unless its plug says otherwise."""
        if self.presence is not Presence.AWAY:
            stay = self.coming(at_s)
            self._date(stay._replace(arrive_s=min(stay.arrive_s, at_s)), at_s)
            if self.presence is not Presence.PLUGGED:
                self._state["presence"] = Presence.WAS_PLUGGED.value

    def plug_in(self, at_s: float) -> None:
        before, self._state["presence"] = self.presence, Presence.PLUGGED.value
        if before in (Presence.AWAY, Presence.WAS_AWAY):
            # What the model charged while the sensor was silent never reached the car.
            self._state["left_kwh"] = self._state.pop("left_at_unplugging_kwh", {})
        if not (self.visit and before in (Presence.PLUGGED, Presence.WAS_PLUGGED)):
            self._begin(at_s)
        self._confirm(at_s)

    def unplug(self, at_s: float) -> None:
        before, self._state["presence"] = self.presence, Presence.AWAY.value
        if before in (Presence.AWAY, Presence.WAS_AWAY):
            return
        if before is not Presence.UNSENSED and self.visit:
            overdue_s = self._state.get("overdue_s") or inf
            self._end(at_s, resumes_until_s=min(at_s + BREAK_S, overdue_s + TRIP_S), seen=True)
        elif ended := self._ended:
            self._state["ended"] = list(ended._replace(resumes_until_s=0.0, seen=True))
        self._state["left_at_unplugging_kwh"] = dict(self._state.get("left_kwh", {}))

    def lose_sight(self, at_s: float) -> None:
        """The plug's reading has gone stale."""
        if self.presence is Presence.AWAY:
            self._state["presence"] = Presence.WAS_AWAY.value
        elif self.presence is Presence.PLUGGED:
            self._state["presence"] = Presence.WAS_PLUGGED.value
            if overdue_s := self._state.get("overdue_s"):
                self._end(at_s, resumes_until_s=overdue_s + TRIP_S, seen=False)

    def tell_departure(self, depart_s: float, at_s: float) -> None:
        visit = self.coming(at_s)
        # A departure before the usual arrival is that of a car which is here, or soon will be.
        arrive_s = visit.arrive_s if visit.arrive_s < depart_s else at_s
        self._date(Stay(arrive_s, depart_s, visit.left_kwh), at_s)

    def tell_need(self, kwh: float, at_s: float, resolution_kwh: float = 0.0) -> None:
        """A sender that repeats its figure does not ask for that energy again."""
        told_kwh, ended = self._state.get("told_kwh"), self._ended
        if told_kwh is None and ended and at_s <= ended.resumes_until_s:
            told_kwh = ended.told_kwh
        if told_kwh is not None and isclose(kwh, told_kwh, rel_tol=0.0, abs_tol=1e-10):
            return
        if self.visit is None:
            self._date(self.coming(at_s), at_s)
        self._state.update(visit=[*self._state["visit"][:2], kwh], told_kwh=kwh)
        UptakeEvidence(self._state).note_countdown(kwh, resolution_kwh)
        if self.presence is Presence.PLUGGED:
            self._confirm(at_s)

    def raise_needs(self, usual_kwh: float, told_kwh: float) -> None:
        """The target has moved: by one amount for the usual needs, and one for those told."""

        def raised(left_kwh: float, figure_kwh: float | None) -> tuple[float, float | None]:
            if figure_kwh is None:
                return left_kwh + usual_kwh, None
            return left_kwh + told_kwh, figure_kwh + told_kwh

        state = self._state
        for name in {"left_kwh", "left_at_unplugging_kwh"} & state.keys():
            state[name] = {key: kwh + usual_kwh for key, kwh in state[name].items()}
        if visit := self.visit:
            left_kwh, state["told_kwh"] = raised(visit.left_kwh, state.get("told_kwh"))
            state["visit"] = list(visit._replace(left_kwh=left_kwh))
        if ended := self._ended:
            left_kwh, figure_kwh = raised(ended.left_kwh, ended.told_kwh)
            state["ended"] = list(ended._replace(left_kwh=left_kwh, told_kwh=figure_kwh))
        UptakeEvidence(state).restart_countdown()

    def forget_announcement(self, at_s: float) -> None:
        """A visit that has begun carries on from what was measured; one to come is the usual."""
        if (visit := self.visit) and (at_s < visit.arrive_s or self.presence is Presence.AWAY):
            self._state.update(visit=None, told_kwh=None)

    def charge(self, from_s: float, to_s: float, kwh: float) -> float:
        """Let time pass. Returns what was missing in the stays that have ended."""
        missing_kwh, stays_on = 0.0, self.presence is Presence.PLUGGED
        for stay in self.within(from_s, to_s):
            charged = stay._replace(left_kwh=_less(stay.left_kwh, kwh))
            if stay.depart_s <= to_s and not stays_on and charged.left_kwh > TRACE_KWH:
                missing_kwh += charged.left_kwh
            if stay == self.visit:
                self._state["visit"] = list(charged)
            elif kwh:
                self._keep(charged)
        if kwh and (ended := self._ended) and not ended.seen:
            self._state["ended"] = list(ended._replace(left_kwh=_less(ended.left_kwh, kwh)))
        self._pass_departure(to_s)
        return missing_kwh

    def step_clock(self, step: ClockStep) -> None:
        before = self._state.pop("before_step", None)
        if step.seconds < 0:
            self._step_back(step)
        elif before and step.returns:
            self._state["left_kwh"] = before["left_kwh"]
            if (visit := self.visit) and before["visit"]:
                self._date(Stay(*before["visit"])._replace(left_kwh=visit.left_kwh), step.to_s)
                self._state["overdue_s"] = None
        # After a power cut, the step is the time for which the box was off.
        unseen = (visit := self.visit) and visit.depart_s + TRIP_S < step.to_s and step.seconds > 0
        self._pass_departure(step.to_s)
        if unseen and self.presence is Presence.PLUGGED:
            self.lose_sight(step.to_s)
            self.plug_in(step.to_s)

    def _step_back(self, step: ClockStep) -> None:
        """Nothing can have happened in a time that is yet to come."""
        state, at_s, ended = self._state, step.to_s, self._ended
        left_kwh = state.get("left_kwh", {})
        state["before_step"] = {"visit": state.get("visit"), "left_kwh": left_kwh}
        begun = {stay.key for stay in self._listed(at_s, at_s + 1) if stay.arrive_s <= at_s}
        state["left_kwh"] = {key: kwh for key, kwh in left_kwh.items() if key in begun}
        if (state.get("overdue_s") or -inf) > at_s:
            state["overdue_s"] = None
        if ended and ended.at_s > at_s:
            state["ended"] = None
            if not ended.seen and ended.arrive_s <= step.from_s and ended.arrive_s <= at_s + DAY_S:
                self._take_up(ended)
        if (visit := self.visit) and state.get("dated_s", -inf) > at_s:
            # Its departure was read as the next of a time of day, so it is the next from now.
            depart_s = self._same_time_s(visit.depart_s, after_s=at_s)
            moved_s = DAY_S * ceil((visit.depart_s - depart_s) / DAY_S - 0.5)
            self._date(Stay(visit.arrive_s - moved_s, depart_s, visit.left_kwh), at_s)
        if (visit := self.visit) and self.presence in (Presence.PLUGGED, Presence.WAS_PLUGGED):
            state["visit"] = [min(visit.arrive_s, at_s), *visit[1:]]

    def _take_up(self, ended: _Ended) -> None:
        """A visit that only seemed to be over. A figure that is newer stands."""
        left_kwh, told_kwh = ended.left_kwh, ended.told_kwh
        if (visit := self.visit) and self._state.get("told_kwh") not in (None, told_kwh):
            left_kwh, told_kwh = visit.left_kwh, self._state["told_kwh"]
        self._date(Stay(ended.arrive_s, ended.depart_s, left_kwh), ended.at_s)
        self._state["told_kwh"] = told_kwh

    def _begin(self, at_s: float) -> None:
        (_, depart_s, left_kwh), ended = self.coming(at_s), self._ended
        resumes = ended is not None and at_s <= ended.resumes_until_s
        if ended and self._state.get("told_kwh") is None:
            if resumes:
                left_kwh, self._state["told_kwh"] = ended.left_kwh, ended.told_kwh
            elif at_s < ended.depart_s or not ended.seen:
                left_kwh = max(left_kwh, ended.left_kwh)
        if ended and not self.visit and (resumes or at_s < ended.depart_s < depart_s):
            depart_s = (
                ended.depart_s if at_s < ended.depart_s else self._next_s(ended.depart_s, at_s)
            )
        self._date(Stay(at_s, depart_s, left_kwh), at_s)
        if ended and ended.seen:
            self._state["ended"] = None

    def _confirm(self, at_s: float) -> None:
        """The car is still here."""
        if (visit := self.visit) and (overdue_s := self._state.get("overdue_s")):
            self._state["overdue_s"] = None
            if visit.depart_s == overdue_s + _LINGERING_S:
                self._date(visit._replace(depart_s=self._next_s(overdue_s, at_s)), at_s)

    def _pass_departure(self, at_s: float) -> None:
        if (visit := self.visit) is None or at_s < visit.depart_s:
            return
        overdue_s = self._state["overdue_s"] = self._state.get("overdue_s") or visit.depart_s
        if self.presence is not Presence.PLUGGED:
            may_be_here = self.presence is Presence.WAS_PLUGGED
            self._end(at_s, resumes_until_s=(overdue_s + TRIP_S) * may_be_here, seen=False)
        elif visit.left_kwh <= TRACE_KWH and at_s < overdue_s + _LINGERING_S:
            self._date(visit._replace(depart_s=overdue_s + _LINGERING_S), at_s)
        else:
            self._date(visit._replace(depart_s=self._next_s(overdue_s, at_s)), at_s)

    def _end(self, at_s: float, resumes_until_s: float, seen: bool) -> None:
        visit, state = self.visit, self._state
        assert visit is not None
        overdue_s = state.get("overdue_s")
        known_s = overdue_s or at_s
        for stay in self._usual(known_s, known_s + 1):
            if stay.overlaps(visit.arrive_s, min(visit.depart_s, known_s + 1)):
                self._keep(stay._replace(left_kwh=visit.left_kwh))
        visit = visit._replace(depart_s=overdue_s or visit.depart_s)
        state["ended"] = list(_Ended(*visit, state.get("told_kwh"), at_s, resumes_until_s, seen))
        state.update(visit=None, told_kwh=None, overdue_s=None, before_step=None)
        UptakeEvidence(state).end_stay()

    def _date(self, visit: Stay, at_s: float) -> None:
        self._state.update(visit=list(visit), dated_s=at_s)

    def _next_s(self, missed_s: float, at_s: float) -> float:
        """The next departure: at the time of day that was missed, or the usual one if sooner."""
        usual_s = (stay.depart_s for stay in self._listed(at_s, at_s + DAY_S))
        return min([self._same_time_s(missed_s, after_s=at_s), *usual_s])

    def _same_time_s(self, like_s: float, after_s: float) -> float:
        horizon, start_s = self._horizon, self._horizon.start.timestamp()
        like = datetime.fromtimestamp(like_s, horizon.start.tzinfo)
        clock = Clock(3600 * like.hour + 60 * like.minute + like.second)
        return start_s + horizon.next_s(clock, after_s - start_s + 1)

    @property
    def _ended(self) -> _Ended | None:
        return _Ended(*self._state["ended"]) if self._state.get("ended") else None

    def _keep(self, stay: Stay) -> None:
        others = [each for each in self._state.get("left_kwh", {}).items() if each[0] != stay.key]
        self._state["left_kwh"] = dict([*others, (stay.key, stay.left_kwh)][-_KEPT_STAYS:])

    def _usual(self, from_s: float, to_s: float) -> list[Stay]:
        """One that began before the model did needs its share."""
        left_kwh, since_s, stays = self._state.get("left_kwh", {}), self._state["since_s"], []
        for stay in sorted(self._listed(from_s, to_s)):
            share = (stay.depart_s - since_s) / (stay.depart_s - stay.arrive_s)
            kwh = stay.left_kwh * min(max(share, 0.0), 1.0)
            stays.append(stay._replace(left_kwh=left_kwh.get(stay.key, kwh)))
        return stays

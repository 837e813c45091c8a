"""An appliance, which runs once in each of its windows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bidtree.agents.devices.appliance import Appliance
from bidtree.agents.devices.base import PART, Device
from bidtree.agents.devices.controller import Course, Model, Setpoint
from bidtree.agents.devices.load import Load
from bidtree.agents.settings.windows import windows_s

_TRACE_KW = 1e-6


class Job(Model[Appliance]):
    """Its state is when its latest run began, `started_s`, which settles that run's window."""

    def rank(self, at_s: float) -> int:
        return 0 if at_s < self._ends_s else 1

    def planned(self, at_s: float) -> list[Device]:
        """A window that can wait for a later horizon does; any other is planned in this one."""
        appliance, horizon = self.device, self.horizon
        fixed_kw = self._run_kw(self._ends_s - self._length_s)
        runs: list[Device] = []
        for opens_s, last_s in self._waiting(at_s, self.end_s):
            first_s = horizon.edge_after_s(max(opens_s, at_s, self.start_s))
            closes_s = min(last_s + self._length_s, self.end_s)
            if last_s >= self.end_s:
                continue
            if first_s + self._length_s <= closes_s:
                name = f"{appliance.name}{PART}{len(runs)}"
                earliest, latest = self.local(first_s), self.local(closes_s)
                runs.append(replace(appliance, name=name, earliest=earliest, latest=latest))
            else:
                fixed_kw = fixed_kw + self._run_kw(last_s)
        return [Load(horizon=horizon, name=appliance.name, kw=fixed_kw), *runs]

    def setpoint(
        self, at_s: float, edge_s: float, course: Course | None, room_kw: float
    ) -> Setpoint:
        kw = self.device.kw
        if at_s < self._ends_s:
            return kw, self._ends_s
        for opens_s, last_s in self._waiting(at_s, edge_s):
            if at_s < opens_s:
                return 0.0, opens_s
            # Until the window's first boundary, the plan may still show the run before.
            planned = course and at_s >= self.horizon.edge_after_s(opens_s)
            planned = planned and course and course.kw_at(at_s) > _TRACE_KW
            if at_s >= last_s or (planned if course else kw <= room_kw):
                return kw, at_s + self._length_s
            return 0.0, last_s
        return 0.0, edge_s

    def unreached(self, at_s: float, setpoint: Setpoint) -> Setpoint:
        return setpoint if at_s < self._ends_s else (0.0, np.inf)

    def run(self, from_s: float, to_s: float, kw: float) -> None:
        if kw and from_s >= self._ends_s:
            self.state["started_s"] = from_s
            self.count("runs", 1)
        for opens_s, closes_s in self._windows_s(from_s, to_s):
            if closes_s <= to_s and self._started_s < opens_s and opens_s >= self.state["since_s"]:
                self.count("missed_runs", 1)

    @property
    def _length_s(self) -> float:
        return self.device.minutes * 60

    @property
    def _started_s(self) -> float:
        return float(self.state.get("started_s", 0.0))

    @property
    def _ends_s(self) -> float:
        return self._started_s + self._length_s

    def _windows_s(self, from_s: float, to_s: float) -> list[tuple[float, float]]:
        return windows_s(self.horizon, self.device.earliest, self.device.latest, from_s, to_s)

    def _waiting(self, at_s: float, to_s: float) -> Iterator[tuple[float, float]]:
        """Each window that still has its run to come: when it opens, and its last start."""
        for opens_s, closes_s in self._windows_s(at_s, to_s):
            first_s, last_s = max(opens_s, at_s), closes_s - self._length_s
            if self._started_s < opens_s and first_s <= last_s:
                yield opens_s, max(self.horizon.edge_before_s(last_s), first_s)

    def _run_kw(self, from_s: float) -> np.ndarray:
        elapsed_s = from_s - self.start_s
        return self.device.kw * self.horizon.share(elapsed_s, elapsed_s + self._length_s)

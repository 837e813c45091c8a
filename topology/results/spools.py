"""The schedules of fleets, which wait on disk until `schedules.csv` is written."""

import pickle
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from bidtree.agents.fleet.schedules import CohortSchedules
from bidtree.topology.results.folders import file_stem
from bidtree.topology.results.result import DeviceSchedule

SAMPLE_HOMES = 20
"""Of each process with fleets, the homes whose schedules a result also holds in memory."""


class Spools:
    """One file for each process, written and read by the launcher alone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, Path] = {}

    def add(self, process: str, cohort: CohortSchedules) -> None:
        path = self._files.setdefault(process, self._folder / f"{file_stem(process)}.spool")
        with path.open("ab") as file:
            pickle.dump(cohort, file, pickle.HIGHEST_PROTOCOL)

    def discard(self, process: str) -> None:
        if path := self._files.pop(process, None):
            path.unlink()

    def cohorts(self) -> Iterator[CohortSchedules]:
        for process in sorted(self._files):
            yield from self._read(process)

    def sample(self) -> Iterator[DeviceSchedule]:
        for process in sorted(self._files):
            homes = (home for cohort in self._read(process) for home in cohort.by_home())
            for home, schedules in islice(homes, SAMPLE_HOMES):
                for device, schedule in schedules.items():
                    states = {key: values.copy() for key, values in schedule.states.items()}
                    yield DeviceSchedule(home, device, schedule.load_kw.copy(), states)

    def _read(self, process: str) -> Iterator[CohortSchedules]:
        with self._files[process].open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)

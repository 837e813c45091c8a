"""The runs of each point, and their medians and spread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from bidtree.scripts.experiment.design import LINK_KEYS, Design
from bidtree.scripts.experiment.grid_figures import GridExtremes
from bidtree.scripts.experiment.points import Point
from bidtree.scripts.experiment.run_record import LevelFigures, RunRecord

PLANS = ("uncoordinated", "planned")


class Spread(NamedTuple):
    median: float
    least: float
    most: float


def spread_of(values: Sequence[float | None]) -> Spread | None:
    known = [value for value in values if value is not None]
    return Spread(median(known), min(known), max(known)) if known else None


@dataclass(frozen=True, eq=False)
class PointRuns:
    """The runs of one point so far."""

    labels: Mapping[str, str]
    runs: Sequence[RunRecord]

    def spread(self, figure: str) -> Spread | None:
        return spread_of([getattr(run.figures, figure) for run in self.runs if run.figures])

    def grids(self, plan: str) -> list[GridExtremes]:
        """Of each run; `plan` is one of `PLANS`."""
        return [each for run in self.runs if (each := getattr(run, f"{plan}_grids"))]

    def grid_spread(self, plan: str, figure: str) -> Spread | None:
        return spread_of([getattr(each, figure) for each in self.grids(plan)])

    def at_level(self, level: int) -> list[LevelFigures]:
        return [each for run in self.runs for each in run.levels if each.level == level]

    def payload_bytes(self, level: int) -> Spread | None:
        return spread_of([each.payload_bytes_per_link for each in self.at_level(level) if level])


class ExperimentResults:
    def __init__(
        self, design: Design, points: Sequence[Point], runs: Mapping[tuple[str, int], RunRecord]
    ) -> None:
        self.design = design
        self.points = []
        for point in points:
            keys = [(point.fingerprint, seed) for seed in design.seeds]
            self.points.append(PointRuns(point.labels, [runs[key] for key in keys if key in runs]))
        self.runs = [run for point in self.points for run in point.runs]
        self.planned = len(points) * len(design.seeds)
        self.failed = [run for run in self.runs if run.error]
        self.has_floor = any(run.figures and run.figures.floor_s for run in self.runs)
        self.has_grids = any(run.planned_grids for run in self.runs)
        self.levels = sorted({each.level for run in self.runs for each in run.levels})
        # Of several such points, the fastest has the least loss and jitter.
        slowest_first = sorted(
            self.points, key=lambda point: point.spread("round_ms") or (), reverse=True
        )
        self._without_delay = {
            self._but_for_links(point): point
            for point in slowest_first
            if (floor := point.spread("round_floor_ms")) and floor.most == 0
        }

    def added_ms(self, point: PointRuns) -> float | None:
        """The time per round beyond that of the same point on links with no floor, if it is run."""
        ideal = self._without_delay.get(self._but_for_links(point))
        own, base = point.spread("round_ms"), ideal and ideal.spread("round_ms")
        return own.median - base.median if own and base and ideal is not point else None

    def _but_for_links(self, point: PointRuns) -> tuple[str, ...]:
        return tuple(
            label
            for key, label in point.labels.items()
            if key not in LINK_KEYS and "link" not in key.split(".")
        )

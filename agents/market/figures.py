"""The numbers by which plans are compared."""

from dataclasses import dataclass

import numpy as np

from bidtree.protocol.messages import Vector


def relative_gap(objective: float, lower_bound: float, generation_cost: float) -> float:
    return (objective - lower_bound) / max(abs(generation_cost), 1.0)


def peak_to_average(values: Vector) -> float | None:
    """None where the average is not positive, as in a tree that exports more than it draws."""
    mean = float(values.mean())
    return float(values.max()) / mean if mean > 1e-9 * float(np.abs(values).max()) else None


@dataclass(frozen=True, eq=False)
class LoadFigures:
    """A load of the whole tree, with the marginal price and the cost that it causes."""

    load_kw: Vector
    price_per_kwh: Vector
    generation_cost: float
    step_h: float

    @property
    def payment(self) -> float:
        return self.step_h * float(self.price_per_kwh @ self.load_kw)


@dataclass(frozen=True)
class Level:
    """One round at one depth of the tree of processes; the root is level 0."""

    level: int
    processes: int
    slowest: str | None
    """The node for which the level above waited longest. The times are this node's."""
    computing_s: float
    wire_s: float
    """On its link to its parent, both ways."""
    waiting_s: float
    bytes_down: int
    bytes_up: int
    messages: int
    """On all links between this level and the one above."""


@dataclass(frozen=True)
class Round:
    """The state of a clearing after one round. Prices are those of the best plan's master."""

    round: int
    seconds: float
    objective: float
    lower_bound: float | None
    """None until a round has been answered by every node."""
    relative_gap: float | None
    generation_cost: float
    payment: float
    peak_kw: float
    peak_to_average: float | None
    load_deviation_kw: float
    price_peak_to_average: float | None
    price_deviation_per_kwh: float
    levels: tuple[Level, ...] = ()

    @staticmethod
    def of(
        number: int, seconds: float, objective: float, bound: float, plan: LoadFigures
    ) -> "Round":
        proven = bound > -np.inf
        # Rounding alone can lift the bound over the objective; a larger excess is left to be seen.
        if 0 < bound - objective < 1e-9 * max(abs(objective), abs(plan.generation_cost), 1.0):
            bound = objective
        return Round(
            number,
            seconds,
            objective,
            bound if proven else None,
            relative_gap(objective, bound, plan.generation_cost) if proven else None,
            plan.generation_cost,
            plan.payment,
            float(plan.load_kw.max()),
            peak_to_average(plan.load_kw),
            float(plan.load_kw.std()),
            peak_to_average(plan.price_per_kwh),
            float(plan.price_per_kwh.std()),
        )

"""What a chart shows. `page.js` hands it to uPlot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bidtree.protocol.messages import Vector

Values = Vector | Sequence[float | None]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
GREY, BLACK = "#8a929b", "#30363d"


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


@dataclass(frozen=True, eq=False)
class Line:
    label: str
    values: Values
    colour: str
    style: Literal["line", "steps", "area", "bars", "dots"] = "line"
    """Over time, a `line` is a state at each slot's end. `bars` are stacked."""
    dashed: bool = False
    right: bool = False
    """Whether it is read off the right-hand axis."""
    spread: tuple[Values, Values] | None = None


@dataclass(frozen=True, eq=False)
class Across:
    """A horizontal axis other than the plan's time."""

    label: str
    values: Values
    names: Sequence[str] | None = None
    """If given, these are the ticks."""
    hints: Sequence[str] | None = None
    """If given, the legend shows these beside the values."""


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    lines: Sequence[Line]
    left: str
    right: str = ""
    across: Across | None = None
    scale: Literal["from zero", "fitted", "tight", "log"] = "from zero"
    """Of the left-hand axis. `tight` is for values of which one per cent is much."""

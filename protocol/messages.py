"""What crosses a link."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Bid:
    """A load that can be followed, and what it is worth to those who would follow it."""

    load_kw: Vector
    benefit: float

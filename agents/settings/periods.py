"""Some of a horizon's slots, in words."""

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.settings.horizon import Horizon

_MOST_PERIODS = 6


def periods(horizon: Horizon, marked: NDArray[np.bool_]) -> str:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    texts = []
    for first, last in edges[:_MOST_PERIODS]:
        begin, end = horizon.at(horizon.edges_s[first]), horizon.at(horizon.edges_s[last])
        day = "" if begin.date() == end.date() else f"{end:%Y-%m-%d} "
        texts.append(f"{begin:%Y-%m-%d %H:%M} to {day}{end:%H:%M}")
    if len(edges) > _MOST_PERIODS:
        texts.append(f"{len(edges) - _MOST_PERIODS} more periods")
    return ", ".join(texts)

"""Runs the kernel: as it stands in a single home, and compiled where a process hosts many."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices import kernel
from bidtree.agents.solver.compiler import INLINED, Loop, compiled

_Array = NDArray[Any]
_compiled: dict[Loop, Loop] = {}


def call(loop: Loop, numbers: list[float], given: list[_Array], filled: list[_Array]) -> None:
    """Call a loop of the kernel, which writes into the `filled` arrays."""
    if loop in _compiled:
        _compiled[loop](*numbers, *map(np.ascontiguousarray, given), *filled)
        return
    # Python indexes lists several times faster than arrays.
    lists = [array.tolist() for array in filled]
    loop(*numbers, *(array.tolist() for array in given), *lists)
    for array, values in zip(filled, lists, strict=True):
        array[...] = values


def compile_kernel() -> None:
    """Use machine code from now on, with the same results."""
    buffer, rows, series = (np.zeros((2,) * axes) for axes in (1, 2, 3))
    arguments: dict[Loop, list[object]] = {
        kernel.plan_stores: [*[rows] * 10, buffer],
        kernel.cheapest_loads: [0, 0.0, rows, series, buffer, np.arange(2), rows, rows, buffer],
    }
    for loop, like in arguments.items():
        if loop not in _compiled:
            _compiled[loop] = compiled(loop, like, {kernel: INLINED})

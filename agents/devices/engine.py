"""Runs the kernel: as it stands in a single home, and compiled where a process hosts many."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from inspect import getmembers, isfunction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices import kernel

_Array = NDArray[Any]
_compiled: dict[Callable[..., None], Callable[..., None]] = {}


def call(loop: Callable[..., None], given: list[_Array], filled: list[_Array]) -> None:
    """Call a loop of the kernel, which writes into the `filled` arrays."""
    if loop in _compiled:
        _compiled[loop](*map(np.ascontiguousarray, given), *filled)
        return
    # Python indexes lists several times faster than arrays.
    lists = [array.tolist() for array in filled]
    loop(*(array.tolist() for array in given), *lists)
    for array, values in zip(filled, lists, strict=True):
        array[...] = values


def compile_kernel() -> None:
    """Use machine code from now on, with the same results. numba keeps it on disk between runs."""
    if not _compiled:
        with _loading_quickly():
            _compile()


def _compile() -> None:
    import numba
    from numba.extending import register_jitable

    rows, buffer = numba.float64[:, ::1], numba.float64[::1]
    indices = numba.int64[::1]
    signatures: dict[Callable[..., None], Any] = {
        kernel.plan_stores: numba.void(*[rows] * 10, buffer),
        kernel.charge_cars: numba.void(indices, rows, buffer, indices, rows),
    }
    for _, helper in getmembers(kernel, isfunction):
        if helper.__module__ == kernel.__name__ and helper not in signatures:
            register_jitable(error_model="numpy", _nrt=False)(helper)
    for loop, signature in signatures.items():
        options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
        try:
            _compiled[loop] = numba.njit(signature, cache=True, **options)(loop)
        except RuntimeError:  # there is no folder to keep it in
            _compiled[loop] = numba.njit(signature, **options)(loop)


@contextmanager
def _loading_quickly() -> Iterator[None]:
    """Much of numba's start goes on collecting no garbage, and on a BLAS that is not needed."""
    with ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        if "scipy.linalg" not in sys.modules:
            sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
            stack.callback(sys.modules.pop, "scipy.linalg")
        yield

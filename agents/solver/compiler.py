"""Turns plain loops into machine code, which numba keeps on disk between runs."""

import gc
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from inspect import getmembers, getsource, isfunction
from types import ModuleType
from typing import Any
from zlib import crc32

Loop = Callable[..., None]
Options = dict[str, Any]

EXACT: Options = {"_nrt": False}
"""For loops that allocate nothing, and must round as they do in Python."""
INLINED: Options = EXACT | {"forceinline": True}
"""For short steps that are called often. Long ones would take minutes to compile this way."""
VECTORISED: Options = {"fastmath": {"arcp", "contract", "nsz", "reassoc"}}


def compiled(loop: Loop, like: Sequence[object], modules: Mapping[ModuleType, Options]) -> Loop:
    """`loop`, for arguments `like` these. It is in one of the `modules`, and may call into all."""
    with _loading_quickly():
        import numba

        modules = {each: own | {"error_model": "numpy"} for each, own in modules.items()}
        digest = 0
        for module, options in modules.items():
            _register(module, options)
            digest = crc32(getsource(module).encode(), digest)
        # numba notices a change to the loop's own file alone, so the others' go into its name.
        loop.__qualname__ = f"{loop.__name__}_{digest:08x}"
        signature, options = tuple(map(numba.typeof, like)), modules[sys.modules[loop.__module__]]
        try:
            machine_code: Loop = numba.njit(signature, cache=True, **options)(loop)
        except RuntimeError:  # there is no folder to keep it in
            machine_code = numba.njit(signature, **options)(loop)
    return machine_code


_registered: set[ModuleType] = set()


def _register(module: ModuleType, options: Options) -> None:
    from numba.extending import register_jitable

    if module not in _registered:
        _registered.add(module)
        for _, helper in getmembers(module, isfunction):
            if helper.__module__ == module.__name__:
                register_jitable(**options)(helper)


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

"""HiGHS writes some debug lines with C's `printf`, whatever its options say."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_STDOUT = 1
_lock = threading.Lock()
_users: list[int | None] = []
"""For each thread inside `silenced`, the copy of the real standard output, if there is one."""


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what the process writes to its standard output meanwhile."""
    with _lock:
        _users.append(_users[0] if _users else _divert())
    try:
        yield
    finally:
        with _lock:
            if (real := _users.pop()) is not None and not _users:
                _flush_c()
                os.dup2(real, _STDOUT)
                os.close(real)


def _divert() -> int | None:
    with suppress(AttributeError, OSError, ValueError):  # it may be absent or closed
        sys.stdout.flush()
    _flush_c()
    try:
        real = os.dup(_STDOUT)
    except OSError:
        return None
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, _STDOUT)
    os.close(nowhere)
    return real


def _flush_c() -> None:
    """C keeps a buffer of its own, which it would write out at exit."""
    ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)

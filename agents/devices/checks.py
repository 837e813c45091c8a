"""A device may be anyone's code, so whatever goes wrong in it is reported under its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb


class DeviceError(RuntimeError):
    """A device broke its interface."""


@contextmanager
def blaming(device: str, home: str | None = None) -> Iterator[None]:
    """Put around a call into a device or its controller."""
    try:
        yield
    except Exception as error:
        message = str(error)
        if not isinstance(error, DeviceError):
            calls = list(walk_tb(error.__traceback__))
            # A plug-in's author can mend the line that called bidtree, and not bidtree's own.
            own = [
                c for c in calls if not c[0].f_globals.get("__name__", "").startswith("bidtree.")
            ]
            frame, line = (own or calls)[-1]
            place = f"{frame.f_code.co_filename}, line {line}"
            message = f"device {device!r} raised {type(error).__name__}: {error} ({place})"
        raise DeviceError(f"node {home!r}, {message}" if home else message) from error

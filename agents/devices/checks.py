"""A device may be anyone's code, so whatever goes wrong in it is reported under its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from traceback import extract_tb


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
            frame = extract_tb(error.__traceback__)[-1]
            place = f"{frame.filename}, line {frame.lineno}"
            message = f"device {device!r} raised {type(error).__name__}: {error} ({place})"
        raise DeviceError(f"node {home!r}, {message}" if home else message) from error

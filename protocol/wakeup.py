"""A descriptor with which one thread wakes another from its poll."""

import os
import threading
from contextlib import suppress


class Wakeup:
    def __init__(self) -> None:
        self.descriptor, self._far_end = os.pipe()
        """Readable from `set` until `drain`."""
        for end in (self.descriptor, self._far_end):
            os.set_blocking(end, False)
        # A late `set` must not write to whatever has since got the descriptor's number.
        self._lock, self._closed = threading.Lock(), False

    def set(self) -> None:
        with self._lock, suppress(BlockingIOError):
            if not self._closed:
                os.write(self._far_end, b"!")

    def drain(self) -> None:
        with suppress(BlockingIOError):
            os.read(self.descriptor, 1 << 16)

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                os.close(self.descriptor)
                os.close(self._far_end)

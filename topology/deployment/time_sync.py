"""Waits, but not for long, until a box that has just booted has the right time.

A box without a clock battery boots at its last saved time. Ordering the unit after
`time-sync.target` would not wait at all or, with `systemd-time-wait-sync`, for ever.
"""

import subprocess
import time
from collections.abc import Callable

LONGEST_WAIT_S = 60.0
LATEST_UPTIME_S = 120.0
"""From then on nothing waits, so a node that has crashed is back at once."""
_ANSWER_S = 10.0


def wait_for_time(warn: Callable[[str], object]) -> None:
    # On Linux the monotonic clock counts from boot.
    until_s = min(time.monotonic() + LONGEST_WAIT_S, LATEST_UPTIME_S)
    if time.monotonic() >= until_s or not _is_unsynchronised():
        return
    warn("waiting for the clock to be synchronised")
    while time.monotonic() < until_s:
        time.sleep(1)
        if not _is_unsynchronised():
            return
    warn("starting with a clock that is not synchronised")


def _is_unsynchronised() -> bool:
    """False also where nobody can tell, as on a box without systemd.

    The unit's `ProtectClock` forbids even asking the kernel. `timedatectl` has a service ask it,
    and so knows of timesyncd and chrony alike.
    """
    command = ["timedatectl", "show", "--property=NTPSynchronized", "--value"]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_ANSWER_S, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.stdout.strip() == b"no"

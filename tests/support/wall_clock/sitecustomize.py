"""On a node's path, this makes its wall clock show what a test has written to a file.

The file also says how much time the test has let pass. Only the code that compares the two clocks
is told of that, since it would make every time-out fire.
"""

import os
import sys
import time
from pathlib import Path

_monotonic = time.monotonic


def _read():
    return [float(each) for each in Path(os.environ["WALL_CLOCK_FILE"]).read_text().split()]


def _steady():
    compares = sys._getframe(1).f_globals["__name__"].endswith((".clocks", ".cap_links"))
    return _monotonic() + (_read()[1] if compares else 0.0)


time.time, time.monotonic = lambda: _read()[0], _steady

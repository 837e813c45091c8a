"""On a node's path, this makes its wall clock show what a test has written to a file."""

import os
import time
from pathlib import Path

time.time = lambda: float(Path(os.environ["WALL_CLOCK_FILE"]).read_text())

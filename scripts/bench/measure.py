"""Whole-process time and memory, from outside."""

import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

from bidtree.topology.errors import RunError

_SAMPLE_S = 0.05


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_mb: float
    """Resident, summed over the process and all below it; shared pages count in each."""
    output: str


def measured(command: Sequence[object], within_s: float) -> Usage | None:
    """None if it took too long."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started_s, peak_mb = time.monotonic(), 0.0
        with subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors) as process:
            try:
                while process.poll() is None:
                    if time.monotonic() - started_s > within_s:
                        return None
                    peak_mb = max(peak_mb, resident_mb(process.pid))
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(_SAMPLE_S)
            finally:
                process.kill()
        seconds = time.monotonic() - started_s
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            cause = "".join(errors.read().strip().splitlines()[-1:])
            raise RunError(f"{' '.join(map(str, command))} failed: {cause}")
        return Usage(seconds, peak_mb, output.read())


def resident_mb(pid: int) -> float:
    total = 0
    with suppress(psutil.Error):
        top = psutil.Process(pid)
        for process in (top, *top.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_info().rss
    return total / 1e6

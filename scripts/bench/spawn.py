"""What it costs to give every node a process."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

import bidtree
from bidtree.scripts.bench import instances
from bidtree.scripts.bench.suites import Bench, Finding, Measurement
from bidtree.topology.errors import RunError

_FEEDERS = 4
_BARE_IMPORT = "import numpy, zmq, msgpack, structlog"


def starting_and_ending(bench: Bench) -> Iterator[Finding]:
    """A process for each of 200 homes, four feeders and the root, against one bare import."""
    content = _streets(max(bench.sized(200), _FEEDERS))
    path, out = bench.written(content), bench.folder / "out"
    bare = [sys.executable, "-c", _BARE_IMPORT]
    bare_s, outside_s = [], []
    try:
        for _ in range(bench.repeats):
            bare_s += [_seconds(bare, bench.within_s) for _ in range(3)]
            command = [sys.executable, "-m", "bidtree", "run", str(path), "--out", str(out)]
            whole_s = _seconds(command, bench.within_s)
            result = json.loads((out / "result.json").read_text())
            outside_s.append(whole_s - result["seconds"])
    except subprocess.TimeoutExpired:
        yield "run was stopped at the time limit"
        return
    processes = len({node["pid"] for node in result["nodes"].values()})
    yield (
        f"{processes:,} processes: {median(outside_s):.2f} s outside the clearing; "
        f"a bare import takes {median(bare_s):.2f} s"
    )
    yield Measurement("time to start and end / bare import", median(outside_s) / median(bare_s))
    yield Measurement("MB for each process, shared pages once", _peak_mb(path) / processes)


def _streets(homes: int) -> instances.Content:
    content = instances.street(homes, gap=1e-3)
    members = content["tree"]["children"]
    content["tree"]["children"] = [
        {"name": f"street{n}", "import_limit_kw": 1.5 * len(street), "children": street}
        for n in range(_FEEDERS)
        for street in [members[n::_FEEDERS]]
    ]
    return content


def _seconds(command: Sequence[str], within_s: float) -> float:
    """Memory is not sampled meanwhile, since that takes a core with so many processes."""
    started_s = time.monotonic()
    done = subprocess.run(command, capture_output=True, text=True, timeout=within_s, check=False)
    if done.returncode:
        cause = "".join(done.stderr.strip().splitlines()[-1:])
        raise RunError(f"{' '.join(command)} failed: {cause}")
    return time.monotonic() - started_s


def _peak_mb(path: Path) -> float:
    """The proportional set sizes of all that the launcher starts, summed after each round."""
    sums_mb = []

    def sample(_: bidtree.Round) -> None:
        total = 0
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                total += process.memory_full_info().pss
        sums_mb.append(total / 1e6)

    bidtree.run(bidtree.load(path), on_round=sample, schedules=False)
    return max(sums_mb)

"""The side of the Dask launcher that runs on a worker: it keeps that machine's processes."""

import asyncio
import shutil
import tempfile
import threading
from collections.abc import Collection
from pathlib import Path
from typing import Any

from bidtree.topology.launch.forker import Forker
from bidtree.topology.launch.processes import Processes
from bidtree.topology.results.folders import Folders

ABANDONED_AFTER_S = 60.0
"""A launcher that is killed cannot say so; its processes end this long after its last call."""

_POLL_S = 0.05

Order = tuple[str, tuple[Any, ...]]
"""A method of `Processes`, and its arguments."""


class _Site:
    def __init__(self, host: str) -> None:
        self.folders = Folders(Path(tempfile.mkdtemp(prefix="bidtree-"))).make()
        self.processes = Processes(Forker(), self.folders, host)
        self.called = threading.Event()


_sites: dict[str, _Site] = {}


def begin(run: str, host: str) -> None:
    _sites[run] = site = _Site(host)

    def watch() -> None:
        while site.called.wait(ABANDONED_AFTER_S) and run in _sites:
            site.called.clear()
        end(run, ())

    threading.Thread(target=watch, daemon=True).start()


async def exchange(run: str, orders: list[Order]) -> list[tuple[str, object]]:
    # In a thread, so that the worker's own event loop goes on.
    return await asyncio.to_thread(_exchange, _sites[run], orders)


def _exchange(site: _Site, orders: list[Order]) -> list[tuple[str, object]]:
    site.called.set()
    for method, arguments in orders:
        getattr(site.processes, method)(*arguments)
    return list(site.processes.events(_POLL_S))


def end(run: str, keep_journals: Collection[str]) -> dict[str, bytes]:
    """Stop the processes, and return their logs and the journals asked for."""
    site = _sites.pop(run, None)
    if site is None:
        return {}
    site.called.set()
    site.processes.close(keep_journals)
    folders = site.folders
    files = list(folders.logs.iterdir())
    for name in keep_journals:
        files += folders.scratch.glob(f"{folders.journal(name).name}*")
    contents = {str(path.relative_to(folders.top)): path.read_bytes() for path in files}
    shutil.rmtree(folders.top, ignore_errors=True)
    return contents

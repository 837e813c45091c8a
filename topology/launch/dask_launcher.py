"""Places a tree's processes on the workers of a Dask cluster.

Dask only starts, watches and stops them, and carries their results home. Prices and bids go from
process to process over ZeroMQ, with keys made for the run.
"""

import queue
import threading
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

from bidtree.topology.errors import InputError, Problem, RunError
from bidtree.topology.launch import dask_worker
from bidtree.topology.launch.channel import Assignment
from bidtree.topology.launch.dask_worker import Order
from bidtree.topology.launch.processes import Launcher, Lost
from bidtree.topology.results.folders import Folders

CONNECT_WITHIN_S = CLOSE_WITHIN_S = 15.0
WORKERS_WITHIN_S = 60.0


@dataclass(eq=False)
class _Worker:
    address: str
    threads: int
    orders: "queue.SimpleQueue[Order]" = field(default_factory=queue.SimpleQueue)
    homes: dict[str, int] = field(default_factory=dict)
    """By node."""
    thread: threading.Thread | None = None


class DaskLauncher(Launcher):
    needs_keys = True

    def __init__(self, scheduler: str, folders: Folders) -> None:
        self._folders, self._run = folders, uuid4().hex
        # Few events may wait here, so that a fleet's schedules wait on its worker instead.
        self._events: queue.Queue[tuple[_Worker, list[tuple[str, object]] | str]] = queue.Queue(4)
        self._placed: dict[str, _Worker] = {}
        self._closing: Collection[str] | None = None
        self._last_loss = ""
        self._client = _connect(scheduler)
        try:
            self._workers = [_Worker(*each) for each in _usable_workers(self._client).items()]
        except BaseException:
            self._client.close()
            raise

    def spawn(self, assignment: Assignment) -> None:
        if not self._workers:
            raise RunError(f"no worker is left after losing {self._last_loss}")
        node = assignment.node
        worker = min(self._workers, key=lambda each: sum(each.homes.values()) / each.threads)
        for other in self._workers:
            other.homes.pop(node.name, None)
        worker.homes[node.name], self._placed[node.name] = node.hosted_homes + 1, worker
        worker.orders.put(("spawn", (assignment,)))
        if worker.thread is None:
            worker.thread = threading.Thread(target=self._attend, args=(worker,), daemon=True)
            worker.thread.start()

    def tell(self, name: str, command: object) -> None:
        self._placed[name].orders.put(("tell", (name, command)))

    def resume(self, name: str) -> None:
        self._placed[name].orders.put(("resume", (name,)))

    def events(self, timeout_s: float) -> Iterator[tuple[str, object]]:
        try:
            worker, events = self._events.get(timeout=timeout_s)
        except queue.Empty:
            return
        if isinstance(events, str):
            self._workers.remove(worker)
            self._last_loss = events
            events = [(name, Lost(events)) for name in worker.homes]
        yield from events

    def close(self, keep_journals: Collection[str]) -> None:
        self._closing, until_s = keep_journals, time.monotonic() + CLOSE_WITHIN_S
        for worker in self._workers:
            while worker.thread and worker.thread.is_alive() and time.monotonic() < until_s:
                worker.thread.join(0.05)
                while not self._events.empty():
                    self._events.get()
        self._client.close()

    def _attend(self, worker: _Worker) -> None:
        """Carry orders to one worker and events back, until the run or the worker ends."""
        host = urlsplit(worker.address).hostname

        def call(function: Any, *arguments: object) -> Any:
            answers = self._client.run(function, self._run, *arguments, workers=[worker.address])
            return answers[worker.address]

        try:
            call(dask_worker.begin, host)
            while self._closing is None:
                orders = [worker.orders.get() for _ in range(worker.orders.qsize())]
                if events := call(dask_worker.exchange, orders):
                    self._events.put((worker, events))
            for relative, content in call(dask_worker.end, self._closing).items():
                with (self._folders.top / relative).open("ab") as file:
                    file.write(content)
        except Exception as error:  # noqa: BLE001 - Dask has many ways to say that a worker is gone
            self._events.put((worker, f"the Dask worker {worker.address} ({error!r})"))


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        message = "the Dask launcher needs the extra `dask`: install bidtree with `[dask]`"
        raise InputError([Problem(message)]) from None
    connect: Any = Client
    try:
        return connect(scheduler, timeout=CONNECT_WITHIN_S, set_as_default=False)
    except ValueError as error:
        raise InputError(
            [Problem(f"not a scheduler's address: {error}", where=scheduler)]
        ) from None
    except OSError as error:
        raise RunError(f"cannot reach the Dask scheduler: {error}") from None


def _usable_workers(client: Any) -> dict[str, int]:
    """Each worker's address and threads."""
    try:
        client.wait_for_workers(1, timeout=WORKERS_WITHIN_S)
    except TimeoutError:
        raise RunError(f"the Dask cluster got no worker in {WORKERS_WITHIN_S:g} s") from None

    def installed() -> str:
        # Sent by value, since a worker without bidtree could not import it.
        from importlib.metadata import PackageNotFoundError, version

        try:
            return version("bidtree")
        except PackageNotFoundError:
            return "none"

    for address, found in client.run(installed).items():
        if found != installed():
            raise RunError(
                f"the Dask worker {address} needs bidtree {installed()}, and has {found}"
            )
    return dict(client.nthreads())

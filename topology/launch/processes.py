"""A tree's processes on this machine: started together, and never left behind."""

import os
import pickle
import resource
import selectors
import signal
import socket
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from bidtree.topology import ONE_THREAD
from bidtree.topology.errors import RunError
from bidtree.topology.launch.channel import Assignment, Channel
from bidtree.topology.results.folders import Folders

PROCESS_MB = 30
"""About what a home's process takes beyond the pages that it shares with the others."""


@dataclass(frozen=True)
class Ended:
    """A process has stopped without being told to."""

    status: int
    """Negative for a signal."""
    output: str


@dataclass(frozen=True)
class Lost:
    """A process has gone with the machine that it was on, and can be started on another."""

    place: str


class Launcher(ABC):
    """Somewhere to run a tree's processes."""

    pids: dict[str, int]
    needs_keys = False

    @abstractmethod
    def spawn(self, assignment: Assignment) -> None: ...

    @abstractmethod
    def tell(self, name: str, command: object) -> None: ...

    @abstractmethod
    def resume(self, name: str) -> None:
        """Continue a process that has stopped itself, or is just about to."""

    @abstractmethod
    def events(self, timeout_s: float) -> Iterator[tuple[str, object]]:
        """What the processes have said, by name, waiting this long if none has."""

    @abstractmethod
    def close(self, keep_journals: Collection[str]) -> None:
        """End all processes. Their logs, and these nodes' journals, are then on this machine."""


class Processes(Launcher):
    def __init__(self, folders: Folders, host: str = "127.0.0.1") -> None:
        self.pids = {}
        self._folders, self._host, self._numbers = folders, host, count()
        self._running: dict[str, tuple[subprocess.Popen[bytes], Channel, Path]] = {}
        self._selector = selectors.DefaultSelector()
        self._lifeline = os.pipe()

    def close(self, keep_journals: Collection[str]) -> None:
        # Their results are in hand and their logs are flushed, so nothing is gained by asking.
        os.close(self._lifeline[1])
        for process, _channel, _output in self._running.values():
            process.kill()
        for process, channel, _output in self._running.values():
            process.wait()
            channel.connection.close()
        os.close(self._lifeline[0])
        self._selector.close()

    def spawn(self, assignment: Assignment) -> None:
        name, stem = assignment.node.name, self._folders.scratch / str(next(self._numbers))
        if name in self._running:
            self._running[name][1].connection.close()
        assignment_file, output_file = stem.with_suffix(".pickle"), stem.with_suffix(".out")
        assignment_file.write_bytes(pickle.dumps((assignment, self._folders, self._host)))
        ours, theirs = socket.socketpair()
        command = [
            "-m",
            "bidtree.topology.launch.node_process",
            name,
            assignment_file,
            str(theirs.fileno()),
        ]
        with theirs, output_file.open("wb") as output:
            try:
                process = subprocess.Popen(
                    [sys.executable, "-P", *map(str, command)],
                    stdin=self._lifeline[0],
                    stdout=output,
                    stderr=output,
                    pass_fds=[theirs.fileno()],
                    env=os.environ | ONE_THREAD,
                    process_group=0,  # Ctrl-C reaches the launcher alone
                )
            except BaseException:
                ours.close()
                raise
        self.pids[name] = process.pid
        self._running[name] = process, Channel(ours), output_file
        self._selector.register(ours, selectors.EVENT_READ, name)

    def resume(self, name: str) -> None:
        process = self._running[name][0]
        if process.poll() is None:
            os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            process.send_signal(signal.SIGCONT)

    def tell(self, name: str, command: object) -> None:
        # A process that has died is reported by `events`.
        with suppress(ConnectionError):
            self._running[name][1].send(command)

    def events(self, timeout_s: float) -> Iterator[tuple[str, object]]:
        for key, _ in self._selector.select(timeout_s):
            process, channel, output_file = self._running[key.data]
            try:
                yield from ((key.data, value) for value in channel.receive())
            except EOFError:
                self._selector.unregister(channel.connection)
                yield key.data, Ended(process.wait(), output_file.read_text(errors="replace"))


def make_room(processes: int) -> None:
    """Refuse more processes than this machine can hold, and allow for their descriptors."""
    memory_mb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**20
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # A parent holds two descriptors for each child, and inherits this process's limit.
    wanted = 2 * processes + 256
    if processes * PROCESS_MB > memory_mb or (hard != resource.RLIM_INFINITY and hard < wanted):
        raise RunError(
            f"{processes:,} processes exceed this machine's memory or open-file limit; "
            "put `pack: true` on the feeders to host their homes inside them"
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))

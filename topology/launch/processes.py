"""A tree's processes on this machine: started together, and never left behind."""

import os
import pickle
import resource
import selectors
import signal
import socket
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from bidtree.agents.hosted.packing import loaders
from bidtree.topology.errors import RunError
from bidtree.topology.launch.channel import Assignment, Channel, Forked, Reaped
from bidtree.topology.launch.forker import Forker
from bidtree.topology.launch.open_files import FILES_PER_CHILD, raise_open_files
from bidtree.topology.results.folders import Folders

PROCESS_MB = 10
"""About what a home's process takes beyond the pages that it shares with the others."""

# So few fit the socket's buffer, and the launcher never waits for a busy prepared process.
_MOST_ORDERS = 16


@dataclass(frozen=True)
class Queued:
    """A process has yet to be forked, perhaps because loops are being compiled. It is no stall."""


@dataclass(frozen=True)
class Started:
    pid: int


@dataclass(frozen=True)
class Ended:
    """A process has stopped without being told to."""

    status: int
    """Negative for a signal."""
    output: str

    def __str__(self) -> str:
        if self.status < 0:
            return f"was killed by signal {-self.status} ({signal.strsignal(-self.status)})"
        last_line = "".join(self.output.strip().splitlines()[-1:])
        return f"stopped with status {self.status}: {last_line}"


@dataclass(frozen=True)
class Lost:
    """A process has gone with the machine that it was on, and can be started on another."""

    place: str


class Launcher(ABC):
    """Somewhere to run a tree's processes."""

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


@dataclass(eq=False)
class _Child:
    name: str
    homes: int
    channel: Channel
    far_end: socket.socket
    """Of the channel, until it is handed over."""
    assignment_file: Path
    output_file: Path
    pid: int = 0


class Processes(Launcher):
    def __init__(self, forker: Forker, folders: Folders, host: str = "127.0.0.1") -> None:
        self._forker, self._folders, self._host, self._numbers = forker, folders, host, count()
        self._children: dict[str, _Child] = {}
        self._by_pid: dict[int, _Child] = {}
        self._waiting: list[_Child] = []
        self._ordered: deque[_Child] = deque()
        self._news = Channel(forker.connection)
        self._selector = selectors.DefaultSelector()
        self._selector.register(forker.connection, selectors.EVENT_READ)

    def close(self, keep_journals: Collection[str]) -> None:
        self._forker.close()
        for child in self._children.values():
            child.channel.connection.close()
            child.far_end.close()
        self._selector.close()

    def spawn(self, assignment: Assignment) -> None:
        node, stem = assignment.node, self._folders.scratch / str(next(self._numbers))
        files = stem.with_suffix(".pickle"), stem.with_suffix(".out")
        with files[0].open("wb") as file:
            # The prepared process reads the first, and the node the second.
            open_files = resource.getrlimit(resource.RLIMIT_NOFILE)
            pickle.dump((node.name, loaders(node), open_files), file)
            pickle.dump((assignment, self._folders, self._host), file, pickle.HIGHEST_PROTOCOL)
        ours, theirs = socket.socketpair()
        child = _Child(node.name, node.hosted_homes, Channel(ours), theirs, *files)
        self._children[node.name] = child
        self._waiting.append(child)

    def resume(self, name: str) -> None:
        self._forker.resume(self._children[name].pid)

    def tell(self, name: str, command: object) -> None:
        # A process that has died is reported by `events`.
        if (channel := self._children[name].channel).connection.fileno() >= 0:
            with suppress(ConnectionError):
                channel.send(command)

    def events(self, timeout_s: float) -> Iterator[tuple[str, object]]:
        self._order()
        ready = [key.data for key, _ in self._selector.select(timeout_s)]
        for child in filter(None, ready):
            yield from self._heard_from(child)
        if None in ready:
            yield from self._forks_and_ends()
        if self._ordered:
            yield self._ordered[0].name, Queued()

    def _order(self) -> None:
        """The smallest go first, so that only those that need numba inherit it."""
        self._waiting.sort(key=lambda child: -child.homes)
        while self._waiting and len(self._ordered) < _MOST_ORDERS:
            self._ordered.append(child := self._waiting.pop())
            with (
                child.far_end,
                child.assignment_file.open("rb") as assignment,
                child.output_file.open("wb") as output,
            ):
                self._forker.fork([each.fileno() for each in (child.far_end, assignment, output)])

    def _heard_from(self, child: _Child) -> Iterator[tuple[str, object]]:
        try:
            yield from ((child.name, value) for value in child.channel.receive())
        except EOFError:
            self._hang_up(child)

    def _hang_up(self, child: _Child) -> None:
        self._selector.unregister(child.channel.connection)
        child.channel.connection.close()

    def _forks_and_ends(self) -> Iterator[tuple[str, object]]:
        try:
            news = self._news.receive()
        except EOFError:
            how = Ended(*self._forker.last_words())
            raise RunError(f"the process that starts the nodes {how}") from None
        for each in news:
            match each:
                case Forked(pid):
                    self._by_pid[pid] = child = self._ordered.popleft()
                    child.pid = pid
                    self._selector.register(child.channel.connection, selectors.EVENT_READ, child)
                    yield child.name, Started(pid)
                case Reaped(pid, status):
                    child = self._by_pid.pop(pid)
                    # Its last words, such as the fault that struck it, come before its end.
                    if child.channel.connection.fileno() >= 0:
                        yield from self._heard_from(child)
                    if child.channel.connection.fileno() >= 0:
                        self._hang_up(child)
                    yield child.name, Ended(status, child.output_file.read_text(errors="replace"))


def make_room(processes: int) -> None:
    """Refuse more processes than this machine can hold, and allow for their descriptors."""
    memory_mb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**20
    # A parent is given this process's limit.
    wanted = FILES_PER_CHILD * processes + 256
    if processes * PROCESS_MB > memory_mb or raise_open_files(wanted) < wanted:
        raise RunError(
            f"{processes:,} processes exceed this machine's memory or open-file limit; "
            "put `pack: true` on the feeders to host their homes inside them"
        )

"""The private socket pair between the launcher and one of its processes, and what it carries.

Only those two processes hold it, so values are pickled. Nothing on it is part of the market.
"""

import pickle
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.runtime.outcome import Outcome
from bidtree.agents.runtime.stopwatch import RoundTime
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.traffic import Traffic

_LENGTH_BYTES = 8
_MOST_READS = 64


@dataclass(frozen=True)
class Assignment:
    """All that a process is told."""

    node: Node
    market: MarketSettings
    supply: Supply | None
    """For the root alone."""
    spools: bool
    """Whether the schedules of its fleets' homes are wanted."""
    keys: KeyPair | None
    parent: str | None
    public_keys: Mapping[str, str]
    """Its parent's and its children's, where links leave the machine."""


@dataclass(frozen=True)
class RoundTimeout:
    """Tells the root how long to wait for a round."""

    wait_s: float


@dataclass(frozen=True)
class Report:
    """A process's results, sent before it acknowledges the award."""

    accounts: list[Account]
    down: Mapping[str, Traffic]
    up: Mapping[str, Traffic]
    """Both by child."""
    times: Mapping[int, RoundTime]
    outcome: Outcome | None


@dataclass(frozen=True)
class Failure:
    message: str


@dataclass(frozen=True)
class Forked:
    """The prepared process has carried out its oldest order."""

    pid: int


@dataclass(frozen=True)
class Reaped:
    """One of the prepared process's nodes has ended."""

    pid: int
    status: int


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._received = bytearray()

    def send(self, value: object) -> None:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        self.connection.sendall(len(data).to_bytes(_LENGTH_BYTES, "big") + data)

    def receive(self) -> list[object]:
        """The values that have arrived whole. Raises `EOFError` once the other end is gone."""
        for reads in range(_MOST_READS):
            try:
                data = self.connection.recv(1 << 20, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except ConnectionError:
                data = b""
            if not data and not reads:
                raise EOFError
            self._received += data
        values = []
        while len(self._received) >= (
            end := _LENGTH_BYTES + int.from_bytes(self._received[:_LENGTH_BYTES], "big")
        ):
            values.append(pickle.loads(self._received[_LENGTH_BYTES:end]))
            del self._received[:end]
        return values

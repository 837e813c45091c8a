"""The two ends of a link: XPUB/SUB down and PUSH/PULL up, one frame a message.

A frame is an 8-byte topic and then the payload. The topic names the child that a message is for
or from, or is all zeros for a broadcast. Topics are of one length since ZeroMQ matches prefixes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import blake2b

import zmq

from bidtree.protocol.codec import Codec, RejectedError
from bidtree.protocol.messages import Bids, Down, Message, Prices, Step, Up
from bidtree.protocol.tally import Tally

TOPIC_BYTES = 8
BROADCAST = bytes(TOPIC_BYTES)

_QUEUED_MESSAGES = 100
_MOST_AT_ONCE = 1000
"""Frames read before the node gets to work again, so that a flood cannot starve it."""

Socket = zmq.Socket[bytes]


@dataclass(frozen=True)
class Address:
    """Where a parent listens."""

    host: str
    down_port: int
    up_port: int

    def endpoint(self, port: int) -> str:
        return f"tcp://[{self.host}]:{port}" if ":" in self.host else f"tcp://{self.host}:{port}"


@dataclass
class Traffic:
    """One direction of one link, counted where frames meet the socket."""

    messages: int = 0
    bytes: int = 0
    rounds: int = 0
    round_bytes: int = 0
    """Of each round's `Prices` or `Bids`, once."""
    latest: Step = Step()  # noqa: RUF009 - a tuple

    def count(self, message: Message, size: int) -> None:
        self.messages += 1
        self.bytes += size
        if isinstance(message, Prices | Bids) and Step.of(message) > self.latest:
            self.latest = Step.of(message)
            self.rounds += 1
            self.round_bytes += size


def topic_of(name: str) -> bytes:
    return blake2b(name.encode(), digest_size=TOPIC_BYTES).digest()


class ParentEnd:
    def __init__(
        self, listen: Address, children: Iterable[str], codec: Codec, tally: Tally
    ) -> None:
        self._codec, self._tally = codec, tally
        self._topics = {name: topic_of(name) for name in children}
        self._names = {topic: name for name, topic in self._topics.items()}
        self.down = {name: Traffic() for name in self._topics}
        self.up = {name: Traffic() for name in self._topics}
        self._context = zmq.Context()
        self._publisher = _socket(self._context, zmq.XPUB, codec, listen)
        self._puller = _socket(self._context, zmq.PULL, codec, listen)
        # Without this, a child that returns before its old connection is noticed goes unseen.
        self._publisher.setsockopt(zmq.XPUB_VERBOSE, 1)
        try:
            ports = [
                _bind(socket, listen.endpoint(port))
                for socket, port in (
                    (self._publisher, listen.down_port),
                    (self._puller, listen.up_port),
                )
            ]
        except OSError:
            self.close()
            raise
        self.address = Address(listen.host, *ports)

    @property
    def sockets(self) -> list[Socket]:
        return [self._publisher, self._puller]

    def send(self, child: str | None, message: Down) -> None:
        """To one child, or with None to all. Never blocks: a full queue drops the message."""
        topic = BROADCAST if child is None else self._topics[child]
        frame = topic + self._codec.encode(message)
        self._publisher.send(frame, zmq.NOBLOCK)
        for name in self._topics if child is None else [child]:
            self.down[name].count(message, len(frame))

    def subscriptions(self) -> Iterator[tuple[str, bool]]:
        """Each child that has started (True) or stopped (False) listening."""
        for frame in _frames(self._publisher, self._tally):
            if name := self._names.get(frame.bytes[1:]):
                yield name, frame.bytes[0] == 1

    def receive(self) -> Iterator[tuple[str, Up]]:
        for frame in _frames(self._puller, self._tally):
            data = frame.bytes
            name = self._names.get(data[:TOPIC_BYTES])
            try:
                if name is None:
                    raise RejectedError("unknown_sender")
                message = self._codec.decode(data[TOPIC_BYTES:])
                if not isinstance(message, Up):
                    raise RejectedError("malformed", "only a parent sends this")
            except RejectedError as error:
                self._tally.drop(error.reason, name or "unknown", str(error))
                continue
            self.up[name].count(message, len(data))
            yield name, message

    def close(self) -> None:
        self._context.destroy(linger=0)


class ChildEnd:
    def __init__(self, parent: Address, name: str, codec: Codec, tally: Tally) -> None:
        self._parent, self._topic, self._codec, self._tally = parent, topic_of(name), codec, tally
        self._context = zmq.Context()
        self._unsent: bytes | None = None
        self._connect()

    @property
    def polled(self) -> list[tuple[Socket, int]]:
        return [(self._subscriber, zmq.POLLIN), (self._pusher, zmq.POLLOUT if self._unsent else 0)]

    def send(self, message: Up) -> None:
        """Never blocks. While the link is down, only the latest message waits for it."""
        self._unsent = self._topic + self._codec.encode(message)
        self.flush()

    def flush(self) -> None:
        if self._unsent:
            try:
                self._pusher.send(self._unsent, zmq.NOBLOCK)
            except zmq.Again:
                return
            self._unsent = None

    def receive(self) -> Iterator[Down]:
        for frame in _frames(self._subscriber, self._tally):
            try:
                message = self._codec.decode(frame.bytes[TOPIC_BYTES:])
                if not isinstance(message, Down):
                    raise RejectedError("malformed", "only a child sends this")
            except RejectedError as error:
                self._tally.drop(error.reason, "parent", str(error))
                continue
            yield message

    def renew(self) -> None:
        """Make new sockets: after a refusal or an oversize frame, ZeroMQ never reconnects."""
        self._subscriber.close()
        self._pusher.close()
        self._connect()

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _connect(self) -> None:
        parent = self._parent
        self._subscriber = _socket(self._context, zmq.SUB, self._codec, parent)
        self._pusher = _socket(self._context, zmq.PUSH, self._codec, parent)
        # Otherwise PUSH queues old messages while disconnected, and hands them to a new parent.
        self._pusher.setsockopt(zmq.IMMEDIATE, 1)
        self._subscriber.subscribe(BROADCAST)
        self._subscriber.subscribe(self._topic)
        self._subscriber.connect(parent.endpoint(parent.down_port))
        self._pusher.connect(parent.endpoint(parent.up_port))


def _socket(context: zmq.Context[Socket], kind: int, codec: Codec, address: Address) -> Socket:
    socket = context.socket(kind)
    for option, value in (
        (zmq.LINGER, 0),
        (zmq.IPV6, ":" in address.host),
        (zmq.MAXMSGSIZE, codec.max_bytes + 1024),
        (zmq.SNDHWM, _QUEUED_MESSAGES),
        (zmq.RCVHWM, _QUEUED_MESSAGES),
        (zmq.BACKLOG, 1024),
        (zmq.RECONNECT_IVL_MAX, 2000),
        # TCP's own probes clear dead peers; ZMTP heartbeats can abort a process with a full queue.
        (zmq.TCP_KEEPALIVE, 1),
        (zmq.TCP_KEEPALIVE_IDLE, 60),
    ):
        socket.setsockopt(option, value)
    return socket


def _bind(socket: Socket, endpoint: str) -> int:
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        raise OSError(
            error.errno, f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}"
        ) from None
    return int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])


def _frames(socket: Socket, tally: Tally) -> Iterator[zmq.Frame]:
    """The messages that are waiting, other than those of several frames."""
    for _ in range(_MOST_AT_ONCE):
        try:
            frame = socket.recv(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return
        if not frame.more:
            yield frame
            continue
        while socket.recv(copy=False).more:
            pass
        tally.drop("malformed", "unknown", "more than one frame")

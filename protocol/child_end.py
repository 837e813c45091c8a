"""The child's end of its link: SUB down and PUSH up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf
from uuid import uuid4

import zmq

from bidtree.protocol.codec import Codec, RejectedError
from bidtree.protocol.impairment import Impairment, Quality
from bidtree.protocol.keys import KeyPair, Seal, as_z85
from bidtree.protocol.messages import Down, Up
from bidtree.protocol.parent_search import ParentSearch
from bidtree.protocol.sockets import (
    BROADCAST,
    TOPIC_BYTES,
    Address,
    Socket,
    events,
    frames,
    is_name,
    new_socket,
    topic_of,
)
from bidtree.protocol.tally import Tally

UNHEARD_S = 15.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 60.0
_SEARCH_PAUSE_S = 2.0
_FAILURES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the parent refused this node's key; deploy the parent again",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "the parent does not use the key in this bundle",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: (
        "the parent hung up during the handshake; its key may not be the one in this bundle"
    ),
}


@dataclass(frozen=True)
class Uplink:
    """How to reach a parent."""

    address: Address
    keys: KeyPair | None = None
    parent_key: str | None = None
    quality: Quality = field(default_factory=Quality)
    seed: int = 0


class ChildEnd:
    def __init__(
        self, name: str, uplink: Uplink, codec: Codec, tally: Tally, clock: Callable[[], float]
    ) -> None:
        self._seal = None
        if uplink.keys and uplink.parent_key:
            self._seal = Seal(uplink.keys, uplink.parent_key)
        else:
            uplink.address.require_loopback()
        self._topic, self._uplink = topic_of(name), uplink
        self._codec, self._tally, self._clock = codec, tally, clock
        self._inward = Impairment(uplink.quality, f"{uplink.seed} down {name}")
        self._outward = Impairment(uplink.quality, f"{uplink.seed} up {name}")
        self._context = zmq.Context()
        self._sockets: tuple[Socket, Socket, Socket | None] | None = None
        self._unsent: bytes | None = None
        self._pause_s = _FIRST_PAUSE_S
        self._search: ParentSearch | None = None
        self._last_host: str | None = None
        self._renew()

    @property
    def polled(self) -> list[tuple[Socket | int, int]]:
        if self._search:
            return [(self._search.wakeup.descriptor, zmq.POLLIN)]
        if self._sockets is None:
            return []
        subscriber, pusher, monitor = self._sockets
        polled: list[tuple[Socket | int, int]] = [(subscriber, zmq.POLLIN)]
        polled.append((pusher, zmq.POLLOUT if self._unsent else 0))
        return [*polled, (monitor, zmq.POLLIN)] if monitor else polled

    @property
    def due_s(self) -> float:
        """When `receive` has something to do, even if no socket is ready."""
        return min(self._inward.due_s, self._outward.due_s, self._renew_s)

    def cut(self, for_s: float) -> None:
        """Lose everything, both ways, as in a partition."""
        self._inward.cut_until_s = self._outward.cut_until_s = self._clock() + for_s

    def send(self, message: Up) -> None:
        """Never blocks. While the link is down, only the latest message waits for it."""
        self._outward.admit(self._topic + self._codec.encode(message), self._clock())
        self._flush()

    def receive(self) -> Iterator[Down]:
        self._flush()
        now_s = self._clock()
        if self._sockets:
            for frame in frames(self._sockets[0], self._tally):
                self._inward.admit(frame.bytes, now_s)
                self._renew_s, self._pause_s = now_s + UNHEARD_S, _FIRST_PAUSE_S
        for data in self._inward.release(now_s):
            try:
                yield self._decode(data)
            except RejectedError as error:
                self._tally.drop(error.reason, "parent", str(error))
        self._mend(now_s)

    def close(self) -> None:
        if self._search:
            self._search.wakeup.close()
        self._context.destroy(linger=0)

    def _decode(self, data: bytes) -> Down:
        topic, payload = data[:TOPIC_BYTES], data[TOPIC_BYTES:]
        if self._seal and topic != BROADCAST:
            payload = self._seal.open(payload)
        message = self._codec.decode(payload)
        if not isinstance(message, Down):
            raise RejectedError("malformed", "only a child sends this")
        return message

    def _flush(self) -> None:
        for frame in [self._unsent, *self._outward.release(self._clock())]:
            self._unsent = frame
            if frame and self._sockets:
                try:
                    self._sockets[1].send(frame, zmq.NOBLOCK)
                except zmq.Again:
                    continue
                self._unsent = None

    def _mend(self, now_s: float) -> None:
        """After a refusal or an oversize frame ZeroMQ never reconnects, so make new sockets."""
        failure = next(events(self._sockets[2]), None) if self._sockets else None
        if failure is not None:
            self._tally.warn(_FAILURES[zmq.Event(failure)], self._uplink.address.host)
            self._disconnect()
            self._renew_s = now_s + self._pause_s
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        elif self._search and (outcome := self._search.outcome):
            self._search.wakeup.close()
            self._search = None
            if isinstance(outcome, Address):
                self._connect(outcome)
            else:
                self._tally.warn(outcome, self._uplink.address.host)
                self._renew_s = now_s + _SEARCH_PAUSE_S
        elif now_s >= self._renew_s:
            if self._sockets:
                self._tally.warn("nothing heard from the parent", self._uplink.address.host)
            self._disconnect()
            self._renew()

    def _renew(self) -> None:
        """A name is looked up each time, since its address may have changed."""
        parent = self._uplink.address
        if is_name(parent.host):
            self._search, self._renew_s = ParentSearch(parent, self._last_host), inf
        else:
            self._connect(parent)

    def _connect(self, parent: Address) -> None:
        uplink, monitor, self._last_host = self._uplink, None, parent.host
        subscriber = new_socket(self._context, zmq.SUB, self._codec, parent)
        pusher = new_socket(self._context, zmq.PUSH, self._codec, parent)
        # Otherwise PUSH queues old messages while disconnected, and hands them to a new parent.
        pusher.setsockopt(zmq.IMMEDIATE, 1)
        if uplink.keys and uplink.parent_key:
            for socket in (subscriber, pusher):
                socket.curve_serverkey = as_z85(uplink.parent_key)
                socket.curve_publickey = as_z85(uplink.keys.public)
                socket.curve_secretkey = as_z85(uplink.keys.secret)
            # A closed socket's name lingers, so each monitor gets its own.
            monitor = pusher.get_monitor_socket(sum(_FAILURES), f"inproc://monitor-{uuid4()}")
        subscriber.subscribe(BROADCAST)
        subscriber.subscribe(self._topic)
        subscriber.connect(parent.endpoint(parent.down_port))
        pusher.connect(parent.endpoint(parent.up_port))
        self._sockets, self._renew_s = (subscriber, pusher, monitor), self._clock() + UNHEARD_S

    def _disconnect(self) -> None:
        if self._sockets:
            subscriber, pusher, monitor = self._sockets
            if monitor:
                pusher.disable_monitor()
                monitor.close()
            subscriber.close()
            pusher.close()
        self._sockets = None

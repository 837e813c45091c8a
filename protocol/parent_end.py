"""The parent's end of its links: XPUB down and PULL up."""

from collections.abc import Iterator, Mapping

import zmq
from zmq.utils import z85

from bidtree.protocol.codec import Codec, RejectedError
from bidtree.protocol.keys import KeyPair, Seal, as_z85
from bidtree.protocol.messages import Caps, Down, Step, Up, Welcome
from bidtree.protocol.sockets import (
    BROADCAST,
    TOPIC_BYTES,
    Address,
    Socket,
    events,
    frames,
    new_socket,
    topic_of,
)
from bidtree.protocol.tally import Tally
from bidtree.protocol.traffic import Traffic

_ZAP_DOMAIN = "bidtree"


class _Gate:
    """Admits the children's public keys and no others."""

    def __init__(
        self, context: zmq.Context[Socket], children: Mapping[str, str], tally: Tally
    ) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self.names = {as_z85(key).decode(): name for name, key in children.items()}
        self._tally = tally
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.configure_curve_callback(_ZAP_DOMAIN, self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        if key.decode() not in self.names:
            self._tally.dropped["wrong_key"] += 1
            event = "refused a key that is no child's; was that node deployed again, or revoked?"
            self._tally.warn(event, z85.decode(key).hex())
        return key.decode() in self.names

    def sender(self, frame: zmq.Frame) -> str | None:
        """The child whose key the frame came under, or None if it came from no peer at all."""
        try:
            return self.names.get(str(frame.get("User-Id")), "")
        except zmq.ZMQError:
            return None

    def close(self) -> None:
        self._authenticator.stop()


class ParentEnd:
    def __init__(
        self,
        listen: Address,
        children: Mapping[str, str | None],
        codec: Codec,
        tally: Tally,
        keys: KeyPair | None = None,
    ) -> None:
        """`children` gives each name's public key. With `keys`, one without a key cannot join."""
        if keys is None:
            listen.require_loopback()
        self._codec, self._tally = codec, tally
        self._topics = {name: topic_of(name) for name in children}
        self._names = {topic: name for name, topic in self._topics.items()}
        self.down = {name: Traffic() for name in children}
        self.up = {name: Traffic() for name in children}
        self._step = Step()
        self._context = zmq.Context()
        self._publisher = new_socket(self._context, zmq.XPUB, codec, listen)
        self._puller = new_socket(self._context, zmq.PULL, codec, listen)
        # Without this, a child that returns before its old connection is noticed goes unseen.
        self._publisher.setsockopt(zmq.XPUB_VERBOSE, 1)
        self._gate: _Gate | None = None
        self._monitor: Socket | None = None
        self._seals: dict[str, Seal] = {}
        if keys:
            self._secure(keys, {name: key for name, key in children.items() if key})
        try:
            down_port = _bind(self._publisher, listen.endpoint(listen.down_port))
            up_port = _bind(self._puller, listen.endpoint(listen.up_port))
        except OSError:
            self.close()
            raise
        self.address = Address(listen.host, down_port, up_port)

    @property
    def polled(self) -> list[tuple[Socket, int]]:
        return [
            (each, zmq.POLLIN) for each in (self._publisher, self._puller, self._monitor) if each
        ]

    def send(self, child: str | None, message: Down) -> None:
        """To one child, or with None to all. Never blocks: a full queue drops the message."""
        if not isinstance(message, Caps):
            self._step = message.step if isinstance(message, Welcome) else Step.of(message)
        payload = self._codec.encode(message)
        if child and self._gate:
            if child not in self._seals:
                return
            payload = self._seals[child].close(payload)
        frame = (BROADCAST if child is None else self._topics[child]) + payload
        self._publisher.send(frame, zmq.NOBLOCK)
        for name in self._topics if child is None else [child]:
            self.down[name].count(message, len(frame), self._step)

    def subscriptions(self) -> Iterator[tuple[str, bool]]:
        """Each child that has started (True) or stopped (False) listening."""
        for _ in events(self._monitor):
            self._tally.dropped["wrong_key"] += 1
            self._tally.warn(
                "a peer failed the handshake: it has another key for this node, or none", "unknown"
            )
        for frame in frames(self._publisher, self._tally):
            name = self._names.get(frame.bytes[1:])
            # ZeroMQ itself reports a lost connection; a sibling must not speak for a child.
            if name and (self._gate is None or self._gate.sender(frame) in (name, None)):
                yield name, frame.bytes[0] == 1

    def receive(self) -> Iterator[tuple[str, Up]]:
        for frame in frames(self._puller, self._tally):
            data = frame.bytes
            claimed = self._names.get(data[:TOPIC_BYTES])
            name = self._gate.sender(frame) if self._gate else claimed
            try:
                if not name or name != claimed:
                    raise RejectedError(
                        "wrong_sender", f"it claims to be {claimed or 'a stranger'}"
                    )
                message = self._codec.decode(data[TOPIC_BYTES:])
                if not isinstance(message, Up):
                    raise RejectedError("malformed", "only a parent sends this")
            except RejectedError as error:
                self._tally.drop(error.reason, name or "unknown", str(error))
                continue
            self.up[name].count(message, len(data), self._step)
            yield name, message

    def close(self) -> None:
        if self._gate:
            self._gate.close()
        self._context.destroy(linger=0)

    def _secure(self, keys: KeyPair, children: Mapping[str, str]) -> None:
        self._gate = _Gate(self._context, children, self._tally)
        self._seals = {name: Seal(keys, key) for name, key in children.items()}
        for socket in (self._publisher, self._puller):
            socket.curve_server, socket.curve_secretkey = True, as_z85(keys.secret)
            # Without both of these, CURVE lets any key in when no authenticator answers.
            socket.zap_domain, socket.zap_enforce_domain = _ZAP_DOMAIN.encode(), True
        self._monitor = self._puller.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)


def _bind(socket: Socket, endpoint: str) -> int:
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        raise OSError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None
    return int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

"""ZeroMQ sockets as both ends of a link set them up, and the frames that they carry.

A frame is an 8-byte topic and then the payload. The topic names the child that a message is for
or from, or is all zeros for a broadcast. Topics are of one length since ZeroMQ matches prefixes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import blake2b
from ipaddress import ip_address
from socket import SOCK_STREAM, getaddrinfo, has_dualstack_ipv6
from urllib.parse import urlsplit

import zmq
from zmq.utils.monitor import parse_monitor_message

from bidtree.protocol.codec import Codec
from bidtree.protocol.tally import Tally

DEFAULT_PORT = 7710
TOPIC_BYTES = 8
BROADCAST = bytes(TOPIC_BYTES)

_HOST = re.compile(r"[a-z0-9_.:%-]+")
_QUEUED_MESSAGES = 100
# Frames read before the node gets to work again, so that a flood cannot starve it.
_MOST_AT_ONCE = 1000
# For the topic, the seal and CURVE's own 33 bytes.
_OVERHEAD_BYTES = 128

Socket = zmq.Socket[bytes]


@dataclass(frozen=True)
class Address:
    """Where a parent listens. A port of 0 leaves the choice to the system."""

    host: str
    down_port: int
    up_port: int

    def endpoint(self, port: int) -> str:
        return f"tcp://[{self.host}]:{port}" if ":" in self.host else f"tcp://{self.host}:{port}"

    def require_loopback(self) -> None:
        """Links without keys fail closed."""
        if is_name(self.host) or not ip_address(self.host).is_loopback:
            raise ValueError(f"a link to or on {self.host} needs keys, as it is not on loopback")


def is_name(host: str) -> bool:
    """Whether it is not an IP address."""
    try:
        ip_address(host)
    except ValueError:
        return True
    return False


def hosts_of(name: str) -> list[str]:
    """A name's IPv4 and IPv6 addresses, the likeliest first. It blocks, and raises `OSError`."""
    try:
        found = getaddrinfo(name, None, type=SOCK_STREAM)
    except UnicodeError as error:
        raise OSError(f"not a host's name: {error}") from None
    # A link-local address means nothing without the number of its interface.
    hosts = (f"{at[0]}%{at[-1]}" if len(at) == 4 and at[-1] else str(at[0]) for *_, at in found)
    return list(dict.fromkeys(hosts))


def listening_address(address: str, listen: str | None) -> Address:
    """Where a parent binds, given the address that its children use and its own `listen`."""
    public = parse_address(address)
    if listen or not is_name(public.host):
        return replace(public, host=listen or public.host)
    if public.host == "localhost":
        return replace(public, host="127.0.0.1")
    # A host's own name often resolves to loopback on that host. `::` takes IPv4 as well.
    return replace(public, host="::" if has_dualstack_ipv6() else "0.0.0.0")


def parse_address(text: str) -> Address:
    """`host:port`, whose second port is the next one."""
    try:
        parts = urlsplit("//" + text.removeprefix("tcp://"))
        host, port = parts.hostname, DEFAULT_PORT if parts.port is None else parts.port
    except ValueError:
        host, port = None, 0
    if (
        not host
        or not 0 < port < 65535
        or parts.path
        or parts.username
        or not _HOST.fullmatch(host)
    ):
        raise ValueError(f"expected host:port, such as feeder.example:{DEFAULT_PORT}, got {text!r}")
    if host in ("0.0.0.0", "::"):
        raise ValueError(f"children cannot connect to {host}; to listen on it, use `listen`")
    return Address(host, port, port + 1)


def topic_of(name: str) -> bytes:
    return blake2b(name.encode(), digest_size=TOPIC_BYTES).digest()


def new_socket(context: zmq.Context[Socket], kind: int, codec: Codec, address: Address) -> Socket:
    socket = context.socket(kind)
    for option, value in (
        (zmq.LINGER, 0),
        (zmq.IPV6, ":" in address.host),
        (zmq.MAXMSGSIZE, codec.max_bytes + _OVERHEAD_BYTES),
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


def frames(socket: Socket, tally: Tally) -> Iterator[zmq.Frame]:
    """The messages that are waiting, other than those of several frames."""
    for _ in range(_MOST_AT_ONCE):
        if not _readable(socket):
            return
        frame = socket.recv(copy=False)
        if not frame.more:
            yield frame
            continue
        while socket.recv(copy=False).more:
            pass
        tally.drop("malformed", "unknown", "more than one frame")


def events(monitor: Socket | None) -> Iterator[int]:
    while monitor is not None and _readable(monitor):
        yield parse_monitor_message(monitor.recv_multipart())["event"]


def _readable(socket: Socket) -> bool:
    return bool(int(socket.getsockopt(zmq.EVENTS)) & int(zmq.POLLIN))

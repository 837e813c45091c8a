"""Both ends of a link over loopback sockets, with well-behaved and ill-behaved peers."""

import io
import json
import time
from contextlib import ExitStack, closing, suppress
from socket import create_connection

import pytest
import zmq

from bidtree.protocol.child_end import UNHEARD_S, ChildEnd, Uplink
from bidtree.protocol.codec import RejectedError
from bidtree.protocol.keys import KeyPair, Seal, as_z85
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import Address, topic_of
from bidtree.protocol.tally import Tally
from bidtree.topology.launch.logs import json_log

from support.messages import CODEC, MESSAGES, changed

KEYS = {name: KeyPair.generate() for name in ("parent", "a", "b", "stranger")}
HELLO, AWARD = MESSAGES["hello"], MESSAGES["award"]


class Bench:
    """A parent of `a` and `b`, and whatever a test connects to it."""

    def __init__(self, stack, secure):
        self.stack, self.secure, self.skipped_s = stack, secure, 0.0
        self.logs, self.tallies, self.children = {}, {}, {}
        self.subscriptions, self.up, self.down = [], [], []
        public = {name: KEYS[name].public for name in "ab"}
        keys = KEYS["parent"] if secure else None
        self.parent = ParentEnd(
            Address("127.0.0.1", 0, 0), public, CODEC, self.tally("parent"), keys
        )
        stack.enter_context(closing(self.parent))
        self.context = zmq.Context()
        stack.callback(self.context.destroy, linger=0)

    def clock(self):
        return time.monotonic() + self.skipped_s

    def tally(self, name):
        self.logs[name] = io.StringIO()
        self.tallies[name] = Tally(json_log(self.logs[name], name), self.clock)
        return self.tallies[name]

    def events(self, name):
        return [json.loads(line)["event"] for line in self.logs[name].getvalue().splitlines()]

    def child(self, name, key=None, parent_key="parent"):
        secrets = (KEYS[key or name], KEYS[parent_key].public) if self.secure else ()
        end = ChildEnd(
            name, Uplink(self.parent.address, *secrets), CODEC, self.tally(name), self.clock
        )
        self.children[name] = self.stack.enter_context(closing(end))
        return end

    def raw(self, kind, key=None):
        socket, address = self.context.socket(kind), self.parent.address
        self.stack.callback(socket.close, linger=0)
        if key:
            socket.curve_serverkey = as_z85(KEYS["parent"].public)
            socket.curve_publickey = as_z85(KEYS[key].public)
            socket.curve_secretkey = as_z85(KEYS[key].secret)
        socket.connect(address.endpoint(address.up_port if kind == zmq.PUSH else address.down_port))
        return socket

    def until(self, condition):
        deadline_s = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline_s
            ends = [self.parent, *self.children.values()]
            zmq.zmq_poll([each for end in ends for each in end.polled], 20)
            self.subscriptions += self.parent.subscriptions()
            self.up += self.parent.receive()
            self.down += [(n, m) for n, end in self.children.items() for m in end.receive()]


@pytest.fixture
def secure():
    with ExitStack() as stack:
        yield Bench(stack, secure=True)


@pytest.fixture(params=[False, True], ids=["plain", "curve"])
def bench(request):
    with ExitStack() as stack:
        yield Bench(stack, request.param)


def test_messages_reach_one_child_or_all_and_hanging_up_is_noticed(bench):
    bench.child("a").send(HELLO)
    bench.child("b")
    bench.until(lambda: bench.up and len(bench.subscriptions) == 2)
    assert bench.up == [("a", HELLO)]
    bench.parent.send("b", AWARD)
    bench.parent.send(None, MESSAGES["welcome"])
    bench.until(lambda: len(bench.down) == 3)
    assert sorted((n, type(m).__name__) for n, m in bench.down) == [
        ("a", "Welcome"),
        ("b", "Award"),
        ("b", "Welcome"),
    ]
    bench.children.pop("a").close()
    bench.until(lambda: ("a", False) in bench.subscriptions)


def test_bad_frames_are_dropped_and_counted_and_the_next_gets_through(bench):
    push = bench.raw(zmq.PUSH, "a" if bench.secure else None)
    for payload in (b"junk", changed("bids", v=9), changed("bids", bids=[]), changed("prices")):
        push.send(topic_of("a") + payload)
    push.send(topic_of("a") + bytes(CODEC.max_bytes + 1))
    push.send(b"")
    push.send_multipart([topic_of("a"), changed("hello")])
    push.send(topic_of("a") + changed("hello"))
    bench.until(lambda: bench.up)
    assert bench.up == [("a", HELLO)]
    assert bench.tallies["parent"].dropped == {
        "malformed": 3,
        "wrong_version": 1,
        "wrong_length": 1,
        "oversize": 1,
        "wrong_sender": 1,
    }


def test_a_child_cut_off_by_an_oversize_frame_comes_back(bench):
    bench.child("a")
    bench.until(lambda: bench.subscriptions)
    bench.parent._publisher.send(topic_of("a") + bytes(2 * CODEC.max_bytes))
    bench.until(lambda: ("a", False) in bench.subscriptions)
    bench.skipped_s += UNHEARD_S
    bench.until(lambda: bench.subscriptions[-1] == ("a", True))


def test_a_child_cannot_speak_in_a_siblings_name(secure):
    push = secure.raw(zmq.PUSH, "b")
    push.send(topic_of("a") + changed("bids"))
    push.send(topic_of("b") + changed("hello"))
    secure.until(lambda: secure.up)
    assert secure.up == [("b", HELLO)]
    assert secure.tallies["parent"].dropped == {"wrong_sender": 1}


def test_a_child_can_neither_read_nor_hang_up_for_a_sibling(secure):
    secure.child("a")
    secure.until(lambda: secure.subscriptions)
    spy = secure.raw(zmq.XSUB, "b")
    for command in (
        b"\x01" + topic_of("a"),
        b"\x00" + topic_of("a"),
        b"\x01",
        b"\x01" + topic_of("b"),
    ):
        spy.send(command)
    secure.until(lambda: ("b", True) in secure.subscriptions)
    assert secure.subscriptions == [("a", True), ("b", True)]

    secure.parent.send("a", AWARD)
    assert spy.poll(30_000)
    overheard = spy.recv()[8:]
    assert b"weights" not in overheard
    with pytest.raises(RejectedError):
        Seal(KEYS["b"], KEYS["parent"].public).open(overheard)
    assert (
        CODEC.decode(Seal(KEYS["a"], KEYS["parent"].public).open(overheard)).weights
        == AWARD.weights
    )


@pytest.mark.parametrize(
    ("keys", "at_parent", "at_child"),
    [
        (
            {"key": "stranger"},
            "refused a key that is no child's",
            "the parent refused this node's key",
        ),
        ({"parent_key": "stranger"}, "a peer failed the handshake", "its key may not be the one"),
    ],
)
def test_a_wrong_key_gives_one_line_on_each_side_and_backs_off(secure, keys, at_parent, at_child):
    child = secure.child("a", **keys)
    child.send(HELLO)
    pauses_s = []
    for _ in range(4):
        secure.until(lambda: not child.polled and secure.events("parent"))
        pauses_s.append(child.due_s - secure.clock())
        secure.skipped_s += max(pauses_s[-1], 0)
        secure.until(lambda: child.polled)
    assert pauses_s[-1] > 2
    assert (secure.up, secure.subscriptions) == ([], [])
    assert [at_parent in event for event in secure.events("parent")] == [True]
    assert [at_child in event for event in secure.events("a")] == [True]


def test_a_peer_without_curve_gets_in_only_where_there_are_no_keys(bench):
    # ZMTP by hand, since a PUSH socket may be turned away before it can send.
    greeting = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
    ready, body = b"\x05READY\x0bSocket-Type\0\0\0\x04PUSH", topic_of("a") + changed("hello")
    with create_connection(("127.0.0.1", bench.parent.address.up_port), timeout=30) as peer:
        with suppress(ConnectionError):
            peer.sendall(greeting + bytes([4, len(ready)]) + ready)
            heard = b""
            while b"READY" not in heard and (more := peer.recv(4096)):
                heard += more
            peer.sendall(b"\x02" + len(body).to_bytes(8) + body)
        bench.child("b").send(HELLO)
        expected = {"b"} if bench.secure else {"a", "b"}
        bench.until(lambda: expected <= {name for name, _ in bench.up})
    assert {name for name, _ in bench.up} == expected


def test_without_its_authenticator_a_parent_admits_nobody(secure):
    secure.parent._gate.close()
    child = secure.child("stranger")
    child.send(HELLO)
    secure.until(lambda: not child.polled)
    assert not secure.up


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "feeder.example"])
def test_no_socket_is_made_off_loopback_without_keys(host, monkeypatch):
    monkeypatch.delattr(zmq, "Context")
    with pytest.raises(ValueError, match="needs keys"):
        ParentEnd(Address(host, 0, 0), {}, CODEC, None)
    with pytest.raises(ValueError, match="needs keys"):
        ChildEnd("a", Uplink(Address(host, 1, 2)), CODEC, None, time.monotonic)

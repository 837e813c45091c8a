"""A child finds its parent by name. The names are made up, and lead only to loopback."""

import io
import socket
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest
import zmq

from bidtree.protocol import sockets
from bidtree.protocol.child_end import UNHEARD_S, ChildEnd, Uplink
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import Address, listening_address
from bidtree.protocol.tally import Tally
from bidtree.topology.launch.logs import json_log

from support.messages import CODEC, MESSAGES

V4, V6, NAME = "127.0.0.1", "::1", "lane.invalid"
PARENT, CHILD = KeyPair.generate(), KeyPair.generate()

pytestmark = pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")


class Link:
    def __init__(self, stack):
        self.stack, self.hosts, self.skipped_s, self.log = stack, [], 0, io.StringIO()
        self.answering = threading.Event()
        self.answering.set()
        self.tally = Tally(json_log(self.log, "both"), time.monotonic)

    def getaddrinfo(self, name, port, **options):
        assert name == NAME
        self.answering.wait()
        if not self.hosts:
            raise socket.gaierror("no such name")
        return [each for host in self.hosts for each in socket.getaddrinfo(host, port, **options)]

    def listen(self, address):
        self.parent = ParentEnd(address, {"a": CHILD.public}, CODEC, self.tally, PARENT)

    def connect(self, host=NAME):
        uplink = Uplink(replace(self.parent.address, host=host), CHILD, PARENT.public)
        child = ChildEnd("a", uplink, CODEC, self.tally, lambda: time.monotonic() + self.skipped_s)
        self.child = self.stack.enter_context(closing(child))

    def until(self, condition):
        deadline_s = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline_s
            zmq.zmq_poll([*self.parent.polled, *self.child.polled], 20)
            list(self.child.receive())

    def carries_hello(self):
        self.child.send(MESSAGES["hello"])
        self.until(lambda: list(self.parent.receive()))


@pytest.fixture
def link(monkeypatch):
    with ExitStack() as stack:
        link = Link(stack)
        monkeypatch.setattr(sockets, "getaddrinfo", link.getaddrinfo)
        yield link
        link.parent.close()


@pytest.mark.parametrize(
    ("listening", "hosts"),
    [(V6, [V6]), (V4, [V4]), (V4, [V6, V4]), (V6, [V4, V6]), (V4, ["127.0.0.2", V4])],
)
def test_whichever_address_of_the_name_listens_is_found(link, listening, hosts):
    link.hosts = hosts
    link.listen(Address(listening, 0, 0))
    link.connect()
    link.carries_hello()
    assert link.log.getvalue() == ""


@pytest.mark.parametrize("host", [V4, V6])
def test_a_parent_with_a_name_listens_in_both_families(link, host):
    link.listen(replace(listening_address(NAME, None), down_port=0, up_port=0))
    link.connect(host)
    link.carries_hello()


def test_a_name_may_hang_then_be_unknown_then_resolve_then_move(link):
    link.answering.clear()
    link.listen(Address(V4, 0, 0))
    link.connect()
    assert list(link.child.receive()) == []
    link.answering.set()
    link.until(lambda: "name does not resolve" in link.log.getvalue())
    link.hosts, link.skipped_s = [V4], 2
    link.carries_hello()

    old = link.parent
    link.listen(replace(old.address, host="127.0.0.2"))
    old.close()
    link.hosts, link.skipped_s = ["127.0.0.2"], 2 + UNHEARD_S
    link.until(lambda: list(link.parent.subscriptions()))
    link.carries_hello()


@pytest.mark.parametrize(
    ("address", "listen", "host"),
    [(NAME, None, "0.0.0.0"), (NAME, V6, V6), ("[::1]:7710", None, V6), ("localhost", None, V4)],
)
def test_where_a_box_without_ipv6_listens(monkeypatch, address, listen, host):
    monkeypatch.setattr(sockets, "has_dualstack_ipv6", lambda: False)
    assert listening_address(address, listen) == Address(host, 7710, 7711)

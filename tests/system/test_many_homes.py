"""One node with many homes on brokers, or with many children."""

import io
import resource
import select
import socket
import threading
import time
from contextlib import ExitStack, closing

import psutil
import pytest

import bidtree
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt import dialling
from bidtree.agents.operation.mqtt.client import Bridge
from bidtree.protocol.tally import Tally
from bidtree.topology.launch.logs import json_log
from bidtree.topology.launch.open_files import raise_open_files

from support.deployment import Field, loopback_host
from support.mosquitto import PORT, Mosquitto, needs_mosquitto
from support.operation import BATTERY, at, needs_loopback_range
from support.trees import home, tree

pytestmark = needs_loopback_range


def bridges_to(brokers, stack, folder):
    homes = [home(f"h{n}", BATTERY, mqtt=broker) for n, broker in enumerate(brokers)]
    tally = Tally(json_log(io.StringIO(), "lane"), time.monotonic)
    return [
        stack.enter_context(
            closing(Bridge(Household(node, at("12:00")), node.mqtt, folder, "EUR", tally))
        )
        for node in bidtree.from_dict(tree(*homes, hours=24)).root.children
    ]


def drive(bridges, condition):
    poll = select.poll()
    poll.register(bridges[0].wakeup, select.POLLIN)
    while not condition():
        assert poll.poll(60_000), [bridge.state for bridge in bridges]
        for bridge in bridges:
            bridge.exchange()
            bridge.publish()


@needs_mosquitto
def test_homes_share_one_thread_and_connect_past_descriptor_1023(tmp_path):
    raise_open_files(1500)
    with Mosquitto(tmp_path) as broker, ExitStack() as taken:
        broker.start()
        for _ in range(1024):
            taken.enter_context(socket.socket())
        threads, files = threading.active_count(), psutil.Process().num_fds()
        with ExitStack() as stack:
            bridges = bridges_to([{"host": broker.host, "port": PORT}] * 70, stack, tmp_path)
            drive(bridges, lambda: all(bridge.state == "connected" for bridge in bridges))
            assert threading.active_count() <= threads + 1
            assert psutil.Process().num_fds() <= files + 70 + 5
            for n in range(70):
                broker.until(f"bidtree/h{n}/availability", "online")
        for n in range(70):
            broker.until(f"bidtree/h{n}/availability", "offline")


@needs_mosquitto
def test_brokers_that_hang_or_talk_nonsense_hold_up_no_other_home(tmp_path, monkeypatch):
    def hosts_of(name):
        if name == "hanging.invalid":
            over.wait()
        return ["127.0.0.2", broker.host]

    over = threading.Event()
    monkeypatch.setattr(dialling, "hosts_of", hosts_of)
    with Mosquitto(tmp_path) as broker, ExitStack() as stack:
        stack.callback(over.set)
        broker.start()
        mute, odd = (stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in "ab")
        brokers = [{"host": "127.0.0.1", "port": mute.getsockname()[1], "tls": True}] * 20
        brokers += [{"host": "hanging.invalid", "port": PORT}] * 20
        brokers += [{"host": "127.0.0.1", "port": odd.getsockname()[1]}]
        brokers += [{"host": "working.invalid", "port": PORT}]
        *stuck, confused, sound = bridges = bridges_to(brokers, stack, tmp_path)
        stack.enter_context(odd.accept()[0]).sendall(b"\x30\x01\x00")  # a message without a topic
        drive(bridges, lambda: sound.state == "connected" and confused.state != "not reached yet")
        assert {bridge.state for bridge in stuck} == {"not reached yet"}
        assert stack.enter_context(odd.accept()[0]).recv(1) == b"\x10"  # it connects again


@pytest.mark.parametrize("hard_limit", [4096, 256])
def test_a_node_raises_its_limit_of_open_files_or_says_that_it_cannot(tmp_path, hard_limit):
    homes = [home(f"h{n}") for n in range(100)]
    with Field(tmp_path, prefixes={"central": ["prlimit", f"--nofile=128:{hard_limit}"]}) as field:
        field.deploy(tree(*homes, address=f"{loopback_host()}:7710"))
        field.start("central")
        if hard_limit == 256:
            field.until(
                lambda: "needs 300 open files, but the hard limit is 256" in str(field.logs)
            )
            assert field.processes["central"].wait() == 1
        else:
            field.logged("central", "started")
            pid = field.processes["central"].pid
            assert resource.prlimit(pid, resource.RLIMIT_NOFILE) == (600, 4096)

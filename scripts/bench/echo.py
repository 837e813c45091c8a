"""A bare pyzmq round trip to child processes: the floor under a round."""

import subprocess
import sys
import time
from contextlib import ExitStack
from statistics import median

import zmq

_CHILD = """
import sys, zmq
context = zmq.Context()
down, up = context.socket(zmq.SUB), context.socket(zmq.PUSH)
down.subscribe(b"")
down.connect(sys.argv[1])
up.connect(sys.argv[2])
while down.poll(60_000):
    up.send(down.recv())
"""


def echo_s(children: int, size_bytes: int, rounds: int = 300) -> float:
    """The median time to publish a message and pull every child's copy of it."""
    with ExitStack() as stack:
        context = zmq.Context[zmq.Socket[bytes]]()
        stack.callback(context.destroy, linger=0)
        down, up = context.socket(zmq.XPUB), context.socket(zmq.PULL)
        down.setsockopt(zmq.XPUB_VERBOSE, 1)
        endpoints = []
        for socket in (down, up):
            socket.setsockopt(zmq.RCVTIMEO, 60_000)
            socket.bind("tcp://127.0.0.1:0")
            endpoints.append(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        for _ in range(children):
            child = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", _CHILD, *endpoints])
            )
            stack.callback(child.kill)
        for _ in range(children):
            down.recv()
        times_s = []
        for _ in range(rounds):
            started_s = time.perf_counter()
            down.send(bytes(size_bytes))
            for _ in range(children):
                up.recv()
            times_s.append(time.perf_counter() - started_s)
    return median(times_s)

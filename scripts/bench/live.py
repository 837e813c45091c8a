"""A deployment on this machine: a broker, a `bidtree node` for each bundle, and what they say."""

import getpass
import os
import secrets
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue

from bidtree.topology.errors import RunError

BROKER_PORT = 18830


def mosquitto() -> str | None:
    return shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def loopback_host() -> str:
    """On Linux an address of its own, so that fixed ports are free."""
    if sys.platform != "linux":
        return "127.0.0.1"
    return ".".join(["127", *(str(1 + secrets.randbelow(250)) for _ in range(3))])


@dataclass(frozen=True)
class Heard:
    at_s: float
    topic: str
    payload: str


class Listener:
    """A client of the broker, which gets the subscribed messages in the broker's order."""

    def __init__(self, host: str, topics: str) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        self._heard: SimpleQueue[Heard] = SimpleQueue()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _c, _u, message: self._heard.put(
            Heard(time.monotonic(), message.topic, message.payload.decode())
        )
        self.client.connect(host, BROKER_PORT)
        self.client.subscribe(topics)
        self.client.loop_start()

    def until(self, until_s: float) -> Iterator[Heard]:
        while (left_s := until_s - time.monotonic()) > 0:
            try:
                yield self._heard.get(timeout=left_s)
            except Empty:
                return

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()


@contextmanager
def running(bundles: Sequence[Path], host: str, topics: str) -> Iterator[Listener]:
    """The listener is there before the first node, so it misses nothing."""
    config = bundles[0].parent / "mosquitto.conf"
    lines = f"user {getpass.getuser()}", f"listener {BROKER_PORT} {host}", "allow_anonymous true"
    config.write_text("\n".join([*lines, "log_type error", "log_type information", ""]))
    with ExitStack() as stack:
        broker = stack.enter_context(
            subprocess.Popen([str(mosquitto()), "-c", config], stderr=subprocess.PIPE)
        )
        stack.callback(broker.kill)
        if not any(b" running" in line for line in broker.stderr or ()):
            raise RunError(f"mosquitto cannot listen on {host}:{BROKER_PORT}")
        listener = Listener(host, topics)
        stack.callback(listener.close)
        for bundle in bundles:
            command = [sys.executable, "-m", "bidtree", "node", str(bundle)]
            node = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
            stack.callback(node.kill)
        yield listener

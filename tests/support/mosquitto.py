"""Debian's broker on a loopback address, and a client that stands in for Home Assistant."""

import getpass
import os
import shutil
import subprocess
import threading

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from support.deployment import loopback_host

PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
PORT = 18830

needs_mosquitto = pytest.mark.skipif(not PROGRAM, reason="mosquitto is not installed")


class Mosquitto:
    """It keeps nothing across a restart."""

    def __init__(self, folder):
        self.host, self._file = loopback_host(), folder / "mosquitto.conf"
        self.settings = ["allow_anonymous true"]
        self.seen, self._news = {}, threading.Condition()
        self.history = []
        self._process = self._client = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        # The second listener is the test's own, whatever the first asks of a home.
        lines = [f"user {getpass.getuser()}", "per_listener_settings true"]
        lines += [f"listener {PORT} {self.host}", *self.settings]
        lines += [f"listener {PORT + 1} {self.host}", "allow_anonymous true"]
        lines += [f"log_type {kind}" for kind in ("error", "information")]
        self._file.write_text("\n".join(lines) + "\n")
        self._process = subprocess.Popen([PROGRAM, "-c", self._file], stderr=subprocess.PIPE)
        assert any(b" running" in line for line in self._process.stderr), "mosquitto did not start"
        self.seen, subscribed = {}, threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_message, client.on_subscribe = self._note, lambda *_: subscribed.set()
        client.connect(self.host, PORT + 1)
        client.subscribe("#")
        client.loop_start()
        self._thread = client._thread
        assert subscribed.wait(60)

    def stop(self):
        if self._process:
            self._client.disconnect()
            # That ends paho's thread, and `loop_stop` raises if it ends at the wrong moment.
            self._thread.join()
            self._process.kill()
            self._process.communicate()
            self._process = self._client = None

    def publish(self, topic, payload, retain=False):
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(60)

    def until(self, topic, wanted):
        """Wait until the topic's latest payload is this one, or passes this check."""
        fits = wanted if callable(wanted) else wanted.__eq__
        with self._news:
            found = self._news.wait_for(lambda: topic in self.seen and fits(self.seen[topic]), 40)
            assert found, (topic, self.seen.get(topic))
            return self.seen[topic]

    def _note(self, _client, _data, message):
        with self._news:
            self.seen[message.topic] = message.payload.decode()
            self.history.append((message.topic, self.seen[message.topic]))
            self._news.notify_all()

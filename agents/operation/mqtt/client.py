"""One node's link to its broker.

paho connects and reconnects in a thread of its own, so a broker that is down never holds up a bid.
That thread only queues what happens; `exchange` and `publish` do the rest in the node's own.
"""

import os
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from bidtree.agents.operation.connection import Connection
from bidtree.agents.operation.mqtt.sensors import Sensors
from bidtree.agents.operation.mqtt.topics import OFFLINE, ONLINE, Topics
from bidtree.agents.settings.broker import Broker
from bidtree.protocol.tally import Tally

_KEEPALIVE_S, _LONGEST_PAUSE_S = 20, 15


class Bridge:
    def __init__(
        self, connection: Connection, broker: Broker, folder: Path, currency: str, tally: Tally
    ) -> None:
        """Raises `ValueError` if the password or the certificates cannot be read."""
        self._connection, self._broker, self._tally = connection, broker, tally
        self._log = tally.log.bind(home=connection.node.name)
        self._topics = Topics(connection, broker, currency)
        self.sensors = Sensors(connection, broker, self._warn)
        self.state = "not reached yet"
        self._published: dict[str, str] = {}
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        # Under one identifier, a new connection ends the old, whose will cannot then come late.
        self._client = client = Client(CallbackAPIVersion.VERSION2, self._topics.base)
        _secure(client, broker, folder)
        self.wakeup, self._waker = os.pipe()
        """Readable when `exchange` has something to do."""
        for end in (self.wakeup, self._waker):
            os.set_blocking(end, False)
        client.will_set(self._topics.availability, OFFLINE, qos=1, retain=True)
        client.reconnect_delay_set(max_delay=_LONGEST_PAUSE_S)
        client.on_connect = lambda _c, _u, _flags, reason, _p: self._queue(self._answered, reason)
        client.on_connect_fail = lambda *_: self._queue(self._lost, self._unreachable)
        client.on_disconnect = lambda *_: self._queue(self._hung_up)
        client.on_message = lambda _c, _u, message: self._queue(self._heard, message)
        client.connect_async(
            broker.host, broker.port or (8883 if broker.tls else 1883), _KEEPALIVE_S
        )
        client.loop_start()

    def exchange(self) -> None:
        """Take in what has happened, as at the node's present time."""
        with suppress(BlockingIOError):
            os.read(self.wakeup, 1 << 16)
        for _ in range(self._events.qsize()):
            self._events.get()()
        self.sensors.expire()

    def publish(self) -> None:
        """Send what has changed. At QoS 0 nothing is queued, to arrive when it is out of date."""
        if not self._connection.reachable:
            return
        topics = self._topics
        messages = ({} if self._published else topics.discovery()) | topics.states(
            self.sensors.warnings.values()
        )
        # Last, so that nobody acts on a setpoint that was retained before an outage.
        messages[topics.availability] = ONLINE
        # Setpoints that fall go first, so that those at the broker never sum to more than the cap.
        for topic, payload in sorted(messages.items(), key=lambda each: not self._falls(*each)):
            if self._published.get(topic) != payload:
                self._client.publish(topic, payload, retain=True)
                self._published[topic] = payload

    def close(self) -> None:
        # The broker discards the will of a client that says goodbye.
        self._client.publish(self._topics.availability, OFFLINE, retain=True)
        self._client.disconnect()
        self._client.loop_stop()
        for end in (self.wakeup, self._waker):
            os.close(end)

    def _falls(self, topic: str, payload: str) -> bool:
        return topic.endswith("/setpoint") and float(payload) < float(
            self._published.get(topic, "inf")
        )

    @property
    def _unreachable(self) -> str:
        return "cannot be reached" + ", or its certificate is not trusted" * self._broker.tls

    def _queue(self, handle: Callable[..., None], *arguments: Any) -> None:
        self._events.put(partial(handle, *arguments))
        with suppress(BlockingIOError):
            os.write(self._waker, b"!")

    def _answered(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._lost(f"refused the connection ({reason})")
            return
        self._client.subscribe(
            [(topic, 1) for topic in (*self._topics.sensors, self._topics.birth)]
        )
        self.state, self._published, self._connection.reachable = "connected", {}, True
        self._connection.reconsider()
        self._log.info("connected to the broker")

    def _hung_up(self) -> None:
        # After a refusal, that is the better explanation.
        if not self.state.startswith("refused"):
            self._lost("closed the connection")

    def _lost(self, cause: str) -> None:
        self.state, self._connection.reachable = cause, False
        self._tally.warn(f"the broker {cause}", self._broker.host)

    def _heard(self, message: MQTTMessage) -> None:
        if sensor := self._topics.sensors.get(message.topic):
            self.sensors.hear(sensor, bytes(message.payload), message.retain)
        elif message.payload == ONLINE.encode():
            self._published = {}  # Home Assistant has started, and asks for everything again

    def _warn(self, warning: str) -> None:
        self._log.warning("a reading is not used", detail=warning)


def _secure(client: Client, broker: Broker, folder: Path) -> None:
    password, path = None, folder
    try:
        if broker.password_file:
            path = folder / broker.password_file
            password = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
        if broker.tls:
            path = folder / (broker.ca_file or "")
            client.tls_set_context(ssl.create_default_context(cafile=broker.ca_file and path))
    except UnicodeError:
        # Its own message would quote a byte of the password.
        raise ValueError(f"{path} is not UTF-8") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    if broker.username:
        client.username_pw_set(broker.username, password)

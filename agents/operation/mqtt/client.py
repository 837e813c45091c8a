"""One node's link to its broker.

The network is served in another thread, so a broker that is down never holds up a bid.
That thread only queues what happens; `exchange` and `publish` do the rest in the node's own.
"""

import ssl
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from bidtree.agents.operation.connection import Connection
from bidtree.agents.operation.mqtt import NOT_REACHED
from bidtree.agents.operation.mqtt.link import BrokerLink
from bidtree.agents.operation.mqtt.network import Network
from bidtree.agents.operation.mqtt.sensors import Sensors
from bidtree.agents.operation.mqtt.topics import OFFLINE, ONLINE, Topics
from bidtree.agents.settings.broker import Broker
from bidtree.protocol.tally import Tally


class Bridge:
    def __init__(
        self, connection: Connection, broker: Broker, folder: Path, currency: str, tally: Tally
    ) -> None:
        """Raises `ValueError` if the password or the certificates cannot be read."""
        self._connection, self._broker, self._tally = connection, broker, tally
        self._log = tally.log.bind(home=connection.node.name)
        self._topics = Topics(connection, broker, currency)
        self.sensors = Sensors(connection, broker, self._warn)
        self.state = NOT_REACHED
        self._published: dict[str, str] = {}
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        password, tls = _credentials(broker, folder)
        # Under one identifier, a new connection ends the old, whose will cannot then come late.
        self._link = link = BrokerLink(broker, self._topics.base, tls)
        if broker.username:
            link.username_pw_set(broker.username, password)
        link.will_set(self._topics.availability, OFFLINE, qos=1, retain=True)
        link.on_connect = lambda _c, _u, _flags, reason, _p: self._queue(self._answered, reason)
        link.on_connect_fail = lambda *_: self._queue(self._lost, self._unreachable)
        link.on_disconnect = lambda *_: self._queue(self._hung_up)
        link.on_message = lambda _c, _u, message: self._queue(self._heard, message)
        self._network = Network.shared()
        self.wakeup = self._network.wakeup
        """Readable until each bridge that has something to do has had its `exchange`."""
        self._network.add(link)

    def exchange(self) -> None:
        """Take in what has happened, as at the node's present time."""
        self._network.clear_news(self._link)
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
        changed = [each for each in messages.items() if self._published.get(each[0]) != each[1]]
        for topic, payload in sorted(changed, key=lambda each: not self._falls(*each)):
            self._send(topic, payload)
            self._published[topic] = payload

    def close(self) -> None:
        # The broker discards the will of a client that says goodbye.
        self._send(self._topics.availability, OFFLINE)
        self._network.remove(self._link)

    def _send(self, topic: str, payload: str) -> None:
        self._network.call(partial(self._link.publish, topic, payload, retain=True))

    def _falls(self, topic: str, payload: str) -> bool:
        return self._topics.lowers(topic, payload, self._published.get(topic))

    @property
    def _unreachable(self) -> str:
        return "cannot be reached" + ", or its certificate is not trusted" * self._broker.tls

    def _queue(self, handle: Callable[..., None], *arguments: Any) -> None:
        self._events.put(partial(handle, *arguments))
        self._network.note_news(self._link)

    def _answered(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._lost(f"refused the connection ({reason})")
            return
        topics = [(topic, 1) for topic in (*self._topics.sensors, self._topics.birth)]
        self._network.call(partial(self._link.subscribe, topics))
        self.state, self._published, self._connection.reachable = "connected", {}, True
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


def _credentials(broker: Broker, folder: Path) -> tuple[str | None, ssl.SSLContext | None]:
    """The password, and the certificates to trust."""
    password, tls, path = None, None, folder
    try:
        if broker.password_file:
            path = folder / broker.password_file
            password = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
        if broker.tls:
            path = folder / (broker.ca_file or "")
            tls = _tls_context(path if broker.ca_file else None)
    except UnicodeError:
        # Its own message would quote a byte of the password.
        raise ValueError(f"{path} is not UTF-8") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    return password, tls


@cache
def _tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Homes share it, since the system's certificates are slow to load and large."""
    return ssl.create_default_context(cafile=ca_file)

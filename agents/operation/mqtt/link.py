"""One paho client, kept connected by an event loop that it shares with the other homes'."""

import asyncio
import socket
import ssl
import struct
from contextlib import suppress

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from bidtree.agents.operation.mqtt.dialling import Dialler
from bidtree.agents.settings.broker import Broker

_KEEPALIVE_S, _CHECK_EVERY_S = 20, 3.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 15.0


class BrokerLink(Client):
    """Once it runs, only the loop's thread may use it."""

    def __init__(self, broker: Broker, client_id: str, tls: ssl.SSLContext | None) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id)
        self.connect_async(broker.host, broker.port or (8883 if tls else 1883), _KEEPALIVE_S)
        self._tls_context, self._pause_s = tls, _FIRST_PAUSE_S
        self._dialled: socket.socket | None = None
        self._ended = asyncio.Event()
        self.on_socket_close = lambda _c, _u, closed: self._unwatch(closed)
        self.on_socket_register_write = lambda *_: self._watch_writes()
        self.on_socket_unregister_write = lambda *_: self._watch_writes()

    async def run(self, dialler: Dialler) -> None:
        """Connect again and again. When cancelled, send what is queued and say goodbye."""
        while True:
            try:
                self._dialled = await dialler.dial(self.host, self.port, self._tls_context)
            except OSError:
                self._report_failure()
            else:
                with self._dialled:
                    await self._converse(self._dialled)
            await asyncio.sleep(self._pause_s)
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    def _create_socket(self) -> socket.socket:
        """paho calls this to connect. Its own would block, and it has no public hook."""
        assert self._dialled is not None
        return self._dialled

    async def _converse(self, dialled: socket.socket) -> None:
        self._ended.clear()
        asyncio.get_running_loop().add_reader(dialled.fileno(), self._read)
        try:
            self.reconnect()
            while not self._ended.is_set():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_CHECK_EVERY_S):
                        await self._ended.wait()
                self.loop_misc()
        except asyncio.CancelledError:
            self.disconnect()
            await self._ended.wait()
            raise
        finally:
            self._unwatch(dialled)

    def _read(self) -> None:
        try:
            self.loop_read()
            # TLS may hold further packets, of which the descriptor shows nothing.
            while isinstance(self._dialled, ssl.SSLSocket) and self._dialled.pending():
                self.loop_read()
        except (struct.error, LookupError, ValueError):
            # paho trips over some malformed packets, and would do so again at every call.
            self._unwatch(self._dialled)
            self._report_failure()
        if self.is_connected():
            self._pause_s = _FIRST_PAUSE_S

    def _watch_writes(self) -> None:
        if self._dialled and self.want_write():
            asyncio.get_running_loop().add_writer(self._dialled.fileno(), self.loop_write)
        elif self._dialled:
            asyncio.get_running_loop().remove_writer(self._dialled.fileno())

    def _report_failure(self) -> None:
        if self.on_connect_fail:
            self.on_connect_fail(self, None)

    def _unwatch(self, ended: object) -> None:
        if self._dialled and self._dialled is ended:
            asyncio.get_running_loop().remove_reader(self._dialled.fileno())
            asyncio.get_running_loop().remove_writer(self._dialled.fileno())
            self._dialled = None
            self._ended.set()

"""Opens connections to brokers without blocking, so that a dead one holds up no other home."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress

from bidtree.protocol.sockets import hosts_of, is_name

MOST_LOOKUPS = 16
"""At one time. Each takes a thread, of which a systemd unit allows only so many."""
_CONNECT_S, _HANDSHAKE_S = 5.0, 20.0


class Dialler:
    def __init__(self) -> None:
        self._lookups: dict[str, asyncio.Task[list[str]]] = {}
        self._threads = asyncio.Semaphore(MOST_LOOKUPS)

    async def dial(self, host: str, port: int, tls: ssl.SSLContext | None) -> socket.socket:
        """A socket to the first of the host's addresses that answers. Raises `OSError`."""
        for address in await self._addresses(host):
            with suppress(OSError), ExitStack() as on_failure:
                numeric = socket.getaddrinfo(address, port, flags=socket.AI_NUMERICHOST)
                family, *_, far_end = numeric[0]
                opened = on_failure.enter_context(socket.socket(family))
                opened.setblocking(False)
                async with asyncio.timeout(_CONNECT_S):
                    await asyncio.get_running_loop().sock_connect(opened, far_end)
                if tls:
                    opened = on_failure.enter_context(
                        tls.wrap_socket(opened, server_hostname=host, do_handshake_on_connect=False)
                    )
                    async with asyncio.timeout(_HANDSHAKE_S):
                        await _shake_hands(opened)
                on_failure.pop_all()
                return opened
        raise OSError(f"{host} takes no connection")

    async def _addresses(self, host: str) -> list[str]:
        """Homes that ask for one name at one time share the answer."""
        if not is_name(host):
            return [host]
        if host not in self._lookups or self._lookups[host].done():
            self._lookups[host] = asyncio.create_task(self._look_up(host))
        return await asyncio.shield(self._lookups[host])

    async def _look_up(self, name: str) -> list[str]:
        """asyncio's own threads for this would be waited for when the node stops."""

        def look_up() -> None:
            if found.set_running_or_notify_cancel():
                try:
                    found.set_result(hosts_of(name))
                except OSError:
                    found.set_result([])

        found: Future[list[str]] = Future()
        async with self._threads:
            threading.Thread(target=look_up, name="lookup", daemon=True).start()
            return await asyncio.wrap_future(found)


async def _shake_hands(opened: ssl.SSLSocket) -> None:
    loop = asyncio.get_running_loop()

    async def until(watch: Callable[..., None], unwatch: Callable[[int], bool]) -> None:
        ready = asyncio.Event()
        watch(opened.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            unwatch(opened.fileno())

    while True:
        try:
            return opened.do_handshake()
        except ssl.SSLWantReadError:
            await until(loop.add_reader, loop.remove_reader)
        except ssl.SSLWantWriteError:
            await until(loop.add_writer, loop.remove_writer)

"""Which of a name's addresses a parent answers on.

ZeroMQ tries only a name's first address, of one family. So the name is looked up here, in a
thread because that can take long, and ZeroMQ is given an address that takes connections.
"""

import socket
import threading
from contextlib import suppress
from dataclasses import replace

from bidtree.protocol.sockets import Address, hosts_of
from bidtree.protocol.wakeup import Wakeup

_CONNECT_S = 3.0


class ParentSearch:
    def __init__(self, parent: Address, last_host: str | None) -> None:
        """`last_host` has just failed, so the addresses after it go first."""
        self.wakeup = Wakeup()
        self.outcome: Address | str | None = None
        """Where the parent is, or why it was not found. None until `wakeup` is set."""
        threading.Thread(target=self._search, args=(parent, last_host), daemon=True).start()

    def _search(self, parent: Address, last_host: str | None) -> None:
        self.outcome = _find(parent, last_host)
        self.wakeup.set()


def _find(parent: Address, last_host: str | None) -> Address | str:
    try:
        hosts = hosts_of(parent.host)
    except OSError:
        return "the parent's name does not resolve"
    first = hosts.index(last_host) + 1 if last_host in hosts else 0
    for host in hosts[first:] + hosts[:first]:
        with suppress(OSError), socket.create_connection((host, parent.down_port), _CONNECT_S):
            return replace(parent, host=host)
    return "the parent takes no connection at any address of its name"

"""The socket on which a running node answers `status`. A file would wear an SD card.

It lies in the state folder. Since that may fail, Linux also gives it a name without a file.
"""

import errno
import json
import os
import socket
import socketserver
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

_SOCKET_FILE = "status.sock"
_ANSWER_WITHIN_S = 5.0

Snapshot = dict[str, Any]


@contextmanager
def serving_status(state: Path, take: Callable[[], Snapshot]) -> Iterator[None]:
    """Answers from a thread of its own, so that a node in mid-solve answers too.

    Raises `BlockingIOError` if another process answers for a folder that cannot be written.
    """

    def serve(address: str, users: tuple[int, ...] = ()) -> None:
        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                self.request.settimeout(_ANSWER_WITHIN_S)
                if not users or _user_of(self.request) in users:
                    with suppress(OSError):
                        self.request.sendall(json.dumps(take()).encode())

        server = stack.enter_context(socketserver.UnixStreamServer(address, Handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)

    with ExitStack() as stack:
        failure: OSError | None = None
        try:
            (state / _SOCKET_FILE).unlink(missing_ok=True)
            with _socket_path(state) as path:
                serve(path)
            stack.callback(_remove, state / _SOCKET_FILE)
        except OSError as error:
            failure = error
        try:
            if sys.platform == "linux":
                serve(_name(state), users=(0, os.geteuid()))
                failure = None
        except OSError as error:
            failure = failure and (BlockingIOError() if error.errno == errno.EADDRINUSE else error)
        if failure:
            raise failure
        yield


def ask(state: Path, bundle: Path) -> Snapshot | None:
    """None if no node is running. Raises `TimeoutError` or `BlockingIOError` if it is stuck."""
    with suppress(FileNotFoundError, ConnectionError, ValueError), _socket_path(state) as path:
        return _answer(path)
    if sys.platform == "linux":
        # Anybody can take such a name, so only the node's own user is believed.
        owners = {each.stat().st_uid for each in (state, bundle) if each.exists()}
        with suppress(ConnectionError, ValueError):
            return _answer(_name(state), users={0, os.geteuid(), *owners})
    return None


def _answer(address: str, users: set[int] | None = None) -> Snapshot | None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_ANSWER_WITHIN_S)
        connection.connect(address)
        if users and _user_of(connection) not in users:
            return None
        with connection.makefile("rb") as stream:
            answer: Snapshot = json.load(stream)
            return answer


def _user_of(connection: socket.socket) -> int:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack("iII", credentials)[1])


def _name(state: Path) -> str:
    return f"\0bidtree-{sha256(bytes(state.resolve())).hexdigest()}"


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _socket_path(state: Path) -> Iterator[str]:
    """A short name for the socket, since a path to one may have only about 100 bytes."""
    descriptor = os.open(state, os.O_RDONLY)
    try:
        folder = Path(f"/proc/self/fd/{descriptor}")
        yield str((folder if folder.exists() else state) / _SOCKET_FILE)
    finally:
        os.close(descriptor)

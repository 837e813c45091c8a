"""Imports all that a node needs once, and forks a process for each node that the launcher orders.

A fork keeps no thread, so this process starts none: it has no ZeroMQ context, its BLAS has one
thread, and plug-ins are imported only in the nodes that use them.
"""

import ctypes
import gc
import os
import pickle
import resource
import select
import signal
import socket
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NoReturn

if __name__ == "__main__":
    gc.disable()  # the imports below make many objects and no garbage

import numpy as np

from bidtree.topology.launch import node_process
from bidtree.topology.launch.channel import Channel, Forked, Reaped
from bidtree.topology.launch.forker import ORDER_BYTES

_HANDLED = (signal.SIGCHLD, signal.SIGTERM)


class _PreparedProcess:
    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._channel = connection, Channel(connection)
        self._nodes: set[int] = set()
        self._woken, self._waker = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(self._waker, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: self._end())
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)

    def serve(self) -> NoReturn:
        waiting = select.poll()
        for source in (self._connection, self._woken):
            waiting.register(source, select.POLLIN)
        with suppress(EOFError, ConnectionError):
            while True:
                for source, _ in waiting.poll():
                    if source == self._woken:
                        self._reap()
                    else:
                        self._obey()
        self._end()

    def _obey(self) -> None:
        order, descriptors, _, _ = socket.recv_fds(self._connection, ORDER_BYTES, 3)
        if not order:
            raise EOFError
        if descriptors:
            self._fork(*descriptors)
        elif (pid := int.from_bytes(order)) in self._nodes:
            # It has stopped itself, or is just about to.
            os.waitid(os.P_PID, pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            os.kill(pid, signal.SIGCONT)

    def _fork(self, channel: int, assignment: int, output: int) -> None:
        with os.fdopen(assignment, "rb") as file:
            name, loaders, open_files = pickle.load(file)
            resource.setrlimit(resource.RLIMIT_NOFILE, open_files)
            for load in loaders:
                load()
            # A collection writes to every object that it visits, and so would copy shared pages.
            gc.freeze()
            signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)
            if (pid := os.fork()) == 0:
                self._become_node(name, channel, file, output)
            self._nodes.add(pid)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)
        os.close(channel)
        os.close(output)
        self._channel.send(Forked(pid))

    def _become_node(self, name: str, channel: int, assignment: BinaryIO, output: int) -> NoReturn:
        try:
            _show_command_line(node_process.__name__, name)
            for stream in (sys.stdout, sys.stderr):
                os.dup2(output, stream.fileno())
            signal.set_wakeup_fd(-1)
            for number in _HANDLED:
                signal.signal(number, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)
            for descriptor in (output, self._woken, self._waker, self._connection.detach()):
                os.close(descriptor)
            os.set_inheritable(channel, False)
            # Python seeds its own generator anew after a fork, but NumPy does not.
            np.random.seed()
            with assignment:
                told, folders, host = pickle.load(assignment)
            gc.freeze()
            gc.enable()
            node_process.serve(told, folders, host, Channel(socket.socket(fileno=channel)))
        except SystemExit as error:
            if isinstance(error.code, int | None):
                os._exit(error.code or 0)
            print(error.code, file=sys.stderr)
        except BaseException:  # noqa: BLE001 - nothing may unwind into the prepared process's loop
            traceback.print_exc()
        finally:
            os._exit(1)

    def _reap(self) -> None:
        os.read(self._woken, 1 << 16)
        while self._nodes and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended
            self._nodes.discard(pid)
            self._channel.send(Reaped(pid, os.waitstatus_to_exitcode(status)))

    def _end(self) -> NoReturn:
        # Their results are in hand and their logs are flushed, so nothing is gained by asking.
        for pid in self._nodes:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for pid in self._nodes:
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)
        os._exit(0)


def _show_command_line(*arguments: str) -> None:
    """Overwrite what `ps` shows. Unlike a process title, this keeps the arguments apart."""
    room = len(Path("/proc/self/cmdline").read_bytes())
    line = b"\0".join([os.fsencode(sys.executable), *map(str.encode, arguments)])
    start = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "program_invocation_name")
    ctypes.memmove(start, line[: room - 1].ljust(room, b"\0"), room)


if __name__ == "__main__":
    _PreparedProcess(socket.socket(fileno=int(sys.argv[1]))).serve()

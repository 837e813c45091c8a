"""The launcher's hold on the prepared process, from which a machine's nodes are forked.

It imports little, so that a command can start that process before its own slow imports.
"""

import fcntl
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from bidtree.topology import ONE_THREAD
from bidtree.topology.errors import RunError

ORDER_BYTES = 8
"""An order is the pid of a node to resume or, if descriptors come with it, one to fork."""

# A node writes its name, of up to 200 characters, over the command line that it inherits.
_ROOM_FOR_A_NAME = " " * 1000
_END_WITHIN_S = 5.0


class Forker:
    def __init__(self) -> None:
        try:
            self._start()
        except OSError as error:
            raise RunError(f"cannot start a process: {error}") from None

    def _start(self) -> None:
        with ExitStack() as own, ExitStack() as theirs:
            self._output = own.enter_context(tempfile.TemporaryFile())
            self.connection, far_end = socket.socketpair()
            own.enter_context(self.connection)
            theirs.enter_context(far_end)
            lifeline, held = os.pipe()
            own.callback(os.close, held)
            theirs.callback(os.close, lifeline)
            module = "bidtree.topology.launch.prepared_process"
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(far_end.fileno()), _ROOM_FOR_A_NAME],
                stdin=lifeline,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[far_end.fileno()],
                env=os.environ | ONE_THREAD,
                process_group=0,  # Ctrl-C reaches the launcher alone
            )
            own.callback(self._end)
            _kill_on_hang_up(lifeline, group=self._process.pid)
            self._resources = own.pop_all()

    def fork(self, descriptors: Sequence[int]) -> None:
        with suppress(ConnectionError):
            socket.send_fds(self.connection, [bytes(ORDER_BYTES)], descriptors)

    def resume(self, pid: int) -> None:
        with suppress(ConnectionError):
            self.connection.sendall(pid.to_bytes(ORDER_BYTES))

    def last_words(self) -> tuple[int, str]:
        """The status and output of a prepared process that has hung up."""
        self._end()
        self._output.seek(0)
        return self._process.wait(), self._output.read().decode(errors="replace")

    def close(self) -> None:
        """End it and all its nodes. Closing twice does no harm."""
        self._resources.close()

    def _end(self) -> None:
        if self._process.returncode is not None:
            return
        try:
            # Asked first, it reaps its nodes, which would otherwise linger as zombies.
            for number in (signal.SIGTERM, signal.SIGCONT):
                os.kill(self._process.pid, number)
            hang_up = select.poll()
            hang_up.register(self.connection, select.POLLHUP)
            hang_up.poll(1000 * _END_WITHIN_S)
        except ProcessLookupError:
            pass  # a caller that ignores SIGCHLD has no zombies
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()


def _kill_on_hang_up(pipe: int, group: int) -> None:
    """Have the kernel kill a process group once the pipe's writer is gone, however it ended.

    This takes no thread in the processes, and reaches those that are stopped or busy.
    """
    fcntl.fcntl(pipe, fcntl.F_SETOWN, -group)
    fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)

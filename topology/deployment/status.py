"""What a deployed node knows: asked of the running process, and read from its journal."""

import json
import os
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import isfinite
from pathlib import Path
from typing import Any

from bidtree.agents.runtime.agent import Agent
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.journal import JournalError, latest_plan
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.topology.deployment.bundle import Bundle
from bidtree.topology.errors import RunError

STATUS_FORMAT = 1
JOURNAL_FILE = "journal.db"

# A socket, because a file kept up to date would wear an SD card.
_SOCKET_FILE = "status.sock"
_ANSWER_WITHIN_S = 5.0

Snapshot = dict[str, Any]


def snapshot(agent: Agent) -> Snapshot:
    """Called from other threads, so it only reads, and walks nothing that changes size."""
    now_s, roll_call = agent.environment.clock(), agent.roll_call
    step = agent.step if isinstance(agent, ChildAgent) else roll_call.step

    def ago_s(time_s: float) -> float | None:
        return round(now_s - time_s, 1) if isfinite(time_s) else None

    live: Snapshot = {
        "pid": os.getpid(),
        "session": step.session,
        "round": step.round,
        "phase": "awarded" if step.award else "clearing" if step.session else "waiting",
        "children": {
            name: {
                "state": roll_call.state(name),
                "heard_s_ago": ago_s(child.heard_s),
                "missing_below": child.hello.missing if child.hello else 0,
            }
            for name, child in roll_call.children.items()
        },
        "dropped": dict(agent.environment.tally.dropped),
    }
    if isinstance(agent, ChildAgent):
        state = (
            "connected"
            if agent.connected
            else "silent"
            if isfinite(agent.heard_s)
            else "never seen"
        )
        live["parent"] = {"state": state, "heard_s_ago": ago_s(agent.heard_s)}
    if isinstance(agent, RootAgent) and agent.outcome and agent.outcome.history:
        latest = agent.outcome.history[-1]
        live |= {"objective": latest.objective, "relative_gap": latest.relative_gap}
    return live


@contextmanager
def serving_status(state: Path, take: Callable[[], Snapshot]) -> Iterator[None]:
    """Answers from a thread of its own, so that a node in mid-solve answers too."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            self.request.settimeout(_ANSWER_WITHIN_S)
            with suppress(OSError):
                self.request.sendall(json.dumps(take()).encode())

    (state / _SOCKET_FILE).unlink(missing_ok=True)
    with _socket_path(state) as path, socketserver.UnixStreamServer(path, Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
            (state / _SOCKET_FILE).unlink(missing_ok=True)


def read_status(bundle: Bundle, state: Path) -> Snapshot:
    process, live = "running", None
    try:
        try:
            with _socket_path(state) as path, socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(_ANSWER_WITHIN_S)
                connection.connect(path)
                with connection.makefile("rb") as stream:
                    live = json.load(stream)
        except (FileNotFoundError, ConnectionError, ValueError):
            process = "stopped"
        except (TimeoutError, BlockingIOError):
            process = "not answering"
        plan = latest_plan(state / JOURNAL_FILE)
    except (OSError, JournalError) as error:
        raise RunError(f"cannot read {state} (sudo may help): {error}") from None
    node = bundle.node
    return {
        "format": STATUS_FORMAT,
        "node": node.name,
        "role": "feeder" if node.role == "fleet" else node.role,
        "currency": bundle.currency,
        "process": process,
        "live": live,
        "plan": plan,
    }


@contextmanager
def _socket_path(state: Path) -> Iterator[str]:
    """A short name for the socket, since a path to one may have only about 100 bytes."""
    descriptor = os.open(state, os.O_RDONLY)
    try:
        folder = Path(f"/proc/self/fd/{descriptor}")
        yield str((folder if folder.exists() else state) / _SOCKET_FILE)
    finally:
        os.close(descriptor)

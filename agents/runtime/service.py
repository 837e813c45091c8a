"""Connects an agent to its sockets, in one plain poll loop."""

import time
from collections.abc import Callable, Mapping
from math import ceil, inf

import zmq

from bidtree.agents.runtime.agent import Agent, Environment
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settlement import Account
from bidtree.protocol.child_end import ChildEnd
from bidtree.protocol.codec import Codec
from bidtree.protocol.messages import Down, Up
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import Socket
from bidtree.protocol.tally import Tally

_LONGEST_POLL_S = 1.0


def codec_for(horizon: Horizon) -> Codec:
    rolls = horizon.shift is not None
    return Codec(round(horizon.origin.timestamp()), horizon.step_s, horizon.slots, rolls)


class Service:
    """Either end may be absent: the root has no parent, and a home has no children."""

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.below: ParentEnd | None = None
        self.above: ChildEnd | None = None

    def environment(
        self, journal: Journal, settled: Callable[[list[Account]], None]
    ) -> Environment:
        return Environment(
            time.monotonic, self._send_down, self._send_up, journal, self.tally, settled
        )

    def turn(
        self, agent: Agent, readers: Mapping[int, Callable[[], None]], within_s: float = inf
    ) -> None:
        """Let the agent work, wait for something to happen, and tell the agent of it.

        `readers` are further file descriptors to watch, each with what to call.
        """
        above, below = self.above, self.below
        wake_s = min(agent.advance(), above.due_s if above else inf)
        polled: list[tuple[Socket | int, int]] = [(fd, zmq.POLLIN) for fd in readers]
        polled += [*(above.polled if above else ()), *(below.polled if below else ())]
        wait_s = max(min(wake_s - time.monotonic(), within_s, _LONGEST_POLL_S), 0.0)
        ready = {source for source, _ in zmq.zmq_poll(polled, ceil(wait_s * 1000))}

        if below:
            for name, listens in below.subscriptions():
                agent.roll_call.listening(name, listens)
            for name, message in below.receive():
                agent.hear_child(name, message)
        if above and isinstance(agent, ChildAgent):
            for request in above.receive():
                agent.hear(request)
        for fd, read in readers.items():
            if fd in ready:
                read()

    def close(self) -> None:
        for end in (self.above, self.below):
            if end:
                end.close()

    def _send_down(self, child: str | None, message: Down) -> None:
        if self.below:
            self.below.send(child, message)

    def _send_up(self, message: Up) -> None:
        if self.above:
            self.above.send(message)

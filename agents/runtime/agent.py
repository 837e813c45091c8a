"""What every node process does, as a state machine without sockets.

Messages come in through method calls and go out through `Environment`, so the same code runs
under the launcher, on a deployed box and in a simulation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.hosted.packing import prepare
from bidtree.agents.node import Node
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.roll_call import RollCall
from bidtree.agents.runtime.stopwatch import Stopwatch
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool
from bidtree.protocol.messages import Ack, Award, Demand, Down, Step, Up
from bidtree.protocol.tally import Tally

if TYPE_CHECKING:
    from bidtree.agents.operation.cap_links import CapLinks


@dataclass(frozen=True)
class Environment:
    clock: Callable[[], float]
    """Seconds that never run backwards; no two nodes need agree."""
    send_down: Callable[[str | None, Down], None]
    send_up: Callable[[Up], None]
    journal: Journal
    tally: Tally
    settled: Callable[[list[Account]], None]
    """Called before each acknowledgement."""
    starting: Callable[[Step], None] = lambda _: None
    """Called before the node works on a request."""
    spool: Spool | None = None
    """Without one, a fleet's homes' schedules are not worked out."""
    node_for: Callable[[int, int], Node | None] | None = None
    """Under a schedule: the node for a session and a shift, or None if it cannot be had now."""
    caps: "CapLinks | None" = None
    """Under a schedule."""


class Agent(ABC):
    def __init__(self, node: Node, market: MarketSettings, environment: Environment) -> None:
        self.node, self.market, self.environment = node, market, environment
        if environment.node_for is None:  # or else that is done beside control
            prepare(node)
        self.log = environment.tally.log
        repeats_s = {child.name: child.repeat_s for child in node.linked_children}
        self.roll_call = RollCall(
            repeats_s,
            environment.send_down,
            environment.clock,
            environment.tally,
            bool(environment.caps),
        )
        self.stopwatch = Stopwatch(environment.clock)
        self._coordinator: Coordinator | None = None
        self._award: Award | None = None
        self._settled: dict[str, int] | None = None

    @abstractmethod
    def advance(self) -> float:
        """Do what is due, and return the time by which to be called again."""

    def hear_child(self, name: str, message: Up) -> None:
        if caps := self.environment.caps:
            caps.hear_child(name, message)
        if not isinstance(message, Demand):
            self.roll_call.hear(name, message)

    def _pass_award(self, award: Award, wait_s: float) -> None:
        assert self._coordinator is not None
        self._award, self._settled = award, None
        self.roll_call.ask(Step.of(award), self._coordinator.award(award), wait_s)

    def _settle(self) -> tuple[Ack, list[Account]] | None:
        """Settle once all have confirmed who will, and again whenever a late one does."""
        revisions = {name: ack.revision for name, ack in self.roll_call.acks.items()}
        if (
            not (self._coordinator and self._award and self.roll_call.complete)
            or revisions == self._settled
        ):
            return None
        self._settled = revisions
        return self._coordinator.settle(self._award, self.roll_call.acks, self.environment.spool)

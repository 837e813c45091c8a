"""A deployed node under a timetable: the wall clock, fresh input and devices around its agent."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf
from typing import TYPE_CHECKING, Any

from bidtree.agents.devices.controller import State
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.operation.cap_links import CapLinks
from bidtree.agents.operation.clearing_times import ClearingTimes
from bidtree.agents.operation.connection import LAG_S, Connection
from bidtree.agents.operation.rolling import Rolling, node_on, supply_on, wholesale_per_kwh
from bidtree.agents.runtime.agent import Agent, Environment
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import Account
from bidtree.protocol.messages import Caps, Vector
from bidtree.protocol.tally import Tally
from bidtree.topology.deployment.bundle import NODE_FILE, Bundle, load_bundle
from bidtree.topology.deployment.site_status import site_status
from bidtree.topology.deployment.state_keeper import StateKeeper
from bidtree.topology.errors import InputError, RunError, mistake

if TYPE_CHECKING:
    from bidtree.agents.operation.mqtt.client import Bridge

RETRY_S = 60.0
"""How soon input that could not be used is read again."""


def _bridge(connection: Connection, bundle: Bundle, tally: Tally) -> "Bridge":
    assert connection.node.mqtt is not None
    try:
        from bidtree.agents.operation.mqtt.client import Bridge

        return Bridge(connection, connection.node.mqtt, bundle.folder, bundle.currency, tally)
    except ImportError:
        message = "needs the extra `mqtt`: install bidtree with `[mqtt]`"
    except ValueError as error:
        message = str(error)
    raise mistake(message, bundle.folder / NODE_FILE, where=f"node {connection.node.name!r}, mqtt")


@dataclass(frozen=True)
class Box:
    """What a node gets from the machine that it runs on. A simulation brings its own."""

    wall_clock: Callable[[], float] = lambda: time.time()
    read: Callable[[Bundle, int], Bundle] = lambda bundle, shift: load_bundle(bundle.folder, shift)
    bridge: Callable[[Connection, Bundle, Tally], "Bridge"] = _bridge


class Operation:
    def __init__(
        self, bundle: Bundle, timetable: Timetable, environment: Environment, box: Box
    ) -> None:
        self._bundle, self._box, self._journal = bundle, box, environment.journal
        self._log, self._keeper = environment.tally.log, StateKeeper(environment.journal)
        self._horizon: Horizon = bundle.node.horizon
        """That of the latest clearing."""
        self._times = ClearingTimes(timetable)
        self._wholesale_per_kwh: Vector | None = None
        self._problem: str | None = None
        self._retry_s = self._known_until_s = self._refresh_s = -inf
        self._failed_session, self._warned = 0, set[tuple[str, str]]()
        self._agent: Agent | None = None

        now_s, (saved, saved_caps) = box.wall_clock(), self._keeper.recall()
        present = self._read(self._horizon.shift_at(now_s))
        node = present[0] if present else bundle.node.written_out()
        self._links = CapLinks(node, bundle.failsafes, now_s, saved_caps, environment.clock)
        self._rolling = Rolling(node, timetable, now_s, saved, LAG_S, self._links)
        self.site = site = self._rolling.site
        self.environment = replace(
            environment, settled=self._settled, node_for=self._node_for, caps=self._links
        )
        self._bridges: dict[str, Bridge] = {}
        for connection in site.connections.values():
            # While the node was down, only devices that need no bridge can have kept to the plan.
            connection.reachable = connection.node.mqtt is None
            connection.run_to(now_s)
            connection.reconsider()
            if connection.node.mqtt:
                self._bridges[connection.node.name] = box.bridge(
                    connection, bundle, environment.tally
                )
        self._adopted: int = saved.get("session", 0)
        confirmed = self._journal.confirmed()
        if confirmed and confirmed.ack.session > self._adopted:
            self._adopted = confirmed.ack.session
            self._rolling.adopt(confirmed.plan, {})
        self.readers: dict[int, Callable[[], None]] = {
            bridge.wakeup: lambda: None for bridge in self._bridges.values()
        }
        self.status: dict[str, Any] = {}
        """Replaced as a whole, since another thread reads it."""

    def advance(self, agent: Agent) -> float:
        """Do what is due, and return how soon to be called again."""
        self._agent, now_s = agent, self._box.wall_clock()
        if now_s >= max(self._known_until_s, self._refresh_s):
            # No clearing has come, so control fetches its own series.
            self._refresh_s = now_s + max(RETRY_S, self._horizon.step_s)
            if present := self._read(self._horizon.shift_at(now_s)):
                self._rolling.know(present[0])
        self._drive()
        wake_s = self._clear_when_due(agent) if isinstance(agent, RootAgent) else inf
        within_s = min(wake_s, self.site.until_s) - self._box.wall_clock()
        return min(within_s, self._links.due_s - self.environment.clock())

    def report(self) -> None:
        """Bring `status` up to date, and log each warning once."""
        due_s, zone = self._times.due_s, self._horizon.start.tzinfo
        due = datetime.fromtimestamp(due_s, zone).isoformat() if due_s > 0 else None
        warnings = {
            (name, subject): text
            for name, connection in self.site.connections.items()
            for subject, text in connection.warnings().items()
        }
        for name, subject in warnings.keys() - self._warned:
            self._log.warning("control falls short", at=name, detail=warnings[name, subject])
        self._warned = set(warnings)
        own = site_status(self.site, self._links, self._bridges, warnings)
        self.status = {"next_clearing": due, "input_problem": self._problem} | own

    def close(self) -> None:
        self._keeper.flush()
        for bridge in self._bridges.values():
            bridge.close()

    def _node_for(self, session: int, shift: int) -> Node | None:
        inputs = None if session == self._failed_session else self._read(shift)
        if inputs is None:
            self._failed_session = session
            return None
        return node_on(self._basis(session, inputs[0]), inputs[0], self._bundle.market)

    def _settled(self, accounts: list[Account]) -> None:
        if not (confirmed := self._journal.confirmed()):
            return
        self.site.run_to(self._box.wall_clock())
        if confirmed.ack.session != self._adopted or self._rolling.households:
            self._rolling.adopt(confirmed.plan, {a.name: a.price_per_kwh for a in accounts})
        for name, ack in self._agent.roll_call.acks.items() if self._agent else ():
            self._links.children[name].note_plan(self._horizon.shift or 0, ack.plan.load_kw)
        self._rolling.learn(self._horizon, accounts, self._wholesale_per_kwh)
        self._adopted = confirmed.ack.session
        self._drive(changed=True)

    def _clear_when_due(self, root: RootAgent) -> float:
        now_s, top, times = self._box.wall_clock(), self.site.top, self._times
        if self._retry_s - now_s > RETRY_S:
            self._retry_s = -inf  # the clock has been set back
        if root.busy:
            return inf
        asked = top.asks_after >= top.session > 0
        starts_s = times.starts_s(self._horizon, now_s, asked, root.wants_clearing)
        if now_s < self._retry_s or not starts_s:
            return max(times.wake_s(self._horizon, asked), self._retry_s)
        readable = (self._read(self._horizon.shift_at(start_s)) for start_s in starts_s)
        if (inputs := next(filter(None, readable), None)) is None:
            self._retry_s = now_s + RETRY_S
            return self._retry_s
        (node, supply), market = inputs, self._bundle.market
        assert supply is not None
        # After a restart without a real-time clock, the journal is ahead of the time.
        session = max(int(now_s * 1000), self._journal.latest_session() + 1, top.session + 1)
        basis = self._basis(session, node)
        root.move(node_on(basis, node, market), supply_on(basis, supply))
        root.clear(session, within_s=market.round_timeout_s)
        self._wholesale_per_kwh = wholesale_per_kwh(supply, market)
        times.note_clearing(node.horizon, now_s)
        return now_s

    def _read(self, shift: int) -> tuple[Node, Supply | None] | None:
        try:
            fresh = self._box.read(self._bundle, shift)
            if fresh.configuration != self._bundle.configuration:
                raise RunError(f"{NODE_FILE} has changed; restart the node")
        except (InputError, RunError) as error:
            self._problem = str(error)
            self._log.warning("the input cannot be used; the last plan stands", cause=self._problem)
            return None
        self._problem = None
        self._known_until_s = max(self._known_until_s, fresh.node.horizon.end.timestamp())
        return fresh.node.written_out(), fresh.supply

    def _basis(self, session: int, node: Node) -> State:
        """It is on disk before the first bid, so that a restarted node makes the same bids."""
        self._horizon = node.horizon
        self._rolling.know(node)
        self._drive()
        key = {"session": session, "configuration": self._bundle.configuration}
        basis = self._journal.recall("basis")
        if not key.items() <= basis.items():
            basis = self._rolling.basis(node.horizon) | key
            self._journal.remember("basis", basis)
        self._rolling.enter_clearing(session)
        return basis

    def _drive(self, changed: bool = False) -> None:
        """Bring control up to the present.

        What must survive a restart is on disk before it is sent, and a home's setpoints have
        fallen before it confirms the cap that made them.
        """
        now_s, site, links = self._box.wall_clock(), self.site, self._links
        site.run_to(now_s)
        for bridge in self._bridges.values():
            bridge.exchange()
        if self._agent:
            state = self._agent.roll_call.state
            links.call_the_roll(gone=lambda name: state(name) == "silent")
        site.control(now_s)
        self._keeper.keep(self._rolling, links, self._adopted, changed)
        for bridge in self._bridges.values():
            bridge.publish()
        for child, message in links.messages(site.top, site.held_kw()):
            if isinstance(message, Caps):
                self.environment.send_down(child, message)
            else:
                self.environment.send_up(message)

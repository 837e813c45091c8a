"""A deployed node under a timetable: the wall clock, fresh input and devices around its agent."""

import time
from collections.abc import Callable
from copy import deepcopy
from datetime import datetime
from math import inf
from typing import TYPE_CHECKING, Any

from bidtree.agents.devices.controller import State
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.rolling import (
    STATE_FORMAT,
    Rolling,
    node_on,
    supply_on,
    wholesale_per_kwh,
)
from bidtree.agents.runtime.agent import Agent
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import Account
from bidtree.protocol.messages import Vector
from bidtree.protocol.tally import Tally
from bidtree.topology.deployment.bundle import NODE_FILE, Bundle, load_bundle
from bidtree.topology.errors import InputError, RunError, mistake

if TYPE_CHECKING:
    from bidtree.agents.operation.mqtt.client import Bridge

RETRY_S = 60.0
"""How soon input that could not be used is read again."""
LEAD_S = 120.0
"""A clearing begins this long before its time, or half a slot if that is less."""
READINGS_WRITE_S = 300.0
"""Readings alone cause at most one write in this time, which spares an SD card."""


class Operation:
    def __init__(
        self, bundle: Bundle, timetable: Timetable, journal: Journal, tally: Tally
    ) -> None:
        self._bundle, self._timetable, self._journal = bundle, timetable, journal
        self._log = tally.log
        self._horizon: Horizon = bundle.node.horizon
        """That of the latest clearing."""
        self._wholesale_per_kwh: Vector | None = None
        self._problem: str | None = None
        self._due_s = self._retry_s = self._known_until_s = self._refresh_s = -inf
        self._failed_session, self._durable = 0, list[Any]()
        self._unwritten: State | None = None
        """A copy, since the signal to stop may come while the state is half advanced."""
        self._readings_written_s = -inf
        self.status: dict[str, Any] = {}
        """Replaced as a whole, since another thread reads it."""

        now_s, saved = time.time(), journal.recall("rolling")
        if saved.get("format", STATE_FORMAT) > STATE_FORMAT:
            raise RunError("the journal's state needs a newer bidtree")
        node = bundle.node.written_out()
        if any(each.role == "home" for each in node.walk()):
            present = self._read(self._horizon.shift_at(now_s))
            node = present[0] if present else node
        self._rolling = Rolling(node, timetable, now_s, saved)
        self._bridges: dict[str, Bridge] = {}
        for name, household in self._rolling.households.items():
            # While the node was down, only devices that need no bridge can have kept to the plan.
            household.reachable = household.home.mqtt is None
            household.advance(now_s)
            household.reconsider()
            if household.home.mqtt:
                self._bridges[name] = _bridge(household, bundle, tally)
        self._adopted: int = saved.get("session", 0)
        confirmed = journal.confirmed()
        if confirmed and confirmed.ack.session > self._adopted:
            self._adopted = confirmed.ack.session
            self._rolling.adopt(confirmed.plan, {})
        self.readers: dict[int, Callable[[], None]] = {
            bridge.wakeup: lambda: None for bridge in self._bridges.values()
        }

    def advance(self, agent: Agent) -> float:
        """Do what is due, and return how soon to be called again."""
        wake_s = self._clear_when_due(agent) if isinstance(agent, RootAgent) else inf
        now_s, households = time.time(), self._rolling.households.values()
        if households and now_s >= max(self._known_until_s, self._refresh_s):
            # No clearing has come, so local control fetches its own series.
            self._refresh_s = now_s + max(RETRY_S, self._horizon.step_s)
            if present := self._read(self._horizon.shift_at(now_s)):
                self._rolling.know(present[0])
        self._drive()
        return min([wake_s, *(each.until_s for each in households)]) - time.time()

    def node_for(self, session: int, shift: int) -> Node | None:
        inputs = None if session == self._failed_session else self._read(shift)
        if inputs is None:
            self._failed_session = session
            return None
        return node_on(self._basis(session, inputs[0]), inputs[0])

    def settled(self, accounts: list[Account]) -> None:
        if confirmed := self._journal.confirmed():
            self._drive()
            self._rolling.adopt(
                confirmed.plan, {each.name: each.price_per_kwh for each in accounts}
            )
            self._rolling.learn(self._horizon, accounts, self._wholesale_per_kwh)
            self._adopted = confirmed.ack.session
            self._drive(changed=True)

    def close(self) -> None:
        self._write()
        for bridge in self._bridges.values():
            bridge.close()

    def _clear_when_due(self, root: RootAgent) -> float:
        now_s, horizon = time.time(), self._horizon
        lead_s = min(LEAD_S, horizon.step_s / 2)
        if self._due_s - now_s > 2 * horizon.length_s or self._retry_s - now_s > RETRY_S:
            self._due_s = self._retry_s = -inf  # the clock has been set back
        if root.busy:
            return inf
        on_time = now_s >= self._due_s - lead_s
        if now_s < self._retry_s or not (on_time or root.wants_clearing):
            return max(self._due_s - lead_s, self._retry_s)
        for_s = max(now_s, self._due_s) if on_time else now_s
        inputs = self._read(horizon.shift_at(horizon.edge_after_s(for_s)))
        if inputs is None:
            self._retry_s = now_s + RETRY_S
            return self._retry_s
        (node, supply), market = inputs, self._bundle.market
        assert supply is not None
        # After a restart without a real-time clock, the journal is ahead of the time.
        session = max(int(now_s * 1000), self._journal.latest_session() + 1)
        basis = self._basis(session, node)
        root.move(node_on(basis, node), supply_on(basis, supply))
        root.clear(session, within_s=market.round_timeout_s)
        self._wholesale_per_kwh = wholesale_per_kwh(supply, market)
        self._due_s = self._timetable.next_s(node.horizon, for_s)
        return now_s

    def _read(self, shift: int) -> tuple[Node, Supply | None] | None:
        try:
            fresh = load_bundle(self._bundle.folder, shift)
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
        self._drive()
        self._rolling.know(node)
        key = {"session": session, "configuration": self._bundle.configuration}
        basis = self._journal.recall("basis")
        if not key.items() <= basis.items():
            basis = self._rolling.basis(node.horizon) | key
            self._journal.remember("basis", basis)
        return basis

    def _drive(self, changed: bool = False) -> None:
        """Bring the homes up to the present. A setpoint is on disk before it is sent."""
        now_s, households = time.time(), self._rolling.households
        for name, household in households.items():
            household.advance(now_s)
            if bridge := self._bridges.get(name):
                bridge.exchange()
                household.advance(now_s)
        self._keep(now_s, changed)
        for bridge in self._bridges.values():
            bridge.publish()
        zone = self._horizon.start.tzinfo
        due = datetime.fromtimestamp(self._due_s, zone).isoformat() if self._due_s > 0 else None
        homes = {name: self._status_of(name, each) for name, each in households.items()}
        self.status = {"next_clearing": due, "input_problem": self._problem, "homes": homes}

    def _keep(self, now_s: float, changed: bool) -> None:
        households = self._rolling.households.values()
        durable = [each.durable_state() for each in households]
        urgent = changed or durable != self._durable
        if urgent or any(each.corrected for each in households):
            self._durable = deepcopy(durable)
            self._unwritten = deepcopy(self._rolling.saved()) | {"session": self._adopted}
            for each in households:
                each.corrected = False
        if urgent:
            self._write()
        elif self._unwritten and abs(now_s - self._readings_written_s) >= READINGS_WRITE_S:
            self._readings_written_s = now_s
            self._write()

    def _write(self) -> None:
        if self._unwritten:
            self._journal.remember("rolling", self._unwritten)
            self._unwritten = None

    def _status_of(self, name: str, household: Household) -> dict[str, Any]:
        bridge = self._bridges.get(name)
        return {
            "control": household.control,
            "setpoints_kw": household.setpoints_kw,
            "broker": bridge and bridge.state,
            "warnings": list(bridge.sensors.warnings.values()) if bridge else [],
        }


def _bridge(household: Household, bundle: Bundle, tally: Tally) -> "Bridge":
    assert household.home.mqtt is not None
    try:
        from bidtree.agents.operation.mqtt.client import Bridge

        return Bridge(household, household.home.mqtt, bundle.folder, bundle.currency, tally)
    except ImportError:
        message = "needs the extra `mqtt`: install bidtree with `[mqtt]`"
    except ValueError as error:
        message = str(error)
    where = f"node {household.home.name!r}, mqtt"
    raise mistake(message, bundle.folder / NODE_FILE, where=where)

"""A deployed node under a timetable: the wall clock, fresh input and devices around its agent."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from math import inf
from threading import Thread
from typing import TYPE_CHECKING, Any

from bidtree.agents.devices.controller import ClockStep, State
from bidtree.agents.hosted.packing import loaders, prepare
from bidtree.agents.node import Node
from bidtree.agents.operation.clearing_times import ClearingTimes
from bidtree.agents.operation.clocks import AGREEMENT_S, WallClock
from bidtree.agents.operation.progress import OVERDUE_S
from bidtree.agents.operation.rolling import node_on, supply_on, wholesale_per_kwh
from bidtree.agents.runtime.agent import Agent, Environment
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import Account
from bidtree.protocol.messages import Caps, Down, Hello, Up, Vector, Welcome
from bidtree.topology.deployment import problems
from bidtree.topology.deployment.box import Box
from bidtree.topology.deployment.bundle import Bundle
from bidtree.topology.deployment.inputs import RETRY_S, Input, Inputs
from bidtree.topology.deployment.site_status import site_status
from bidtree.topology.deployment.state_keeper import StateKeeper

if TYPE_CHECKING:
    from bidtree.agents.operation.mqtt.client import Bridge

FAR_APART_S = 900.0
"""A node whose clock is further than this from its parent's stays out of the market."""
# Without its files a node does not know its limits, so control waits this long for them at first.
_FIRST_INPUT_S = 5.0


class Operation:
    def __init__(
        self, bundle: Bundle, timetable: Timetable, environment: Environment, box: Box
    ) -> None:
        self._bundle, self._timetable, self._bare = bundle, timetable, environment
        self._journal, self._log = environment.journal, environment.tally.log
        self._horizon: Horizon = bundle.node.horizon
        """That of the latest clearing."""
        self._times, self._starts_s = ClearingTimes(timetable), list[float]()
        self._wholesale_per_kwh: Vector | None = None
        self._known_until_s, self._warned = -inf, set[tuple[str, str]]()
        self._agent: Agent | None = None

        self._reader = box.reader(bundle)
        self._inputs = Inputs(bundle, self._reader, environment)
        node = self._first_node(box)
        # That can take minutes, which the market waits for, but not the devices.
        self._compiling = Thread(target=prepare, args=(node,), name="compiler", daemon=True)
        if loaders(node):
            self._compiling.start()
        self._clock = WallClock(box.wall_clock, environment.clock)
        self._started_s = environment.clock()
        self._keeper = StateKeeper(bundle, timetable, environment)
        self._rolling, self._links = self._keeper.restore(node, self._clock.now_s)
        self.site = self._rolling.site
        self.environment = replace(
            environment,
            send_down=self._send_down,
            send_up=self._send_up,
            settled=self._settled,
            node_for=self._node_for,
            caps=self._links,
        )
        self._bridges: dict[str, Bridge] = {}
        for name, connection in self.site.connections.items():
            if connection.node.mqtt:
                connection.reachable = False
                self._bridges[name] = box.bridge(connection, bundle, environment.tally)
        self.readers: dict[int, Callable[[], None]] = {
            bridge.wakeup: lambda: None for bridge in self._bridges.values()
        } | {self._reader.wakeup: self._reader.drain}
        self.status: dict[str, Any] = {}
        """Replaced as a whole, since another thread reads it."""

    def advance(self, agent: Agent) -> float:
        """Do what is due, and return how soon to be called again."""
        self._agent = agent
        self._drive()
        wake_s = self._clear_when_due(agent) if isinstance(agent, RootAgent) else inf
        within_s = min(wake_s, self.site.until_s) - self._clock.now_s
        return min(within_s, self._links.due_s - self._bare.clock())

    def report(self) -> None:
        """Bring `status` up to date, and log each warning once."""
        due_s, zone = self._times.due_s, self._horizon.start.tzinfo
        due = datetime.fromtimestamp(due_s, zone).isoformat() if due_s > -inf else None
        warnings = {
            (name, subject): text
            for name, connection in self.site.connections.items()
            for subject, text in connection.warnings().items()
        }
        for name, subject in warnings.keys() - self._warned:
            self._log.warning("control falls short", at=name, detail=warnings[name, subject])
        found = self.problems()
        for kind in ("clock", "clearing"):  # the others are logged where they are found
            if kind in found and ("", kind) not in self._warned:
                self._log.warning(f"a problem with the {kind}", detail=found[kind])
        self._warned = {*warnings, *(("", kind) for kind in found)}
        published = {kind: text for kind, text in found.items() if kind != "broker"}
        for connection in self.site.connections.values():
            connection.problems = published
        self.status = {
            "next_clearing": due,
            "input_problem": self._inputs.problem,
            "problems": found,
        } | site_status(self.site, self._links, self._bridges, warnings)

    def problems(self) -> problems.Problems:
        if (agent := self._agent) is None:
            return {}
        found = dict(problems.of_clocks(agent, self._links, self._is_far_from_parent))
        found |= problems.of_any_node(agent)
        found |= problems.of_brokers({name: each.state for name, each in self._bridges.items()})
        if cause := self._inputs.problem:
            found["input"] = f"The last plan stands, because the input cannot be used: {cause}"
        running_s, now_s = self._bare.clock() - self._started_s, self._clock.now_s
        due_s = self._rolling.renewal_s or now_s - running_s
        if min(now_s - due_s, running_s) > OVERDUE_S:
            found["clearing"] = problems.overdue(due_s, self._horizon.start.tzinfo)
        return found

    def close(self) -> None:
        self._keeper.flush()
        self._reader.close()
        for bridge in self._bridges.values():
            bridge.close()

    def _first_node(self, box: Box) -> Node:
        shift, clock = self._horizon.shift_at(box.wall_clock()), self._bare.clock
        until_s = clock() + _FIRST_INPUT_S
        while not (present := self._inputs.at(shift)):
            if self._inputs.has_failed(shift) or clock() >= until_s:
                return self._bundle.node.written_out()
            box.wait(self._reader.wakeup, max(until_s - clock(), 0.0))
            self._reader.drain()
        self._known_until_s = present.node.horizon.end.timestamp()
        return present.node

    @property
    def _is_far_from_parent(self) -> bool:
        return self._links.uplink is not None and abs(self._links.uplink.lead_s) > FAR_APART_S

    def _node_for(self, session: int, shift: int) -> Node | None:
        horizon, now_s = self._horizon.shifted(shift), self._tell_time()
        # A parent of the first release does not tell the time, but its horizon gives it away.
        earliest_s = horizon.start.timestamp() - horizon.step_s - FAR_APART_S
        if self._is_far_from_parent or not earliest_s <= now_s < horizon.end.timestamp():
            return None
        if self._compiling.is_alive() or (given := self._inputs.at(shift)) is None:
            return None
        return node_on(self._basis(session, given.node), given.node, self._bundle.market)

    def _settled(self, accounts: list[Account]) -> None:
        if not (confirmed := self._journal.confirmed()):
            return
        self.site.run_to(self._tell_time())
        self._rolling.adopt(confirmed.plan, {a.name: a.price_per_kwh for a in accounts})
        for name, ack in self._agent.roll_call.acks.items() if self._agent else ():
            self._links.children[name].note_plan(self._horizon.shift or 0, ack.plan.load_kw)
        self._rolling.learn(self._horizon, accounts, self._wholesale_per_kwh)
        self._drive(changed=True)

    def _clear_when_due(self, root: RootAgent) -> float:
        now_s, top, times = self._clock.now_s, self.site.top, self._times
        # A clearing that began before the clock stepped is not waited for.
        if (root.busy and times.due_s > -inf) or self._compiling.is_alive():
            return inf
        asked = top.asks_after >= top.session > 0
        self._starts_s = self._starts_s or times.starts_s(
            self._horizon, now_s, asked, root.wants_clearing
        )
        if not self._starts_s:
            return times.wake_s(self._horizon, asked)
        for start_s in self._starts_s:
            shift = self._horizon.shift_at(start_s)
            if given := self._inputs.at(shift):
                self._clear(root, given)
                return now_s
            if not self._inputs.has_failed(shift):
                return inf
        self._starts_s = []
        return now_s + RETRY_S

    def _clear(self, root: RootAgent, given: Input) -> None:
        (node, supply), market, now_s = given, self._bundle.market, self._clock.now_s
        assert supply is not None
        # After a step back of the clock, the journal is ahead of the time.
        earlier = max(self._journal.latest_session(), self.site.top.session)
        session = max(int(now_s * 1000), earlier + 1)
        self._starts_s = []
        self._times.note_clearing(node.horizon, now_s)
        basis = self._basis(session, node)
        root.move(node_on(basis, node, market), supply_on(basis, supply))
        root.clear(session, within_s=market.round_timeout_s)
        self._wholesale_per_kwh = wholesale_per_kwh(supply, market)

    def _basis(self, session: int, node: Node) -> State:
        self._horizon = node.horizon
        self._know(node)
        self._drive()
        basis = self._keeper.basis(session, node)
        self._rolling.enter_clearing(session)
        return basis

    def _know(self, node: Node) -> None:
        self._known_until_s = max(self._known_until_s, node.horizon.end.timestamp())
        self.site.run_to(self._clock.now_s)  # under the setpoints that were given
        self._rolling.know(node)

    def _tell_time(self) -> float:
        if step := self._clock.tick():
            self._step(step)
        self._links.tell_time(self._clock.now_s)
        return self._clock.now_s

    def _step(self, step: ClockStep) -> None:
        self._log.warning("the clock has stepped", by_s=round(step.seconds, 1))
        self.site.run_to(step.from_s)
        self.site.step_clock(step.to_s)
        if abs(step.seconds) > AGREEMENT_S:
            self._links.step_clock(step.to_s)
            self._times, self._starts_s = ClearingTimes(self._timetable), []
            self._known_until_s = -inf

    def _drive(self, changed: bool = False) -> None:
        """Bring control up to the present.

        What must survive a restart is on disk before it is sent, and a home's setpoints have
        fallen before it confirms the cap that made them.
        """
        now_s, site, links = self._tell_time(), self.site, self._links
        # If no clearing has come, control fetches its own series.
        if now_s >= self._known_until_s and (own := self._inputs.at(self._horizon.shift_at(now_s))):
            self._know(own.node)
        site.run_to(now_s)
        for bridge in self._bridges.values():
            bridge.exchange()
        if self._agent:
            state = self._agent.roll_call.state
            links.call_the_roll(gone=lambda name: state(name) == "silent")
        site.control(now_s)
        self._keeper.keep(changed)
        for bridge in self._bridges.values():
            bridge.publish()
        for child, message in links.messages(site.top, site.held_kw()):
            if isinstance(message, Caps):
                self._send_down(child, message)
            else:
                self._send_up(message)

    def _send_down(self, child: str | None, message: Down) -> None:
        if isinstance(message, Welcome | Caps):
            message = replace(message, time_s=self._links.time_s)
        self._bare.send_down(child, message)

    def _send_up(self, message: Up) -> None:
        if isinstance(message, Hello):
            message = replace(message, time_s=self._links.time_s)
        self._bare.send_up(message)

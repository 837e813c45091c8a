"""Clears a tree's market over real processes and sockets."""

import sched
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bidtree.agents.feeder import coordinator_for
from bidtree.agents.fleet.schedules import CohortSchedules
from bidtree.agents.hosted.packing import prepare, slowed_by
from bidtree.agents.market.figures import Round
from bidtree.agents.node import Node
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.recovery import recover
from bidtree.agents.runtime.service import codec_for
from bidtree.agents.settings.faults import Fault
from bidtree.agents.settlement import Account
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.messages import Award
from bidtree.protocol.sockets import Address
from bidtree.topology.errors import RunError
from bidtree.topology.launch.channel import Assignment, Failure, Report, RoundTimeout
from bidtree.topology.launch.processes import Ended, Launcher, Lost, Started
from bidtree.topology.results.accounting import NodeRecords, build_result
from bidtree.topology.results.output import Workspace
from bidtree.topology.results.result import Result
from bidtree.topology.treefile.tree import Tree

STARTING_PATIENCE_S = 60.0
"""With no process coming up for this long, the clearing starts without those that have not."""
FLEET_WORK_S, PACK_WORK_S, FUSE_WORK_S = 20e-6, 500e-6, 500e-6
"""Added to the round timeout for each hosted home and slot, so work is not taken for silence.
The last comes on top for a home with a limit, which may solve a program for each of its bids."""
SLOW_WORK_S = 8e-3
"""Likewise for a home whose tariff or battery keeps it off the tuned path."""
STREET_WORK_S = 2e-3
"""Likewise for each of a fleet's streets, whose master is slow where its limit binds all day."""
GRID_WORK_S = 20e-3
"""Likewise for each child on a grid, whose master is solved again after each AC flow."""
ROOT_GRACE_S = 10.0
ECHOED_SIGNAL_S = 0.5
"""Tools such as `timeout` signal a process and then its group. That is one interrupt, not two."""


class _Stage(Enum):
    STARTING = auto()
    CLEARING = auto()
    ENDED = auto()


class _State(Enum):
    STARTING = auto()
    RUNNING = auto()
    RESTARTED = auto()
    """It may have confirmed before it was restarted, and then it does not report again."""
    DEAD = auto()


@dataclass
class _Process:
    node: Node
    parent: str | None
    keys: KeyPair | None
    faults: list[Fault]
    """Those that have yet to strike."""
    work_per_slot_s: float
    state: _State = _State.STARTING
    parent_address: Address | None = None
    restart_after_s: float | None = None
    report: Report | None = None


class Launch:
    def __init__(
        self,
        tree: Tree,
        workspace: Workspace,
        launcher: Launcher,
        on_round: Callable[[Round], None] | None,
    ) -> None:
        self.interrupted, self._interrupted_s = False, 0.0
        self._tree, self._workspace, self._on_round = tree, workspace, on_round
        self._launcher, self._root, self._stage = launcher, tree.root.name, _Stage.STARTING
        parents = {c.name: n.name for n in tree.root.processes() for c in n.linked_children}
        self._processes = {
            node.name: _Process(
                node,
                parents.get(node.name),
                KeyPair.generate() if launcher.needs_keys else None,
                list(node.faults or ()),
                _work_per_slot_s(node),
            )
            for node in tree.root.processes()
        }
        self._pids: dict[str, int] = {}
        self._timers = sched.scheduler()
        self._warnings: list[str] = []

    def run(self) -> Result:
        try:
            self._start()
            self._clear()
        finally:
            self._stage = _Stage.ENDED
            reports = {name: each.report for name, each in self._processes.items() if each.report}
            self._launcher.close(keep_journals=self._processes.keys() - reports.keys())
        outcome = reports[self._root].outcome
        assert outcome is not None
        records = NodeRecords(
            {account.name: account for account in self._accounts(self._tree.root, None)},
            self._pids,
            down={name: sent for each in reports.values() for name, sent in each.down.items()},
            up={name: sent for each in reports.values() for name, sent in each.up.items()},
            times={name: report.times for name, report in reports.items()},
            warnings=self._warnings,
        )
        return build_result(self._tree, self._tree.market.method, outcome, records)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C or SIGTERM asks for the best plan so far. Too early, or twice, it aborts."""

        def interrupt(*_: Any) -> None:
            if self.interrupted and time.monotonic() - self._interrupted_s < ECHOED_SIGNAL_S:
                return
            if self.interrupted or self._stage is _Stage.STARTING:
                raise KeyboardInterrupt
            self.interrupted, self._interrupted_s = True, time.monotonic()
            if self._stage is _Stage.CLEARING:
                self._launcher.tell(self._root, "interrupt")

        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        previous = {number: signal.signal(number, interrupt) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _start(self) -> None:
        processes = self._processes
        # The largest take longest to start, and are hardest to place.
        for name in sorted(processes, key=lambda name: -processes[name].node.hosted_homes):
            self._spawn(name)
        for quiet_s in self._watch():
            starting = [name for name, each in processes.items() if each.state is _State.STARTING]
            if not starting or quiet_s > STARTING_PATIENCE_S:
                break
        if self._root in starting:
            raise RunError(f"node {self._root!r} did not start")

    def _clear(self) -> None:
        self._stage = _Stage.CLEARING
        self._launcher.tell(self._root, "clear")
        for quiet_s in self._watch():
            if self._has_reported(self._root):
                return
            # The root reports each round, and waits for none longer than its timeout.
            if quiet_s > ROOT_GRACE_S + 3 * self._round_timeout_s:
                raise RunError(f"node {self._root!r}, the root, has stalled for {quiet_s:.0f} s")

    def _watch(self) -> Iterator[float]:
        """Handle what happens, and yield again and again how long nothing has."""
        progress_s = time.monotonic()
        while True:
            next_s = self._timers.run(blocking=False)
            for name, event in self._launcher.events(min(1.0 if next_s is None else next_s, 1.0)):
                self._handle(self._processes[name], event)
                progress_s = time.monotonic()
            progress_s = progress_s if self._timers.empty() else time.monotonic()
            yield time.monotonic() - progress_s

    def _has_reported(self, name: str) -> bool:
        """Whether this process's results are in, and those of all below it that confirmed."""
        report, excused = self._processes[name].report, (_State.DEAD, _State.RESTARTED)
        return report is not None and all(
            self._has_reported(child) or self._processes[child].state in excused
            for child, seen in report.accounts[0].attendance.items()
            if seen.confirmed
        )

    def _spawn(self, name: str) -> None:
        tree, process = self._tree, self._processes[name]
        node, clearing = process.node, self._stage is _Stage.CLEARING
        neighbours = filter(None, [process.parent, *(each.name for each in node.linked_children)])
        public = {n: keys.public for n in neighbours if (keys := self._processes[n].keys)}
        own = replace(node.own_part(), faults=tuple(process.faults))
        supply, spools = tree.supply if node.is_root else None, self._workspace.spools is not None
        self._launcher.spawn(
            Assignment(own, tree.market, supply, spools, process.keys, process.parent, public)
        )

        commands: list[object] = [process.parent_address] if process.parent_address else []
        if node.is_root:
            commands += [RoundTimeout(self._round_timeout_s), *["clear"] * clearing]
            commands += ["interrupt"] * self.interrupted
            # A new root clears afresh, so everybody reports again.
            for each in self._processes.values():
                self._discard(each)
                if each.state is _State.RESTARTED:
                    each.state = _State.RUNNING
        elif clearing:
            process.state = _State.RESTARTED
            self._discard(process)
        for command in commands:
            self._launcher.tell(name, command)

    def _discard(self, process: _Process) -> None:
        """Forget results that it will give again."""
        process.report = None
        if self._workspace.spools:
            self._workspace.spools.discard(process.node.name)

    @property
    def _round_timeout_s(self) -> float:
        alive = (each for each in self._processes.values() if each.state is not _State.DEAD)
        work_s = sum(each.work_per_slot_s for each in alive) * self._tree.horizon.slots
        return self._tree.market.round_timeout_s + work_s

    def _handle(self, process: _Process, event: object) -> None:
        name = process.node.name
        match event:
            case Started(pid):
                self._pids[name] = pid
            case Address():
                if process.state is _State.STARTING:
                    process.state = _State.RUNNING
                for child in process.node.linked_children:
                    self._processes[child.name].parent_address = event
                    self._launcher.tell(child.name, event)
            case Round() if self._on_round:
                self._on_round(event)
            case CohortSchedules() if self._workspace.spools:
                self._workspace.spools.add(name, event)
            case Report():
                process.report = event
            case Fault():
                self._struck(process, event)
            case Failure(message):
                raise RunError(f"node {name!r} failed: {message}")
            case Lost(place) if not process.report and process.state is not _State.DEAD:
                self._warnings.append(f"node {name!r} was lost with {place}, and started again.")
                self._timers.enter(0, 0, self._spawn, (name,))
            case Ended() if process.restart_after_s is not None:
                self._timers.enter(process.restart_after_s, 0, self._spawn, (name,))
                process.restart_after_s = None
            case Ended(status) if status >= 0:
                raise RunError(f"node {name!r} {event}")
            case Ended() if not process.report:
                if process.node.is_root:
                    raise RunError(f"node {name!r}, the root, {event}")
                process.state = _State.DEAD
                self._warnings.append(f"node {name!r}: its process {event}.")
                self._launcher.tell(self._root, RoundTimeout(self._round_timeout_s))

    def _struck(self, process: _Process, fault: Fault) -> None:
        process.faults.remove(fault)
        if fault.action == "restart":
            process.restart_after_s = fault.seconds or 0.0
        elif fault.action == "pause" and fault.seconds is not None:
            self._timers.enter(fault.seconds, 0, self._launcher.resume, (process.node.name,))
        elif fault.action == "pause" and process.node.is_root:
            raise RunError("the root was paused for good, so there can be no award")

    def _accounts(self, node: Node, award: Award | None) -> Iterator[Account]:
        """The accounts from `node` down. Those not reported come from journals and weights."""
        if report := self._processes[node.name].report:
            accounts = report.accounts
        else:
            assert award is not None
            accounts = self._recover(node, award)
        yield from accounts
        for child in node.linked_children:
            yield from self._accounts(child, accounts[0].awards[child.name])

    def _recover(self, node: Node, award: Award) -> list[Account]:
        market, own_part, spools = self._tree.market, node.own_part(), self._workspace.spools
        path = self._workspace.folders.journal(node.name)
        with closing(Journal(path, codec_for(node.horizon))) as journal:
            record = journal.record()
        prepare(own_part)
        # The nodes compute with one thread, and more would round differently.
        with threadpool_limits(1):
            coordinator = None
            if record and record.session == award.session:
                coordinator = recover(own_part, market, record)
                if coordinator is None:
                    self._warnings.append(f"node {node.name!r}: its journal gave other bids here.")
            coordinator = coordinator or coordinator_for(own_part, market)
            self._discard(self._processes[node.name])
            spool = partial(spools.add, node.name) if spools else None
            return coordinator.settle(award, {}, spool)[1]


def _work_per_slot_s(process: Node) -> float:
    nodes = process.walk() if process.hosts else [process]
    grids_s = GRID_WORK_S * sum(len(node.children) for node in nodes if node.grid)
    if process.hosted_homes <= 1:
        return grids_s
    fleets = [node.fleet for node in process.walk() if node.fleet]
    listed = [node for node in process.walk() if node.role == "home"]
    fused = sum(fleet.homes for fleet in fleets if fleet.has_fuses) + sum(
        bool(np.isfinite([home.import_limit_kw, home.export_limit_kw]).any()) for home in listed
    )
    generated = sum(fleet.homes for fleet in fleets)
    homes_s = FLEET_WORK_S * generated + PACK_WORK_S * len(listed) + FUSE_WORK_S * fused
    homes_s += SLOW_WORK_S * sum(bool(slowed_by(home)) for home in listed)
    return grids_s + homes_s + STREET_WORK_S * sum(len(fleet.streets) for fleet in fleets)

"""Clears a tree's market over real processes and sockets."""

import sched
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from bidtree.agents.clearing import Clearing, replay
from bidtree.agents.coordinator import Coordinator
from bidtree.agents.fleet.cohorts import CohortSchedules
from bidtree.agents.hosted import prepare
from bidtree.agents.market.figures import Round
from bidtree.agents.node import Node
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.service import codec_for
from bidtree.agents.settings.faults import Fault
from bidtree.agents.settlement import Account
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.messages import Award
from bidtree.protocol.sockets import Address
from bidtree.topology.errors import RunError
from bidtree.topology.launch.channel import Assignment, Failure, Report, RoundTimeout
from bidtree.topology.launch.processes import Ended, Launcher, Lost
from bidtree.topology.results.accounting import NodeRecords, build_result
from bidtree.topology.results.output import Workspace
from bidtree.topology.results.result import Result
from bidtree.topology.treefile.tree import Tree

STARTING_PATIENCE_S = 60.0
"""With no process coming up for this long, the clearing starts without those that have not."""
FLEET_WORK_S, PACK_WORK_S = 20e-6, 500e-6
"""Added to the round timeout for each hosted home and slot, so work is not taken for silence."""
ROOT_GRACE_S = 10.0
ECHOED_SIGNAL_S = 0.5
"""Tools such as `timeout` signal a process and then its group. That is one interrupt, not two."""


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
        self._launcher, self._root = launcher, tree.root.name
        self._nodes = {node.name: node for node in tree.root.processes()}
        self._parents = {c.name: n.name for n in self._nodes.values() for c in n.linked_children}
        self._keys = {n: KeyPair.generate() for n in self._nodes} if launcher.needs_keys else {}
        self._faults = {name: list(node.faults or ()) for name, node in self._nodes.items()}
        self._work_s = {name: _work_per_slot_s(node) for name, node in self._nodes.items()}
        self._starting, self._dead, self._restarted = set(self._nodes), set[str](), set[str]()
        self._clearing = self._running = False
        self._reports: dict[str, Report] = {}
        self._addresses: dict[str, Address] = {}
        self._restarts_s: dict[str, float] = {}
        self._timers = sched.scheduler()
        self._warnings: list[str] = []

    def run(self) -> Result:
        try:
            self._running = True
            self._clear()
        finally:
            self._running = False
            self._launcher.close(keep_journals=set(self._nodes) - set(self._reports))
        outcome, reports = self._reports[self._root].outcome, self._reports.values()
        assert outcome is not None
        records = NodeRecords(
            {account.name: account for account in self._accounts(self._tree.root, None)},
            self._launcher.pids,
            down={name: traffic for each in reports for name, traffic in each.down.items()},
            up={name: traffic for each in reports for name, traffic in each.up.items()},
            times={name: report.times for name, report in self._reports.items()},
            warnings=self._warnings,
        )
        return build_result(self._tree, self._tree.market.method, outcome, records)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C or SIGTERM asks for the best plan so far. Too early, or twice, it aborts."""

        def interrupt(*_: Any) -> None:
            if self.interrupted and time.monotonic() - self._interrupted_s < ECHOED_SIGNAL_S:
                return
            if self.interrupted or not self._clearing:
                raise KeyboardInterrupt
            self.interrupted, self._interrupted_s = True, time.monotonic()
            if self._running:
                self._launcher.tell(self._root, "interrupt")

        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        previous = {number: signal.signal(number, interrupt) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _clear(self) -> None:
        # The largest take longest to start, and are hardest to place.
        for name in sorted(self._nodes, key=lambda name: -self._nodes[name].hosted_homes):
            self._spawn(name)
        progress_s = time.monotonic()
        while not self._has_reported(self._root):
            next_s = self._timers.run(blocking=False)
            for name, event in self._launcher.events(min(1.0 if next_s is None else next_s, 1.0)):
                self._handle(name, event)
                progress_s = time.monotonic()
            progress_s = progress_s if self._timers.empty() else time.monotonic()
            quiet_s = time.monotonic() - progress_s
            # The root reports each round, and waits for none longer than its patience.
            if self._clearing and quiet_s > ROOT_GRACE_S + 3 * self._patience_s:
                raise RunError(f"node {self._root!r}, the root, has stalled for {quiet_s:.0f} s")
            stalled = quiet_s > STARTING_PATIENCE_S
            if not self._clearing and (stalled or not self._starting):
                if self._root in self._starting:
                    raise RunError(f"node {self._root!r} did not start")
                self._clearing = True
                self._launcher.tell(self._root, "clear")

    def _has_reported(self, name: str) -> bool:
        """Whether this process's results are in, and those of all below it that confirmed."""
        if name not in self._reports:
            return False
        attendance = self._reports[name].accounts[0].attendance
        return all(
            self._has_reported(child) or child in self._dead or child in self._restarted
            for child, seen in attendance.items()
            if seen.confirmed
        )

    def _spawn(self, name: str) -> None:
        tree, node, is_root = self._tree, self._nodes[name], name == self._root
        public = {each: self._keys[each].public for each in self._neighbours(node) if self._keys}
        own = replace(node.own_part(), faults=tuple(self._faults[name]))
        supply, spools = tree.supply if is_root else None, self._workspace.spools is not None
        keys, parent = self._keys.get(name), self._parents.get(name)
        self._launcher.spawn(Assignment(own, tree.market, supply, spools, keys, parent, public))

        commands: list[object] = [self._addresses[name]] if name in self._addresses else []
        if is_root:
            commands += [RoundTimeout(self._patience_s), *["clear"] * self._clearing]
            commands += ["interrupt"] * self.interrupted
            self._discard(self._nodes.values())
            self._restarted.clear()
        elif self._clearing:
            # It may have confirmed already, and then it does not report again.
            self._restarted.add(name)
            self._discard([node])
        for command in commands:
            self._launcher.tell(name, command)

    def _neighbours(self, node: Node) -> list[str]:
        parent = [self._parents[node.name]] if node.name in self._parents else []
        return [*parent, *(child.name for child in node.linked_children)]

    def _discard(self, nodes: Iterable[Node]) -> None:
        """Forget results that these processes will give again."""
        for node in nodes:
            self._reports.pop(node.name, None)
            if self._workspace.spools:
                self._workspace.spools.discard(node.name)

    @property
    def _patience_s(self) -> float:
        work_s = sum(each_s for name, each_s in self._work_s.items() if name not in self._dead)
        return self._tree.market.round_timeout_s + work_s * self._tree.horizon.slots

    def _handle(self, name: str, event: object) -> None:
        match event:
            case Address():
                self._starting.discard(name)
                for child in self._nodes[name].linked_children:
                    self._addresses[child.name] = event
                    self._launcher.tell(child.name, event)
            case Round() if self._on_round:
                self._on_round(event)
            case CohortSchedules() if self._workspace.spools:
                self._workspace.spools.add(name, event)
            case Report():
                self._reports[name] = event
            case Fault():
                self._struck(name, event)
            case Failure(message):
                raise RunError(f"node {name!r} failed: {message}")
            case Lost(place) if name not in self._reports and name not in self._dead:
                self._warnings.append(f"node {name!r} was lost with {place}, and started again.")
                self._timers.enter(0, 0, self._spawn, (name,))
            case Ended() if name in self._restarts_s:
                self._timers.enter(self._restarts_s.pop(name), 0, self._spawn, (name,))
            case Ended(status, output) if status >= 0:
                last_line = "".join(output.strip().splitlines()[-1:])
                raise RunError(f"node {name!r} stopped with status {status}: {last_line}")
            case Ended(status) if name not in self._reports:
                killed = f"was killed by signal {-status} ({signal.strsignal(-status)})"
                if name == self._root:
                    raise RunError(f"node {name!r}, the root, {killed}")
                self._starting.discard(name)
                self._dead.add(name)
                self._warnings.append(f"node {name!r}: its process {killed}.")
                self._launcher.tell(self._root, RoundTimeout(self._patience_s))

    def _struck(self, name: str, fault: Fault) -> None:
        self._faults[name].remove(fault)
        if fault.action == "restart":
            self._restarts_s[name] = fault.seconds or 0.0
        elif fault.action == "pause" and fault.seconds is not None:
            self._timers.enter(fault.seconds, 0, self._launcher.resume, (name,))
        elif fault.action == "pause" and name == self._root:
            raise RunError("the root was paused for good, so there can be no award")

    def _accounts(self, node: Node, award: Award | None) -> Iterator[Account]:
        """The accounts from `node` down. Those not reported come from journals and weights."""
        if node.name in self._reports:
            accounts = self._reports[node.name].accounts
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
            clearing = None
            if record and record.session == award.session:
                clearing = replay(own_part, market, record)
                if clearing is None:
                    self._warnings.append(f"node {node.name!r}: its journal gave other bids here.")
            clearing = clearing or Clearing(Coordinator(own_part, market), market)
            self._discard([node])
            return clearing.settle(award, {}, partial(spools.add, node.name) if spools else None)[1]


def _work_per_slot_s(process: Node) -> float:
    if process.hosted_homes <= 1:
        return 0.0
    generated = sum(node.fleet.homes for node in process.walk() if node.fleet)
    return FLEET_WORK_S * generated + PACK_WORK_S * (process.hosted_homes - generated)

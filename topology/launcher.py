"""Clears a tree's market over real processes and sockets."""

import sched
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from bidtree.agents.clearing import Clearing, replay
from bidtree.agents.config import Node
from bidtree.agents.coordinator import Coordinator
from bidtree.agents.faults import Fault
from bidtree.agents.journal import Journal
from bidtree.agents.market.figures import Round
from bidtree.agents.service import codec_for
from bidtree.agents.settlement import Account
from bidtree.protocol.messages import Award
from bidtree.protocol.sockets import Address
from bidtree.topology.accounting import Evidence, build_result
from bidtree.topology.channel import Assignment, Failure, Report
from bidtree.topology.errors import RunError
from bidtree.topology.output import Workspace
from bidtree.topology.processes import Ended, Processes
from bidtree.topology.result import Result
from bidtree.topology.tree import Tree

STARTING_PATIENCE_S = 30.0
"""With no process coming up for this long, the clearing starts without those that have not."""


class Launch:
    def __init__(
        self, tree: Tree, workspace: Workspace, on_round: Callable[[Round], None] | None
    ) -> None:
        self.interrupted = False
        self._tree, self._workspace, self._on_round = tree, workspace, on_round
        self._nodes = {node.name: node for node in tree.root.processes()}
        self._journals = {name: workspace.scratch / f"{n}.db" for n, name in enumerate(self._nodes)}
        self._starting = set(self._nodes)
        self._clearing = False
        self._reports: dict[str, Report] = {}
        self._addresses: dict[str, Address] = {}
        self._faults = {name: list(node.faults or ()) for name, node in self._nodes.items()}
        self._restarts_s: dict[str, float] = {}
        self._timers = sched.scheduler()
        self._warnings: list[str] = []
        self._processes: Processes | None = None

    def run(self) -> Result:
        tree, root = self._tree, self._tree.root.name
        with Processes(self._workspace.scratch, len(self._nodes)) as processes:
            self._processes = processes
            for name in self._nodes:
                self._spawn(processes, name)
            progress_s = time.monotonic()
            while root not in self._reports:
                next_s = self._timers.run(blocking=False)
                for name, event in processes.events(min(1.0 if next_s is None else next_s, 1.0)):
                    self._handle(processes, name, event)
                    progress_s = time.monotonic()
                stalled = time.monotonic() - progress_s > STARTING_PATIENCE_S
                if not self._clearing and (stalled or not self._starting):
                    if root in self._starting:
                        raise RunError(f"node {root!r} did not start")
                    self._clearing = True
                    processes.tell(root, "clear")
            self._processes = None

        outcome = self._reports[root].outcome
        assert outcome is not None
        accounts = {account.name: account for account in self._accounts(tree.root, None)}
        reports = self._reports.values()
        evidence = Evidence(
            accounts,
            processes.pids,
            down={name: traffic for each in reports for name, traffic in each.down.items()},
            up={name: traffic for each in reports for name, traffic in each.up.items()},
            times={name: report.times for name, report in self._reports.items()},
            warnings=self._warnings,
        )
        return build_result(tree, tree.market.method, outcome, evidence)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C or SIGTERM asks for the best plan so far. Too early, or twice, it aborts."""

        def interrupt(*_: Any) -> None:
            if self.interrupted or not self._clearing:
                raise KeyboardInterrupt
            self.interrupted = True
            if self._processes:
                self._processes.tell(self._tree.root.name, "interrupt")

        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        previous = {number: signal.signal(number, interrupt) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _spawn(self, processes: Processes, name: str) -> None:
        tree, log = self._tree, self._workspace.log_file(name)
        node = replace(self._nodes[name].own_part(), faults=tuple(self._faults[name]))
        supply = tree.supply if name == tree.root.name else None
        processes.spawn(Assignment(node, tree.market, supply, log, self._journals[name]))
        if name in self._addresses:
            processes.tell(name, self._addresses[name])
        if supply and self._clearing:
            processes.tell(name, "clear")

    def _handle(self, processes: Processes, name: str, event: object) -> None:
        match event:
            case Address():
                self._starting.discard(name)
                for child in self._nodes[name].linked_children:
                    self._addresses[child.name] = event
                    processes.tell(child.name, event)
            case Fault(action=action, seconds=seconds):
                self._faults[name].remove(event)
                if action == "restart":
                    self._restarts_s[name] = seconds or 0.0
                elif action == "pause" and seconds is not None:
                    self._timers.enter(seconds, 0, processes.resume, (name,))
                elif action == "pause" and name == self._tree.root.name:
                    raise RunError("the root was paused for good, so there can be no award")
            case Ended() if name in self._restarts_s:
                self._timers.enter(self._restarts_s.pop(name), 0, self._spawn, (processes, name))
            case Round() if self._on_round:
                self._on_round(event)
            case Report():
                self._reports[name] = event
            case Failure(message):
                raise RunError(f"node {name!r} failed: {message}")
            case Ended(status, output) if status >= 0:
                last_line = "".join(output.strip().splitlines()[-1:])
                raise RunError(f"node {name!r} stopped with status {status}: {last_line}")
            case Ended(status) if name not in self._reports:
                killed = f"was killed by signal {-status} ({signal.strsignal(-status)})"
                if name == self._tree.root.name:
                    raise RunError(f"node {name!r}, the root, {killed}")
                self._starting.discard(name)
                self._warnings.append(f"node {name!r}: its process {killed}.")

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
        market, own_part = self._tree.market, node.own_part()
        with closing(Journal(self._journals[node.name], codec_for(node.horizon))) as journal:
            record = journal.record()
        clearing = replay(own_part, market, record) if record else None
        clearing = clearing or Clearing(Coordinator(own_part, market), market)
        return clearing.settle(award, {})[1]

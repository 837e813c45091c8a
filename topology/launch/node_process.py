"""One process of a spawned tree, from the moment at which it has been forked."""

import os
import secrets
import signal
import time
from dataclasses import replace
from math import inf

from bidtree.agents.runtime.agent import Agent
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.runtime.service import Service, codec_for
from bidtree.agents.settlement import Account
from bidtree.protocol.child_end import ChildEnd, Uplink
from bidtree.protocol.messages import Step
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import Address
from bidtree.protocol.tally import Tally
from bidtree.topology.launch.channel import Assignment, Channel, Failure, Report, RoundTimeout
from bidtree.topology.launch.logs import json_log
from bidtree.topology.results.folders import Folders


class _Process:
    def __init__(
        self, assignment: Assignment, folders: Folders, host: str, channel: Channel, tally: Tally
    ) -> None:
        node, market, listen = assignment.node, assignment.market, Address(host, 0, 0)
        self._assignment, self._channel, self._codec = assignment, channel, codec_for(node.horizon)
        self._faults = list(node.faults or ())
        self._service = service = Service(tally)
        if node.linked_children:
            children = {c.name: assignment.public_keys.get(c.name) for c in node.linked_children}
            service.below = ParentEnd(listen, children, self._codec, tally, assignment.keys)
        journal = Journal(folders.journal(node.name), self._codec, durable=False)
        environment = replace(
            service.environment(journal, self._report),
            starting=self._strike,
            spool=channel.send if assignment.spools else None,
        )
        self._agent: Agent
        if assignment.supply:
            self._agent = RootAgent(
                node, market, assignment.supply, environment, on_round=channel.send
            )
        else:
            self._agent = ChildAgent(node, market, environment, serial=secrets.randbits(32))
        channel.send(service.below.address if service.below else listen)

    def serve(self) -> None:
        while True:
            self._service.turn(self._agent, {self._channel.connection.fileno(): self._obey})

    def _obey(self) -> None:
        for command in self._channel.receive():
            match command, self._agent:
                case Address() as address, _:
                    self._connect(address)
                case RoundTimeout(wait_s), RootAgent() as root:
                    root.wait_s = wait_s
                case "clear", RootAgent() as root:
                    root.clear(time.time_ns() // 1_000_000, root.market.round_timeout_s)
                case "interrupt", RootAgent() as root:
                    root.interrupt()

    def _connect(self, address: Address) -> None:
        service, told = self._service, self._assignment
        if service.above:
            service.above.close()
        parent_key = told.public_keys.get(told.parent or "")
        uplink = Uplink(address, told.keys, parent_key, told.node.quality, told.market.seed)
        service.above = ChildEnd(told.node.name, uplink, self._codec, service.tally, time.monotonic)

    def _report(self, accounts: list[Account]) -> None:
        below, agent = self._service.below, self._agent
        down, up = (below.down, below.up) if below else ({}, {})
        outcome = agent.outcome if isinstance(agent, RootAgent) else None
        self._channel.send(Report(accounts, down, up, dict(agent.stopwatch.rounds), outcome))

    def _strike(self, step: Step) -> None:
        """Carry out the scripted faults that are due. The launcher ends a pause or a restart."""
        for fault in list(self._faults):
            if not (step.award if fault.round is None else step.round >= fault.round):
                continue
            self._faults.remove(fault)
            self._service.tally.log.warning("scripted fault", action=fault.action, round=step.round)
            self._channel.send(fault)
            if fault.action != "partition":
                signal.raise_signal(signal.SIGSTOP if fault.action == "pause" else signal.SIGKILL)
            elif self._service.above:
                self._service.above.cut(inf if fault.seconds is None else fault.seconds)


def serve(assignment: Assignment, folders: Folders, host: str, channel: Channel) -> None:
    """Returns only if the node has failed or the launcher is gone."""
    name = assignment.node.name
    with folders.log(name).open("a", encoding="utf-8") as file:
        log = json_log(file, name)
        log.info("started", pid=os.getpid(), curve=assignment.keys is not None)
        try:
            _Process(assignment, folders, host, channel, Tally(log, time.monotonic)).serve()
        except (EOFError, ConnectionError):
            pass  # the launcher is gone
        except Exception as error:
            log.exception("failed")
            channel.send(Failure(f"{type(error).__name__}: {error}"))

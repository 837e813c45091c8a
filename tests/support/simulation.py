"""The real agents on a fake clock, with a network that the test controls and no sockets."""

import heapq
import logging
from collections import Counter, defaultdict
from itertools import count
from math import inf

import structlog

import bidtree
from bidtree.agents.runtime.agent import Environment
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.runtime.service import codec_for
from bidtree.protocol.impairment import Impairment
from bidtree.protocol.tally import Tally
from bidtree.topology.results.accounting import NodeRecords, build_result
from bidtree.topology.treefile.loader import with_market

QUIET = structlog.wrap_logger(
    structlog.ReturnLogger(), wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL)
).bind()


class Simulation:
    """`network(sender, receiver, message)` gives the delay of each copy that arrives."""

    def __init__(self, tree, network=lambda *_: [0.001]):
        self.tree, self.network = tree, network
        self.now_s = 0.0
        self.nodes = {node.name: node for node in tree.root.processes()}
        self.parents = {c.name: n.name for n in self.nodes.values() for c in n.linked_children}
        self.codec = codec_for(tree.horizon)
        self.journals = {name: Journal(None, self.codec) for name in self.nodes}
        self.agents, self.accounts = {}, {}
        self.sent = defaultdict(list)
        self.dropped = Counter()
        self.rounds = []
        self._events, self._order, self._wake_s = [], count(), {}
        self._serial = count(1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for journal in self.journals.values():
            journal.close()

    @property
    def root(self):
        return self.agents.get(self.tree.root.name)

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._order), action, arguments))

    def start(self, *names):
        for name in names or self.nodes:
            self._start(name)

    def kill(self, name, lose_journal=False):
        self.agents.pop(name, None)
        if lose_journal:
            self.journals[name].close()
            self.journals[name] = Journal(None, self.codec)

    def run(self, until, limit_s=600.0):
        while not until():
            self.step()
            assert self.now_s < limit_s, "the tree hangs"

    def step(self):
        self.now_s, _, action, arguments = heapq.heappop(self._events)
        action(*arguments)

    def cleared(self):
        return self.root is not None and self.root.outcome is not None and not self.root.busy

    def result(self):
        times = {name: agent.stopwatch.rounds for name, agent in self.agents.items()}
        records = NodeRecords(self.accounts, dict.fromkeys(self.nodes, 0), times=times)
        return build_result(self.tree, self.tree.market.method, self.root.outcome, records)

    def _start(self, name):
        node = self.nodes[name]
        tally = Tally(QUIET, lambda: self.now_s)
        tally.dropped = self.dropped

        def send_down(child, message):
            for receiver in [child] if child else [each.name for each in node.linked_children]:
                self._post(name, receiver, message)

        environment = Environment(
            lambda: self.now_s,
            send_down,
            lambda message: self._post(name, self.parents[name], message),
            self.journals[name],
            tally,
            lambda accounts: self.accounts.update({each.name: each for each in accounts}),
        )
        self.agents[name] = self._agent(name, environment)
        # A subscription reaches the parent whichever of the two starts last.
        for child, parent in self.parents.items():
            if name in (child, parent) and child in self.agents and parent in self.agents:
                self.agents[parent].roll_call.listening(child, True)
        self._wake_s[name] = inf
        self._advance(name)

    def _agent(self, name, environment):
        node, tree, serial = self.nodes[name].own_part(), self.tree, next(self._serial)
        if name in self.parents:
            return ChildAgent(node, tree.market, environment, serial=serial * 7919)
        root = RootAgent(node, tree.market, tree.supply, environment, self.rounds.append)
        root.clear(serial, within_s=tree.market.round_timeout_s)
        return root

    def _post(self, sender, receiver, message):
        self.sent[sender, receiver].append(message)
        for delay_s in self.network(sender, receiver, message):
            self.at(self.now_s + delay_s, self._deliver, sender, receiver, message)

    def _deliver(self, sender, receiver, message):
        if agent := self.agents.get(receiver):
            if self.parents.get(receiver) == sender:
                agent.hear(message)
            else:
                agent.hear_child(sender, message)
            self._advance(receiver)

    def _advance(self, name):
        self._wake_at(name, self.agents[name].advance())

    def _wake_at(self, name, wake_s):
        wake_s = max(wake_s, self.now_s)
        if wake_s < self._wake_s[name]:
            self._wake_s[name] = wake_s
            self.at(wake_s, self._wake, name, wake_s)

    def _wake(self, name, wake_s):
        if name in self.agents and self._wake_s[name] == wake_s:
            self._wake_s[name] = inf
            self._advance(name)


def clear(content, **market):
    """The result of a tree on a perfect network."""
    tree = content if isinstance(content, bidtree.Tree) else bidtree.from_dict(content)
    with Simulation(with_market(tree, **market)) as simulation:
        simulation.start()
        simulation.run(until=simulation.cleared)
        return simulation.result()


def impaired(simulation):
    """A network with the tree's own links, through the product's impairments."""
    links = {}

    def network(sender, receiver, message):
        child = sender if simulation.parents.get(sender) == receiver else receiver
        fresh = Impairment(simulation.nodes[child].quality, f"{sender} {receiver}")
        link = links.setdefault((sender, receiver), fresh)
        link.admit(simulation.codec.encode(message), simulation.now_s)
        due_s = link.due_s
        return [due_s - simulation.now_s for _ in link.release(due_s)] if due_s < inf else []

    return network

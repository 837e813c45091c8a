"""A deployed tree under a schedule, on a fake clock: real agents and control, made-up homes.

Readings and setpoints take no time. The devices of a home whose node is down are off, as the
manual's automations make them.
"""

from collections import defaultdict
from functools import lru_cache
from math import inf
from pathlib import Path
from tempfile import mkdtemp
from types import SimpleNamespace

from bidtree.agents.operation.connection import LAG_S, METER
from bidtree.agents.operation.mqtt.sensors import Sensors
from bidtree.agents.operation.mqtt.topics import Topics
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.hellos import Hellos, _LastHello
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.protocol.tally import Tally
from bidtree.topology.deployment.box import Box
from bidtree.topology.deployment.bundle import Bundle
from bidtree.topology.deployment.lasting_journal import LastingJournal
from bidtree.topology.deployment.operation import Operation
from bidtree.topology.simulation.actual_home import ActualHome
from bidtree.topology.treefile.failsafes import failsafes
from bidtree.topology.treefile.loader import RollingFile

from support.commands import write_tree
from support.simulation import QUIET, Simulation

MQTT = {"host": "localhost", "stale_minutes": 1e9, "meter_stale_minutes": 1e9}
"""The sensors here speak only of changes."""
TRIMMABLE = "ev", "water_heater", "battery"
_ROUNDING_KW = 1e-6


def seldom_keep_alive(monkeypatch, every_s=43_200):
    """Signs of life every five seconds would be nearly all of a simulated day's work."""
    monkeypatch.setattr("bidtree.agents.runtime.hellos.KEEPALIVE_S", every_s)
    for module in ("roll_call", "child_agent"):
        monkeypatch.setattr(f"bidtree.agents.runtime.{module}.GONE_AFTER_S", 3 * every_s)

    def hellos(*arguments):
        own = Hellos(*arguments)
        own._pauses_s[_LastHello.UNANSWERED] = every_s / 2
        return own

    monkeypatch.setattr("bidtree.agents.runtime.child_agent.Hellos", hellos)


class LiveTree(Simulation):
    def __init__(self, folder, content, days=1, metered=()):
        """`metered` nodes send their meter, and homes with `actual` their devices' readings."""
        file = RollingFile(write_tree(folder, content))
        self.horizon_at = lru_cache(8)(file.at)
        super().__init__(self.horizon_at(0), self._network)
        self.keeps_sent, self.counts_down, self._folder = False, True, Path(mkdtemp(dir=folder))
        self.unkept = set()
        """The nodes whose journals lack something."""
        first = self.tree.horizon
        self.period = first.stretched(first.slots + round(days * 24 / first.step_h))
        self.start_s, self.metered = first.start.timestamp(), set(metered)
        self.whole = {node.name: node for node in file.with_actual(self.period).root.walk()}
        self.homes, self._sensing = {}, {}
        for name, node in self.whole.items():
            if node.role == "home":
                actual = {each.name: each for each in node.actual_devices}
                devices = [actual.get(each.name, each) for each in node.devices]
                self.homes[name], self._sensing[name] = (
                    ActualHome(node, devices, self.start_s),
                    actual,
                )
        self.below = {
            name: [each.name for each in node.walk()] for name, node in self.whole.items()
        }
        self.operations, self.bridges, self.cut = {}, {}, set()
        self.skew_s, self.other_kw = defaultdict(float), defaultdict(float)
        self.delays_s = lambda: [0.02]
        self._repeating, self._at_once = {}, 0
        self.watchers = []
        """Each is called before time passes, with how much."""
        self._failsafes = failsafes(self.tree.root, self.tree.origins)
        self._told, self._said = defaultdict(dict), defaultdict(dict)
        self._arrives_s, self._lives, self._look_s = defaultdict(float), defaultdict(int), inf

    def elapsed_s(self, clock, day=0):
        hours, minutes = map(int, clock.split(":"))
        start = self.tree.horizon.start
        return ((hours - start.hour) * 3600 + (minutes - start.minute) * 60) % 86400 + day * 86400

    def run_to(self, when):
        to_s = self.elapsed_s(when) if isinstance(when, str) else when
        self.at(to_s, lambda: None)
        while self._events and self._events[0][0] <= to_s:
            if (passing_s := self._events[0][0] - self.now_s) > 0:
                for watcher in self.watchers:
                    watcher(passing_s)
            self._at_once *= passing_s < 1e-3
            self.step()

    def load_kw(self, name):
        own = (self.homes[each].drawn_kw for each in self.below[name] if each in self.homes)
        return sum(sum(kw.values()) for kw in own) + sum(
            self.other_kw[each] for each in self.below[name]
        )

    def lacking_kw(self, name, device):
        """How much less it feeds in than it is told to."""
        return self.homes[name].drawn_kw.get(device, 0.0) - self._told[name].get(device, 0.0)

    def connection(self, name):
        return self.bridges[name].connection

    def published(self, name):
        bridge = self.bridges[name]
        topics = Topics(bridge.connection, bridge.connection.node.mqtt, "EUR")
        states = topics.states(bridge.sensors.warnings.values())
        return {topic.removeprefix(f"{topics.base}/"): text for topic, text in states.items()}

    def say(self, name, topic, payload):
        device, _, reading = topic.rpartition("/")
        if bridge := self.bridges.get(name):
            bridge.inbox.append(((device, reading), str(payload)))
            self.at(self.now_s, self._advance, bridge.process)

    def switch(self, name, kw):
        """Load that no forecast has, such as an oven."""
        self.other_kw[name] = kw
        self._look()

    def partition(self, name):
        self.cut.add(name)
        self._lives[name, self.parents[name]] += 1

    def heal(self, name):
        self.cut.discard(name)
        if {name, self.parents[name]} <= self.agents.keys():
            self.agents[self.parents[name]].roll_call.listening(name, True)

    def wake(self, name, after_s=0.0):
        self.at(self.now_s + after_s, self._advance, name)

    def step_clock(self, name, seconds):
        self._advance(name)
        self.skew_s[name] += seconds
        self._advance(name)
        for each in self.below[name]:
            # It is repeated, unlike the other readings here, which would hide a wrong count.
            self._said[each].pop(("ev", "departure"), None)
        self._look()

    def journal_path(self, name):
        return self._folder / f"{name}.db"

    def kill(self, name):
        super().kill(name)
        self.journals[name].close()
        self.unkept |= {name} if self.journals[name].write_problem else set()
        self.operations.pop(name, None)
        for each in [each for each, bridge in self.bridges.items() if bridge.process == name]:
            del self.bridges[each]
            self._told[each], self._said[each] = {}, {}
        for child, parent in self.parents.items():
            self._lives[child, parent] += name in (child, parent)
        if (parent := self.agents.get(self.parents.get(name))) and name not in self.cut:
            parent.roll_call.listening(name, False)
            self.at(self.now_s, self._advance, self.parents[name])
        self._look()

    def _start(self, name):
        self.unkept.discard(name)
        self.journals[name].close()
        clock, path = lambda: self.now_s, self.journal_path(name)
        self.journals[name] = LastingJournal(
            path, self.codec, "", Tally(QUIET, clock), clock, False
        )
        super()._start(name)

    def _agent(self, name, environment):
        def read(shift):
            tree = self.horizon_at(shift)
            node = next(each for each in tree.root.walk() if each.name == name).own_part()
            supply = tree.supply if node.is_root else None
            return Bundle(
                None, "", "EUR", node, tree.market, None, supply, tree.timetable, self._failsafes
            )

        def bridge(connection, *_):
            own = SimpleNamespace(connection=connection, process=name, inbox=[], state="connected")
            own.sensors, own.wakeup = Sensors(connection, connection.node.mqtt, lambda _: None), 0
            own.exchange, own.publish = lambda: self._exchange(own), lambda: self._publish(own)
            connection.reachable, self.bridges[connection.node.name] = True, own
            return own

        def reader(_):
            return SimpleNamespace(read=read, wakeup=1, drain=None)

        bundle = read(0)
        box = Box(lambda: self.start_s + self.now_s + self.skew_s[name], reader, bridge)
        self.operations[name] = operation = Operation(bundle, bundle.timetable, environment, box)
        self.at(self.now_s, self._look)
        node, market, environment = bundle.node, bundle.market, operation.environment
        if bundle.supply:
            return RootAgent(node, market, bundle.supply, environment, lambda _: None)
        return ChildAgent(node, market, environment, serial=next(self._serial) * 7919)

    def _advance(self, name):
        self._at_once += 1
        assert self._at_once < 2000, "time stands still"
        if agent := self.agents.get(name):
            self.journals[name].mend()
            wake_s = agent.advance()
            within_s = self.operations[name].advance(agent)
            # The wall clock is coarser than this one.
            self._wake_at(name, min(wake_s, self.now_s + max(within_s, 0.0) + 1e-6))

    def _network(self, sender, receiver, _):
        """As over TCP, nothing overtakes."""
        if self._link(sender, receiver)[0] in self.cut:
            return
        for delay_s in self.delays_s():
            arrives_s = max(self._arrives_s[sender, receiver], self.now_s + delay_s)
            self._arrives_s[sender, receiver] = arrives_s + 1e-6
            yield arrives_s - self.now_s

    def _post(self, sender, receiver, message):
        if self.keeps_sent:
            self.sent[sender, receiver].append((self.now_s, message))
        link = self._link(sender, receiver)
        for delay_s in self.network(sender, receiver, message):
            self.at(
                self.now_s + delay_s, self._arrive, self._lives[link], sender, receiver, message
            )

    def _arrive(self, life, sender, receiver, message):
        if life == self._lives[self._link(sender, receiver)]:
            self._deliver(sender, receiver, message)

    def _link(self, first, second):
        return (first, second) if self.parents.get(first) == second else (second, first)

    def _exchange(self, bridge):
        while bridge.inbox:
            sensor, payload = bridge.inbox.pop(0)
            bridge.sensors.hear(sensor, payload.encode(), retained=False)
        if bridge.connection.node.mqtt.meter_stale_minutes != MQTT["meter_stale_minutes"]:
            bridge.sensors.expire()

    def _publish(self, bridge):
        name, own = bridge.connection.node.name, bridge.connection
        if name in self.homes and self._told[name] != own.setpoints_kw:
            before, self._told[name] = self._told[name], dict(own.setpoints_kw)
            self.at(self.now_s, self._look)
            if any(
                abs(before.get(n, inf) - kw) > _ROUNDING_KW for n, kw in own.setpoints_kw.items()
            ):
                self.at(self.now_s, self._repeat, name)

    def _look(self, again=()):
        """Let the devices follow their setpoints, and tell the nodes what has changed."""
        at_s, news = self.start_s + self.now_s, defaultdict(dict)
        for name, home in self.homes.items():
            while home.at_s < at_s:
                if home.at_s >= home.until_s:
                    home.follow(self._told[name])
                home.run_to(min(home.until_s, at_s))
            home.follow(self._told[name])
            if sensing := self._sensing[name]:
                news[name] = {s: v for s, v in home.readings().items() if s[0] in sensing}
                if not self.counts_down and self._said[name].get(("ev", "plugged")):
                    news[name].pop(("ev", "energy_needed"), None)
                news[name] |= {(each, "power"): home.drawn_kw[each] for each in sensing}
        for name in self.metered:
            news[name][METER] = self.load_kw(name)
        changed = set()
        for name in sorted(news.keys() & self.bridges.keys()):
            for sensor, value in news[name].items():
                is_power = sensor[1] in ("meter", "power")
                is_new = abs(self._said[name].get(sensor, inf) - value) > _ROUNDING_KW * is_power
                if is_new or (is_power and name in again):
                    changed |= {name} if is_new and is_power else set()
                    self._said[name][sensor] = value
                    self.bridges[name].inbox.append(
                        (sensor, f"{value:.9f}".removesuffix(".000000000"))
                    )
        for process in sorted({each.process for each in self.bridges.values() if each.inbox}):
            self.at(self.now_s, self._advance, process)
        for name in sorted(changed):
            self._repeat(name)
        until_s = min(home.until_s for home in self.homes.values()) - self.start_s + 1e-6
        if until_s < self._look_s or self._look_s <= self.now_s:
            self._look_s = until_s
            self.at(until_s, self._look)

    def _repeat(self, name):
        """A real meter repeats itself, which settles what a change behind it left in doubt."""
        slow = name in self.homes and any(
            self.lacking_kw(name, n) < -_ROUNDING_KW for n in TRIMMABLE
        )
        for wait_s in [LAG_S, *[2 * LAG_S] * slow]:
            if (due_s := 2 * ((self.now_s + wait_s) // 2) + 2.5) not in self._repeating:
                self._repeating[due_s] = set()
                self.at(due_s, self._look, self._repeating[due_s])
            self._repeating[due_s] |= {each for each in self.whole if name in self.below[each]}

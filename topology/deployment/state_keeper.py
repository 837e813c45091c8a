"""A rolling node's state across restarts. It is written at once if it must be, and else seldom."""

import pickle
from copy import deepcopy
from math import inf
from typing import Any

from bidtree.agents.devices.checks import DeviceError
from bidtree.agents.devices.controller import State
from bidtree.agents.node import Node
from bidtree.agents.operation.cap_links import CAPS_FORMAT, CapLinks
from bidtree.agents.operation.connection import LAG_S
from bidtree.agents.operation.rolling import STATE_FORMAT, Rolling, node_on
from bidtree.agents.runtime.agent import Environment
from bidtree.agents.runtime.journal_values import MISSHAPEN
from bidtree.agents.settings.timetable import Timetable
from bidtree.topology.deployment.bundle import Bundle
from bidtree.topology.errors import RunError

WRITE_EVERY_S = 300.0
"""Readings, and what follows them, cause at most one write in this time. That spares an SD card."""
# While devices draw power, this is all that a clean stop forgets of it.
_COPY_EVERY_S = 10.0


class StateKeeper:
    def __init__(self, bundle: Bundle, timetable: Timetable, environment: Environment) -> None:
        self._bundle, self._timetable = bundle, timetable
        self._journal, self._clock = environment.journal, environment.clock
        self._written_s = self._copied_s = -inf
        self._durable, self._caps_version = list[Any](), tuple[object, ...]()
        self._caps_changed = False
        self._unwritten: bytes | None = None
        """A copy, since the signal to stop may come while the state is half advanced."""

    def restore(self, node: Node, now_s: float) -> tuple[Rolling, CapLinks]:
        """The state of the homes and feeders, and that of the links' caps."""
        saved, caps = self._journal.recall("rolling"), self._journal.recall("caps")
        if self._journal.is_unchecked and (saved or caps):
            try:
                self._try_out(node, now_s, deepcopy(saved), deepcopy(caps))
            except (*MISSHAPEN, DeviceError) as error:
                self._try_out(node, now_s, {}, {})  # or else the journal is not to blame
                self._journal.give_up(f"its state cannot be used: {error!r}")
                saved, caps = {}, {}
        self._rolling, self._links = self._restored(node, now_s, saved, caps)
        return self._rolling, self._links

    def basis(self, session: int, node: Node) -> State:
        """It is on disk before the first bid, so that a restarted node makes the same bids."""
        key = {"session": session, "configuration": self._bundle.configuration}
        basis = self._journal.recall("basis")
        if not key.items() <= basis.items():
            basis = self._rolling.basis(node.horizon) | key
            self._journal.remember("basis", basis)
        return basis

    def keep(self, changed: bool) -> None:
        site, links, now_s = self._rolling.site, self._links, self._clock()
        connections = site.connections.values()
        durable = [each.durable_state() for each in connections]
        urgent = changed or durable != self._durable
        drawing = now_s >= self._copied_s + _COPY_EVERY_S and any(
            each.is_commanding for each in site.households.values()
        )
        if urgent or drawing or any(each.corrected for each in connections):
            self._durable = deepcopy(durable) if urgent else self._durable
            self._unwritten, self._copied_s = pickle.dumps(self._rolling.saved()), now_s
            for each in connections:
                each.corrected = False
        news = links.version != (self._caps_version or links.version)
        self._caps_version = links.version
        self._caps_changed = self._caps_changed or changed or news
        waiting = self._caps_changed or (self._unwritten and not urgent)
        if due := bool(waiting) and now_s - self._written_s >= WRITE_EVERY_S:
            self._written_s = now_s
        # What is stored may be too cautious, but never too generous.
        if (
            (due and self._caps_changed)
            or changed
            or (news and links.outrun_storage(site.top.shift))
        ):
            self._journal.remember("caps", links.saved())
            self._caps_changed = False
        if urgent or due:
            self.flush()

    def flush(self) -> None:
        if self._unwritten:
            self._journal.remember("rolling", pickle.loads(self._unwritten))
            self._unwritten = None

    def _restored(
        self, node: Node, now_s: float, saved: State, caps: State
    ) -> tuple[Rolling, CapLinks]:
        if saved.get("format", 0) > STATE_FORMAT or caps.get("format", 0) > CAPS_FORMAT:
            raise RunError("the journal's state needs a newer bidtree")
        links = CapLinks(node, self._bundle.failsafes, now_s, caps, self._clock)
        rolling = Rolling(node, self._timetable, now_s, saved, LAG_S, links)
        for household in rolling.households.values():
            household.resume(now_s)
        if confirmed := self._journal.confirmed():
            rolling.recall(confirmed.plan)
        return rolling, links

    def _try_out(self, node: Node, now_s: float, saved: State, caps: State) -> None:
        """The first release wrote no checksums, so damage to its values shows only in use."""
        rolling, links = self._restored(node, now_s, saved, caps)
        rolling.site.run_to(now_s + node.horizon.step_s)
        list(links.messages(rolling.site.top, rolling.site.held_kw()))
        stored = self._journal.recall("basis") if saved else {}
        fits = stored.get("configuration") == self._bundle.configuration
        for basis in (rolling.basis(node.horizon), *[stored] * fits):
            node_on(basis, node, self._bundle.market)
        rolling.saved()

"""When a rolling node writes its state: at once if a restart needs it, and else seldom."""

import pickle
from copy import deepcopy
from math import inf
from typing import Any

from bidtree.agents.devices.controller import State
from bidtree.agents.operation.cap_links import CAPS_FORMAT, CapLinks
from bidtree.agents.operation.rolling import STATE_FORMAT, Rolling
from bidtree.agents.runtime.journal import Journal
from bidtree.topology.errors import RunError

WRITE_EVERY_S = 300.0
"""Readings, and what follows them, cause at most one write in this time. That spares an SD card."""


class StateKeeper:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._written_s = journal, -inf
        self._durable, self._links = list[Any](), tuple[object, ...]()
        self._caps_changed = False
        self._unwritten: bytes | None = None
        """A copy, since the signal to stop may come while the state is half advanced."""

    def recall(self) -> tuple[State, State]:
        """The state of the homes and feeders, and that of the links' caps."""
        rolling, caps = self._journal.recall("rolling"), self._journal.recall("caps")
        if rolling.get("format", 0) > STATE_FORMAT or caps.get("format", 0) > CAPS_FORMAT:
            raise RunError("the journal's state needs a newer bidtree")
        return rolling, caps

    def keep(self, rolling: Rolling, links: CapLinks, session: int, changed: bool) -> None:
        site = rolling.site
        connections = site.connections.values()
        durable = [each.durable_state() for each in connections]
        urgent = changed or durable != self._durable
        if urgent or any(each.corrected for each in connections):
            self._durable = deepcopy(durable) if urgent else self._durable
            self._unwritten = pickle.dumps(rolling.saved() | {"session": session})
            for each in connections:
                each.corrected = False
        news = links.version != (self._links or links.version)
        self._links, self._caps_changed = links.version, self._caps_changed or changed or news
        waiting = self._caps_changed or (self._unwritten and not urgent)
        if due := bool(waiting) and abs(site.at_s - self._written_s) >= WRITE_EVERY_S:
            self._written_s = site.at_s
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

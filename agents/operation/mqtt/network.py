"""The one thread that serves all of a process's links to brokers.

paho's own loop takes a thread and three descriptors for each, and fails past descriptor 1023.
"""

import asyncio
import threading
from collections.abc import Callable
from typing import ClassVar

from bidtree.agents.operation.mqtt.dialling import Dialler
from bidtree.agents.operation.mqtt.link import BrokerLink
from bidtree.protocol.wakeup import Wakeup

_GOODBYE_S = 3.0
"""A broker that has not taken a goodbye by then publishes the will instead."""


class Network:
    _shared: ClassVar["Network | None"] = None

    @classmethod
    def shared(cls) -> "Network":
        """It lasts until its last link is removed."""
        cls._shared = cls._shared or cls()
        return cls._shared

    def __init__(self) -> None:
        self._wakeup = Wakeup()
        self.wakeup = self._wakeup.descriptor
        """Readable while any link has news."""
        self._with_news: set[BrokerLink] = set()
        self._news_lock = threading.Lock()
        self._links: set[BrokerLink] = set()
        # Only the loop's thread touches these three.
        self._tasks: dict[BrokerLink, asyncio.Task[None]] = {}
        self._dialler, self._stop = Dialler(), asyncio.Event()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def add(self, link: BrokerLink) -> None:
        def start() -> None:
            self._tasks[link] = asyncio.create_task(link.run(self._dialler))

        self._links.add(link)
        self.call(start)

    def remove(self, link: BrokerLink) -> None:
        """The last to go waits for everybody's goodbyes."""
        with self._news_lock:
            self._links.remove(link)
        self.clear_news(link)
        self.call(lambda: self._tasks.pop(link).cancel())
        if not self._links:
            Network._shared = None
            self.call(self._stop.set)
            self._thread.join()
            self._wakeup.close()

    def call(self, work: Callable[[], object]) -> None:
        """Have it done in the network's thread, after all that was asked for earlier."""
        self._loop.call_soon_threadsafe(work)

    def note_news(self, link: BrokerLink) -> None:
        with self._news_lock:
            if link in self._links and link not in self._with_news:
                self._with_news.add(link)
                self._wakeup.set()

    def clear_news(self, link: BrokerLink) -> None:
        with self._news_lock:
            if link in self._with_news:
                self._with_news.remove(link)
                if not self._with_news:
                    self._wakeup.drain()

    def _run(self) -> None:
        # On leaving, the runner cancels whatever is left.
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._until_stopped())

    async def _until_stopped(self) -> None:
        await self._stop.wait()
        if leaving := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(leaving, timeout=_GOODBYE_S)

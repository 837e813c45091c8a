"""One direction of a link made worse on purpose, for experiments. It has no clock of its own."""

import random
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Quality:
    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss: float = 0.0
    bytes_per_s: float = inf

    def transit_s(self, size_bytes: float) -> float:
        """The mean time for one message on an idle link."""
        return self.delay_s + size_bytes / self.bytes_per_s


class Impairment:
    """Holds each frame until it is due. Nothing sleeps, so one link never holds up another."""

    def __init__(self, quality: Quality, seed: str) -> None:
        self.cut_until_s = -inf
        """Until then, every frame is lost."""
        self._quality = quality
        self._random = random.Random(seed)
        self._held: deque[tuple[float, bytes]] = deque()
        self._busy_until_s = -inf

    def admit(self, frame: bytes, now_s: float) -> None:
        quality = self._quality
        # A lost frame takes its turn on the wire like any other.
        self._busy_until_s = max(self._busy_until_s, now_s) + len(frame) / quality.bytes_per_s
        delay_s = max(quality.delay_s + quality.jitter_s * self._random.uniform(-1, 1), 0.0)
        if self._random.random() >= quality.loss and now_s >= self.cut_until_s:
            self._held.append((self._busy_until_s + delay_s, frame))

    @property
    def due_s(self) -> float:
        return self._held[0][0] if self._held else inf

    def release(self, now_s: float) -> Iterator[bytes]:
        """The frames that have arrived. As over TCP, none overtakes another."""
        while self.due_s <= now_s:
            yield self._held.popleft()[1]

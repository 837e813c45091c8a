"""Counts what went wrong on a node's links, and logs it without flooding."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger

_FIRST_QUIET_S = 60.0
_LONGEST_QUIET_S = 3600.0
_MOST_SUBJECTS = 1000
# These happen in any healthy tree, where every message is safe to repeat.
_ROUTINE = ("stale", "repeated")


class Tally:
    def __init__(self, log: "FilteringBoundLogger", clock: Callable[[], float]) -> None:
        self.log = log
        self.dropped: Counter[str] = Counter()
        self._clock = clock
        self._quiet: dict[tuple[str, str], tuple[float, float]] = {}

    def drop(self, reason: str, peer: str, detail: str = "") -> None:
        self.dropped[reason] += 1
        if reason not in _ROUTINE:
            self.warn(
                f"dropped a message ({reason})", peer, detail=detail, count=self.dropped[reason]
            )

    def warn(self, event: str, peer: str, **values: Any) -> None:
        """Log a fault once, then at intervals that double while it lasts."""
        if (event, peer) not in self._quiet and len(self._quiet) >= _MOST_SUBJECTS:
            subject = event, "others"
        else:
            subject = event, peer
        until_s, quiet_s = self._quiet.get(subject, (-1.0, _FIRST_QUIET_S))
        if (now_s := self._clock()) >= until_s:
            self._quiet[subject] = now_s + quiet_s, min(2 * quiet_s, _LONGEST_QUIET_S)
            self.log.warning(event, peer=peer, **values)

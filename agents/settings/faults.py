"""Faults that a tree file scripts for an experiment."""

from collections.abc import Iterator
from dataclasses import MISSING, dataclass

from bidtree.agents.settings.fields import Setting, Settings, integer, number

_ACTIONS = ("kill", "restart", "pause", "partition")


@dataclass(frozen=True, kw_only=True)
class Fault(Settings):
    """Strikes a node under `run` as a round's prices reach it, before it works on them."""

    action: str = Setting(
        "choice",
        "`kill` it for good; kill and `restart` it; `pause` it; or `partition` it from its parent.",
        MISSING,
        choices=_ACTIONS,
    ).declared()
    round: int | None = integer("The round. Default: as the award arrives.", default=None, least=1)
    seconds: float | None = number(
        "How long it lasts. Default: a restart follows at once; the others last to the end.",
        "s",
        default=None,
        least=0,
        most=86_400,
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.action == "kill" and self.seconds is not None:
            yield "seconds", "a kill is for good; use restart to bring the node back"

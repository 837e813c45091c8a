"""What a tree file says about the market and about each node."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from bidtree.agents.devices.base import Device
from bidtree.agents.horizon import Horizon
from bidtree.agents.market.limits import Limits
from bidtree.agents.settings import Settings, choice, flag, integer, number, series, text
from bidtree.protocol.messages import Vector


@dataclass(frozen=True, kw_only=True)
class Market(Settings):
    """How the market is cleared."""

    method: str = choice("How bids are weighted; only `nested` keeps limits.", "nested", "paper")
    gap: float = number("Stop at this relative gap; 0 runs every round.", default=1e-4, least=0)
    max_rounds: int = integer("Stop after this many rounds.", default=300, least=1, most=100_000)
    penalty_per_kwh: float = number(
        "Cost of each kWh beyond a limit, or out of balance.", "per kWh", default=10.0, above=0
    )
    round_timeout_s: float = number(
        "How long the root waits for a round's bids.", "s", default=10.0, above=0, most=86_400
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Node(Settings):
    """A coordinator, with `children` below it or, in a home, `devices`."""

    horizon: Horizon
    name: str = text("Unique in the tree.")
    import_limit_kw: Vector = series(
        "Most power drawn by everything below.", "kW", default=inf, least=0, unlimited=inf
    )
    export_limit_kw: Vector = series(
        "Most power fed in by everything below.", "kW", default=inf, least=0, unlimited=inf
    )
    pack: bool = flag("Host everything below inside this node's process.", default=False)
    fallback_kw: Vector = series("The load counted for it until it first bids.", "kW", default=0.0)
    children: tuple["Node", ...] = ()
    devices: tuple[Device, ...] = ()

    def limits(self, market: Market) -> Limits:
        return Limits(
            self.import_limit_kw, self.export_limit_kw, market.penalty_per_kwh, self.horizon.step_h
        )

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()

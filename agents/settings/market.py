"""What a tree file says about the market."""

from dataclasses import dataclass

from bidtree.agents.settings.fields import Settings, choice, integer, number


@dataclass(frozen=True, kw_only=True)
class MarketSettings(Settings):
    """How the market is cleared."""

    method: str = choice("How bids are weighted; only `nested` keeps limits.", "nested", "paper")
    gap: float = number("Stop at this relative gap.", default=1e-4, least=0)
    max_rounds: int = integer("Stop after this many rounds.", default=300, least=1, most=100_000)
    penalty_per_kwh: float = number(
        "Cost of each kWh beyond a limit, or out of balance.", "per kWh", default=10.0, above=0
    )
    round_timeout_s: float = number(
        "How long the root waits for a round's bids.", "s", default=10.0, above=0, most=86_400
    )
    deadline_s: float | None = number(
        "Award the best plan so far in time to be done by then. Default: none.",
        "s",
        default=None,
        above=0,
    )
    seed: int = integer("Seeds the jitter and loss of every `link`.", default=0, least=0)

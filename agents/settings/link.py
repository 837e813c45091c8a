"""A node's link to its parent, as a tree file describes it."""

from dataclasses import dataclass
from math import inf

from bidtree.agents.settings.fields import Settings, choice, number
from bidtree.protocol.impairment import Quality

# One way: delay in ms, jitter in ms, loss, kbit/s. They are assumptions, not measurements.
PRESETS: dict[str, tuple[float, float, float, float]] = {
    "ideal": (0, 0, 0, inf),
    "lan": (0.5, 0.2, 0, 100_000),
    "broadband": (10, 3, 0, 10_000),
    "lte": (35, 15, 0.005, 5_000),
    "nb-iot": (800, 400, 0.02, 25),
    "satellite": (300, 20, 0.01, 2_000),
}


@dataclass(frozen=True, kw_only=True)
class Link(Settings):
    """Impairs a link in each direction, under `run` and `experiment`. Deployed links are real."""

    shorthand = "preset"

    preset: str = choice("Supplies the figures that are not given.", *PRESETS)
    delay_ms: float | None = number("One way.", "ms", default=None, least=0, most=600_000)
    jitter_ms: float | None = number(
        "Each delay differs by up to this, either way.", "ms", default=None, least=0, most=600_000
    )
    loss: float | None = number(
        "Share of messages dropped: 0.05 is 5%.", default=None, least=0, most=1
    )
    bandwidth_kbps: float | None = number(
        "Messages queue for their turn.", "kbit/s", default=None, above=0, unlimited=inf
    )

    @property
    def quality(self) -> Quality:
        given = self.delay_ms, self.jitter_ms, self.loss, self.bandwidth_kbps
        delay_ms, jitter_ms, loss, kbps = (
            usual if own is None else own
            for own, usual in zip(given, PRESETS[self.preset], strict=True)
        )
        return Quality(delay_ms / 1000, jitter_ms / 1000, loss, kbps * 1000 / 8)

"""What passed over one direction of one link, counted where frames meet the socket."""

from dataclasses import dataclass, field

from bidtree.protocol.messages import Bids, Message, Prices, Step


@dataclass
class Volume:
    messages: int = 0
    bytes: int = 0


@dataclass
class Traffic:
    by_round: dict[int, Volume] = field(default_factory=dict)
    """Everything, by the round in which it passed; 0 stands for outside the rounds."""
    rounds: int = 0
    round_bytes: int = 0
    """Of each round's `Prices` or `Bids`, without repeats and signs of life."""
    latest: Step = field(default_factory=Step)

    def count(self, message: Message, size: int, during: Step) -> None:
        volume = self.by_round.setdefault(0 if during.award else during.round, Volume())
        volume.messages += 1
        volume.bytes += size
        if isinstance(message, Prices | Bids) and Step.of(message) > self.latest:
            self.latest = Step.of(message)
            self.rounds += 1
            self.round_bytes += size

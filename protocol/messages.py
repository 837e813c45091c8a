"""What crosses a link. docs/reference/protocol.md gives the rules; `codec` gives the bytes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

Weights = Mapping[int, float]
"""By bid number. They sum to 1."""

BIDS_PER_ROUND = 8
"""The most bids in one message. Bid `k` of round `r` has the number `8 * r + k`."""

ROOMS = 3
"""How many rooms a round of a search asks a child about."""
UNBOUNDED_KW = 1e12
"""Stands for no bound, as the wire carries only finite numbers."""

LEAST, NEEDED, WANTED, MOST = RUNGS = range(4)
"""The rungs of a `Demand`: what cannot be trimmed, what cannot wait, what it would draw without a
cap, and its own limit."""
IMPORT, EXPORT = SIDES = range(2)
"""Each side counts its own direction as positive."""
NEAR_SLOTS = 2
"""The present slot and the next, which meters move."""

NEEDED_BITS = 512
MAX_ABSENCES = 200


def price_check(price_per_kwh: Vector) -> int:
    return crc32(price_per_kwh.astype("<f8").tobytes())


@dataclass(frozen=True, eq=False)
class Bid:
    """A load that can be followed, and what it is worth to those who would follow it."""

    load_kw: Vector
    benefit: float


@dataclass(frozen=True)
class Needed:
    """Which of a child's bids an award may still name, in a fixed number of bytes."""

    oldest: int
    unheard: int
    """The parent has not heard bids from this number on, and may yet use them."""
    mask: int
    """Bit `i` stands for bid `unheard - 1 - i`. Bids from `oldest` up to the mask are kept."""

    @staticmethod
    def of(numbers: Collection[int], unheard: int) -> "Needed":
        ages = (unheard - 1 - number for number in numbers)
        mask = sum(1 << age for age in ages if age < NEEDED_BITS)
        return Needed(min(numbers, default=unheard), unheard, mask)

    def __contains__(self, number: object) -> bool:
        assert isinstance(number, int)
        age = self.unheard - 1 - number
        return bool(self.mask >> age & 1) if 0 <= age < NEEDED_BITS else number >= self.oldest


@dataclass(frozen=True, eq=False)
class Room:
    """What a child's load would cost if the other children kept to some plan."""

    price_per_kwh: Vector
    """The price at `reference_kw`."""
    slope_per_kwh_kw: Vector
    reference_kw: Vector
    least_kw: Vector
    most_kw: Vector
    under_per_kwh: Vector
    over_per_kwh: Vector
    """What each kWh below `least_kw`, and above `most_kw`, costs besides."""


@dataclass(frozen=True, eq=False)
class Guide:
    """What method `nested` tells one child alone: how its own load would move its price."""

    price_per_kwh: Vector
    """The price at `reference_kw`."""
    slope_per_kwh_kw: Vector
    reference_kw: Vector
    """The child's load in its parent's current plan."""
    spread_per_kwh: Vector
    """How far the price may yet move; devices also bid on prices that far off."""
    needed: Needed
    room: Room | None = None
    """For a lone home: the supply's cost, kink and all."""


@dataclass(frozen=True)
class Rounding:
    """Asks on/off devices for plans near this mix of earlier bids, or to commit to it."""

    commit: bool
    weights: Weights
    rooms: tuple[Room, ...] = ()
    """In a search: bid `k` is to be the best plan for room `k`."""


@dataclass(frozen=True, eq=False)
class Prices:
    """Opens a round."""

    session: int
    round: int
    price_per_kwh: Vector
    """The first bid and the bound term answer this price."""
    best_rounds: tuple[int, int]
    """The earlier rounds at whose prices the award may be settled."""
    guide: Guide | None = None
    wait_s: float = 0.0
    """How long the parent waits for the answer."""
    patient: bool = False
    """Whether to wait even for children that are known to be silent."""
    rounding: Rounding | None = None
    shift: int = 0
    """By how many slots a rolling horizon has moved on from the first."""
    asks_reach: bool = False

    def answer(self, epoch: int, bids: tuple[Bid, ...], bound_term: float, proven: bool) -> "Bids":
        check = price_check(self.price_per_kwh)
        return Bids(self.session, self.round, epoch, bids, bound_term, proven, check)


@dataclass(frozen=True, eq=False)
class Bids:
    """Answers `Prices` for everything below the sender, summed."""

    session: int
    round: int
    epoch: int
    """When this changes, the sender's earlier bids are withdrawn."""
    bids: tuple[Bid, ...]
    bound_term: float
    """No plan of the sender's has a lower payment minus benefit at the round's price."""
    proven: bool
    """False if a silent node's term was taken from its earlier bids."""
    price_check: int
    """Of the price answered, which a parent that has restarted may no longer be asking."""
    on_off: bool = False
    """Whether some device below cannot follow every mix of its bids."""
    on_off_homes: int = 0
    """How many homes have such a device, if the sender says."""
    patterns: tuple[int, ...] = ()
    """In a search, a label for each bid. Bids with the same label can be mixed."""
    home: bool = False
    """Whether the sender can answer a room in its guide."""
    suggested_per_kwh: Vector | None = None
    """The price at which the sender would choose what suits its guide's room best."""
    reach_kw: Vector | None = None
    """If asked: the least and the most load that the sender could have, by slot."""


@dataclass(frozen=True, eq=False)
class Award:
    """Ends a clearing."""

    session: int
    round: int
    weights: Weights
    price_per_kwh: Vector
    best_round: int
    wait_s: float = 0.0
    shift: int = 0


@dataclass(frozen=True)
class Attendance:
    """How a node took part in a clearing, as its parent saw it."""

    silent_rounds: int = 0
    confirmed: bool = True
    difference_kwh: float = 0.0
    """How far the load that it confirmed is from the load that it was awarded."""


@dataclass(frozen=True, eq=False)
class Ack:
    """Confirms an `Award`. A later one replaces it, as late confirmations come in from below."""

    session: int
    round: int
    plan: Bid
    absences: Mapping[str, Attendance] = field(default_factory=dict)
    """Only those nodes below whose attendance was not perfect."""
    revision: int = 0
    """Differs from that of any other `Ack` of the sender's for this award."""


class Step(NamedTuple):
    """Orders requests: later sessions, then later rounds; an award comes after its round."""

    session: int = 0
    round: int = 0
    award: bool = False

    @staticmethod
    def of(message: "Request | Reply") -> "Step":
        return Step(message.session, message.round, isinstance(message, Award | Ack))


@dataclass(frozen=True)
class Hello:
    """A child's sign of life, and its receipt for a request that will take a while."""

    step: Step
    """The latest request that it has."""
    welcomed: bool
    """Whether it hears its parent, so that both directions are known to work."""
    missing: int
    """Nodes below it that are not connected."""
    revision: int = 0
    """Of its latest `Ack` for that step, if any, so that the loss of one is noticed."""
    caps: bool = False
    """Whether it keeps caps."""
    time_s: float = 0.0
    """Under a schedule, the sender's wall clock."""


@dataclass(frozen=True)
class Welcome:
    """A parent's sign of life, and its reminder of a reply that has not arrived."""

    step: Step
    """The latest request that it has made."""
    waiting: bool
    known: bool
    """False asks for a `Hello`."""
    echo: int
    """The session that the child named in its latest `Hello`."""
    caps: bool = False
    """Whether it gives caps."""
    time_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Caps:
    """The most that a child may draw and feed in, and the receipt for its `Demand`."""

    heard: int
    """The `number` of the latest demand, or 0 to ask for one."""
    serial: int
    shift: int = 0
    """That of the first slot."""
    cap_kw: Vector | None = None
    """By side and slot, for one slot more than the horizon has. None in a mere receipt."""
    time_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Demand:
    """What everything below the sender asks of its caps, summed, and which caps it holds.

    Its arrays have as many slots as `Caps`, or only the `NEAR_SLOTS` if the rest is as before.
    """

    number: int
    shift: int
    rungs_kw: Vector
    """By rung, side and slot."""
    serial: int
    """Of the latest caps that it has taken."""
    held_kw: Vector
    """Those caps, or more where its own children have yet to confirm a fall."""
    slack_s: float
    """How long the most urgent device that wants power can wait."""
    drawn_kw: float
    unforeseen_kw: float
    """By how much its meters have lately been above the forecast."""
    short_kwh: float
    """Needs that cannot be met."""
    asks_after: int
    """It wants a clearing later than this session."""


Request = Prices | Award
Reply = Bids | Ack
Down = Prices | Award | Welcome | Caps
Up = Bids | Ack | Hello | Demand
Message = Down | Up

"""One message of each kind, for a horizon of two slots."""

import msgpack
import numpy as np

from bidtree.protocol.codec import Codec
from bidtree.protocol.messages import (
    RUNGS,
    Ack,
    Attendance,
    Award,
    Bid,
    Bids,
    Caps,
    Demand,
    Guide,
    Hello,
    Needed,
    Prices,
    Rounding,
    Step,
    Welcome,
)

CODEC = Codec(start_s=3600, step_s=900, slots=2)
PRICE, BID = np.array([0.1, -0.2]), Bid(np.array([1.0, 2.5]), -3.0)
GUIDE = Guide(PRICE, abs(PRICE), BID.load_kw, abs(PRICE) / 10, Needed.of({8, 9}, 16))
CAP_KW = np.array([[7.0, -1.5, np.inf], [np.inf, 0.0, 3.0]])
RUNGS_KW = np.array([np.full((2, 3), n - 2.0) for n in range(len(RUNGS) - 1)] + [CAP_KW + 9])
MESSAGES = {
    "prices": Prices(5, 2, PRICE, (1, 1), GUIDE, 7.5, True, Rounding(True, {9: 1.0})),
    "bids": Bids(5, 2, 9, (BID,), 0.5, True, 7),
    "award": Award(5, 2, {8: 0.25, 17: 0.75}, PRICE, 1, 7.5),
    "ack": Ack(5, 2, BID, {"far": Attendance(3, False, 0.5)}),
    "hello": Hello(Step(5, 2, True), True, 4),
    "welcome": Welcome(Step(5, 2), True, False, 5),
    "caps": Caps(3, 11, 0, CAP_KW),
    "demand": Demand(3, 0, RUNGS_KW, 11, CAP_KW, 900.0, 6.5, -0.5, 1.5, 5),
}


def fields(message):
    return msgpack.unpackb(CODEC.encode(message))


def changed(name, **changes):
    return msgpack.packb(fields(MESSAGES[name]) | changes)

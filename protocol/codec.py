"""Messages as msgpack, and back. Nothing that is decoded is trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass
from math import prod
from typing import Any, TypeVar, get_args

import msgpack
import numpy as np

from bidtree.protocol.messages import (
    BIDS_PER_ROUND,
    MAX_ABSENCES,
    NEAR_SLOTS,
    NEEDED_BITS,
    ROOMS,
    RUNGS,
    SIDES,
    UNBOUNDED_KW,
    Ack,
    Attendance,
    Award,
    Bid,
    Bids,
    Caps,
    Demand,
    Down,
    Guide,
    Hello,
    Message,
    Needed,
    Prices,
    Room,
    Rounding,
    Step,
    Up,
    Vector,
    Weights,
    Welcome,
)

VERSION = 1
MAX_ROUND = 1_000_000
LARGEST = 1e30
"""Beyond any real quantity, and small enough that products and squares stay finite."""

_TEXT_BYTES = 800
_LAST_START_S = 2**35
_LEFT_OUT_IF_EMPTY = {
    "shift",
    "room",
    "rooms",
    "on_off_homes",
    "patterns",
    "home",
    "suggested_per_kwh",
    "asks_reach",
    "reach_kw",
    "caps",
    "time_s",
}
_TYPES = {kind.__name__.lower(): kind for kind in (*get_args(Down), *get_args(Up))}

T = TypeVar("T")


class RejectedError(ValueError):
    """A frame is not a valid message. `reason` is the name under which it is counted."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason


@dataclass(frozen=True)
class Codec:
    """The wire format for one horizon, which may roll on by whole slots."""

    start_s: int
    """Unix time."""
    step_s: int
    slots: int
    rolls: bool = False

    @property
    def max_bytes(self) -> int:
        """Enough for a demand, the most bids or absences in a message, and 100,000 weights."""
        return 8 * len(SIDES) * (len(RUNGS) + 1) * self.slots + 1_300_000

    def encode(self, message: Message) -> bytes:
        header = {"v": VERSION, "type": type(message).__name__.lower()}
        horizon = {"start_s": self.start_s, "step_s": self.step_s}
        return _pack(header | horizon | _plain(message), msgpack.Packer())

    def decode(self, payload: bytes) -> Message:
        if len(payload) > self.max_bytes:
            raise RejectedError("oversize")
        try:
            # Unbounded, a few nested headers make the unpacker reserve many megabytes.
            body = msgpack.unpackb(
                payload,
                max_array_len=MAX_ABSENCES,
                max_map_len=64,
                max_str_len=_TEXT_BYTES,
                max_ext_len=0,
            )
        except (ValueError, TypeError, msgpack.UnpackException):
            raise RejectedError("malformed", "not msgpack") from None
        part = _Part(body, self.slots)
        if part.get("v", int) != VERSION:
            raise RejectedError("wrong_version", f"{body['v']}, where this node speaks {VERSION}")
        if (part.get("start_s", int), part.get("step_s", int)) != (self.start_s, self.step_s):
            raise RejectedError("wrong_horizon", "the sender plans for other times")
        message = part.message()
        if isinstance(message, Prices | Award | Caps | Demand) and not self._follows(message.shift):
            raise RejectedError("wrong_horizon", "the sender plans for other times")
        return message

    def _follows(self, shift: int) -> bool:
        return not shift or (self.rolls and 0 < self.start_s + shift * self.step_s < _LAST_START_S)


def _plain(value: Any) -> Any:
    """A message in msgpack's types."""
    if isinstance(value, int | float | None):
        return value
    if isinstance(value, np.ndarray):
        return value.astype("<f8").tobytes()
    if isinstance(value, Step):
        return value._asdict()
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if not is_dataclass(value):
        return value
    body = {name: _plain(each) for name, each in vars(value).items()}
    body = {name: each for name, each in body.items() if each or name not in _LEFT_OUT_IF_EMPTY}
    if isinstance(value, Caps | Demand):
        arrays = {name: each for name, each in vars(value).items() if isinstance(each, np.ndarray)}
        body |= {n: _plain(np.clip(kw, -UNBOUNDED_KW, UNBOUNDED_KW)) for n, kw in arrays.items()}
    elif isinstance(value, Needed):
        body["mask"] = value.mask.to_bytes(NEEDED_BITS // 8, "little")
    elif isinstance(value, Award | Rounding):
        body["numbers"] = np.array(list(value.weights), dtype="<u4").tobytes()
        body["weights"] = _plain(np.array(list(value.weights.values())))
    elif isinstance(value, Ack):
        body["absences"] = [{"name": name} | _plain(each) for name, each in value.absences.items()]
    return body


def _pack(value: Any, packer: msgpack.Packer) -> bytes:
    """msgpack with whole numbers of one width, so a round's size depends on the slots alone."""
    if isinstance(value, dict):
        pairs = (packer.pack(key) + _pack(each, packer) for key, each in value.items())
        return packer.pack_map_header(len(value)) + b"".join(pairs)
    if isinstance(value, list):
        return packer.pack_array_header(len(value)) + b"".join(_pack(v, packer) for v in value)
    if type(value) is int:
        return b"\xd3" + value.to_bytes(8, "big", signed=True)
    return packer.pack(value)


class _Part:
    """One map of a decoded message. Keys that it does not know are left for later versions."""

    def __init__(self, body: Any, slots: int) -> None:
        if not isinstance(body, Mapping):
            raise RejectedError("malformed", "expected a map")
        self._body, self._slots = body, slots

    def message(self) -> Message:
        kind, caps = _TYPES.get(self.get("type", str)), self._body.get("caps") is True
        if kind is Hello:
            missing, revision = self._count("missing", 2**32), self._count("revision", 2**32)
            welcomed = self.get("welcomed", bool)
            return Hello(self._step(), welcomed, missing, revision, caps, self._time_s())
        if kind is Welcome:
            waiting, known = self.get("waiting", bool), self.get("known", bool)
            echo = self._count("echo", 2**62)
            return Welcome(self._step(), waiting, known, echo, caps, self._time_s())
        if kind is Caps:
            return self._caps()
        if kind is Demand:
            return self._demand()
        session, round_ = self._count("session", 2**62), self._count("round", MAX_ROUND)
        if kind is None or not session or not round_:
            raise RejectedError("malformed", "unknown type, or no session or round")
        if kind is Prices:
            return self._prices(session, round_)
        if kind is Bids:
            return self._bids(session, round_)
        if kind is Award:
            return self._award(session, round_)
        absences = {each.get("name", str): each._attendance() for each in self._parts("absences")}
        return Ack(
            session, round_, self._part("plan")._bid(), absences, self._count("revision", 2**32)
        )

    def get(self, key: str, kind: type[T]) -> T:
        value = self._body.get(key)
        if type(value) is not kind:
            raise RejectedError("malformed", f"{key} is missing or not {kind.__name__}")
        return value

    def _prices(self, session: int, round_: int) -> Prices:
        best = self.get("best_rounds", list)
        if len(best) != 2 or any(type(each) is not int for each in best):
            raise RejectedError("malformed", "best_rounds is not two whole numbers")
        guide = None if self._body.get("guide") is None else self._part("guide")._guide()
        price, wait_s = self._vector("price_per_kwh"), self._number("wait_s", least=0)
        patient = self.get("patient", bool)
        rounding = None
        if self._body.get("rounding") is not None:
            rounding = self._part("rounding")._rounding()
        return Prices(
            session,
            round_,
            price,
            (best[0], best[1]),
            guide,
            wait_s,
            patient,
            rounding,
            self._shift(),
            self._body.get("asks_reach") is True,
        )

    def _rounding(self) -> Rounding:
        rooms = (
            tuple(each._room() for each in self._parts("rooms")) if "rooms" in self._body else ()
        )
        if len(rooms) not in (0, ROOMS):
            raise RejectedError("wrong_length", f"{len(rooms)} rooms")
        return Rounding(self.get("commit", bool), self._weights(), rooms)

    def _room(self) -> Room:
        return Room(
            self._vector("price_per_kwh"),
            self._vector("slope_per_kwh_kw", least=0),
            self._vector("reference_kw"),
            self._vector("least_kw"),
            self._vector("most_kw"),
            self._vector("under_per_kwh", least=0),
            self._vector("over_per_kwh", least=0),
        )

    def _guide(self) -> Guide:
        needed = self._part("needed")
        mask = int.from_bytes(needed.get("mask", bytes)[: NEEDED_BITS // 8], "little")
        return Guide(
            self._vector("price_per_kwh"),
            self._vector("slope_per_kwh_kw", least=0),
            self._vector("reference_kw"),
            self._vector("spread_per_kwh", least=0),
            Needed(needed._count("oldest", 2**32), needed._count("unheard", 2**32), mask),
            self._part("room")._room() if "room" in self._body else None,
        )

    def _bids(self, session: int, round_: int) -> Bids:
        bids = tuple(each._bid() for each in self._parts("bids"))
        if not 1 <= len(bids) <= BIDS_PER_ROUND:
            raise RejectedError("wrong_length", f"{len(bids)} bids")
        epoch, check = self._count("epoch", 2**32), self._count("price_check", 2**32)
        term, proven = self._number("bound_term"), self.get("proven", bool)
        on_off = self._body.get("on_off") is True
        homes = self._count("on_off_homes", 2**32) if "on_off_homes" in self._body else 0
        patterns = tuple(self.get("patterns", list)) if "patterns" in self._body else ()
        if len(patterns) not in (0, len(bids)):
            raise RejectedError("wrong_length", f"{len(patterns)} patterns for {len(bids)} bids")
        if not all(type(each) is int and 0 <= each < 2**63 for each in patterns):
            raise RejectedError("malformed", "patterns is not a list of whole numbers")
        price = self._vector("suggested_per_kwh") if "suggested_per_kwh" in self._body else None
        return Bids(
            session,
            round_,
            epoch,
            bids,
            term,
            proven,
            check,
            on_off,
            homes,
            patterns,
            self._body.get("home") is True,
            price,
            self._reach_kw() if "reach_kw" in self._body else None,
        )

    def _reach_kw(self) -> Vector:
        reach_kw = self._vector("reach_kw", length=2 * self._slots).reshape(2, -1)
        if (reach_kw[0] > reach_kw[1]).any():
            raise RejectedError("malformed", "reach_kw has a least above its most")
        return reach_kw

    def _award(self, session: int, round_: int) -> Award:
        price, best_round = self._vector("price_per_kwh"), self._count("best_round", MAX_ROUND)
        wait_s = self._number("wait_s", least=0)
        return Award(session, round_, self._weights(), price, best_round, wait_s, self._shift())

    def _caps(self) -> Caps:
        heard, serial = self._count("heard", 2**62), self._count("serial", 2**62)
        given = self._body.get("cap_kw") is not None
        cap_kw = self._bounds_kw("cap_kw", len(SIDES), self._slots + 1) if given else None
        return Caps(heard, serial, self._shift(), cap_kw, self._time_s())

    def _demand(self) -> Demand:
        near = len(self.get("held_kw", bytes)) == 8 * len(SIDES) * NEAR_SLOTS
        slots = NEAR_SLOTS if near else self._slots + 1
        rungs_kw = self._bounds_kw("rungs_kw", len(RUNGS), len(SIDES), slots)
        if not np.isfinite(rungs_kw[:-1]).all() or (rungs_kw[1:] < rungs_kw[:-1]).any():
            raise RejectedError("malformed", "rungs_kw must rise, and only the last be unbounded")
        return Demand(
            self._count("number", 2**62),
            self._shift(),
            rungs_kw,
            self._count("serial", 2**62),
            self._bounds_kw("held_kw", len(SIDES), slots),
            self._number("slack_s", least=0),
            self._number("drawn_kw"),
            self._number("unforeseen_kw"),
            self._number("short_kwh", least=0),
            self._count("asks_after", 2**62),
        )

    def _bounds_kw(self, key: str, *shape: int) -> Vector:
        values_kw = self._vector(key, length=prod(shape)).reshape(shape)
        return np.where(values_kw > UNBOUNDED_KW / 10, np.inf, values_kw)

    def _shift(self) -> int:
        return self.get("shift", int) if "shift" in self._body else 0

    def _time_s(self) -> float:
        time_s = self._number("time_s", least=0) if "time_s" in self._body else 0.0
        if time_s > _LAST_START_S:
            raise RejectedError("malformed", "time_s is out of range")
        return time_s

    def _weights(self) -> Weights:
        count, spare = divmod(len(self.get("numbers", bytes)), 4)
        shares = self._vector("weights", least=0, length=count)
        numbers = np.frombuffer(self._body["numbers"], dtype="<u4", count=count).tolist()
        weights = dict(zip(numbers, shares.tolist(), strict=True))
        if spare or (weights and abs(sum(weights.values()) - 1) > 1e-9):
            raise RejectedError("malformed", "the weights do not sum to 1")
        return weights

    def _step(self) -> Step:
        step = self._part("step")
        session, round_ = step._count("session", 2**62), step._count("round", MAX_ROUND)
        return Step(session, round_, step.get("award", bool))

    def _bid(self) -> Bid:
        return Bid(self._vector("load_kw"), self._number("benefit"))

    def _attendance(self) -> Attendance:
        silent_rounds, confirmed = (
            self._count("silent_rounds", MAX_ROUND),
            self.get("confirmed", bool),
        )
        return Attendance(silent_rounds, confirmed, self._number("difference_kwh", least=0))

    def _part(self, key: str) -> "_Part":
        return _Part(self._body.get(key), self._slots)

    def _parts(self, key: str) -> list["_Part"]:
        return [_Part(each, self._slots) for each in self.get(key, list)]

    def _count(self, key: str, most: int) -> int:
        count = self.get(key, int)
        if not 0 <= count <= most:
            raise RejectedError("malformed", f"{key} is out of range")
        return count

    def _number(self, key: str, least: float = -LARGEST) -> float:
        number = self.get(key, int) if type(self._body.get(key)) is int else self.get(key, float)
        _check_range(key, number, number, least)
        return float(number)

    def _vector(self, key: str, least: float = -LARGEST, length: int | None = None) -> Vector:
        data, length = self.get(key, bytes), self._slots if length is None else length
        if len(data) != 8 * length:
            raise RejectedError("wrong_length", f"{key} has {len(data) / 8:g} values, not {length}")
        vector = np.frombuffer(data, dtype="<f8").astype(float)
        if length:
            _check_range(key, vector.min(), vector.max(), least)
        return vector


def _check_range(key: str, lowest: float, highest: float, least: float) -> None:
    # NaN fails every comparison, so it is caught here too.
    if not -LARGEST <= lowest <= highest <= LARGEST:
        raise RejectedError("non_finite", key)
    if lowest < least:
        raise RejectedError("malformed", f"{key} is negative")

"""What more or less load would cost one member, while the others stay as they are."""

from dataclasses import dataclass, replace

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.supply import CostCurve, Dispatch
from bidtree.agents.solver.program import Linear, Program, Values
from bidtree.protocol.messages import UNBOUNDED_KW, Room, Vector

# A bound moves with the others' load, so one that stands for none is not exactly UNBOUNDED_KW.
FAR_KW = UNBOUNDED_KW / 10
_TRACE_KW, _NEAR_KW = 1e-9, 1e-6


@dataclass(frozen=True, eq=False)
class RoomCost:
    room: Room
    step_h: float

    @staticmethod
    def at(price_per_kwh: Vector, step_h: float) -> "RoomCost":
        """Any load, at one price."""
        zeros = np.zeros_like(price_per_kwh)
        return RoomCost.along(PriceLine(price_per_kwh, zeros, zeros, step_h))

    @staticmethod
    def along(line: PriceLine) -> "RoomCost":
        zeros = np.zeros_like(line.price_per_kwh)
        prices = line.price_per_kwh, line.slope_per_kwh_kw, line.reference_kw
        bounds = zeros - UNBOUNDED_KW, zeros + UNBOUNDED_KW, zeros, zeros
        return RoomCost(Room(*prices, *bounds), line.step_h)

    @property
    def line(self) -> PriceLine:
        room = self.room
        return PriceLine(room.price_per_kwh, room.slope_per_kwh_kw, room.reference_kw, self.step_h)

    def of(self, load_kw: Vector) -> float:
        room = self.room
        hourly = (
            room.price_per_kwh @ load_kw
            + room.slope_per_kwh_kw @ (load_kw - room.reference_kw) ** 2 / 2
            + room.under_per_kwh @ np.maximum(room.least_kw - load_kw, 0.0)
            + room.over_per_kwh @ np.maximum(load_kw - room.most_kw, 0.0)
        )
        return self.step_h * float(hourly)

    def is_flat_at(self, load_kw: Vector) -> bool:
        """Whether the price alone says what this load costs."""
        room = self.room
        beyond_kw = np.maximum(room.least_kw - load_kw, load_kw - room.most_kw)
        return not room.slope_per_kwh_kw.any() and bool(beyond_kw.max() < _TRACE_KW)

    def constrain(self, program: Program, load_kw: Linear, typical_kw: float) -> None:
        room = self.room
        self.line.constrain(program, load_kw, typical_kw)
        for sign, bound_kw, price in (
            (-1.0, room.least_kw, room.under_per_kwh),
            (1.0, room.most_kw, room.over_per_kwh),
        ):
            if (slots := (np.abs(bound_kw) < FAR_KW) & (price > 0)).any():
                beyond_kw = program.excess(sign * (load_kw[slots] - bound_kw[slots]))
                program.minimise(self.step_h * price[slots] * beyond_kw)

    def key(self) -> bytes:
        """The same for rooms that price every load alike."""
        room = self.room
        parts = [
            self.line.at(np.zeros_like(room.reference_kw)),
            room.slope_per_kwh_kw,
            (room.least_kw > -FAR_KW) * [room.least_kw, room.under_per_kwh],
            (room.most_kw < FAR_KW) * [room.most_kw, room.over_per_kwh],
        ]
        return (np.vstack(parts).round(7) + 0.0).tobytes()

    def giving_way(self, load_kw: Vector, random: np.random.Generator) -> Vector:
        """A price that moves a load away from the bounds that it touches, each by some amount."""
        room = self.room
        rise = room.over_per_kwh * (load_kw > room.most_kw - _NEAR_KW)
        fall = room.under_per_kwh * (load_kw < room.least_kw + _NEAR_KW)
        price: Vector = self.line.at(load_kw) + (rise - fall) * random.random(len(load_kw)) ** 4
        return price


def supply_room(curve: CostCurve, dispatch: Dispatch, load_kw: Vector) -> Room:
    """The supply near a load: the range of the source at the margin. Ramps are left out."""
    penalty, slots = curve.penalty_per_kwh, np.arange(len(load_kw))
    pairs = list(zip(curve.sources, dispatch.output_kw, strict=True))
    prices = np.array([source.marginal_cost_per_kwh(kw) for source, kw in pairs])
    rises_kw = np.array([source.high_kw - kw for source, kw in pairs])
    falls_kw = np.array([kw - source.low_kw for source, kw in pairs])
    rising = np.where(rises_kw > _NEAR_KW, prices, penalty)
    falling = np.where(falls_kw > _NEAR_KW, prices, -penalty)
    source = np.where((rises_kw > _NEAR_KW).any(axis=0), rising.argmin(0), falling.argmax(0))
    rising[source, slots], falling[source, slots] = penalty, -penalty
    price, served_kw = prices[source, slots], load_kw - dispatch.imbalance_kw
    return Room(
        price_per_kwh=price,
        slope_per_kwh_kw=np.array([2.0 * each.quadratic_cost for each in curve.sources])[source],
        reference_kw=served_kw,
        least_kw=np.maximum(served_kw - falls_kw[source, slots], -UNBOUNDED_KW),
        most_kw=np.minimum(served_kw + rises_kw[source, slots], UNBOUNDED_KW),
        under_per_kwh=np.maximum(price - falling.max(axis=0), 0.0),
        over_per_kwh=np.maximum(rising.min(axis=0) - price, 0.0),
    )


def member_room(above: Room, limits: Limits, load_kw: Vector, others_kw: Vector) -> Room:
    """What the other members leave of a node's room, limits and tariff, near a total load."""
    penalty = limits.penalty_per_kwh
    room = _nearer(above, -limits.export_kw, penalty, limits.import_kw, penalty)
    if tariff := limits.tariff:
        spread, peak_per_kwh = tariff.spread_per_kwh, tariff.peak_per_kw / limits.step_h
        turn_kw = np.where(spread > 0, 0.0, -np.inf)
        room = _nearer(room, turn_kw, spread, tariff.peak_kw(load_kw), peak_per_kwh)
    return replace(
        room,
        price_per_kwh=room.price_per_kwh + limits.opening_per_kwh(),
        reference_kw=room.reference_kw - others_kw,
        least_kw=room.least_kw - others_kw,
        most_kw=room.most_kw - others_kw,
    )


def _nearer(room: Room, least_kw: Vector, under: Values, most_kw: Vector, over: Values) -> Room:
    """A room has one bound on each side, so of two the nearer one counts."""
    lower, upper = least_kw > room.least_kw, most_kw < room.most_kw
    return replace(
        room,
        least_kw=np.where(lower, least_kw, room.least_kw),
        most_kw=np.where(upper, most_kw, room.most_kw),
        under_per_kwh=np.where(lower, under, room.under_per_kwh),
        over_per_kwh=np.where(upper, over, room.over_per_kwh),
    )

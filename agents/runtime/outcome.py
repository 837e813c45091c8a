"""The root's view of a clearing."""

from collections.abc import Collection
from dataclasses import dataclass, field
from math import inf

from bidtree.agents.market.figures import LoadFigures, Round
from bidtree.agents.market.supply import CostCurve, Dispatch
from bidtree.protocol.messages import Ack, Attendance, Bid, Vector


@dataclass(eq=False)
class Outcome:
    session: int
    status: str = "running"
    history: list[Round] = field(default_factory=list)
    seconds: float = 0.0
    lower_bound: float = -inf
    price_per_kwh: Vector | None = None
    uncoordinated: LoadFigures | None = None
    dispatch: Dispatch | None = None
    ack: Ack | None = None

    def final(self, curve: CostCurve, plan: Bid) -> tuple[Round, Dispatch]:
        """The figures of the plan as carried out.

        A mix of bids can be worth more than the mean of their benefits, so this may beat the last
        round's objective.
        """
        assert self.dispatch is not None
        assert self.price_per_kwh is not None
        dispatch = min(
            curve.dispatch(plan.load_kw, self.dispatch.output_kw),
            curve.serve(plan.load_kw)[0],
            key=lambda each: each.cost,
        )
        cost, step_h = dispatch.generation_cost, curve.horizon.step_h
        figures = LoadFigures(plan.load_kw, self.price_per_kwh, cost, step_h)
        objective = dispatch.cost - plan.benefit
        return Round.of(
            len(self.history), self.seconds, objective, self.lower_bound, figures
        ), dispatch

    def judge(self, gap: float | None, wanted_gap: float, nodes: Collection[Attendance]) -> str:
        """The status of the plan as confirmed, which may differ from that of the last round."""
        absent = [node for node in nodes if node.silent_rounds or not node.confirmed]
        kept = all(node.confirmed and not node.difference_kwh for node in nodes)
        if self.status == "interrupted":
            return self.status
        if kept and (self.status == "optimal" or (gap is not None and gap <= wanted_gap)):
            return "optimal"
        # On/off devices that are stopped before they commit round their awards by themselves.
        return "degraded" if absent or self.status == "optimal" else self.status

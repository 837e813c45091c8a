"""One program for all nodes of a home's branch and bound, which differ only in their bounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from bidtree.agents.devices.switching import Commitment
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.room import FAR_KW, RoomCost
from bidtree.agents.solver.program import Constraint, Linear, Program, Solver
from bidtree.protocol.messages import Vector

Pattern = Mapping[str, Commitment]
"""By on/off device."""

_TOLERANCE = 1e-9


class Relaxation:
    def __init__(
        self,
        uncommitted: Pattern,
        convex: Sequence[Callable[[Program], Linear]],
        beside_kw: Mapping[str, Vector],
        limits: Limits,
        cost: RoomCost,
        typical_kw: float,
    ) -> None:
        """`beside_kw` is, for each on/off device, the least that the rest of the home can draw."""
        self._program = program = Program()
        self._loads_kw, self._rows, variables = {}, {}, {}
        for name, each in uncommitted.items():
            least, most = each.bounds
            # Bounds are rows here, so that a node can move them.
            lower, upper = np.where(least < most, [[-inf], [inf]], least)
            variables[name] = own = program.variables(len(most), lower, upper, most.max(initial=0))
            self._rows[name] = program.at_most(-own, 0.0), program.at_most(own, 0.0)
            self._loads_kw[name] = each.load_kw(program, own)
        room, slots = cost.room, len(limits.import_kw)
        total_kw = program.variables(slots, typical=typical_kw)
        loads_kw = [*self._loads_kw.values(), *(constrain(program) for constrain in convex)]
        program.equal(Linear.sum(loads_kw), total_kw)

        # The two bounds from above are stated here, as a device may know more about passing them.
        replace(limits, import_kw=np.full(slots, inf)).constrain(program, total_kw, typical_kw)
        below = replace(cost, room=replace(room, over_per_kwh=np.zeros(slots)))
        below.constrain(program, total_kw, typical_kw)
        penalties = np.full(slots, limits.penalty_per_kwh)
        for most_kw, price in ((limits.import_kw, penalties), (room.most_kw, room.over_per_kwh)):
            if not (bounded := (most_kw < FAR_KW) & (price > 0)).any():
                continue
            over_kw = program.variables(slots, 0.0, np.where(bounded, inf, 0.0), typical_kw)
            program.minimise(cost.step_h * price * over_kw)
            program.at_most(total_kw[bounded] - most_kw[bounded], over_kw[bounded])
            for name, each in uncommitted.items():
                headroom_kw = np.where(bounded, most_kw - beside_kw[name], inf)
                each.bound_excess(program, variables[name], headroom_kw, over_kw)
        typical_price = float(limits.typical_price_per_kwh(room.price_per_kwh)[0])
        self._solver = Solver(program, typical_kw * cost.step_h * typical_price, _TOLERANCE)

    def solve(self, pattern: Pattern) -> tuple[dict[str, Vector], float] | None:
        """The on/off devices' loads and the home's cost, both roughly."""
        tighter: list[tuple[Constraint, Vector]] = []
        for name, each in pattern.items():
            least, most = each.bounds
            tighter += zip(self._rows[name], (least, -most), strict=True)
        solution = self._solver.solve(tighter)
        if not solution.converged:
            return None
        loads_kw = {name: solution.value(load_kw) for name, load_kw in self._loads_kw.items()}
        return loads_kw, solution.cost_between((0, 0), self._program.mark())

"""Which of a feeder's hosted homes bid together as cohorts, and how a cohort takes part."""

from itertools import pairwise

import numpy as np

from bidtree.agents.devices.base import Schedule
from bidtree.agents.devices.engine import compile_kernel
from bidtree.agents.fleet.cohorts import Cohort, fits_a_cohort
from bidtree.agents.node import Node
from bidtree.agents.settlement import Account, Spool, sum_schedules
from bidtree.agents.subproblem import PROBES, Subproblem
from bidtree.protocol.messages import Award

COHORTS = 32
"""More need fewer rounds, but make each master slower."""
FEWEST_HOMES = 30
"""A pack of fewer homes than this hosts each with a coordinator of its own."""

# A large cohort's bid takes longer than a master, so it makes fewer.
_LARGE_COHORT, _PROBES_WHEN_LARGE = 1000, 1
# From here on, the time saved is more than numba takes to load.
_COMPILED_FROM_HOME_SLOTS = 2000


class CohortSubproblem(Subproblem):
    def __init__(self, host: Node, name: str, cohort: Cohort) -> None:
        probes = PROBES if cohort.homes < _LARGE_COHORT else _PROBES_WHEN_LARGE
        super().__init__(cohort.bid, f"{host.name}/{name}", probes, host.horizon.step_h)
        self.cohort, self._generated = cohort, host.fleet is not None

    def follow(self, award: Award, spool: Spool | None) -> tuple[Schedule, list[Account]]:
        """A fleet's schedules go to the spool, if any are wanted; packed homes get accounts."""
        price = award.price_per_kwh
        plan = self.plan(award.weights, price)
        if self._generated and spool is None:
            return Schedule(plan.bid.load_kw, plan.bid.benefit), []
        schedules = self.cohort.follow(plan.prices)
        total = sum_schedules(each.total() for _, _, each in schedules.groups)
        if self._generated and spool:
            spool(schedules)
            return total, []
        least_costs = self.cohort.least_costs(price, self._step_h).tolist()
        return total, [
            Account(home, price, 0 * price, schedules=own, least_cost=least_cost)
            for (home, own), least_cost in zip(schedules.by_home(), least_costs, strict=True)
        ]


def cohorts_of(node: Node) -> tuple[dict[str, CohortSubproblem], list[Node]]:
    """A node's cohorts, and those of its children that are in none.

    A cohort's name holds a control character, so it is no child's.
    """
    plain = [child for child in node.children if node.pack and _is_plain(child)]
    plain = plain if len(plain) >= FEWEST_HOMES else []
    homes = node.fleet.homes if node.fleet else len(plain)
    cuts = np.linspace(0, homes, min(COHORTS, homes) + 1).astype(int).tolist()
    cohorts = {}
    for first, last in pairwise(cuts):
        if node.fleet:
            cohort = Cohort.of_fleet(node.fleet, range(first, last), node.fleet_home)
        else:
            cohort = Cohort.of_homes({home.name: home.devices for home in plain[first:last]})
        cohorts[f"\t{first}"] = CohortSubproblem(node, f"\t{first}", cohort)
    merged = set(plain)
    return cohorts, [child for child in node.children if child not in merged]


def prepare(node: Node) -> None:
    """Compile the kernel now, not in the first round, if this process has enough work for it."""
    homes = node.hosted_homes
    if homes > 1 and homes * node.horizon.slots >= _COMPILED_FROM_HOME_SLOTS:
        compile_kernel()


def _is_plain(node: Node) -> bool:
    limited = np.isfinite(node.import_limit_kw).any() or np.isfinite(node.export_limit_kw).any()
    return node.role == "home" and not limited and all(map(fits_a_cohort, node.devices))

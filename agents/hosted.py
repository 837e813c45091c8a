"""Members that live in their coordinator's process: devices, cohorts and packed nodes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

from bidtree.agents.coordinator import Coordinator
from bidtree.agents.devices.base import Schedule
from bidtree.agents.devices.engine import compile_kernel
from bidtree.agents.fleet.cohorts import CohortSchedules, build_cohort, cohort_homes, members_of
from bidtree.agents.market.pool import summed
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, settle
from bidtree.agents.subproblem import Subproblem, checked_bid
from bidtree.protocol.messages import Ack, Award, Bid, Bids, Prices

PROBES = 4
"""Under `nested`, the number of extra bids on prices that each device perturbs by itself."""

# A large cohort's bid takes longer than a master, so it makes fewer.
_LARGE_COHORT, _PROBES_WHEN_LARGE = 1000, 1
# From here on, the time saved is more than numba takes to load.
_COMPILED_FROM_HOME_SLOTS = 2000

Spool = Callable[[CohortSchedules], None]
"""Takes some of a fleet's schedules."""


class Host:
    """A coordinator's members, all of them in this process and answering at once."""

    def __init__(self, node: Node, market: MarketSettings) -> None:
        self._node, step_h = node, node.horizon.step_h
        self._cohorts = {
            name: build_cohort(node, homes) for name, homes in cohort_homes(node).items()
        }
        self._bidders = {
            device.name: Subproblem(
                partial(checked_bid, device),
                f"{node.name}/{device.name}",
                PROBES,
                step_h,
                device.switching,
            )
            for device in node.devices
        }
        for name, cohort in self._cohorts.items():
            probes = PROBES if cohort.homes < _LARGE_COHORT else _PROBES_WHEN_LARGE
            self._bidders[name] = Subproblem(cohort.bid, f"{node.name}/{name}", probes, step_h)
        members = members_of(node)
        hosted = [replace(child, pack=True) for child in node.children if child.name in members]
        self._children = {c.name: (Coordinator(c, market), Host(c, market)) for c in hosted}

    def bids(self, prices: Mapping[str, Prices]) -> dict[str, Bids]:
        answers = {name: bidder.answer(prices[name]) for name, bidder in self._bidders.items()}
        for name, (coordinator, host) in self._children.items():
            answers[name] = coordinator.close(host.bids(coordinator.open(prices[name])))
        return answers

    def follow(
        self, coordinator: Coordinator, award: Award, spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        """Carry out the award of these members' coordinator, whose account comes first."""
        node, awards = self._node, coordinator.award(award)
        plans: dict[str, Schedule] = {}
        accounts: list[Account] = []
        for device in node.devices:
            own = awards[device.name]
            plan = self._bidders[device.name].plan(own.weights, own.price_per_kwh)
            plans[device.name] = device.follow(plan.bid)
        for name in self._cohorts:
            plans[name] = self._follow_cohort(name, awards[name], spool, accounts)
        acks = {
            n: Ack(award.session, award.round, Bid(p.load_kw, p.benefit)) for n, p in plans.items()
        }
        for name, (child, host) in self._children.items():
            acks[name], below = host.follow(child, awards[name], spool)
            accounts += below

        ack, account = settle(coordinator, award, awards, acks)
        if not node.children:
            least_cost = sum(
                each.least_cost(account.price_per_kwh) for each in self._bidders.values()
            )
            kept = {"fleet": _sum(plans.values())} if node.fleet else {"schedules": plans}
            account = replace(account, least_cost=least_cost, **kept)
        return ack, [account, *accounts]

    def _follow_cohort(
        self, name: str, award: Award, spool: Spool | None, accounts: list[Account]
    ) -> Schedule:
        """A fleet's schedules go to the spool, if any are wanted; packed homes get accounts."""
        cohort, price = self._cohorts[name], award.price_per_kwh
        plan = self._bidders[name].plan(award.weights, price)
        if self._node.fleet and spool is None:
            return Schedule(plan.bid.load_kw, plan.bid.benefit)
        sheaf = cohort.follow(plan.prices)
        if self._node.fleet and spool:
            spool(sheaf)
        else:
            least_costs = cohort.least_costs(price, self._node.horizon.step_h).tolist()
            accounts += [
                Account(home, price, 0 * price, schedules=schedules, least_cost=least_cost)
                for (home, schedules), least_cost in zip(sheaf.by_home(), least_costs, strict=True)
            ]
        return _sum(followed.total() for _, _, followed in sheaf.parts)


def prepare(node: Node) -> None:
    """Compile the kernel now, not in the first round, if this process has enough work for it."""
    if (
        node.hosted_homes * node.horizon.slots >= _COMPILED_FROM_HOME_SLOTS
        and node.hosted_homes > 1
    ):
        compile_kernel()


def _sum(schedules: Iterable[Schedule]) -> Schedule:
    listed = list(schedules)
    total = summed(Bid(each.load_kw, each.benefit) for each in listed)
    return Schedule(total.load_kw, total.benefit, unmet_kwh=sum(each.unmet_kwh for each in listed))

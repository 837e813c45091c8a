"""Many hosted feeders at once. Each takes the steps of `Feeder` under `Nested`, in a row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bidtree.agents.devices.base import Matrix
from bidtree.agents.hosted.cohorts import Cohort, Cohorts
from bidtree.agents.hosted.pools import Pools
from bidtree.agents.hosted.rows import (
    BidRows,
    Guides,
    Members,
    PriceRows,
    SettledRows,
    WeightRows,
)
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.nested import SLOPE_FACTORS
from bidtree.agents.market.stabilisation import Stabilisation
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settlement import Account, Spool, with_fleet
from bidtree.agents.solver.program import Indices
from bidtree.protocol.messages import BIDS_PER_ROUND

BLOCK_HOMES = 2000
"""Members are worked on in blocks of about this many homes, so that arrays stay small."""


@dataclass(frozen=True)
class Branch:
    """A hosted feeder, with all below it."""

    node: Node
    members: "Sequence[Branch | Cohort]"
    in_tree: bool = True
    """A fleet's street is no node of the tree, and has no account."""

    @cached_property
    def size(self) -> int:
        return sum(member.size for member in self.members)


def blocks(
    members: Sequence[Branch | Cohort], market: MarketSettings
) -> Iterator[tuple[Indices, Members]]:
    """Those that can be worked on together, each with its members' places."""
    together: dict[object, list[list[int]]] = {}
    homes: dict[object, int] = {}
    for place, member in enumerate(members):
        kind = member.fleet if isinstance(member, Cohort) else Branch
        if homes.get(kind, BLOCK_HOMES) >= BLOCK_HOMES:
            together.setdefault(kind, []).append([])
            homes[kind] = 0
        together[kind][-1].append(place)
        homes[kind] += member.size
    for places in (each for runs in together.values() for each in runs):
        cohorts = [each for place in places if isinstance(each := members[place], Cohort)]
        branches = [each for place in places if isinstance(each := members[place], Branch)]
        yield np.array(places), Cohorts(cohorts, market) if cohorts else Feeders(branches, market)


class Feeders(Members):
    def __init__(self, branches: Sequence[Branch], market: MarketSettings) -> None:
        self._branches, nodes = branches, [branch.node for branch in branches]
        self._limits = Limits(
            np.array([node.import_limit_kw for node in nodes]),
            np.array([node.export_limit_kw for node in nodes]),
            market.penalty_per_kwh,
            nodes[0].horizon.step_h,
        )
        self._counts = np.array([len(branch.members) for branch in branches])
        self._parents = np.repeat(np.arange(len(branches)), self._counts)
        self._blocks = list(blocks([m for branch in branches for m in branch.members], market))
        self._pools = Pools(self._parents, self._limits)
        self._stabilisation: Stabilisation | None = None
        self._congestion_by_round: dict[int, Matrix] = {}
        self._recipes: dict[int, WeightRows] = {}

    def bid(self, prices: PriceRows) -> BidRows:
        round_, pools, limits = prices.round, self._pools, self._limits
        congestion, guides = self._relay(prices)
        kept = {r: self._congestion(r) for r in prices.best_rounds}
        self._congestion_by_round = kept | {round_: congestion}
        local = prices.price_per_kwh[prices.parents] + congestion
        asked = PriceRows(round_, prices.best_rounds, self._parents, local, guides)
        answers = [(rows, block.bid(asked.of(rows))) for rows, block in self._blocks]

        members = np.arange(len(self._parents))
        recipes = [WeightRows(members, 0 * members + round_ * BIDS_PER_ROUND, 0.0 * members + 1)]
        loads_kw = [self._summed([bids.load_kw[:, 0] for _, bids in answers])]
        benefits = [self._summed([bids.benefits[:, 0] for _, bids in answers])]
        if prices.guides:
            self._pool(answers, round_)
            # At a fixed price all factors ask the same question.
            factors = SLOPE_FACTORS if prices.guides.slope_per_kwh_kw.any() else SLOPE_FACTORS[:1]
            best = pools.best_mixes([self._line(prices, factor) for factor in factors], round_)
            for mixes in best * (len(SLOPE_FACTORS) // len(factors)):
                recipes.append(mixes.weights)
                loads_kw.append(pools.by_feeder(mixes.load_kw))
                benefits.append(pools.by_feeder(mixes.benefits))
        self._recipes.update(enumerate(recipes, round_ * BIDS_PER_ROUND))
        net = [each - limits.penalty(kw) for each, kw in zip(benefits, loads_kw, strict=True)]
        terms = self._summed([bids.bound_terms for _, bids in answers]) - limits.rent(congestion)
        return BidRows(np.stack(loads_kw, axis=1), np.stack(net, axis=1), terms)

    def settle(
        self, weights: WeightRows, prices: PriceRows, spool: Spool | None, accounts: list[Account]
    ) -> SettledRows:
        congestion, limits = self._congestion(prices.round), self._limits
        price = prices.price_per_kwh[prices.parents] + congestion
        asked = PriceRows(prices.round, prices.best_rounds, self._parents, price)
        unfolded, below = self._unfold(weights), list[Account]()
        parts = [
            b.settle(unfolded.of(rows), asked.of(rows), spool, below) for rows, b in self._blocks
        ]
        names = [field.name for field in fields(SettledRows)]
        total = SettledRows(*(self._summed([getattr(p, name) for p in parts]) for name in names))
        rents = limits.rent(congestion)
        for n, branch in enumerate(self._branches):
            if branch.in_tree:
                account = Account(branch.node.name, price[n], congestion[n], rent=float(rents[n]))
                fleet = branch.node.fleet
                accounts.append(with_fleet(account, [total.row(n)]) if fleet else account)
        accounts += below
        return SettledRows(
            total.load_kw,
            total.benefits - limits.penalty(total.load_kw),
            total.least_costs - rents,
            total.unmet_kwh,
            total.overload_kw + np.abs(limits.overload_kw(total.load_kw)),
            total.alone_kw,
        )

    def _relay(self, prices: PriceRows) -> tuple[Matrix, Guides | None]:
        """Each feeder's congestion price, and its members' guides."""
        pools, parents, above = self._pools, self._parents, prices.guides
        if above is None:
            return np.zeros_like(self._limits.import_kw), None
        line = self._line(prices, 1.0)
        if (stabilisation := self._stabilisation) is None:
            zeros = np.zeros(line.price_per_kwh.shape[1])
            warm = np.array([zeros + b.node.warm_congestion_per_kwh for b in self._branches])
            congestion = self._limits.admissible(warm)
            stabilisation = Stabilisation(self._limits, line.price_per_kwh + congestion)
            slopes = (line.slope_per_kwh_kw * self._counts[:, None])[parents]
            self._stabilisation, reference_kw = stabilisation, np.zeros_like(slopes)
        else:
            pools.prune(prices.round - 1)
            sizes_kw = pools.sizes_kw()[:, None]
            total_kw = pools.by_feeder(sizes_kw)
            damper = stabilisation.damper(line.price_per_kwh, total_kw, prices.best_rounds[1])
            (mixes,) = pools.best_mixes([line], prices.round - 1, damper)
            congestion, reference_kw = mixes.congestion_per_kwh, mixes.load_kw
            slope = stabilisation.move(
                damper, mixes.price_per_kwh, congestion, line.slope_per_kwh_kw
            )
            slopes = (slope * total_kw)[parents] / sizes_kw
            congestion = stabilisation.for_bound(congestion, prices.price_per_kwh[prices.parents])
        self._recipes = {
            n: each
            for n, each in self._recipes.items()
            if n // BIDS_PER_ROUND in above.needed_rounds
        }
        numbers = np.concatenate(
            [pools.numbers, *(each.numbers for each in self._recipes.values())]
        )
        needed = set(np.flatnonzero(np.bincount(numbers // BIDS_PER_ROUND)).tolist())
        price, spread = stabilisation.price_per_kwh, stabilisation.spread_per_kwh
        return congestion, Guides(price, spread, slopes, reference_kw, needed)

    def _pool(self, answers: list[tuple[Indices, BidRows]], round_: int) -> None:
        pools, stabilisation = self._pools, self._stabilisation
        assert stabilisation is not None
        expected = pools.least_costs(stabilisation.price_per_kwh) if len(pools.numbers) else 0.0
        pools.add(answers, round_)
        stabilisation.learn(surprise=expected - pools.least_costs(stabilisation.price_per_kwh))

    def _unfold(self, weights: WeightRows) -> WeightRows:
        """Turn weights on the feeders' bids into weights on their members' (equation 17)."""
        parts = []
        for number in np.unique(weights.numbers).tolist():
            own, recipe = weights.numbers == number, self._recipes[number]
            shares = np.bincount(weights.members[own], weights.weights[own], len(self._branches))
            products = shares[self._parents[recipe.members]] * recipe.weights
            used = products > 0
            parts.append(WeightRows(recipe.members[used], recipe.numbers[used], products[used]))
        return WeightRows.merged(parts)

    def _line(self, prices: PriceRows, factor: float) -> PriceLine:
        guides = prices.guides
        assert guides is not None
        price, slope = guides.price_per_kwh[prices.parents], factor * guides.slope_per_kwh_kw
        return PriceLine(price, slope, guides.reference_kw, self._limits.step_h)

    def _congestion(self, round_: int) -> Matrix:
        congestion = self._congestion_by_round.get(round_)
        return np.zeros_like(self._limits.import_kw) if congestion is None else congestion

    def _summed(self, by_block: list[Matrix]) -> Matrix:
        by_member = np.empty((len(self._parents), *by_block[0].shape[1:]))
        for (rows, _), values in zip(self._blocks, by_block, strict=True):
            by_member[rows] = values
        return self._pools.by_feeder(by_member)

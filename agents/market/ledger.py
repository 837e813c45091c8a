"""A coordinator's books: its members' bids, and the recipes of the bids that it made of them."""

from collections import defaultdict
from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.master import Above, Master, Mix
from bidtree.agents.market.pool import Pool, Recipe, loads_of, summed, weighted
from bidtree.agents.market.row_master import RowMaster
from bidtree.agents.market.row_set import MOST_CORRECTIONS, RowSet
from bidtree.protocol.messages import BIDS_PER_ROUND, Bid, Bids, Vector, Weights, price_check


@dataclass(frozen=True, eq=False)
class RoundBids:
    """What a round brought from the members."""

    sums: list[Recipe]
    """Everybody's first bid, everybody's second, and so on."""
    numbers: Mapping[str, list[int]]
    bound_term: float
    proven: bool


class Ledger:
    def __init__(self, fallbacks_kw: Mapping[str, Vector], row_set: RowSet, epoch: int) -> None:
        self.pools = {name: Pool(fallback_kw) for name, fallback_kw in fallbacks_kw.items()}
        self.row_set, self.true_limits = row_set, row_set.limits
        self.step_h = self.limits.step_h
        self.has_sides = False
        """Whether its own tariff leaves it sides to choose (`sides.py`)."""
        self.epoch = epoch
        self.round = 0
        self.on_off_homes: dict[str, int] = {}
        """Of each member that cannot follow every mix of its bids."""
        self.recipes: dict[int, Recipe] = {}

    @property
    def on_off(self) -> bool:
        return bool(self.on_off_homes) or self.has_sides

    @property
    def limits(self) -> Limits:
        """With the tariff in the convex form on which it bids at present."""
        return self.row_set.limits

    def by_member(self, values: Vector) -> dict[str, Vector]:
        """From values by slot, which all share, or by member and slot."""
        if values.ndim == 1:
            return dict.fromkeys(self.pools, values)
        return dict(zip(self.pools, values, strict=True))

    def pool(self, answers: Mapping[str, Bids], price_per_kwh: Vector) -> RoundBids:
        """Pool a round's answers. A member that is late or silent counts with its best so far."""
        term, proven, withdrawn = 0.0, True, False
        prices = self.by_member(price_per_kwh)
        numbers: list[list[int]] = []
        for name, pool in self.pools.items():
            answer = answers.get(name)
            withdrawn |= answer is not None and answer.epoch != pool.epoch
            if answer and answer.on_off:
                self.on_off_homes[name] = max(answer.on_off_homes, 1)
            added = pool.add(answer, self.round) if answer else []
            if answer and (answer.round, answer.price_check) == (
                self.round,
                price_check(prices[name]),
            ):
                numbers.append(added)
                term, proven = term + answer.bound_term, proven and answer.proven
            else:
                best, cost = pool.best(prices[name], self.step_h)
                pool.use({best: 1.0}, self.round)
                pool.silent_rounds += 1
                numbers.append([best])
                term, proven = term + cost, False
        if withdrawn:
            # This node's earlier bids rest on some that no longer stand.
            self.epoch = (self.epoch + 1) % 2**32
        sums: list[Recipe] = [
            {name: {number: 1.0} for name, number in zip(self.pools, each, strict=True)}
            for each in zip(*numbers, strict=False)
        ]
        return RoundBids(sums, dict(zip(self.pools, numbers, strict=True)), term, proven)

    def best_mixes(
        self, aboves: Sequence[Above], price_per_kwh: Vector, damper: PriceLine | None = None
    ) -> list[Mix]:
        """Solve the master, with a weight for each bid of each member, under each cost in turn."""
        master, typical_price = self._master(damper), self.typical_price_per_kwh(price_per_kwh)
        mixes = []
        for above in aboves:
            for _ in range(MOST_CORRECTIONS):
                mix = master.best_mix(above, typical_price, damper)
                # A damped mix is only for pricing, so nobody would ever draw its loads.
                if damper or not self.row_set.correct(mix.loads_kw):
                    break
                master = self._master(damper)
            mixes.append(mix)
        for mix in mixes:
            for name, weights in mix.recipe.items():
                self.pools[name].use(weights, self.round)
        return mixes

    def record(self, index: int, recipe: Recipe) -> int:
        """Note how this round's bid `index` is made, and return its number."""
        number = self.round * BIDS_PER_ROUND + index
        self.recipes[number] = recipe
        return number

    def bid(self, recipe: Recipe) -> Bid:
        return self.net(self.members(recipe))

    def members(self, recipe: Recipe) -> list[Bid]:
        return [weighted(pool.bids, recipe[name]) for name, pool in self.pools.items()]

    def net(self, members: Collection[Bid], settled: bool = False) -> Bid:
        """The members' sum as it looks from above, less this node's penalties and tariff."""
        row_set, total = self.row_set, summed(members)
        further_penalty = row_set.settled_further_penalty if settled else row_set.further_penalty
        limits = self.true_limits if settled else self.limits
        cost = float(limits.cost(total.load_kw)) if limits else 0.0
        return Bid(total.load_kw, total.benefit - cost - further_penalty(loads_of(members)))

    def unfold(self, weights: Weights) -> Recipe:
        """Turn weights on this node's bids into weights on its members' (equation 17)."""
        if not all(number in self.recipes for number in weights):
            # Bids that were never made, or were lost, leave the members to the price alone.
            return {}
        unfolded: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for number, weight in weights.items():
            for member, shares in self.recipes[number].items():
                for part, share in shares.items():
                    unfolded[member][part] += weight * share
        return {member: dict(shares) for member, shares in unfolded.items()}

    def restrict(self, recipe: Recipe) -> None:
        """From now on, mix none of the earlier bids but these."""
        for name, weights in recipe.items():
            self.pools[name].restrict(weights, self.round)

    def keep_only(self, needed: Container[int]) -> None:
        """Drop the recipes that no award can name, and the idle bids that no recipe names."""
        self.row_set.age()
        self.recipes = {n: recipe for n, recipe in self.recipes.items() if n in needed}
        for name, pool in self.pools.items():
            pool.prune(self.round, {n for recipe in self.recipes.values() for n in recipe[name]})

    def least_cost(self, price_per_kwh: Vector) -> float:
        """What the members would pay, less their benefit, if they could only repeat a bid."""
        prices = self.by_member(price_per_kwh)
        return sum(pool.best(prices[name], self.step_h)[1] for name, pool in self.pools.items())

    def sizes_kw(self) -> dict[str, float]:
        sizes_kw = {name: pool.size_kw() for name, pool in self.pools.items()}
        least_kw = 1e-3 * max(sizes_kw.values()) + 1e-9
        return {name: max(size_kw, least_kw) for name, size_kw in sizes_kw.items()}

    def typical_price_per_kwh(self, price_per_kwh: Vector) -> float:
        return float(self.limits.typical_price_per_kwh(price_per_kwh).mean())

    def _master(self, damper: PriceLine | None) -> Master:
        pools = {name: pool.active for name, pool in self.pools.items()}
        if self.row_set.all_ones and (damper is None or damper.price_per_kwh.ndim == 1):
            return Master(pools, self.limits)
        return RowMaster(pools, self.row_set, np.array([*self.sizes_kw().values()]))

"""The market at every level: prices go down, bids come up, and the award goes down as weights.

A coordinator's members are its children or, in a home, its devices. It does not know whether
they are across a link or in the same process.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.fleet.cohorts import members_of
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.master import PriceLine
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.selection import select
from bidtree.agents.market.stabilisation import Stabilisation
from bidtree.agents.node import Node
from bidtree.agents.settings.market import MarketSettings
from bidtree.protocol.messages import Award, Bid, Bids, Guide, Prices, Rounding, Vector

# Bids at flatter slopes go further than the parent asked, which gives its master room to mix.
_SLOPE_FACTORS = (1.0, 0.1, 0.0)
_TRACKING_FACTORS = (0.0, 0.01, 0.1, 1.0)


class Coordinator:
    """A feeder or a home. `Central` adds the supply."""

    def __init__(self, node: Node, market: MarketSettings, epoch: int = 0) -> None:
        self.node = node
        self.ledger = Ledger(members_of(node), node.limits(market), epoch)
        # A home without a limit only sums its devices' bids, as every node does under `paper`.
        self._stabilisation = (
            Stabilisation(self.ledger) if not node.devices or self.ledger.limits else None
        )
        self._no_congestion = np.zeros(node.horizon.slots)
        self._congestion_by_round: dict[int, Vector] = {}
        self._relaxed: Bid | None = None
        """In the round of proposals, the plan that they should come close to."""

    def open(self, prices: Prices) -> dict[str, Prices]:
        """Pass the price down, with the price of this node's own limit added."""
        if prices.rounding:
            return self._rounded(prices.rounding, lambda: self.open(replace(prices, rounding=None)))
        guide, stabilisation, pools = prices.guide, self._stabilisation, self.ledger.pools
        if guide is None:
            return self._ask(prices, self.congestion_per_kwh(prices.best_rounds[1]), {})
        self.ledger.keep_only(guide.needed)
        congestion = self._no_congestion
        if stabilisation is None:
            guides = {name: replace(guide, needed=pool.needed) for name, pool in pools.items()}
        elif stabilisation.price_per_kwh is None:
            congestion = self._opening_congestion()
            guides = stabilisation.opening(guide.price_per_kwh + congestion, guide.slope_per_kwh_kw)
        else:
            mix = stabilisation.step(self._price_line(guide, 1.0), guide.price_per_kwh)
            congestion, guides = (
                mix.answer.congestion_per_kwh,
                stabilisation.guides(mix, guide.slope_per_kwh_kw),
            )
        return self._ask(prices, congestion, guides)

    def close(self, answers: Mapping[str, Bids]) -> Bids:
        """Sum the members' bids (equation 16), and under `nested` add the best mixes of them."""
        prices, ledger = self._prices, self.ledger
        heard = self._hear(answers)
        recipes = heard.sums
        if self._relaxed and not self.node.devices:
            recipes = self._selections(heard)
        elif prices.guide and self._stabilisation:
            recipes = [recipes[0], *self._best_mixes(prices.guide)]
        for index, recipe in enumerate(recipes):
            ledger.record(index, recipe)
        bids = tuple(ledger.bid(recipe) for recipe in recipes)
        answer = prices.answer(ledger.epoch, bids, heard.bound_term, heard.proven)
        return replace(answer, on_off=True) if ledger.on_off else answer

    def award(self, award: Award) -> dict[str, Award]:
        """Pass the weights down (equation 17), with the local price of the best bound."""
        recipe = self.ledger.unfold(award.weights)
        price = award.price_per_kwh + self.congestion_per_kwh(award.best_round)
        return {
            name: replace(award, weights=recipe.get(name, {}), price_per_kwh=price)
            for name in self.ledger.pools
        }

    def congestion_per_kwh(self, round_: int) -> Vector:
        return self._congestion_by_round.get(round_, self._no_congestion)

    def _opening_congestion(self) -> Vector:
        return self.ledger.limits.admissible(
            self._no_congestion + self.node.warm_congestion_per_kwh
        )

    def _rounded(
        self, rounding: Rounding, ask: Callable[[], dict[str, Prices]]
    ) -> dict[str, Prices]:
        """Open a round in which on/off devices propose plans, or commit to one."""
        recipe = self.ledger.unfold(rounding.weights)
        if rounding.commit:
            self.ledger.restrict(recipe)
        requests = ask()
        if not rounding.commit:
            self._relaxed = self.ledger.bid(recipe) if recipe else Bid(self._no_congestion, 0.0)
        return {
            name: replace(request, rounding=replace(rounding, weights=recipe.get(name, {})))
            for name, request in requests.items()
        }

    def _selections(self, heard: RoundBids) -> list[Recipe]:
        """Whole proposals that keep the limits, and stay more or less near the relaxed plan."""
        ledger, price = self.ledger, self._prices.price_per_kwh
        assert self._relaxed is not None
        proposals = {n: [ledger.pools[n].bids[k] for k in heard.numbers[n]] for n in ledger.pools}
        slope = ledger.typical_price_per_kwh(price) / sum(ledger.sizes_kw().values())
        recipes: list[Recipe] = []
        for seed, factor in enumerate(_TRACKING_FACTORS):
            line = PriceLine(
                price, np.full_like(price, factor * slope), self._relaxed.load_kw, ledger.step_h
            )
            places = select(proposals, ledger.limits, line, seed)
            recipes.append(
                {name: {heard.numbers[name][place]: 1.0} for name, place in places.items()}
            )
        return recipes

    def _ask(
        self, prices: Prices, congestion: Vector, guides: Mapping[str, Guide]
    ) -> dict[str, Prices]:
        self._prices, self.ledger.round, self._relaxed = prices, prices.round, None
        kept = {round_: self.congestion_per_kwh(round_) for round_ in prices.best_rounds}
        self._congestion_by_round = kept | {prices.round: congestion}
        self._local = replace(prices, price_per_kwh=prices.price_per_kwh + congestion, guide=None)
        if not guides:
            return dict.fromkeys(self.ledger.pools, self._local)
        return {name: replace(self._local, guide=guide) for name, guide in guides.items()}

    def _hear(self, answers: Mapping[str, Bids]) -> RoundBids:
        ledger, stabilisation = self.ledger, self._stabilisation
        if stabilisation and (steered := stabilisation.price_per_kwh) is not None:
            expected = ledger.least_cost(steered)
            heard = ledger.hear(answers, self._local.price_per_kwh)
            stabilisation.learn(surprise=expected - ledger.least_cost(steered))
        else:
            heard = ledger.hear(answers, self._local.price_per_kwh)
        rent = ledger.limits.rent(self.congestion_per_kwh(ledger.round)) if ledger.limits else 0.0
        return replace(heard, bound_term=heard.bound_term - rent)

    def _best_mixes(self, guide: Guide) -> list[Recipe]:
        # At a fixed price all factors ask the same question; the message keeps its size.
        factors = _SLOPE_FACTORS if guide.slope_per_kwh_kw.any() else _SLOPE_FACTORS[:1]
        lines = [self._price_line(guide, factor) for factor in factors]
        recipes = [mix.recipe for mix in self.ledger.best_mixes(lines, guide.price_per_kwh)]
        return recipes * (len(_SLOPE_FACTORS) // len(factors))

    def _price_line(self, guide: Guide, factor: float) -> PriceLine:
        slope = factor * guide.slope_per_kwh_kw
        return PriceLine(guide.price_per_kwh, slope, guide.reference_kw, self.ledger.step_h)

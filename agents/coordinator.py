"""What central, feeder and home share: prices go down, bids come up, and the award goes down.

A coordinator's members are those who bid to it: its children or, in a home, its devices.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace

from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.method import LocalPrices, Method
from bidtree.agents.market.paper import Paper
from bidtree.agents.market.pool import Recipe, loads_of
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.sides import Response
from bidtree.agents.node import Node
from bidtree.agents.own_meter import OwnMeter
from bidtree.agents.settlement import Account, Spool, sum_confirmed
from bidtree.protocol.messages import Ack, Award, Bids, Prices, Rounding, Vector


class Coordinator(ABC):
    def __init__(self, node: Node, ledger: Ledger) -> None:
        self.node, self.ledger, self.first_epoch = node, ledger, ledger.epoch
        self._method: Method = Paper(ledger)
        """As it starts, a coordinator only relays and sums."""
        self._congestion_by_round: dict[int, Congestion] = {}
        self._awarded: tuple[Award, Recipe] | None = None
        self._first_kw: Vector | None = None
        """Each member's answer to the first price."""
        self._meter, self._has_committed = OwnMeter(node, ledger), False

    def bid(self, prices: Prices) -> Bids:
        """A whole round, where all members are hosted."""
        self.open(prices)
        return self.close(self.hosted_bids())

    def open(self, prices: Prices) -> dict[str, Prices]:
        """Pass the price down, with the price of this node's own limits added."""
        roundings = self._pass_rounding(prices.rounding)
        local = LocalPrices(self.congestion(prices.best_rounds[1]))
        if prices.guide:
            self.ledger.keep_only(prices.guide.needed)
            local = self._method.relay(prices.price_per_kwh, prices.guide, prices.best_rounds[1])
        return self._ask(prices, local, roundings)

    @abstractmethod
    def hosted_bids(self) -> dict[str, Bids]:
        """Those of the members in this process. The caller fetches the others'."""

    def pool_bids(self, answers: Mapping[str, Bids]) -> RoundBids:
        """Keep the members' bids. Their terms of the bound lose the rent of this node's limit."""
        congestion = self.congestion(self.ledger.round)
        bids = self._method.pool(answers, self._prices.price_per_kwh + congestion.per_kwh)
        if self._first_kw is None:
            self._first_kw = loads_of(self.ledger.members(bids.sums[0]))
        proven = bids.proven and not self._meter.lacks_reach
        self._meter.hear(answers)
        return replace(bids, bound_term=bids.bound_term - congestion.rent, proven=proven)

    def close(self, answers: Mapping[str, Bids]) -> Bids:
        """Make this node's bids from its members' (equation 16)."""
        ledger, pooled = self.ledger, self.pool_bids(answers)
        recipes = self._recipes(pooled)
        for index, recipe in enumerate(recipes):
            ledger.record(index, recipe)
        bids = tuple(ledger.bid(recipe) for recipe in recipes)
        answer = self._prices.answer(ledger.epoch, bids, pooled.bound_term, pooled.proven)
        if self._asked_for_reach:
            answer = replace(answer, reach_kw=self._meter.reach_kw)
        return self._with_on_off(answer)

    def award(self, award: Award) -> dict[str, Award]:
        """Pass the weights down (equation 17), with the local price of the best bound."""
        congestion = self.congestion(award.best_round)
        if self._awarded is None or self._awarded[0] is not award:
            price = award.price_per_kwh + congestion.shared_per_kwh
            self._awarded = award, self._calm_shares(self.ledger.unfold(award.weights), price)
        recipe = self._awarded[1]
        prices = self.ledger.by_member(award.price_per_kwh + congestion.per_kwh)
        return {
            name: replace(award, weights=recipe.get(name, {}), price_per_kwh=price)
            for name, price in prices.items()
        }

    @abstractmethod
    def settle(
        self, award: Award, acks: Mapping[str, Ack], spool: Spool | None
    ) -> tuple[Ack, list[Account]]:
        """Have hosted members follow the award; `acks` are from those across links.

        Returns this node's acknowledgement, and the accounts of all in its process, its own first.
        """

    def congestion(self, round_: int) -> Congestion:
        limits = self.ledger.limits
        return self._congestion_by_round.get(round_) or limits.congestion(limits.opening_per_kwh())

    def _choose_sides(self, relaxed_kw: Vector) -> None:
        """Its members' earlier bids are all that it knows of them."""
        ledger, price = self.ledger, self._prices.price_per_kwh
        line = PriceLine(price, 0 * price, 0 * price, ledger.step_h)

        def respond(limits: Limits) -> Response:
            ledger.row_set.limits = limits
            (mix,) = ledger.best_mixes([line], price)
            return Response(mix.total, mix.solution.congestion.shared_per_kwh)

        self._meter.commit(relaxed_kw, price, respond, ledger.least_cost)

    def _calm_shares(self, recipe: Recipe, price_per_kwh: Vector) -> Recipe:
        """The same total, shared out more calmly. The tuned path has its own way."""
        children = [child.name for child in self.node.children if child.name in recipe]
        return self._method.calmer(recipe, children, price_per_kwh)

    def _recipes(self, pooled: RoundBids) -> list[Recipe]:
        guide = self._prices.guide
        return self._method.mixes(pooled, guide) if guide else pooled.sums

    def _with_on_off(self, answer: Bids) -> Bids:
        homes = sum(self.ledger.on_off_homes.values()) + self.ledger.has_sides
        return replace(answer, on_off=True, on_off_homes=homes) if homes else answer

    def _pass_rounding(self, rounding: Rounding | None) -> dict[str, Rounding]:
        """Each member's part of a request to propose on/off plans, or to commit to one."""
        if rounding is None:
            return {}
        recipe = self.ledger.unfold(rounding.weights)
        if self._meter.undecided and self._first_kw is not None:
            self._choose_sides(self.ledger.bid(recipe).load_kw if recipe else self._first_kw.sum(0))
        elif self.ledger.has_sides and self._has_committed and recipe and not rounding.commit:
            self._meter.follow(self.ledger.bid(recipe).load_kw)
        self._has_committed = rounding.commit
        for pool in self.ledger.pools.values():
            pool.number_afresh()
        if rounding.commit:
            self.ledger.restrict(recipe)
        return {name: Rounding(rounding.commit, recipe.get(name, {})) for name in self.ledger.pools}

    def _ask(
        self, prices: Prices, local: LocalPrices, roundings: Mapping[str, Rounding]
    ) -> dict[str, Prices]:
        self._asked_for_reach = prices.asks_reach
        asks_reach = (prices.asks_reach or self._meter.lacks_reach) and not self.node.hosts
        prices = replace(prices, asks_reach=asks_reach)
        self._prices, self.ledger.round = prices, prices.round
        kept = {round_: self.congestion(round_) for round_ in prices.best_rounds}
        self._congestion_by_round = kept | {prices.round: local.congestion}
        local_per_kwh = prices.price_per_kwh + local.congestion.per_kwh
        if local.guides or roundings or local_per_kwh.ndim > 1:
            guides = self._meter.guides(local, prices.round)
            self._requests = {
                name: replace(
                    prices,
                    price_per_kwh=price,
                    guide=guides.get(name),
                    rounding=roundings.get(name),
                )
                for name, price in self.ledger.by_member(local_per_kwh).items()
            }
        else:
            # One object for all lets the roll call broadcast it.
            shared = replace(prices, price_per_kwh=local_per_kwh)
            self._requests = dict.fromkeys(self.ledger.pools, shared)
        return self._requests

    def _confirm(
        self, award: Award, awards: Mapping[str, Award], acks: Mapping[str, Ack]
    ) -> tuple[Ack, Account]:
        congestion = self.congestion(award.best_round)
        ack, account = sum_confirmed(self.node, self.ledger, congestion, award, awards, acks)
        if self._first_kw is None:
            return ack, account
        by_child_kw = self._first_kw if self.node.grid else None
        return ack, replace(account, alone_kw=self._first_kw.sum(0), uncoordinated_kw=by_child_kw)

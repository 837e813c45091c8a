"""What the methods `paper` and `nested` do differently."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from bidtree.agents.market.figures import LoadFigures
from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.master import Mix
from bidtree.agents.market.pool import Recipe
from bidtree.agents.market.rows import Congestion
from bidtree.agents.market.supply import CostCurve, Dispatch, Offer
from bidtree.protocol.messages import Bid, Bids, Guide, Vector, Weights


@dataclass(frozen=True, eq=False)
class LocalPrices:
    """What a coordinator adds to the price from above."""

    congestion: Congestion
    guides: Mapping[str, Guide] = field(default_factory=dict)
    """By member."""


@dataclass(frozen=True, eq=False)
class MasterPlan:
    """Weights on the root's bids, with the supply that serves them."""

    weights: Weights
    total: Bid
    dispatch: Dispatch
    price_per_kwh: Vector
    """The marginal cost."""

    @property
    def objective(self) -> float:
        return self.dispatch.cost - self.total.benefit

    def figures(self, step_h: float) -> LoadFigures:
        cost = self.dispatch.generation_cost
        return LoadFigures(self.total.load_kw, self.price_per_kwh, cost, step_h)


class Method(ABC):
    """How one coordinator prices and mixes the bids in its ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger

    def pool(self, answers: Mapping[str, Bids], price_per_kwh: Vector) -> RoundBids:
        return self.ledger.pool(answers, price_per_kwh)

    @abstractmethod
    def relay(self, price_per_kwh: Vector, guide: Guide, best_round: int) -> LocalPrices:
        """Below the root: turn the parent's guide into prices for the members."""

    @abstractmethod
    def mixes(self, bids: RoundBids, guide: Guide) -> list[Recipe]:
        """Below the root: what to bid to the parent."""

    @abstractmethod
    def set_prices(
        self, curve: CostCurve, last: Offer, plan: MasterPlan | None, best_round: int
    ) -> tuple[Offer, LocalPrices]:
        """At the root: the next round's price. There is no `plan` before the first."""

    @abstractmethod
    def solve_master(self, curve: CostCurve, bids: RoundBids, price_per_kwh: Vector) -> MasterPlan:
        """At the root: the cheapest mix of the bids so far."""

    def calmer(self, recipe: Recipe, members: list[str], price_per_kwh: Vector) -> Recipe:
        """At the award: weights that give these members the same total, more calmly."""
        return recipe

    def start_again(self, plan: MasterPlan | None) -> None:  # noqa: B027 - optional
        """At the root: of the earlier bids, only those of this plan may still be mixed."""

    def _served(self, weights: Weights, mix: Mix) -> tuple[MasterPlan, Offer]:
        assert mix.solution.supply is not None
        total, marginal = self.ledger.net(mix.members.values()), mix.solution.supply.offer()
        dispatch = mix.solution.supply.dispatch(total.load_kw)
        return MasterPlan(weights, total, dispatch, marginal.price_per_kwh), marginal

"""Takes a coordinator's tariff through the stages of `market/sides.py`, if it is not convex."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.market.ledger import Ledger
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.method import LocalPrices
from bidtree.agents.market.sides import TRIAL_ROUNDS, Response, SideSearch, trying_sides, two_sided
from bidtree.agents.node import Node
from bidtree.agents.reach import reach_kw
from bidtree.protocol.messages import Bids, Guide, Vector

_RESTING_KW = 1e-3


class OwnMeter:
    def __init__(self, node: Node, ledger: Ledger) -> None:
        self._node, self._ledger = node, ledger
        self._heard_kw: dict[str, Vector] = {}
        self.lacks_reach = self.undecided = False
        """Until its children have told their reach, its term of the bound proves nothing."""
        if node.tariff and node.tariff.inverted.any():
            importing = node.tariff.committed(np.zeros(node.horizon.slots, bool))
            ledger.row_set.limits = replace(ledger.true_limits, tariff=importing)
            self.lacks_reach = True
            self.hear({})

    @property
    def reach_kw(self) -> Vector | None:
        """None until every linked child has told it."""
        node, heard_kw = self._node, self._heard_kw
        if node.hosts and not heard_kw:
            heard_kw[node.name] = reach_kw(node)
        return (
            None if len(heard_kw) < len(node.linked_children) else np.sum([*heard_kw.values()], 0)
        )

    def hear(self, answers: Mapping[str, Bids]) -> None:
        ledger, tariff = self._ledger, self._node.tariff
        for child in self._node.linked_children:
            if (answer := answers.get(child.name)) and answer.reach_kw is not None:
                self._heard_kw[child.name] = answer.reach_kw
        if tariff and self.lacks_reach and (known_kw := self.reach_kw) is not None:
            ledger.row_set.limits = replace(ledger.true_limits, tariff=tariff.relaxed(known_kw))
            self.lacks_reach = False
            self.undecided = ledger.has_sides = bool(two_sided(tariff, known_kw).any())

    def guides(self, local: LocalPrices, round_: int) -> Mapping[str, Guide]:
        tariff, added_per_kwh = self._node.tariff, local.congestion.shared_per_kwh
        if tariff and (self.lacks_reach or self.undecided) and round_ % TRIAL_ROUNDS == 1:
            return {
                n: trying_sides(each, tariff, added_per_kwh) for n, each in local.guides.items()
            }
        return local.guides

    def commit(
        self,
        relaxed_kw: Vector,
        price_per_kwh: Vector,
        respond: Callable[[Limits], Response],
        least_cost: Callable[[Vector], float],
    ) -> None:
        ledger, known_kw = self._ledger, self.reach_kw
        assert known_kw is not None
        search = SideSearch(ledger.true_limits, known_kw, price_per_kwh, respond, least_cost)
        ledger.row_set.limits, self.undecided = search.best(relaxed_kw), False

    def follow(self, load_kw: Vector) -> None:
        """Take the sides on which a committed plan has come to lie, which costs that plan no more.

        Where it rests, the other side costs it nothing either, and may offer something new.
        """
        ledger, tariff, held = self._ledger, self._node.tariff, self._ledger.limits.tariff
        assert tariff is not None
        assert held is not None
        known_kw = self.reach_kw
        assert known_kw is not None
        other = (held.import_per_kwh == tariff.export_per_kwh) ^ two_sided(tariff, known_kw)
        exporting = np.where(np.abs(load_kw) > _RESTING_KW, load_kw < 0, other)
        ledger.row_set.limits = replace(ledger.true_limits, tariff=tariff.committed(exporting))

"""The nested method at a root with one member.

Where the supply's cost has a kink, as when nothing may be exported, prices take many rounds to find
it. A lone home can be told of the kink, and can say at which price it would settle.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidtree.agents.market.ledger import RoundBids
from bidtree.agents.market.method import LocalPrices, MasterPlan
from bidtree.agents.market.nested import Nested
from bidtree.agents.market.room import supply_room
from bidtree.agents.market.supply import CostCurve, Offer
from bidtree.protocol.messages import Bids, Vector


class LoneHome(Nested):
    """With any other only member, it is `Nested`."""

    is_home = False
    _suggested_per_kwh: Vector | None = None

    def pool(self, answers: Mapping[str, Bids], price_per_kwh: Vector) -> RoundBids:
        self._suggested_per_kwh = None
        for answer in answers.values():
            self.is_home, self._suggested_per_kwh = answer.home, answer.suggested_per_kwh
        return super().pool(answers, price_per_kwh)

    def set_prices(
        self, curve: CostCurve, last: Offer, plan: MasterPlan | None, best_round: int
    ) -> tuple[Offer, LocalPrices]:
        offer, local = super().set_prices(curve, last, plan, best_round)
        if plan and self.is_home and self.ledger.round == 1:
            room = supply_room(curve, plan.dispatch, plan.total.load_kw)
            guides = {name: replace(guide, room=room) for name, guide in local.guides.items()}
            return offer, replace(local, guides=guides)
        if self._suggested_per_kwh is not None:
            # Any price gives a true bound, so a poor suggestion costs only this round.
            no_ramp_prices = [np.zeros(curve.horizon.slots - 1) for _ in curve.sources]
            offer = curve.offer(self._suggested_per_kwh, no_ramp_prices)
        return offer, local

"""Whole-number weights: one proposal from each member (the end of the paper's section 5.2)."""

from collections.abc import Mapping, Sequence

import numpy as np

from bidtree.agents.market.ledger import Ledger, RoundBids
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.pool import Recipe, loads_of
from bidtree.agents.market.row_set import MOST_CORRECTIONS, RowSet
from bidtree.protocol.messages import Bid, Vector, Weights

_MOST_SWEEPS, _RESTARTS_TIMES_MEMBERS = 20, 60
# A later proposal must be cheaper by this share of a member's payment, since members put those
# with fewer starts first.
_PREFERENCE = 2e-4
_TRACKING_FACTORS = (0.0, 0.01, 0.1, 1.0)


def selections(
    ledger: Ledger, pooled: RoundBids, relaxed: Weights, price_per_kwh: Vector
) -> list[Recipe]:
    """Whole proposals that keep the limits, and stay more or less near the relaxed plan."""
    mix = ledger.unfold(relaxed)
    relaxed_kw = ledger.bid(mix).load_kw if mix else np.zeros_like(price_per_kwh)
    proposals = {n: [ledger.pools[n].bids[k] for k in pooled.numbers[n]] for n in ledger.pools}
    slope = ledger.typical_price_per_kwh(price_per_kwh) / sum(ledger.sizes_kw().values())
    recipes: list[Recipe] = []
    for seed, factor in enumerate(_TRACKING_FACTORS):
        slopes = np.full_like(price_per_kwh, factor * slope)
        line = PriceLine(price_per_kwh, slopes, relaxed_kw, ledger.step_h)
        for _ in range(MOST_CORRECTIONS):
            places = select(proposals, ledger.row_set, line, seed)
            if not ledger.row_set.correct(loads_of(proposals[n][k] for n, k in places.items())):
                break
        recipes.append({name: {pooled.numbers[name][place]: 1.0} for name, place in places.items()})
    return recipes


def select(
    proposals: Mapping[str, Sequence[Bid]], row_set: RowSet, line: PriceLine, seed: int
) -> dict[str, int]:
    """The place of each member's chosen proposal, by local search.

    Members change their choice one at a time while that lowers the cost along `line` plus the
    penalties. When none can, no single change would ease an overload.
    """
    loads_kw = [np.array([bid.load_kw for bid in bids]) for bids in proposals.values()]
    own_costs = []
    for bids, load_kw in zip(proposals.values(), loads_kw, strict=True):
        payment = line.step_h * float(np.abs(line.price_per_kwh * load_kw[0]).sum())
        handicaps = (_PREFERENCE * payment + 1e-12) * np.arange(len(bids))
        own_costs.append(handicaps - [bid.benefit for bid in bids])

    # Each proposal's effect: its load in each slot, and then its part in each of the grid's rows.
    limits, slots = row_set.limits, len(line.price_per_kwh)
    rows = row_set.further_rows
    loads_kw = [
        np.hstack([own_kw, own_kw[:, rows.slots] * factors])
        for own_kw, factors in zip(loads_kw, rows.factors.T, strict=True)
    ]

    def costs(effects_kw: Vector) -> Vector:
        totals_kw, values_kw = effects_kw[:, :slots], effects_kw[:, slots:]
        curved = (totals_kw - line.reference_kw) ** 2 @ line.slope_per_kwh_kw / 2
        overloads_kw = np.abs(limits.overload_kw(totals_kw)).sum(axis=1)
        if rows:
            overloads_kw += rows.overload_kw((values_kw - rows.most_kw).T).sum(axis=0)
        penalties = limits.penalty_per_kwh * overloads_kw
        hourly: Vector = totals_kw @ line.price_per_kwh + curved + penalties
        return line.step_h * hourly + (limits.tariff.cost(totals_kw) if limits.tariff else 0.0)

    def descend(chosen: list[int]) -> tuple[float, list[int]]:
        total_kw = np.sum([load_kw[n] for load_kw, n in zip(loads_kw, chosen, strict=True)], axis=0)
        for _ in range(_MOST_SWEEPS):
            before = list(chosen)
            for member in random.permutation(len(chosen)).tolist():
                totals_kw = total_kw - loads_kw[member][chosen[member]] + loads_kw[member]
                chosen[member] = int((costs(totals_kw) + own_costs[member]).argmin())
                total_kw = totals_kw[chosen[member]]
            if chosen == before:
                break
        own = sum(each[n] for each, n in zip(own_costs, chosen, strict=True))
        return float(costs(total_kw[None])[0] + own), chosen

    # Few members leave few single changes, and there further starts cost little.
    random = np.random.default_rng(seed)
    restarts = range(_RESTARTS_TIMES_MEMBERS // len(loads_kw))
    starts = [
        [0] * len(loads_kw),
        *([int(random.integers(len(kw))) for kw in loads_kw] for _ in restarts),
    ]
    return dict(zip(proposals, min(map(descend, starts))[1], strict=True))

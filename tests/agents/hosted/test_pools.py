"""The masters of many feeders at once, against the master of one."""

import numpy as np
import pytest

from bidtree.agents.hosted.pools import Pools
from bidtree.agents.hosted.rows import BidRows
from bidtree.agents.market.limits import Limits
from bidtree.agents.market.load_cost import PriceLine
from bidtree.agents.market.master import Master
from bidtree.protocol.messages import Bid


def row(line, n):
    return PriceLine(line.price_per_kwh[n], line.slope_per_kwh_kw[n], line.reference_kw[n], 0.5)


@pytest.mark.parametrize("seed", range(30))
def test_the_active_set_method_agrees_with_the_general_solver(seed):
    rng = np.random.default_rng(seed)
    slots, size_kw = int(rng.choice([1, 5, 24, 60])), float(rng.choice([1, 1e4]))
    feeders = np.repeat([0, 1], rng.choice([1, 4, 40], 2))
    shape, counts = (2, slots), np.bincount(feeders)[:, None]
    limit_kw = [
        np.where(rng.random(shape) < 0.7, size_kw * counts * rng.uniform(0, 1.5), np.inf)
        for _ in "io"
    ]
    limits = Limits(*limit_kw, penalty_per_kwh=10, step_h=0.5)
    pools, members, known = Pools(feeders, limits), np.arange(len(feeders)), []
    # The second round starts from the first one's weights. Whole numbers make many ties.
    for round_ in (1, 2):
        loads_kw = size_kw * rng.integers(-2, 6, (len(feeders), 4, slots)).astype(float)
        loads_kw *= rng.random(loads_kw.shape) < 0.5
        benefits = size_kw * rng.normal(size=loads_kw.shape[:2]) * rng.choice([0, 1])
        pools.add([(members, BidRows(loads_kw, benefits, benefits[:, 0]))], round_)
        known.append((loads_kw, benefits))
        slope = rng.choice([0, 0.01]) * rng.random(shape) / size_kw
        price = rng.normal(0.1, 0.2, shape).round(1)
        line = PriceLine(price, slope, size_kw * rng.random(shape), 0.5)
        damper = PriceLine(price + 0.1, np.full(shape, 0.05 / size_kw), 0 * price, 0.5)
        (damped,), (mixes,) = (
            pools.best_mixes([line], round_, damper),
            pools.best_mixes([line], round_),
        )

        for n in (0, 1):
            bids = {
                m: dict(
                    enumerate(Bid(*b) for kw, own in known for b in zip(kw[m], own[m], strict=True))
                )
                for m in members[feeders == n]
            }
            master, own = Master(bids, limits.of_nodes(n)), row(line, n)

            def cost(load_kw, benefit, own=own, n=n):
                curve = own.price_per_kwh @ load_kw
                curve += own.slope_per_kwh_kw @ (load_kw - own.reference_kw) ** 2 / 2
                return 0.5 * curve + limits.of_nodes(n).penalty(load_kw) - benefit

            best = master.best_mix(own, 0.1).total
            found = pools.by_feeder(mixes.load_kw)[n], pools.by_feeder(mixes.benefits)[n]
            assert cost(*found) <= cost(best.load_kw, best.benefit) + 1e-6 * size_kw
            # A damper makes the prices unique, so then they must agree too.
            general = master.general(own, 0.1, row(damper, n))
            assert damped.price_per_kwh[n] == pytest.approx(general.local_price_per_kwh, abs=1e-4)
            assert damped.congestion_per_kwh[n] == pytest.approx(
                general.congestion.per_kwh, abs=1e-4
            )

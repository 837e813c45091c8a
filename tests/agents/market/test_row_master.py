"""The master over any rows."""

import numpy as np
import pytest

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.master import Master, PriceLine
from bidtree.agents.market.row_master import RowMaster
from bidtree.agents.market.row_set import RowSet
from bidtree.agents.market.rows import KW_LIMITS, Rows
from bidtree.protocol.messages import Bid

MEMBERS, SLOTS = 4, 6


def instance(seed):
    rng = np.random.default_rng(seed)
    pools = {
        str(member): {n: Bid(rng.uniform(-2, 5, SLOTS), rng.normal()) for n in range(9)}
        for member in range(MEMBERS)
    }
    limits = Limits(rng.uniform(2, 8, SLOTS), np.full(SLOTS, 1.0), penalty_per_kwh=2, step_h=0.5)
    price, zeros = rng.normal(0.1, 0.2, SLOTS), np.zeros(SLOTS)
    line = PriceLine(price, zeros + rng.choice([0, 0.01]), zeros, 0.5)
    damper = PriceLine(price + rng.normal(0, 0.1, SLOTS), zeros + 0.05, zeros, 0.5)
    return rng, pools, RowSet(limits, MEMBERS), line, damper


@pytest.mark.parametrize("seed", range(8))
def test_a_kw_limit_is_the_row_of_all_ones(seed):
    rng, pools, row_set, line, damper = instance(seed)
    on_total = Master(pools, row_set.limits).dense(line, 0.1, damper)
    on_rows = RowMaster(pools, row_set, rng.uniform(1, 3, MEMBERS)).dense(line, 0.1, damper)
    for price in on_rows.local_price_per_kwh:
        assert price == pytest.approx(on_total.local_price_per_kwh, abs=1e-4)
    assert on_rows.congestion.rent == pytest.approx(on_total.congestion.rent, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_the_dense_method_agrees_with_the_general_solver_and_proves_its_cost(seed):
    rng, pools, row_set, line, damper = instance(seed)
    limits, slots = KW_LIMITS + rng.integers(2, size=20), rng.integers(SLOTS, size=20)
    extra = Rows(limits, slots, rng.uniform(-0.3, 1, (20, MEMBERS)), rng.uniform(-1, 4, 20))
    row_set.rows = rows = Rows.stacked([row_set.rows, extra])
    master = RowMaster(pools, row_set, rng.uniform(1, 3, MEMBERS))
    dense, general = master.dense(line, 0.1, damper), master.general(line, 0.1, damper)
    assert dense.local_price_per_kwh == pytest.approx(general.local_price_per_kwh, abs=1e-3)

    flat = PriceLine(line.price_per_kwh, *np.zeros((2, SLOTS)), 0.5)
    mix = master.best_mix(flat, 0.1)
    cost = 0.5 * flat.price_per_kwh @ mix.total.load_kw - mix.total.benefit
    cost += 2 * 0.5 * rows.overload_kw(rows.excess_kw(mix.loads_kw)).sum()
    congestion = mix.solution.congestion
    least = sum(
        min(0.5 * price @ bid.load_kw - bid.benefit for bid in pool.values())
        for pool, price in zip(pools.values(), flat.price_per_kwh + congestion.per_kwh, strict=True)
    )
    assert least - congestion.rent == pytest.approx(cost, abs=1e-5)

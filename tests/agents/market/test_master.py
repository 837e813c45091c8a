"""A feeder's master problem."""

import numpy as np
import pytest

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.master import Master, PriceLine
from bidtree.agents.market.pool import weighted
from bidtree.protocol.messages import Bid


@pytest.mark.parametrize("seed", range(40))
def test_the_dense_master_agrees_with_the_general_solver(seed):
    rng = np.random.default_rng(seed)
    slots, size_kw = int(rng.integers(1, 30)), float(rng.choice([1, 1e4]))
    pools = {
        name: {
            n: Bid(
                size_kw * rng.uniform(-2, 5, slots) * (rng.random(slots) < 0.6),
                size_kw * rng.normal(),
            )
            for n in range(rng.integers(1, 20))
        }
        for name in "abcde"[: rng.integers(1, 6)]
    }
    limit_kw = [
        np.where(rng.random(slots) < 0.7, size_kw * rng.uniform(0, 8), np.inf) for _ in "io"
    ]
    limits = Limits(*limit_kw, penalty_per_kwh=10, step_h=0.5)
    slope = rng.choice([0, 0.01]) * rng.random(slots) / size_kw
    line = PriceLine(rng.normal(0.1, 0.2, slots), slope, size_kw * rng.random(slots), 0.5)
    master = Master(pools, limits)

    def cost(answer):
        total = weighted(
            dict(enumerate(b for p in pools.values() for b in p.values())),
            dict(enumerate(answer.weights)),
        )
        curve = (
            line.price_per_kwh @ total.load_kw
            + slope @ (total.load_kw - line.reference_kw) ** 2 / 2
        )
        return 0.5 * curve + limits.penalty(total.load_kw) - total.benefit

    dense, general = master.dense(line, 0.1, None), master.general(line, 0.1, None)
    assert cost(dense) == pytest.approx(cost(general), abs=1e-7 * size_kw)
    # A damper makes the prices unique, so then they must agree too.
    damper = PriceLine(
        line.price_per_kwh + rng.normal(0, 0.1, slots),
        np.full(slots, 0.05 / size_kw),
        np.zeros(slots),
        0.5,
    )
    dense, general = master.dense(line, 0.1, damper), master.general(line, 0.1, damper)
    assert dense.local_price_per_kwh == pytest.approx(general.local_price_per_kwh, abs=1e-4)
    assert dense.congestion.per_kwh == pytest.approx(general.congestion.per_kwh, abs=1e-4)

import numpy as np
import pytest

from bidtree.agents.market.limits import Limits
from bidtree.agents.market.stabilisation import Stabilisation


def test_the_bound_is_proven_at_the_local_price_where_a_limit_binds():
    limits = Limits(np.full(4, 10.0), np.full(4, np.inf), penalty_per_kwh=2.0, step_h=1.0)
    local = Stabilisation(limits, price_per_kwh=np.array([0.5, 0.5, 0.5, 2.4]))
    congestion, above = np.array([0.3, 0.0, 0.1, 2.0]), np.array([0.1, 0.1, 0.6, 0.1])
    # It binds; it is slack; the price from above is higher already; the penalty caps it.
    assert local.for_bound(congestion, above) == pytest.approx([0.4, 0.0, 0.0, 2.0])

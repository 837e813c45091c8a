"""Random trees of every device type, across links and on the tuned path."""

import numpy as np
import pytest

from support.audit import Audit
from support.checks import check_alike
from support.simulation import clear
from support.trees import random_tree


def test_packing_changes_neither_the_optimum_nor_much_the_rounds():
    rounds = []
    for seed in range(6):
        content = random_tree(seed, homes=8, depth=2 + seed % 3)
        linked = clear(content)
        content["tree"]["pack"] = True
        packed = clear(content)
        check_alike(linked, packed)
        rounds.append((linked.rounds, packed.rounds))
    linked_rounds, packed_rounds = np.sum(rounds, axis=0)
    assert packed_rounds == pytest.approx(linked_rounds, rel=0.3)


@pytest.mark.parametrize("seed", range(100, 140))
def test_the_tuned_path_reaches_an_optimum_that_the_audit_confirms(seed):
    content = random_tree(seed, homes=5 + seed % 9, size=[1, 1e3][seed % 2])
    content["tree"]["pack"] = True
    result = clear(content)
    Audit(content).check(result)
    assert result.status == "optimal"

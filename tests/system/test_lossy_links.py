"""Impaired links between real processes."""

import pytest
import yaml

import bidtree

from support.paths import EXAMPLES, public_data


@pytest.mark.parametrize("source", ["example", "reference"])
def test_at_10_percent_loss_real_sockets_still_reach_the_optimum(source):
    path = EXAMPLES / "paper.yaml" if source == "example" else public_data("cases/paper-8.yaml")
    content = yaml.safe_load(path.read_text())
    for branch in content["tree"]["children"]:
        for node in (branch, *branch["children"]):
            node["link"] = {"loss": 0.1}
    result = bidtree.run(bidtree.from_dict(content), method="nested")
    assert result.status == "optimal"
    assert sum(round_.levels[2].messages for round_ in result.history) > 2 * 8 * result.rounds

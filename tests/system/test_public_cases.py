"""The large trees of the public data, built from measured sessions, loads and prices."""

import copy
import json

import pytest
import yaml

import bidtree

from support.checks import check_against, check_can_be_followed
from support.paths import public_data
from support.simulation import clear
from support.trees import DISHES

MOST_ROUNDS = {
    "paper-8": 30,
    "street-24": 30,
    "overloaded": 30,
    "congested-hourly": 15,
    "congested-15min": 30,
    "solar-negative-prices": 40,
    "winter-four-levels": 40,
}


def reference(case):
    optimum = json.loads(public_data("cases/optimal-objectives.json").read_text())[case]
    return bidtree.load(public_data(f"cases/{case}.yaml")), optimum


@pytest.mark.parametrize("case", MOST_ROUNDS)
def test_solve_finds_the_known_optimum(case):
    checked, optimum = reference(case)
    result = bidtree.solve(checked)
    assert result.objective == pytest.approx(optimum, abs=1e-6)
    assert result.lower_bound <= optimum + 1e-6


@pytest.mark.parametrize("case", MOST_ROUNDS)
def test_nested_reaches_the_known_optimum_in_few_rounds(case):
    checked, optimum = reference(case)
    result = clear(checked)
    check_against(result, optimum)
    assert result.rounds <= MOST_ROUNDS[case]


@pytest.mark.parametrize("case", ["paper-8", "street-24"])
def test_paper_reaches_the_known_optimum_over_real_processes(case):
    checked, optimum = reference(case)
    result = bidtree.run(checked, method="paper")
    check_against(result, optimum)
    assert len({node.pid for node in result.nodes.values()}) == len(result.nodes)


def with_on_off_devices(content):
    content = copy.deepcopy(content)
    for number, block in enumerate(h for f in content["tree"]["children"] for h in f["children"]):
        for device in block["devices"]:
            device |= {"min_kw": 1.4} if device["type"] == "ev" else {}
        window = ({"earliest": "19:00", "latest": "07:00"}, {})[number % 2]
        block["devices"].append(DISHES | window | {"minutes": 80 + 10 * (number % 5)})
    return content


def test_the_congested_reference_tree_ends_near_its_bound():
    content = yaml.load(public_data("cases/congested-hourly.yaml").read_text(), yaml.CSafeLoader)
    checked = bidtree.from_dict(with_on_off_devices(content))
    result = clear(checked)
    check_can_be_followed(checked, result)
    assert result.relative_gap <= 1e-3
    assert result.overload_kwh <= 0.01

"""The trees in examples/reference, against their known optima and a bound on their rounds."""

import tomllib
from pathlib import Path

import pytest
import yaml

import bidtree

from support.audit import Audit
from support.checks import check_against, check_can_be_followed
from support.commands import invoke
from support.paths import EXAMPLES
from support.simulation import clear

FOLDER = EXAMPLES / "reference"
OPTIMA = tomllib.loads((FOLDER / "optima.toml").read_text("utf-8"))
ON_OFF = "one-home-on-off.yaml"

# About a third above what they take, as processors round differently.
MOST_ROUNDS = {
    ("../paper.yaml", "nested"): 20,
    ("../paper.yaml", "paper"): 67,
    ("street.yaml", "nested"): 12,
    ("street.yaml", "paper"): 42,
    ("overloaded.yaml", "nested"): 17,
    ("congested-hourly.yaml", "nested"): 11,
    ("congested-15min.yaml", "nested"): 19,
    ("solar.yaml", "nested"): 48,
    ("winter.yaml", "nested"): 55,
    ("fused.yaml", "nested"): 9,
    ("one-home.yaml", "nested"): 3,
    ("two-batteries.yaml", "nested"): 60,
}


def test_every_tree_has_an_optimum_and_a_bound_on_rounds():
    trees = {path.name for path in FOLDER.glob("*.yaml")} | {"../paper.yaml"}
    assert trees == set(OPTIMA) == {name for name, _ in MOST_ROUNDS} | {ON_OFF}


@pytest.mark.parametrize("name", OPTIMA, ids=lambda name: Path(name).stem)
def test_solve_finds_the_known_optimum_and_the_audit_confirms_it(name):
    expanded = invoke("expand", FOLDER / name)
    content = yaml.load(expanded.stdout, yaml.CSafeLoader)
    result, audit = bidtree.solve(bidtree.from_dict(content)), Audit(content)
    assert result.objective == pytest.approx(OPTIMA[name], abs=1e-6)
    assert result.lower_bound <= OPTIMA[name] + 1e-6
    audit.check(result)
    assert audit.lower_bound(result.sources_kw) == pytest.approx(OPTIMA[name], abs=1e-6)
    assert (result.overload_kwh > 1e-3) == (name == "overloaded.yaml")


@pytest.mark.parametrize(("name", "method"), MOST_ROUNDS, ids=lambda name: Path(name).stem)
def test_the_market_reaches_the_known_optimum_in_few_rounds(name, method):
    result = clear(bidtree.load(FOLDER / name), method=method)
    check_against(result, OPTIMA[name])
    assert result.rounds <= MOST_ROUNDS[name, method]


def test_one_home_with_on_off_devices_comes_within_a_percent_of_its_optimum():
    checked, optimum = bidtree.load(FOLDER / ON_OFF), OPTIMA[ON_OFF]
    result = clear(checked)
    check_can_be_followed(checked, result)
    assert result.lower_bound - 1e-6 <= optimum <= result.objective + 1e-6
    assert result.objective <= 1.01 * optimum
    assert result.rounds <= 74

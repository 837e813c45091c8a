"""`actual` and `failsafe_kw` in a tree file, and the warning about a load far above a limit."""

import json

import pytest
import yaml

import bidtree
from bidtree.agents.settings.horizon import Clock
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.treefile.expand import to_yaml, tree_values
from bidtree.topology.treefile.loader import load_with_actual

from support.commands import write_tree
from support.trees import feeder, home, tree

CAR = {"type": "ev", "max_kw": 11, "energy_kwh": 12, "arrive": "13:00", "depart": "15:00"}
STAY = {
    "arrive": "2025-01-15T13:30:00+00:00",
    "depart": "2025-01-15T15:00:00+00:00",
    "energy_kwh": 3.0,
}
HOURLY = {"schedule": {"every_minutes": 60}}


def test_only_replay_needs_the_files_of_actual_and_no_bundle_has_it(tmp_path):
    load = {"type": "load", "kw": 1, "actual": {"kw": {"file": "meter.csv"}}}
    content = (
        tree(home("a", load, CAR | {"actual": {"energy_kwh": 20}}), address="localhost") | HOURLY
    )
    checked = bidtree.load(write_tree(tmp_path, content))
    assert bidtree.solve(checked).load_kw.sum() == pytest.approx(4 + 12)
    deploy(checked, tmp_path / "out")
    assert "actual" not in (tmp_path / "out/a/node.yaml").read_text()
    with pytest.raises(bidtree.InputError, match=r"device 'load', actual, kw.*meter\.csv"):
        load_with_actual(write_tree(tmp_path, content))


def test_expand_keeps_what_differs_and_sessions_replace_a_routine(tmp_path):
    content = tree(home("a", CAR | {"actual": {"sessions": [STAY], "max_kw": 11, "min_kw": 2}}))
    text = to_yaml(tree_values(load_with_actual(write_tree(tmp_path, content))))
    (car,) = yaml.safe_load(text)["tree"]["children"][0]["devices"]
    assert car["actual"] == {"sessions": [STAY], "min_kw": 2}
    assert (
        to_yaml(tree_values(load_with_actual(write_tree(tmp_path, yaml.safe_load(text))))) == text
    )


@pytest.mark.parametrize(
    ("actual", "message"),
    [
        (5, "actual: expected a block"),
        ({"energy": 3}, "actual, energy: unknown key"),
        ({"max_kw": -1}, "actual, max_kw: expected"),
        ({"name": "other"}, "belongs to the device itself"),
        ({"depart": "13:00"}, "actual, depart: equals arrive"),
    ],
)
def test_mistakes_in_actual_are_named(tmp_path, actual, message):
    with pytest.raises(bidtree.InputError, match=message):
        load_with_actual(write_tree(tmp_path, tree(home("a", CAR | {"actual": actual}))))


def deployed(tmp_path, *homes, **limits):
    street = feeder("street", *homes, address="localhost:7712", **limits)
    town = {"name": "town", "fleet": {"homes": 5}}
    content = tree(street, town, address="localhost:7710", import_limit_kw=40) | HOURLY
    deploy(bidtree.from_dict(content), tmp_path)
    return lambda name: read_bundle(tmp_path / name).failsafes


def test_the_default_failsafe_is_an_equal_share_per_home_of_the_tightest_limit_above(tmp_path):
    homes = home("a"), home("b", import_limit_kw=2), home("c", failsafe_kw=1)
    of = deployed(tmp_path, *homes, import_limit_kw={"17:00": 9, "21:00": 30}, export_limit_kw=6)
    evening, night = Clock(17 * 3600), Clock(21 * 3600)
    assert of("a")["a"].import_kw == {evening: 3, night: 5}
    assert of("a")["a"].export_kw == {Clock(0): 2}
    assert [list(of(name)[name].import_kw.values()) for name in ("b", "c", "town")] == [
        [2],
        [1],
        [25],
    ]
    assert of("street")["a"] == of("a")["a"]
    assert (of("central").keys(), of("a").keys()) == ({"street", "town"}, {"a"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "it is damaged"),
        (json.dumps({"format": 2}), "a newer one is needed"),
        (
            json.dumps({"format": 1, "nodes": {"a": {"homes": 1, "import_kw": {"00:00": -1}}}}),
            "damaged",
        ),
    ],
)
def test_a_failsafe_file_that_cannot_be_trusted_is_refused(tmp_path, text, message):
    of = deployed(tmp_path, home("a"))
    (tmp_path / "a/failsafe.json").write_text(text)
    with pytest.raises(bidtree.InputError, match=message):
        of("a")


def test_failsafes_that_do_not_fit_or_have_no_effect_are_pointed_out():
    content = tree(home("a", failsafe_kw=7), home("b"), import_limit_kw=10)
    assert "sum to 12 kW, above its own 10 kW" in bidtree.from_dict(content).warnings[0]
    content["tree"]["pack"] = True
    assert "failsafe_kw has no effect" in bidtree.from_dict(content).warnings[0]
    with pytest.raises(bidtree.InputError, match="the root's cap is its import_limit_kw"):
        bidtree.from_dict(tree(failsafe_kw=3))


@pytest.mark.parametrize(
    ("kw", "own", "expected"),
    [
        (500, {"import_limit_kw": 14}, "500 kW is far above the import limit of 14 kW at 'a'"),
        (500, {}, "500 kW is far above the import limit of 18 kW at 'central'"),
        (20, {"import_limit_kw": 14}, None),
        (5, {"import_limit_kw": [0, 14, 14, 14]}, None),
    ],
)
def test_a_fixed_load_far_above_a_limit_is_probably_in_watts(kw, own, expected):
    content = tree(home("a", {"type": "load", "kw": kw}, **own), import_limit_kw=18)
    assert [expected in each for each in bidtree.from_dict(content).warnings] == [True] * bool(
        expected
    )

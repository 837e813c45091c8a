"""Experiments on a street: the number of cars, and shapes that leave a grid whole."""

import csv

import pytest

import bidtree
from bidtree.scripts.experiment.points import plan_experiment

from support.experiments import EV, experiment, write_experiment
from support.network_files import write_network
from support.trees import feeder, home, tree


def trees_of(folder, content, **grid):
    return [
        point.tree(0) for point in plan_experiment(write_experiment(folder, content, grid=grid))[1]
    ]


def test_more_cars_include_the_fewer_and_are_spread_along_the_street(tmp_path):
    content = tree(*(home(f"h{n}", EV) for n in range(12)))
    cars = [
        [sum(d.name.startswith("ev") for d in each.devices) for each in point.root.children]
        for point in trees_of(tmp_path, content, cars=[0, 3, 4, 12, 15])
    ]
    assert [sum(each) for each in cars] == [0, 3, 4, 12, 15]
    assert all(list(counts) == sorted(counts) for counts in zip(*cars, strict=True))
    assert [sum(cars[1][third : third + 4]) for third in (0, 4, 8)] == [1, 1, 1]
    assert cars[4] == [1 + first for first in cars[1]]


@pytest.mark.parametrize(
    ("child", "message"),
    [
        (home("ash", {"type": "load", "kw": 1}), "no ev to copy"),
        ({"name": "town", "fleet": {"homes": 3}}, "the cars of the fleet 'town'"),
    ],
)
def test_cars_need_cars_to_copy(tmp_path, child, message):
    with pytest.raises(bidtree.InputError, match=message):
        trees_of(tmp_path, tree(child), cars=[2])


def test_a_new_shape_keeps_every_home_at_its_bus(tmp_path):
    write_network(tmp_path)
    street = feeder("street", home("ash", bus=20), home("birch", bus=30), grid="lane.json")
    (point,) = trees_of(tmp_path, tree(street), homes=[4], depth=[3])
    assert [each.bus for each in point.root.children[0].children] == [20, 20, 30, 30]


def test_an_experiment_says_how_many_cars_the_street_takes(tmp_path):
    """One phase carries 100 A, or about 21 kW: two cars at once, and eight in four hours."""
    write_network(tmp_path)
    car = {"type": "ev", "max_kw": 10, "energy_kwh": 10}
    street = feeder("street", home("ash", car, bus=20, phase="a"), grid="lane.json", pack=True)
    content = tree(street, sources=[{"price_per_kwh": [0.1, 0.2, 0.3, 0.4]}])
    done = experiment(write_experiment(tmp_path, content, repeats=1, grid={"cars": [2, 8, 9]}))
    answer = "uncoordinated, 2 but not 8; planned, 8 but not 9."
    assert answer in done.stdout
    assert answer in (tmp_path / "out/experiment.html").read_text()
    rows = list(csv.DictReader((tmp_path / "out/runs.csv").read_text().splitlines()))
    assert [row["limits_kept"] for row in rows] == ["True", "True", "False"]
    assert float(rows[1]["max_loading_percent"]) == pytest.approx(100, abs=1)
    assert float(rows[1]["uncoordinated_max_loading_percent"]) > 350
    again = experiment(tmp_path / "trial.yaml")
    assert ("0 runs to make" in again.stderr, again.stdout) == (True, done.stdout)

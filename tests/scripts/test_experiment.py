"""Experiment files, and the trees that they make."""

import pytest
import yaml

import bidtree
from bidtree.scripts.experiment.points import plan_experiment

from support.commands import write_tree
from support.experiments import EV, SMALL, experiment, write_experiment
from support.paths import EXAMPLES
from support.trees import feeder, home, tree


def town(north=None, south=None):
    streets = [
        feeder(name, *(home(f"{name}-{n}", EV) for n in range(1, 5)), **(settings or {}))
        for name, settings in (("north", north), ("south", south))
    ]
    return tree(*streets)


def tree_with(folder, content, **fixed):
    (point,) = plan_experiment(write_experiment(folder, content, fixed=fixed))[1]
    return point.tree(seed=0)


def mistakes(path):
    with pytest.raises(bidtree.InputError) as raised:
        plan_experiment(path)
    return raised.value.problems


def nodes(built):
    return {node.name: node for node in built.root.walk()}


def outline(node):
    """Nested lists of feeders, with the number of homes in each lowest one."""
    if all(child.devices for child in node.children):
        return len(node.children)
    return [outline(child) for child in node.children]


def test_link_keys_reach_every_link_and_a_named_node_has_the_last_word(tmp_path):
    content = town(north={"link": {"delay_ms": 3, "loss": 0.5}}) | {"link": "satellite"}
    slow = {"nodes.south-1.link.delay_ms": 900}
    built = nodes(tree_with(tmp_path, content, **slow, delay_ms=20))
    delays_s = {name: node.quality.delay_s for name, node in built.items()}
    assert delays_s == dict.fromkeys(built, 0.02) | {"central": 0, "south-1": 0.9}
    assert (built["north"].quality.loss, built["south-1"].quality.loss) == (0.5, 0.01)

    north = nodes(tree_with(tmp_path, content, jitter_ms=0, link="lte"))["north"].quality
    assert (north.delay_s, north.jitter_s, north.loss) == (0.035, 0, 0.005)


def test_paths_reach_any_setting_and_leave_aliases_alone(tmp_path):
    settings = {
        "horizon.step_minutes": 30,
        "supply.sources.1.quadratic_cost": 0.5,
        "tree.children.north.children.north-1.devices.ev.max_kw": 3,
        "nodes.south-2.devices.ev.energy_kwh": 2,
        "nodes.north.import_limit_kw": None,
        "nodes.south.faults": [{"action": "pause", "round": 2, "seconds": 1}],
        "deadline_s": 4,
    }
    built = tree_with(tmp_path, town(north={"import_limit_kw": 5}), **settings)
    cars = {name: node.devices[0] for name, node in nodes(built).items() if node.devices}
    assert (built.horizon.slots, built.market.deadline_s) == (8, 4)
    assert built.supply.sources[0].quadratic_cost == 0.5
    assert (cars["north-1"].max_kw[0], cars["north-2"].max_kw[0]) == (3, 7)
    assert (cars["south-2"].energy_kwh, cars["south-1"].energy_kwh) == (2, 8)
    assert not nodes(built)["north"].limits(built.market)
    assert nodes(built)["south"].faults[0].action == "pause"


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ({"depth": 1}, 8),
        ({"depth": 3}, [[2, 2], [2, 2]]),
        ({"fan_out": 4}, [4, 4]),
        ({"fan_out": 8}, 8),
        ({"fan_out": 1, "depth": 3}, [[8]]),
        ({"homes": 2}, [1, 1]),
        ({"homes": 1}, [1]),
        ({"homes": 21}, [11, 10]),
        ({"homes": 42, "depth": 3, "fan_out": 2}, [[11, 10], [11, 10]]),
    ],
)
def test_shapes(tmp_path, shape, expected):
    assert outline(tree_with(tmp_path, town(), **shape).root) == expected


def test_pack_hosts_homes_in_the_lowest_feeders_and_links_go_to_the_rest(tmp_path):
    built = tree_with(tmp_path, town(), homes=100, depth=3, fan_out=2, pack=True, delay_ms=5)
    assert [node.quality.delay_s for node in built.root.processes()] == [0] + [0.005] * 6
    assert built.warnings == ()
    unpacked = tree_with(tmp_path, SMALL | {"link": "lte"}, pack=False)
    assert [node.quality.delay_s for node in unpacked.root.processes()] == [0, 0.035, 0.035]


def test_more_homes_meet_the_same_prices(tmp_path):
    content = town(north={"import_limit_kw": [2, 2, 2, 28]})
    content["supply"] = {
        "fixed_load_kw": [9, 0, 3, 1],
        "sources": [
            {"quadratic_cost": 0.004, "max_kw": 15, "ramp_kw_per_hour": 2},
            {"price_per_kwh": [0.1, 0.2, 0.3, 0.4], "quadratic_cost": 0.01},
        ],
    }
    few, many = (bidtree.solve(tree_with(tmp_path, content, homes=n)) for n in (8, 40))
    assert few.nodes["north"].congestion_rent > 0.1
    assert many.objective == pytest.approx(5 * few.objective, rel=1e-6)
    for name in ("central", "north"):
        expected = pytest.approx(few.nodes[name].price_per_kwh, abs=1e-5)
        assert many.nodes[name].price_per_kwh == expected


def test_a_fleet_grows_with_its_share_of_the_homes(tmp_path):
    fleet = {"name": "city", "fleet": {"homes": 9}, "import_limit_kw": 30}
    built = tree_with(tmp_path, tree(fleet, home("ash", EV)), homes=30, depth=2)
    city = nodes(built)["city"]
    assert (city.fleet.homes, city.import_limit_kw[0]) == (27, 90)
    assert [len(child.children) for child in built.root.children] == [2, 2]


def test_a_new_shape_keeps_limits_or_is_refused(tmp_path):
    content = town(north={"import_limit_kw": 9})
    built = tree_with(tmp_path, content, depth=3)
    north = nodes(built)["north"]
    assert (north.import_limit_kw[0], outline(north)) == (9, [2, 2])
    before, after = (bidtree.solve(each).objective for each in (bidtree.from_dict(content), built))
    assert after == pytest.approx(before)
    (problem,) = mistakes(write_experiment(tmp_path, content, grid={"depth": [1, 2]}))
    assert "'north', whose import_limit_kw would be lost" in problem.message


def test_new_feeders_take_the_old_ones_link_if_they_had_the_same(tmp_path):
    built = tree_with(tmp_path, town({"link": "lte"}, {"link": "lte"}), depth=3)
    assert {node.quality.delay_s for node in built.root.walk() if node.children} == {0, 0.035}
    (problem,) = mistakes(write_experiment(tmp_path, town({"link": "lte"}), fixed={"depth": 3}))
    assert "have different links" in problem.message


def test_every_mistake_is_listed_once_with_its_line_before_anything_runs(tmp_path):
    write_tree(tmp_path, town(north={"import_limit_kw": 9}))
    lines = {
        "tree: tree.yaml": None,
        "repeats: 0": "repeats: expected a whole number, at least 1",
        "fixed:": None,
        "  delay: 5": "did you mean 'delay_ms'?",
        "  nodes.nroth.link: lte": "no node is named 'nroth'; did you mean 'north'?",
        "  horizon.step: 30": "did you mean 'step_minutes'?",
        "  gap: 0.1": None,
        "  seed: 1": "at the top of the file",
        "grid:": None,
        "  market.gap: [0.2]": "is set already, under fixed",
        "  jitter_ms: 5": "a single value goes under fixed",
        "  loss:": None,
        "    - 0.1": None,
        "    - 5": "loss: expected a number, at least 0 and at most 1",
        "  link: [lan, ltee]": "ltee",
        "  method: [nested, paper]": "method paper cannot keep limits",
        "  homes: [4, 4]": "has a value twice",
        "  depth: [2, many]": "depth: expected a whole number",
    }
    (tmp_path / "trial.yaml").write_text("\n".join(lines))
    done = experiment(tmp_path / "trial.yaml")
    expected = [(n, words) for n, words in enumerate(lines.values(), 1) if words]
    assert done.exit_code == 2
    for printed, (n, words) in zip(done.stderr.splitlines()[:-1], expected, strict=True):
        assert f"trial.yaml, line {n}: " in printed
        assert words in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "expected an experiment file"),
        ("grid: {loss: [0]}", "tree: missing"),
        ("tree: gone.yaml", "there is no file"),
        ("tree: tree.yaml\nversion: 2", "a newer one is needed"),
        ("tree: tree.yaml\ngrid: [loss]", "grid: expected a block"),
        ("tree: tree.yaml\nfixed: {fan_out: 1}", "must be given as depth"),
        ("tree: tree.yaml\nfixed: {homes: 1e9}", "use a fleet"),
        ("tree: tree.yaml\nfixed: {horizon.hours.x: 1}", "inside the single value"),
        ("tree: tree.yaml\nfixed: {nodes.ash: 1}", "name one of the node's settings"),
        ("tree: tree.yaml\nfixed: {link: [lte]}", "link: expected a block"),
        (
            f"tree: tree.yaml\ngrid: {{gap: {[*range(101)]}, homes: {[*range(100)]}}}",
            "10,100 points",
        ),
        (yaml.safe_dump(SMALL), "this is a tree file"),
    ],
)
def test_bad_files(tmp_path, text, words):
    write_experiment(tmp_path).write_text(text)
    (problem,) = mistakes(tmp_path / "trial.yaml")
    assert words in str(problem)


@pytest.mark.parametrize(
    "content",
    [town({"import_limit_kw": -1}), town({"import_limit_kw": 1}) | {"market": {"method": "paper"}}],
)
def test_a_mistake_in_the_tree_is_placed_in_the_tree(tmp_path, content):
    (problem,) = mistakes(write_experiment(tmp_path, content, grid={"delay_ms": [1, 2]}))
    assert problem.file == str(tmp_path / "tree.yaml")


def test_a_change_in_a_file_that_the_tree_reads_makes_another_tree(tmp_path):
    content = tree(home("ash", {"type": "load", "kw": {"file": "load.csv", "unit": "kW"}}))
    path, fingerprints = write_experiment(tmp_path, content), []
    for kw in (1, 2, 1):
        lines = [f"2025-01-15T{hour}:00Z,{kw}\n" for hour in range(10, 20)]
        (tmp_path / "load.csv").write_text("".join(["time,kw\n", *lines]))
        fingerprints.append(plan_experiment(path)[1][0].fingerprint)
    assert fingerprints[0] == fingerprints[2] != fingerprints[1]


@pytest.mark.parametrize(
    "path", sorted((EXAMPLES / "experiments").glob("*.yaml")), ids=lambda p: p.stem
)
def test_the_examples_are_sound(path):
    points = plan_experiment(path)[1]
    assert len({point.fingerprint for point in points}) == len(points) > 1

"""Network files, and the tree file's `grid`, `bus` and `phase`."""

import json
import pickle
import sys

import pytest
import yaml

import bidtree
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.treefile.expand import values_of

from support.commands import invoke, write_tree
from support.network_files import frame, lane, write_network, write_street
from support.paths import EXAMPLES
from support.trees import feeder, home, tree

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2.5}


def street_in(path):
    return bidtree.load(path).root.children[0]


def refusal(path, command="check"):
    done = invoke(command, path)
    assert (done.exit_code, done.stdout) == (2, "")
    return done.stderr


def test_a_child_may_be_a_home_a_feeder_or_a_fleet(tmp_path):
    town = {"name": "town", "bus": 10, "fleet": {"homes": 2}}
    flats = feeder("flats", home("flat"), bus=20)
    path = write_street(tmp_path, None, home("ash", bus=30, phase="C"), flats, town)
    street = street_in(path)
    assert street.attachments == [(30, "c"), (20, "abc"), (10, "abc")]
    assert pickle.loads(pickle.dumps(street.own_part())).attachments == street.attachments
    assert street.children[0].own_part().bus is None
    shown = invoke("check", path).stdout
    assert "grid: 4 buses, 2 lines (200 m), 1 transformer (100 kVA), fed at 1 pu" in shown
    assert "ash (home, bus 30, phase c)" in shown


def test_a_table_of_homes_gives_buses_and_phases():
    attachments = street_in(EXAMPLES / "grid/street.yaml").attachments
    assert attachments[:3] == [(1, "a"), (1, "b"), (2, "c")]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus": {30: {"in_service": False}}}, "node 'birch', bus: bus 30 is out of service"),
        ({"line": {7: {"in_service": False}}}, "node 'birch', bus: bus 30 is not supplied"),
        (
            {"switch": {0: {"bus": 10, "et": "t", "element": 0, "closed": False}}},
            "node 'ash', bus: bus 20 is not supplied",
        ),
        ({"line": {7: {"x0_ohm_per_km": None}}}, "and x0_ohm_per_km for line 7 (far)"),
        ({"trafo": {0: {"vk0_percent": None}}}, "give vk0_percent and vkr0_percent for"),
        ({"trafo": {0: {"vector_group": None}}}, "give a vector_group of Dyn, YNyn or Yzn"),
        ({"trafo": {0: {"vector_group": "Yd5"}}}, "bus 30 has no neutral"),
        ({"trafo": {0: {"shift_degree": 17}}}, "trafo 0, shift_degree: expected a multiple of 30"),
        ({"trafo": {0: TAP | {"tap_step_degree": 5}}}, "trafo 0: a tap that shifts the phase"),
        ({"trafo": {0: {"tap_dependency_table": True}}}, "a table of values for each tap"),
        ({"trafo3w": {2: {"hv_bus": 0, "name": "big"}}}, "trafo3w 2 (big): an element of the kind"),
        ({"future_thing": {0: {"bus": 20}}}, "the kind future_thing cannot be converted"),
        ({"gen": {0: {"bus": 20, "slack": True}}}, "gen 0: a generator that is the slack"),
        ({"trafo": {0: {"vn_hv_kv": 10}}}, "is at 2.000 pu; check the transformers"),
        (
            {"switch": {3: {"bus": 10, "et": "l", "element": 7, "closed": False}}},
            "switch 3 opens line 7, which has no end at bus 10",
        ),
        ({"ext_grid": {0: {"in_service": False}}}, "no external grid in service"),
        ({"line": {7: {"max_i_ka": None}}}, "line 7 (far), max_i_ka: missing"),
        ({"line": {7: {"length_km": 0}}}, "line 7 (far), length_km: expected a number (km), above"),
        ({"line": {7: {"to_bus": 99}}}, "line 7 (far) is at bus 99, which the network does not"),
        ({"line": {7: {"to_bus": 0}}}, "joins buses of 0.4 and 20 kV without a transformer"),
    ],
)
def test_a_network_that_cannot_serve_is_refused_with_the_cause(tmp_path, changes, message):
    assert message in refusal(write_street(tmp_path, lane(**changes)))


def test_limits_that_the_idle_network_breaks_are_warned_of(tmp_path):
    path = write_street(tmp_path, None, home("ash", bus=30), grid={"min_voltage_pu": 1.02})
    assert "without any load, bus 30 is at 1.000 pu" in bidtree.load(path).warnings[0]


def test_a_switch_goes_out_of_service_with_its_line(tmp_path):
    switch = {0: {"bus": 20, "et": "l", "element": 7, "closed": False}}
    tables = lane(line={7: {"in_service": False}}, switch=switch)
    assert street_in(write_street(tmp_path, tables, home("ash", bus=20))).grid.network.switch == ()


def test_balanced_children_need_no_zero_sequence(tmp_path):
    tables = lane(line={7: {"r0_ohm_per_km": None}}, trafo={0: {"vector_group": None}})
    assert street_in(write_street(tmp_path, tables, home("ash", bus=30))).grid


def test_every_mistake_is_listed_at_once_with_its_place(tmp_path):
    write_network(tmp_path)
    children = (
        home("ash", {"type": "ev", "energy_kwh": 5}, bus=31),
        home("birch"),
        home("cedar", bus=20, phase="ab"),
        home("elm", bus=2.5, grid="lane.json"),
        {"name": "town", "bus": 10, "fleet": {"homes": 2}, "grid": "lane.json"},
    )
    street = feeder("street", *children, grid={"file": "lane.json", "min_voltage_pu": 207})
    other = feeder("other", home("fir", bus=10), grid={"min_voltage_pu": 1.2, "power_factor": 97})
    with pytest.raises(bidtree.InputError) as caught:
        bidtree.load(write_tree(tmp_path, tree(street, other, home("oak", phase="a"), bus=0)))
    found = {problem.where: problem.message for problem in caught.value.problems}
    assert all(problem.line for problem in caught.value.problems)
    for where, message in {
        "node 'ash', bus": "the network has no bus 31",
        "node 'ash', device 'ev', max_kw": "missing",
        "node 'birch', bus": "its parent has a grid",
        "node 'cedar', phase": "expected abc or a or b or c",
        "node 'elm', bus": "expected a whole number",
        "node 'elm', grid": "a home has no children",
        "node 'town', grid": "a fleet has no children",
        "node 'street', grid, min_voltage_pu": "expected a number (pu)",
        "node 'other', grid, min_voltage_pu": "expected less than max_voltage_pu",
        "node 'other', grid, power_factor": "at most 1",
        "node 'other', grid, file": "missing",
        "node 'oak', phase": "its parent, node 'central', has no grid",
        "node 'central', bus": "the root has no parent",
    }.items():
        assert message in found.pop(where)
    assert not found


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is not JSON"),
        (b"\x80\x04\x95 a pickle", "it is not JSON"),
        (b"[" * 100_000, "it is not JSON"),
        (b"[1, 2]", "it has no table of buses"),
        (b'{"bus": {"_class": "DataFrame", "_object": "other.json"}}', "'bus' is damaged"),
        (None, "cannot read it"),
    ],
    ids=["empty", "pickle", "nested", "list", "path for a table", "missing"],
)
def test_a_file_that_is_no_network_is_refused(tmp_path, content, cause):
    path, network = write_street(tmp_path), tmp_path / "lane.json"
    network.unlink() if content is None else network.write_bytes(content)
    assert cause in refusal(path)
    assert cause in refusal(network, "import-grid")


def test_nothing_that_a_file_names_is_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_network.py").write_text("class Control: ...")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "named_in_network", "_class": "Control", "_object": "{}"}
    path = write_street(tmp_path)
    tables = lane(controller={0: {"object": named}}, line={4: {"name": named}})
    write_network(tmp_path, tables, extra=named)
    assert "its controllers are not run" in bidtree.load(path).warnings[0]
    assert "named_in_network" not in sys.modules


def test_other_layouts_and_encodings_give_the_same_network(tmp_path):
    path = write_street(tmp_path)
    expected, tables = values_of(street_in(path).grid), lane()
    net = {table: frame(rows) for table, rows in tables.items()}
    columns = {key: {n: row[key] for n, row in tables["line"].items()} for key in tables["line"][4]}
    by_column = net["line"] | {"_object": json.dumps(columns), "orient": "columns"}
    for content, encoding in (
        (net, "utf-8"),  # pandapower 2.0 has no wrapper
        ({"_class": "pandapowerNet", "_object": json.dumps(net)}, "utf-16"),
        (net | {"line": by_column}, "utf-8-sig"),
    ):
        (tmp_path / "lane.json").write_text(json.dumps(content), encoding)
        assert values_of(street_in(path).grid) == expected


@pytest.mark.parametrize(
    ("version", "hv_kv"),
    [
        ({"tap_phase_shifter": False}, 21),
        ({"tap_changer_type": "Ratio"}, 21),
        ({"tap_changer_type": None}, 20),
    ],
)
def test_a_tap_acts_as_in_the_files_version_of_pandapower(tmp_path, version, hv_kv):
    loaded = bidtree.load(write_street(tmp_path, lane(trafo={0: TAP | version})))
    assert loaded.root.children[0].grid.network.trafo[0].tapped_kv == (hv_kv, 0.4)
    assert any("tap_pos has no effect" in each for each in loaded.warnings) == (hv_kv == 20)


def switch(et, element, in_ka, bus=10, **cells):
    return {"switch": {2: {"bus": bus, "et": et, "element": element, "in_ka": in_ka} | cells}}


@pytest.mark.parametrize(
    ("changes", "grid", "words"),
    [
        ({"line": {7: {"max_loading_percent": 30}}}, {}, "line 7 (far) at 30: change the grid's"),
        ({"trafo": {0: {"max_loading_percent": 80}}}, {}, "max_loading_percent from 100 to 80"),
        ({"bus": {30: {"min_vm_pu": 0.95}}}, {}, "min_voltage_pu from 0.9 to 0.95"),
        ({"bus": {30: {"max_vm_pu": 1.05}}}, {}, "max_vm_pu of bus 30 at 1.05"),
        ({"bus": {0: {"min_vm_pu": 1.01}}}, {}, "min_vm_pu of bus 0 at 1.01"),
        (switch("l", 4, 0.035), {}, "in_ka of switch 2 at 0.035: lower the line's"),
        (switch("t", 0, 0.1), {}, "in_ka of switch 2 at 0.1"),
        (switch("b", 20, 5), {}, "in_ka of switch 2 at 5: join the buses"),
        ({"line": {7: {"max_loading_percent": 30}}}, {"max_loading_percent": 30}, None),
        ({"line": {7: {"max_loading_percent": 100}}}, {"max_loading_percent": 120}, None),
        ({"line": {4: {"max_loading_percent": 0}, 7: {"max_loading_percent": [1]}}}, {}, None),
        ({"bus": {30: {"min_vm_pu": 0.9, "max_vm_pu": 1.1}}}, {"min_voltage_pu": 0.8}, None),
        ({"bus": {30: {"min_vm_pu": 0.95}}}, {"min_voltage_pu": 0.96}, None),
        ({"bus": {0: {"min_vm_pu": 0.965, "max_vm_pu": 1.055}}}, {}, None),
        ({"bus": {40: {"vn_kv": 0.4, "min_vm_pu": 0.99}}}, {}, None),
        (switch("l", 4, 0.1), {}, None),
        (switch("l", 4, 0.035), {"max_loading_percent": 35}, None),
        (switch("t", 0, 0.1, bus=0), {}, None),
        (switch("b", 20, 0.01, closed=False), {}, None),
    ],
)
def test_only_tighter_limits_in_the_file_are_warned_of(tmp_path, changes, grid, words):
    path = write_street(tmp_path, lane(**changes), home("ash", bus=30), grid=grid)
    found = bidtree.load(path).warnings
    assert [words in each for each in found] == ([True] if words else [])


def test_each_command_warns_once_of_the_files_limits(tmp_path):
    lines = {n: {"max_loading_percent": 10 * n} for n in (4, 7)}
    path = write_street(tmp_path, lane(line=lines, load={0: {"bus": 20}}, **switch("l", 4, 0.03)))
    for command in (
        ("check", path),
        ("solve", path, "--out", tmp_path / "out"),
        ("import-grid", tmp_path / "lane.json"),
    ):
        said = invoke(*command).output
        assert said.count("are not kept") == 1
        assert "line 4 (near) at 40, line 7 (far) at 70" in said
    assert street_in(path).grid.max_loading_percent == 100


def test_check_says_what_is_left_out(tmp_path):
    others = {"load": {0: {"bus": 20}}, "sgen": {0: {"bus": 30}}}
    tables = lane(**others, ward={0: {"bus": 20, "in_service": False}})
    shown = invoke("check", write_street(tmp_path, tables)).stdout
    assert "left out: 1 in load, 1 in sgen, 1 out of service" in shown


def test_without_the_extra_a_grid_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    assert "pip install '.[grid]'" in refusal(write_street(tmp_path))
    said = refusal(write_network(tmp_path, lane(load={0: {"bus": 20}})), "import-grid")
    assert "lane.json: power flows need the extra `grid`: pip install '.[grid]'" in said


def test_method_paper_refuses_a_grid(tmp_path):
    with pytest.raises(bidtree.InputError, match="method paper cannot keep limits"):
        bidtree.run(bidtree.load(write_street(tmp_path)), method="paper")


def test_expand_needs_no_network_file(tmp_path):
    path = write_street(tmp_path, lane(line={7: {"name": "<name>"}}), grid={"power_factor": 0.9})
    original, text = street_in(path), invoke("expand", path).stdout
    (tmp_path / "lane.json").unlink()
    path.write_text(text)
    assert values_of(street_in(path)) == values_of(original)
    assert invoke("expand", path).stdout == text


@pytest.mark.parametrize("top", [{}, {"schedule": {"every_minutes": 60}}], ids=["once", "rolling"])
@pytest.mark.parametrize("pack", [False, True])
def test_a_bundle_holds_only_its_own_network(tmp_path, top, pack):
    def deployed(length_km):
        customers = {0: {"bus": 20, "name": "customer-41"}}
        write_network(tmp_path, lane(line={7: {"length_km": length_km}}, load=customers))
        write_network(tmp_path, lane(line={7: {"name": "feeds-oak"}}), "upper.json")
        homes = home("ash", bus=20), home("birch", bus=30, phase="b")
        street = feeder("street", *homes, grid="lane.json", bus=30, pack=pack, address="b:7710")
        content = tree(street, grid="upper.json", address="a:7710") | top
        loaded = bidtree.from_dict(content, tmp_path)
        states = {each.folder.name: each.state for each in deploy(loaded, tmp_path / "out")}
        return loaded.root.children[0], read_bundle(tmp_path / "out/street"), states

    street, bundle, _ = deployed(0.123)
    assert values_of(bundle.node.grid) == values_of(street.grid)
    assert bundle.node.attachments == [(20, "abc"), (30, "b")]
    for folder in (tmp_path / "out").iterdir():
        text = "".join(file.read_text() for file in folder.iterdir())
        assert "customer-41" not in text
        assert ("length_km: 0.123" in text) == (folder.name == "street")
        assert ("feeds-oak" in text) == (folder.name == "central")
        assert read_bundle(folder).node.bus is None
    _, changed, states = deployed(0.2)
    assert changed.configuration != bundle.configuration
    assert (states["central"], states["street"]) == ("unchanged", "changed")


def test_import_grid_keeps_phases_and_says_what_it_changes(tmp_path):
    tables = lane(
        bus={40: {"vn_kv": 0.4}},
        load={3: {"bus": 20}, 4: {"bus": 40}, 5: {"bus": 20, "in_service": False}},
        asymmetric_load={
            0: {"bus": 30, "p_c_mw": 0.002, "name": "two\nlines"},
            1: {"bus": 20, "p_a_mw": 0.001, "p_b_mw": 0.001},
            2: {"bus": 10, "p_a_mw": 0.001, "p_b_mw": 0.002, "p_c_mw": 0.003},
        },
        sgen={0: {"bus": 30, "p_mw": 0.0095}},
    )
    done = invoke("import-grid", write_network(tmp_path, tables, "l\u00e4ne #1.json"))
    (path := tmp_path / "elsewhere" / "tree.yaml").parent.mkdir()
    path.write_bytes(done.stdout_bytes)
    assert street_in(path).attachments == [
        (20, "abc"),
        (30, "c"),
        (20, "a"),
        (20, "b"),
        (10, "abc"),
    ]
    assert all(
        "template" in each
        for each in yaml.safe_load(done.stdout)["tree"]["children"][0]["children"]
    )
    assert bidtree.solve(bidtree.load(path)).nodes["street"].grid.kept
    assert "sgen 0 at bus 30, 9.5 kW" in done.stdout
    for words in (
        "no home for load 4: bus 40 is not supplied",
        "no home for 1 load out of service",
        "asymmetric_load 1 is on two phases",
        "asymmetric_load 2 differs between its three phases",
        "left out 1 generator",
    ):
        assert words in done.stderr


def test_import_grid_prints_no_tree_that_check_would_refuse(tmp_path):
    assert "nowhere to put a home" in refusal(write_network(tmp_path), "import-grid")
    tables = lane(asymmetric_load={0: {"bus": 30, "p_a_mw": 1}}, line={4: {"r0_ohm_per_km": None}})
    said = refusal(write_network(tmp_path, tables), "import-grid")
    assert "lane.json: single-phase children need zero-sequence data" in said

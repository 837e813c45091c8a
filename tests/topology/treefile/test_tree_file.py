"""Every mistake in a tree file is reported at once, and values mean what a person means."""

import csv
import subprocess
import sys

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import bidtree
from bidtree.scripts.cli import main
from bidtree.topology.launch.forker import Forker
from bidtree.topology.results.folders import file_stem
from bidtree.topology.treefile import nodes

from support import trees
from support.input_files import written

LOAD = {"type": "load", "kw": 1}
TREE = """\
horizon: {start: 2024-01-15T00:00, timezone: Europe/Oslo, hours: 24}
market: {gap: 1e-4}
supply:
  sources:
    - {name: grid, price_per_kwh: 0.1}
tree:
  name: central
  children:
    - name: elm
      import_limit_kw: 40
      children:
        - name: one
          devices:
            - {type: ev, max_kw: 7.2, energy_kwh: 18, arrive: 18:00, depart: 7:15}
            - {type: water_heater, volume_l: 200, max_kw: 3, draw_l_per_h: {7:00: 60, 24:00: 0}}
        - name: two
          devices:
            - {type: load, kw: 0.4}
"""


def changed(folder, changes):
    text = TREE
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new, 1)
    return written(folder, text, "tree.yaml")


def problems(path):
    with pytest.raises(bidtree.InputError) as caught:
        bidtree.load(path)
    return caught.value.problems


def test_unquoted_values_mean_what_a_person_means(tmp_path):
    tree = bidtree.load(changed(tmp_path, {"name: one": "name: no", "name: two": "name: 010"}))
    first, second = tree.root.children[0].children
    car, heater = first.devices
    assert (first.name, second.name, tree.market.gap) == ("no", "010", 0.0001)
    assert (car.arrive.seconds, car.depart.seconds) == (18 * 3600, 7 * 3600 + 900)
    assert heater.draw_l_per_h.tolist() == [0] * 7 + [60] * 17


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_notepad(tmp_path, encoding):
    path = written(
        tmp_path, TREE.replace(": one", ": Ås").replace("\n", "\r\n"), "t.yaml", encoding
    )
    assert bidtree.load(path).root.children[0].children[0].name == "Ås"


@pytest.mark.parametrize(
    ("old", "new", "line", "where", "expected"),
    [
        ("max_kw: 7.2", "max_kv: 7.2", 14, "node 'one', device 'ev'", "did you mean 'max_kw'?"),
        ("energy_kwh", "energy", 14, "node 'one'", "did you mean 'energy_kwh'?"),
        ("max_kw: 7.2", "max_kw: -1", 14, "node 'one'", "at least 0"),
        ("max_kw: 7.2, ", "", 14, "max_kw", "missing: expected a number (kW)"),
        ("18:00", "25:00", 14, "arrive", "a day ends at 24:00"),
        ("7:15", "18:00", 14, "depart", "equals arrive"),
        ("type: load", "type: lod", 18, "node 'two'", "did you mean 'load'?"),
        ("kw: 0.4", "kw: [1, 2]", 18, "node 'two'", "expected 24 values"),
        ("kw: 0.4", "kw: .nan", 18, "node 'two'", "expected a number"),
        ("kw: 0.4", "kw: .inf", 18, "node 'two'", "expected a number"),
        ("kw: 0.4", "kw: 0,4", 18, "node 'two'", "write decimals with a point"),
        ("kw: 0.4", "kw: {fil: a.csv}", 18, "node 'two'", "did you mean 'file'?"),
        ("kw: 0.4", "kw: 0.4, kw: 1", 18, "node 'two'", "duplicate key 'kw'"),
        ("gap: 1e-4", "gap: 1e-4, gap: 1", 2, "market", "duplicate key 'gap'"),
        ("name: two", "name: one", 16, "node 'one'", "another node has this name (line 12)"),
        ("import_limit_kw: 40", "import_limit_kw: 1e999", 10, "node 'elm'", "the limit is"),
        ("      children:", "      childs:", 11, "node 'elm'", "did you mean 'children'?"),
        ("Europe/Oslo", "Europe/Olso", 1, "timezone", "did you mean 'Europe/Oslo'?"),
        ("2024-01-15T00:00", "2024-03-31T02:30", 1, "start", "the clocks skip it"),
        ("2024-01-15T00:00", "2024-10-27T02:30", 1, "start", "comes twice"),
        ("hours: 24", "hours: 24, step_minutes: 7", 1, "step_minutes", "divides"),
        ("hours: 24", "hours: 1e9", 1, "hours", "the limit is 10,000"),
        ("market:", "version: 2\nmarket:", 2, "version", "a newer one is needed"),
        ("market:", "markt:", 2, "markt", "did you mean 'market'?"),
        ("0.1}", "0.1}\n    - {price_per_kwh: 0.2, min_kw: -.inf}", 4, "sources", "grid"),
        ("  name: central", "\tname: central", 7, "", "indent with spaces"),
        ("kw: 0.4", "kw: *nothing", 18, "", "refers to no"),
    ],
)
def test_one_mistake_with_its_place(tmp_path, old, new, line, where, expected):
    (problem,) = problems(changed(tmp_path, {old: new}))
    assert problem.line == line
    assert where in problem.where
    assert expected in problem.message


MANY = {
    "hours: 24": "hours: soon",
    "gap: 1e-4": "gap: small",
    "import_limit_kw": "import_limit",
    "max_kw: 7.2": "max_kw: fast",
    "7:15": "18:00",
    "volume_l: 200": "volume_l: 0, max_c: 30",
    "kw: 0.4": "kw: 0.4, kw: 1",
}


def test_all_mistakes_come_at_once_even_within_a_block(tmp_path):
    found = [(p.line, p.where.rpartition(", ")[2]) for p in problems(changed(tmp_path, MANY))]
    assert found == [
        (1, "hours"),
        (2, "gap"),
        (10, "import_limit"),
        (14, "max_kw"),
        (14, "depart"),
        (15, "volume_l"),
        (15, "max_c"),
        (18, "node 'two'"),
    ]


@pytest.mark.parametrize("command", ["check", "expand", "solve", "run"])
def test_bad_input_exits_with_2_and_starts_no_node(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Forker, "fork", None)
    children = psutil.Process().children()
    result = CliRunner().invoke(main, [command, str(changed(tmp_path, MANY))])
    assert (result.exit_code, result.stdout) == (2, "")
    assert "8 mistakes" in result.stderr
    assert psutil.Process().children() == children
    assert [path.name for path in tmp_path.iterdir()] == ["tree.yaml"]


def test_paper_cannot_keep_limits(tmp_path):
    path = changed(tmp_path, {})
    overridden = CliRunner().invoke(main, ["run", str(path), "--method", "paper"])
    path = changed(tmp_path, {"gap: 1e-4": "method: paper"})
    in_file = CliRunner().invoke(main, ["check", str(path)])
    for result in (overridden, in_file):
        assert result.exit_code == 2
        assert "node 'elm' has one; use method nested" in result.stderr
    assert "line 2" in in_file.stderr


@pytest.mark.parametrize(
    "content", [b"", b"- a", b"words", b"a: [", b"\xff\xd8\xff", b"a: 1\n---\nb: 2", b"? [a]\n: 1"]
)
def test_files_that_are_no_tree(tmp_path, content):
    (tmp_path / "tree.yaml").write_bytes(content)
    assert problems(tmp_path / "tree.yaml")[0].file == str(tmp_path / "tree.yaml")


@pytest.mark.parametrize("junk", [None, "", [], {}, [[]], {"a": {}}, True, -1, "x" * 999, [None]])
def test_junk_anywhere_is_bad_input_and_never_a_crash(junk):
    def spoilt(value):
        if isinstance(value, dict | list):
            for key in value if isinstance(value, dict) else range(len(value)):
                for other in (junk, *spoilt(value[key])):
                    copy = value.copy()
                    copy[key] = other
                    yield copy

    stay = {"arrive": "2025-01-15T12:00", "depart": "2025-01-15T14:00", "energy_kwh": 1}
    car = {"type": "ev", "name": "car", "max_kw": {"12:00": 3}, "sessions": [stay]}
    content = trees.tree(trees.home("a", car, template="t"))
    content["templates"] = {"t": {"devices": [{"type": "load", "kw": [1, 2, 3, 4]}]}}
    refused = 0
    for each in spoilt(content):
        try:
            bidtree.from_dict(each)
        except bidtree.InputError as error:
            refused += bool(error.problems)
    assert refused >= 15


def doubling(levels, first):
    nested = (f"&n{n} {{name: x, children: [*n{n - 1}, *n{n - 1}]}}" for n in range(1, levels))
    children = ", ".join([f"&n0 {first}", *nested])
    return f"supply: {{sources: [{{}}]}}\ntree: {{name: r, children: [{children}]}}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (doubling(60, "{name: x}"), "aliases expand to more than the limit"),
        (doubling(19, "{name: x}"), "more nodes than the limit"),
        (doubling(13, "{name: x}"), "stopped at the limit"),
        ("tree: " + "[" * 5000 + "]" * 5000, "nested deeper than the limit"),
        ("tree: " + "".join(f"{{name: n{n}, children: [" for n in range(40)) + "]}" * 40, "levels"),
    ],
    ids=["aliases", "nodes", "mistakes", "nesting", "levels"],
)
def test_limits_refuse_what_would_take_for_ever(tmp_path, text, expected):
    assert any(expected in each.message for each in problems(written(tmp_path, text, "t.yaml")))


def test_a_table_counts_towards_the_node_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "MAX_NODES", 3)
    written(tmp_path, "name\na\nb\nc\n", "homes.csv")
    path = changed(tmp_path, {TREE[TREE.index("  children:") :]: "  homes: {file: homes.csv}"})
    assert "more nodes than the limit" in problems(path)[0].message


def test_aliases_in_real_use_pass(tmp_path):
    week = f"&week [{', '.join(['0.5'] * 672)}]"
    homes = [
        f"{{name: h{n}, devices: [{{type: load, kw: {'*week' if n else week}}}]}}"
        for n in range(2000)
    ]
    text = "horizon: {hours: 168, step_minutes: 15}\nsupply: {sources: [{}]}\n"
    path = written(tmp_path, text + f"tree: {{name: c, children: [{', '.join(homes)}]}}", "t.yaml")
    assert bidtree.load(path).root.children[-1].devices[0].kw.sum() == 336


def test_names_stay_text_in_a_spreadsheet_and_inside_the_folder(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "../../up", "/abs", "..", "a\\b"]
    homes = [trees.home(name, {"type": "load", "name": name, "kw": 1}) for name in names]
    bidtree.solve(bidtree.from_dict(trees.tree(*homes, hours=1)), tmp_path / "out")
    with (tmp_path / "out" / "schedules.csv").open(newline="") as file:
        cells = [(row["home"], row["device"]) for row in csv.DictReader(file)]
    assert cells == [(name, name) for name in ["'=1+1", "'+a", "'-b", "'@c", *names[4:]]]
    stems = {file_stem(name) for name in names}
    assert len(stems) == len(names)
    assert {(tmp_path / stem).resolve().parent for stem in stems} == {tmp_path.resolve()}


def test_the_reader_alone_imports_no_file_readers():
    code = "import sys, bidtree.topology.treefile.reader\n"
    code += "print([name for name in sys.modules if '.datafiles' in name])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def packs(value):
    content = trees.tree(trees.feeder("street", trees.home("ash", LOAD), pack=value))
    return bidtree.from_dict(content).root.children[0].pack


def test_the_spellings_of_a_flag():
    for value in ("true", "Yes", "ON", "t", "y", "1", True, 1, 1.0, np.True_):
        assert packs(value) is True
    for value in ("false", "No", "OFF", "f", "n", "0", False, 0, 0.0, np.False_):
        assert packs(value) is False
    for value in ("", "ja", " yes", "1.0", 2, 0.5, [True], np.ones(2)):
        with pytest.raises(bidtree.InputError, match="pack: expected true or false"):
            packs(value)


def test_a_blocks_mistakes_come_in_the_order_of_its_fields_and_unknown_keys_last(tmp_path):
    wrong = "colour: red, max_kw: much, volume: 200, min_c: warm"
    found = problems(changed(tmp_path, {"volume_l: 200, max_kw: 3": wrong}))
    keys = [problem.where.rpartition(", ")[2] for problem in found]
    assert keys == ["max_kw", "min_c", "colour", "volume"]

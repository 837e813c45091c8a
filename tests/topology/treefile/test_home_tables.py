"""Templates, and homes from a table."""

import pytest

import bidtree

from support.input_files import hourly, written

TOP = """\
horizon: {start: 2024-01-15, hours: 24}
supply: {sources: [{price_per_kwh: 0.1}]}
templates:
  flat:
    import_limit_kw: 9
    devices:
      - {type: load, kw: 0.3}
      - {type: ev, max_kw: 7, energy_kwh: 10}
  house:
    template: flat
    devices:
      - {type: battery, capacity_kwh: 10, max_kw: 3}
  listed:
    import_limit_kw: <fuse>
    devices:
      - {type: load, kw: <base>}
      - {type: ev, max_kw: <Charger>, energy_kwh: <need>, arrive: <in>, depart: <out>}
tree:
  name: central
"""
HOMES = """\
Homes of the district;;;;;;;
Name;Feeder;fuse;base;Charger (kW);need;in;out
010;elm;17,5;0,4;11;12,5;6:30 PM;07:00:00
no;oak;;0,25;;;;
;;;;;;;
Søndre;elm;;1;3,7;8;15.01.2024 08:00;15.01.2024 12:00
"""
TABLE = "  homes: {file: homes.csv, template: listed}\n"


def load(folder, rest, homes=HOMES, encoding="utf-8"):
    written(folder, homes, "homes.csv", encoding)
    return bidtree.load(written(folder, TOP + rest, "tree.yaml"))


def mistakes(*arguments):
    with pytest.raises(bidtree.InputError) as caught:
        load(*arguments)
    return [str(problem) for problem in caught.value.problems]


def layout(tree):
    return {n.name: [m.name for m in n.children or n.devices] for n in tree.root.walk()}


def test_a_node_changes_and_extends_its_template(tmp_path):
    tree = load(
        tmp_path,
        """\
  children:
    - {name: a, template: flat}
    - name: b
      template: house
      import_limit_kw: 20
      devices: [{type: ev, energy_kwh: 30}, {type: ev, max_kw: 2, energy_kwh: 1}]
""",
    )
    a, b = tree.root.children
    assert layout(tree)["b"] == ["load", "ev", "battery", "ev-2"]
    assert (a.import_limit_kw[0], a.devices[1].energy_kwh) == (9, 10)
    assert (b.import_limit_kw[0], b.devices[1].energy_kwh, b.devices[1].max_kw[0]) == (20, 30, 7)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_rows_become_homes_under_their_feeders(tmp_path, encoding):
    tree = load(tmp_path, TABLE, HOMES, encoding)
    assert layout(tree) == {
        "central": ["elm", "oak"],
        "elm": ["010", "Søndre"],
        "010": ["load", "ev"],
        "Søndre": ["load", "ev"],
        "oak": ["no"],
        "no": ["load"],
    }
    first, second = tree.root.children[0].children
    car = first.devices[1]
    assert (first.import_limit_kw[0], second.import_limit_kw[0]) == (17.5, float("inf"))
    assert (car.energy_kwh, str(car.arrive), str(car.depart)) == (12.5, "18:30", "07:00")
    assert second.devices[1].arrive.isoformat() == "2024-01-15T08:00:00+00:00"


def test_a_total_is_no_home_and_what_is_left_out_is_told(tmp_path):
    tree = load(tmp_path, TABLE, HOMES + "Total;;17,5;1,65;14,7;20,5;;\n")
    assert layout(tree)["central"] == ["elm", "oak"]
    assert any("not homes (1, from line 7)" in warning for warning in tree.warnings)
    assert tree.file_notes[0][1] == "homes: 3; devices left out for empty cells: 1"


def test_rows_join_feeders_that_are_written_out(tmp_path):
    feeders = (
        "  children: [{name: north, children: [{name: elm, import_limit_kw: 5}]}, {name: oak}]"
    )
    tree = load(tmp_path, TABLE + feeders)
    assert (layout(tree)["north"], layout(tree)["elm"]) == (["elm"], ["010", "Søndre"])
    (mistake,) = mistakes(tmp_path, TABLE + feeders, HOMES.replace("Søndre;elm", "Søndre;elk"))
    assert "no node below this one is named 'elk'" in mistake
    assert "homes.csv, line 6" in mistake


def test_a_row_chooses_its_template_and_its_meter(tmp_path):
    written(tmp_path, hourly("t,kw", *[2] * 24), "meter-a.csv")
    written(tmp_path, hourly("t,kw", *[3] * 24), "meter-b.csv")
    table = """\
  homes:
    file: homes.csv
    name: h-<id>
    template: <kind>
    where: {kind: [flat, house]}
    devices: [{type: load, kw: {file: meter-<id>.csv}}]
"""
    tree = load(tmp_path, table, "id,kind\na,flat\nb,house\nc,shop\n")
    assert layout(tree)["h-b"] == ["load", "ev", "battery"]
    assert [home.devices[0].kw[0] for home in tree.root.children] == [2, 3]


def test_each_wrong_cell_is_traced_to_its_line(tmp_path):
    first, second = mistakes(tmp_path, TABLE, HOMES.replace("0,25", "lots").replace(";11;", ";-1;"))
    assert "node 'no', device 'load', kw: expected a number" in first
    assert "homes.csv, line 4, column 'base'" in first
    assert "homes.csv, line 3, column 'Charger (kW)'" in second


@pytest.mark.parametrize(
    ("rest", "homes", "expected"),
    [
        (TABLE, HOMES.replace("need", "needs;need2", 1).replace(";out", "", 1), "<need>"),
        (TABLE, HOMES.replace("Name", "Who"), "set name: <column>"),
        (TABLE, HOMES.replace("no;oak", ";oak"), "line 4: the home has no name"),
        (TABLE, HOMES.replace("no;oak", "010;oak"), "another node has this name"),
        ("  children: [{name: a, template: flot}]", HOMES, "did you mean 'flat'?"),
        ("  homes: {file: none.csv}\n  children: [{name: elm}]", HOMES, "no such file"),
    ],
)
def test_one_slip_is_one_mistake(tmp_path, rest, homes, expected):
    (mistake,) = mistakes(tmp_path, rest, homes)
    assert expected in mistake


def test_a_mistake_in_a_template_is_not_listed_for_every_home():
    content = {
        "supply": {"sources": [{}]},
        "templates": {"t": {"devices": [{"type": "load", "kw": "x"}]}, "u": {"template": "u"}},
        "tree": {"name": "c", "children": [{"name": n, "template": "t"} for n in range(200)]},
    }
    with pytest.raises(bidtree.InputError) as caught:
        bidtree.from_dict(content)
    circle, wrong = caught.value.problems
    assert "in a circle" in circle.message
    assert "and in 199 more places" in wrong.message

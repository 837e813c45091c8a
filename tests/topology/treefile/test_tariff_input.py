"""Tariffs in templates and tables, and in place of a supply."""

import pytest
import yaml

import bidtree
from bidtree.topology.treefile.expand import to_yaml, tree_values

from support.trees import feeder, home, tree

LOAD = {"type": "load", "kw": 1}
PRICES = {"import_per_kwh": {"12:00": 0.3, "14:00": 0.1}, "export_per_kwh": 0.05}


def templated(*children, **root):
    templates = {"plain": {"tariff": PRICES}}
    templates["peaky"] = {"template": "plain", "tariff": {"peak_per_kw": 4}}
    return tree(*children, **root) | {"templates": templates}


def tariff_of(checked, name):
    own = next(node.tariff for node in checked.root.walk() if node.name == name)
    return own and (own.import_per_kwh.tolist(), own.export_per_kwh[0], own.peak_per_kw)


@pytest.mark.parametrize(
    ("template", "own", "expected"),
    [
        ("plain", {"peak_per_kw": 2}, ([0.3, 0.3, 0.1, 0.1], 0.05, 2)),
        ("peaky", {"export_per_kwh": 0}, ([0.3, 0.3, 0.1, 0.1], 0, 4)),
        ("peaky", {"import_per_kwh": {"13:00": 0.5}}, ([0.5] * 4, 0.05, 4)),
        ("peaky", {"peak_per_kw": None}, ([0.3, 0.3, 0.1, 0.1], 0.05, 0)),
        ("peaky", None, None),
    ],
)
def test_a_tariff_is_merged_over_its_templates_and_expanded_so(template, own, expected):
    homes = home("a", template=template, tariff=own), home("b", template="plain")
    checked = bidtree.from_dict(templated(*homes))
    expanded = bidtree.from_dict(yaml.safe_load(to_yaml(tree_values(checked))))
    assert tariff_of(checked, "a") == tariff_of(expanded, "a") == expected
    assert tariff_of(checked, "b") == ([0.3, 0.3, 0.1, 0.1], 0.05, 0)


def test_a_tables_tariff_is_merged_too(tmp_path):
    (tmp_path / "homes.csv").write_text("name,peak\na,2\nb,\n")
    homes = {"file": "homes.csv", "template": "plain", "tariff": {"peak_per_kw": "<peak>"}}
    checked = bidtree.from_dict(templated(homes=homes | {"devices": [LOAD]}), tmp_path)
    assert tariff_of(checked, "a") == ([0.3, 0.3, 0.1, 0.1], 0.05, 2)
    assert tariff_of(checked, "b") == ([0.3, 0.3, 0.1, 0.1], 0.05, 0)


def test_other_blocks_replace_the_templates():
    content = tree({"name": "a", "template": "t", "fleet": {"homes": 2}})
    content["templates"] = {"t": {"fleet": {"homes": 5, "pv_share": 1}}}
    assert bidtree.from_dict(content).root.children[0].fleet.pv_share == 0


def problems_without_supply(folder, *children):
    """The children are on lines 4, 5 and so on."""
    lines = ["tree:", "  name: c", "  children:", *(f"    - {child}" for child in children)]
    (folder / "tree.yaml").write_text("\n".join(lines))
    with pytest.raises(bidtree.InputError) as raised:
        bidtree.load(folder / "tree.yaml")
    return raised.value.problems


@pytest.mark.parametrize(
    "child",
    [
        home("a", tariff={"import_price": 0.3}),
        home("a", tariff=0.3),
        home("a", tarif=PRICES),
        home("a", template="unknown"),
        home("a", tariff=PRICES, import_limit_kw=-1),
        feeder("street", home("a", tariff={"peak_per_kw": -1})),
        feeder("street", home("a"), tariff={"peak_per_kw": -1}),
    ],
)
def test_another_mistake_is_not_also_a_missing_supply(tmp_path, child):
    (problem,) = problems_without_supply(tmp_path, child)
    assert problem.line == 4
    assert "has no tariff" not in problem.message


@pytest.mark.parametrize("first", [PRICES, {"import_price": 0.3}])
def test_a_home_without_a_tariff_is_reported_at_its_own_line(tmp_path, first):
    fleet = {"name": "town", "fleet": 3}
    last = problems_without_supply(tmp_path, home("a", tariff=first), home("b"), fleet)[-1]
    assert (last.line, last.where) == (5, "tariff")
    assert "node 'b' has no tariff, at it or above it (2 nodes lack one)" in last.message


def test_without_any_tariff_it_is_the_supply_that_is_missing(tmp_path):
    (problem,) = problems_without_supply(tmp_path, home("a"), home("b"))
    assert (problem.line, problem.where) == (1, "supply")
    assert problem.message.startswith("missing: expected a block with sources, since node 'a'")

import json

import pytest
import yaml
from click.testing import CliRunner

import bidtree
from bidtree.scripts.cli import main
from bidtree.topology.treefile.expand import to_yaml, tree_values

from support import trees
from support.input_files import written
from support.paths import EXAMPLES


def test_files_tables_and_templates_are_written_out(tmp_path):
    source = EXAMPLES / "from-files" / "streets.yaml"
    text = CliRunner().invoke(main, ["expand", str(source)]).stdout
    assert not any(word in text for word in ("file", "template", "homes"))
    plans = [bidtree.solve(bidtree.load(path)) for path in (source, written(tmp_path, text, "t"))]
    assert plans[0].objective == plans[1].objective
    # safe_load turns what looks like a date into one, which JSON would refuse.
    assert json.loads(json.dumps(yaml.safe_load(text))) == tree_values(bidtree.load(source))


@pytest.mark.parametrize(
    "horizon",
    [
        {},
        {"start": "2024-10-27", "timezone": "Europe/Oslo", "days": 2},
        {"start": "2024-10-27T02:30+01:00", "timezone": "Europe/Oslo", "hours": 1.5},
    ],
)
def test_any_reader_gets_the_same_tree_back(tmp_path, horizon):
    car = {"type": "ev", "max_kw": 1e-5, "energy_kwh": 1e-5, "arrive": "18:00", "depart": "24:00"}
    homes = [trees.home(name, car) for name in ("no", "010", "1e3", "~", "Ås: <b>", "null", "y")]
    content = trees.tree(*homes, import_limit_kw={"00:00": 5}, sources=[{"min_kw": "-.inf"}])
    tree = bidtree.from_dict(content | {"horizon": horizon | {"step_minutes": 30}})
    values, text = tree_values(tree), to_yaml(tree_values(tree))
    assert yaml.safe_load(text) == values
    for again in (bidtree.from_dict(values), bidtree.load(written(tmp_path, text, "t.yaml"))):
        assert tree_values(again) == values
        assert again.horizon.times == tree.horizon.times
        assert again.horizon.days_s() == tree.horizon.days_s()


def test_warnings_stay_off_standard_output(tmp_path):
    content = trees.tree(trees.home("a", {"type": "ev", "max_kw": 1, "energy_kwh": 99}))
    result = CliRunner().invoke(main, ["expand", str(written(tmp_path, json.dumps(content)))])
    assert "cannot be charged" in result.stderr
    assert yaml.safe_load(result.stdout)["tree"]["children"][0]["devices"][0]["max_kw"] == [1] * 4

"""The generated reference page and JSON Schema."""

import json

import jsonschema
import pytest
import yaml

from bidtree.scripts.cli.reference import generated
from bidtree.topology.treefile.schema import tree_schema

from support import trees
from support.paths import EXAMPLES, PROJECT

VALIDATOR = jsonschema.Draft7Validator(tree_schema())
TREES = [EXAMPLES / "paper.yaml", PROJECT / "scripts" / "cli" / "starter.yaml"]
TREES += sorted((EXAMPLES / "from-files").glob("*.yaml"))


@pytest.mark.parametrize("name", generated())
def test_generated_files_are_current(name):
    is_current = (PROJECT / "docs" / name).read_text("utf-8") == generated()[name]
    assert is_current, "run: python -m bidtree.scripts.cli.reference docs"


@pytest.mark.parametrize("path", TREES, ids=lambda path: path.name)
def test_the_schema_accepts_the_examples(path):
    VALIDATOR.check_schema(VALIDATOR.schema)
    content = json.loads(json.dumps(yaml.safe_load(path.read_text("utf-8")), default=str))
    assert list(VALIDATOR.iter_errors(content)) == []


@pytest.mark.parametrize(
    "device",
    [
        {"type": "load"},
        {"type": "lod", "kw": 1},
        {"type": "load", "kw": 1, "colour": "red"},
        {"type": "load", "kw": {"file": "a.csv", "label": "middle"}},
        {"type": "pv", "available_kw": [1, -1]},
        {"type": "ev", "max_kw": "fast"},
    ],
)
def test_the_schema_refuses_mistakes(device):
    assert VALIDATOR.is_valid(trees.tree())
    assert not VALIDATOR.is_valid(trees.tree(trees.home("a", device)))

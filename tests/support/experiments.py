"""A small experiment, and the command that runs it."""

import yaml
from click.testing import CliRunner

from bidtree.scripts.cli import main

from support.commands import write_tree
from support.trees import feeder, home, tree

EV = {"type": "ev", "max_kw": 7, "energy_kwh": 8}
SMALL = tree(feeder("street", home("ash", EV), pack=True), market={"max_rounds": 3, "gap": 0})


def write_experiment(folder, content=SMALL, **keys):
    write_tree(folder, content)
    (folder / "trial.yaml").write_text(
        yaml.safe_dump({"tree": "tree.yaml"} | keys, sort_keys=False)
    )
    return folder / "trial.yaml"


def experiment(path):
    arguments = ["experiment", str(path), "--out", str(path.parent / "out")]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)

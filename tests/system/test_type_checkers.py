"""After `make setup`, a type checker finds `bidtree.*` with no further step."""

import subprocess
import sys
from pathlib import Path

import pytest

from support.paths import PROJECT

pytestmark = pytest.mark.skipif(
    Path(sys.prefix).resolve() != PROJECT / ".venv", reason="`make setup` did not make this Python"
)


def mypy(*arguments):
    command = [sys.executable, "-m", "mypy", *arguments]
    return subprocess.run(command, cwd=PROJECT, capture_output=True, text=True).stdout


def test_mypy_checks_one_source_file():
    assert mypy("agents/feeder.py").startswith("Success")


def test_mypy_knows_the_public_api(tmp_path):
    (tmp_path / "mine.py").write_text("import bidtree\n\nreveal_type(bidtree.load('tree.yaml'))\n")
    assert '.Tree"' in mypy(tmp_path / "mine.py")

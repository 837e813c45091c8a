"""The tutorial's commands print what it says."""

import re
import shutil

from click.testing import CliRunner

from bidtree.scripts.cli import main

from support.paths import EXAMPLES, PROJECT


def test_the_tutorial_can_be_followed(tmp_path, monkeypatch):
    page = (PROJECT / "docs/getting-started/tutorial.md").read_text("utf-8")
    monkeypatch.chdir(shutil.copytree(EXAMPLES / "from-files", tmp_path / "copy"))
    (tmp_path / "copy" / "tree.yaml").write_text(re.findall(r"```yaml\n(.*?)```", page, re.S)[0])
    steps = re.findall(r"```console\n\$ bidtree (.*?)\n(.*?)```", page, re.S)
    assert len(steps) == 4
    for command, shown in steps:
        printed = CliRunner().invoke(main, command.split()).output.splitlines()
        assert set(shown.splitlines()) - {"..."} <= set(printed)

"""The tutorial's commands end as it says, print what it shows, and give its figures."""

import csv
import re
import shutil

import pytest

from support.commands import invoke, result_in
from support.paths import EXAMPLES, PROJECT

PAGE = (PROJECT / "docs/getting-started/tutorial.md").read_text("utf-8")
PROSE = " ".join(PAGE.split())


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


def follow(step, exit_status=0):
    command, *shown = step.splitlines()
    done = invoke(*command.removeprefix("$ bidtree ").split())
    assert done.exit_code == exit_status, done.output
    printed = iter(done.output.splitlines())
    for line in shown:
        assert line == "..." or line in printed, done.output  # in this order
    return done.output


def test_the_tutorial_can_be_followed(tmp_path, monkeypatch):
    folder = shutil.copytree(EXAMPLES / "from-files", tmp_path / "copy")
    monkeypatch.chdir(folder)
    for name, header in zip(("prices.csv", "meter.csv"), blocks("csv"), strict=True):
        assert header in (folder / name).read_text("utf-8")

    first_check, second_check, plan_a_home, plan_streets = blocks("console")
    tree, mended_line = blocks("yaml")
    (folder / "tree.yaml").write_text(tree)
    follow(first_check, exit_status=2)
    (folder / "tree.yaml").write_text(re.sub(r" *price_per_kwh:.*\n", mended_line, tree))
    follow(second_check)
    assert follow("expand tree.yaml") == follow("expand home.yaml")

    follow(plan_a_home)
    with (folder / "plan/schedules.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["device"] == "ev"]
    charging_kw = {row["time"][11:16]: kw for row in rows if (kw := float(row["kw"])) > 0.01}
    assert charging_kw == pytest.approx({"00:00": 7.2, "01:00": 7.2, "02:00": 3.6}, abs=0.01)
    assert "7.2 kW from midnight to 02:00, then 3.6 kW for an hour" in PROSE

    follow(plan_streets)
    result = result_in(folder / "plan")
    before_kw, after_kw = result["uncoordinated"]["peak_kw"], result["peak_kw"]
    assert f"from {before_kw:.0f} kW to {after_kw:.0f} kW" in PROSE

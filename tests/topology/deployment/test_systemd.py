"""The unit's limits, and its wait for the right time."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

import bidtree
from bidtree.topology.deployment.systemd import unit_text

from support.trees import home, tree

ROOT = bidtree.from_dict(tree(home("a"), address="127.0.0.1:7710")).root


def setting(text, key):
    return re.search(rf"(?m)^{key}=(.*)", text.replace("\\\n", " "))[1]


@pytest.mark.parametrize(("children", "limit"), [(1, "8192"), (5000, "32768")])
def test_the_limit_of_open_files_grows_with_the_children(children, limit):
    node = replace(ROOT, children=ROOT.children * children)
    assert setting(unit_text("central", node), "LimitNOFILE") == limit


def test_only_a_scheduled_node_waits_for_the_time():
    assert "ExecStartPre" not in unit_text("central", ROOT)


@pytest.mark.skipif(Path("/run/systemd/timesync/synchronized").exists(), reason="it never waits")
@pytest.mark.parametrize(
    ("uptime_s", "synchronised_s", "started_s"),
    [(20, 0, 20), (20, 23, 23), (115, 999, 120), (5000, 9999, 5000)],
)
def test_the_wait_ends_with_synchronisation_or_soon_after_boot(
    tmp_path, uptime_s, synchronised_s, started_s
):
    (clock := tmp_path / "uptime").write_text(str(uptime_s))
    for name, script in {
        "cut": f"cat {clock}",
        "sleep": f"echo $(($(cat {clock}) + $1)) > {clock}",
        "timedatectl": f"[ $(cat {clock}) -ge {synchronised_s} ] && echo yes || echo no",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    line = setting(unit_text("central", ROOT, rolls=True), "ExecStartPre")
    command = shlex.split(line.removeprefix("-").replace("$$", "$"))
    subprocess.run(command, env={"PATH": f"{tmp_path}:{os.defpath}"}, check=True)
    assert int(clock.read_text()) == started_s


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_a_scheduled_unit(tmp_path):
    (unit := tmp_path / "bidtree-a.service").write_text(unit_text("a", ROOT, rolls=True))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, "bidtree" in done.stdout + done.stderr) == (0, False)

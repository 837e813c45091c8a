"""The unit's limits, and a node's wait for the right time."""

from dataclasses import replace

import pytest

import bidtree
from bidtree.topology.deployment import time_sync
from bidtree.topology.deployment.systemd import unit_text

from support.trees import home, tree


@pytest.mark.parametrize(("children", "limit"), [(1, 8192), (5000, 32768)])
def test_the_limit_of_open_files_grows_with_the_children(children, limit):
    root = bidtree.from_dict(tree(home("a"))).root
    node = replace(root, children=root.children * children)
    assert f"\nLimitNOFILE={limit}\n" in unit_text("central", node)


class Box:
    """Its clock since boot, and a `timedatectl` that says yes from some time on."""

    def __init__(self, folder, uptime_s, synchronised_s):
        self.uptime_s, self._synchronised_s = uptime_s, synchronised_s
        self._program = folder / "timedatectl"
        self.sleep(0)

    def monotonic(self):
        return self.uptime_s

    def sleep(self, seconds):
        self.uptime_s += seconds
        if self._synchronised_s is not None:
            answer = "yes" if self.uptime_s >= self._synchronised_s else "no"
            self._program.write_text(f"#!/bin/sh\necho {answer}\n")
            self._program.chmod(0o755)


@pytest.mark.parametrize(
    ("uptime_s", "synchronised_s", "started_s", "warnings"),
    [
        (20, 0, 20, 0),
        (20, 23, 23, 1),
        (20, 999, 80, 2),
        (115, 999, 120, 2),
        (500, 999, 500, 0),
        (20, None, 20, 0),
    ],
    ids=["at once", "soon", "never", "late in the boot", "after a crash", "without systemd"],
)
def test_the_wait_for_the_time(
    tmp_path, monkeypatch, uptime_s, synchronised_s, started_s, warnings
):
    box, warned = Box(tmp_path, uptime_s, synchronised_s), []
    monkeypatch.setattr(time_sync, "time", box)
    monkeypatch.setenv("PATH", str(tmp_path))
    time_sync.wait_for_time(warned.append)
    assert (box.uptime_s, len(warned)) == (started_s, warnings)

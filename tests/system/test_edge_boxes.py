"""Deployed nodes on a disk that really fills up or turns read-only, and on a clock that steps."""

import json
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from support import commands
from support.deployment import Field, loopback_host
from support.operation import WallClock
from support.trees import home, tree

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")

CAR = {"type": "ev", "max_kw": 4, "energy_kwh": 8, "arrive": "18:00", "depart": "22:00"}


@contextmanager
def small_disk(folder):
    folder.mkdir()
    done = subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "none", folder], capture_output=True
    )
    if done.returncode:
        pytest.skip(f"cannot mount a file system: {done.stderr.decode()}")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    with suppress(OSError):
        (folder / "ballast").write_bytes(bytes(2**21))


def remount(folder, mode):
    subprocess.run(["mount", "-o", f"remount,{mode}", folder], check=True)


def status(field, name, *options):
    return commands.invoke("status", field.folder / name, *options)


@pytest.fixture
def clock(tmp_path):
    own = WallClock(tmp_path)
    own.set("18:00")
    return own


@pytest.fixture
def field(tmp_path, clock):
    sources = [{"price_per_kwh": {"18:00": 0.1, "20:00": 0.3}}]
    content = tree(home("a", CAR), hours=6, sources=sources, address=f"{loopback_host()}:7710")
    with Field(tmp_path / "bundles", clock.environment) as own:
        own.deploy(content | {"schedule": {"every_minutes": 60}, "market": {"round_timeout_s": 60}})
        yield own


def test_a_home_starts_on_a_full_or_read_only_disk_and_recovers(field):
    with small_disk(field.folder / "a/state") as disk:
        field.start("central", "a")
        session = field.agreed(["a"])["session"]
        for cause, spoil in (("full", fill), ("read-only", lambda _: remount(disk, "ro"))):
            field.kill("a")
            spoil(disk)
            field.start("a")
            field.logged("a", "started")
            found = json.loads(status(field, "a", "--json").output)
            assert f"the disk is {cause}" in found["problems"]["storage"]
            assert found["plan"]["session"] == session
            assert found["live"]["homes"]["a"]["setpoints_kw"] == pytest.approx({"ev": 4}, abs=0.01)
            assert status(field, "a", "--check").exit_code == 1
        second = commands.bidtree("node", field.folder / "a")
        assert (second.returncode, "already running" in second.stderr) == (1, True)

        remount(disk, "rw")
        (disk / "ballast").unlink()
        field.logged("a", "the journal can be written again")
        field.kill("central")
        field.start("central")
        field.until(lambda: field.plan("a")["session"] > session)
        assert status(field, "a", "--check").exit_code == 0
        assert not [line for line in field.logs["a"] if "text" in line]
        field.kill("a")


def test_a_tree_whose_clocks_step_clears_again_and_credits_nothing(field, clock):
    field.start("central", "a")
    field.agreed(["a"])
    for when in (("18:00", 16), ("19:00", 15)):
        since = len(field.logs["a"])
        clock.step(*when)
        stepped = field.logged("a", "the clock has stepped", since)
        start = f"2025-01-{when[1]}T{when[0]}"
        field.until(lambda start=start: field.plan("a")["times"][0].startswith(start))
    assert sum(field.plan("a")["schedules"][0]["kw"]) == pytest.approx(8, abs=0.05)
    assert stepped["by_s"] == pytest.approx(-82_800, abs=60)

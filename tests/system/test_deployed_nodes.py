"""Bundles under `bidtree node`, `status` and systemd."""

import json
import shutil
import socket
import sqlite3
import subprocess
import sys
import urllib.request
from contextlib import closing

import psutil
import pytest

import bidtree
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy

from support import commands
from support.deployment import Field, files_in, loopback_host, town
from support.trees import home

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


def test_an_owners_key_replaces_the_one_that_was_made_for_them(tmp_path):
    deploy(bidtree.from_dict(town()), tmp_path / "out")
    public = commands.bidtree("keygen", tmp_path / "box").stdout.strip()
    assert commands.bidtree("keygen", tmp_path / "box").stdout.strip() == public
    deploy(bidtree.from_dict(town(home("a", public_key=public))), tmp_path / "out")
    assert not (tmp_path / "out" / "a" / "secret.key").exists()
    assert read_bundle(tmp_path / "out" / "lane").node.children[0].public_key == public

    shutil.copytree(tmp_path / "out" / "b", tmp_path / "wrong")
    shutil.copy(tmp_path / "box" / "secret.key", tmp_path / "wrong")
    for bundle, message in (
        ("out/a", "secret.key: missing"),
        ("wrong", "not the key of this bundle"),
    ):
        done = commands.bidtree("node", tmp_path / bundle)
        assert (done.returncode, message in done.stderr) == (2, True)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    deploy(bidtree.from_dict(town(home("Müller's %i / $HOME"), home("b"))), tmp_path)
    units = list(tmp_path.glob("*/*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode) == (4, 0)
    assert "bidtree" not in done.stdout + done.stderr


def status_of(field, name):
    return json.loads(commands.invoke("status", field.folder / name, "--json").stdout)


@on_linux
def test_status_and_metrics_follow_a_home_that_joins_late(tmp_path):
    host = loopback_host()
    with Field(tmp_path) as field, socket.socket() as held:
        # Bound but not listening, this keeps the port from others and yet lets the node take it.
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        field.deploy(town(host=host, round_timeout_s=2))
        assert "No plan has been confirmed" in commands.invoke("status", tmp_path / "a").stdout
        field.start("a")
        field.start("lane", options=["--metrics", str(port)])
        field.logged("a", "started")
        field.logged("lane", "started")
        field.start("central")
        cleared = field.logged("central", "cleared")
        assert (cleared["status"], cleared["lower_bound"]) == ("degraded", None)
        assert status_of(field, "lane")["live"]["children"]["b"]["state"] == "never seen"
        text = commands.invoke("status", tmp_path / "central").stdout
        assert "1 below it not connected" in text
        assert "node 'b' was silent or late in" in text

        field.start("b")
        plan = field.agreed(["a", "b"])
        assert plan["objective"] == pytest.approx(1.2 + 0.36, rel=1e-4)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics") as response:
            assert b'bidtree_children{state="connected"} 2.0' in response.read()
        sockets = psutil.Process(field.processes["lane"].pid).net_connections()
        listening = {tuple(each.laddr) for each in sockets if each.status == psutil.CONN_LISTEN}
        assert listening == {("127.0.0.1", port), (host, 7712), (host, 7713)}

        second = commands.bidtree("node", tmp_path / "a")
        assert (second.returncode, "already running" in second.stderr) == (1, True)
        field.processes["a"].terminate()
        assert field.processes["a"].wait() == 0
        stopped = status_of(field, "a")
        assert (stopped["process"], stopped["plan"]["session"]) == ("stopped", plan["session"])
        assert "ev kW" in commands.invoke("status", tmp_path / "a").stdout


@on_linux
def test_a_damaged_journal_is_set_aside_and_a_newer_one_left_alone(tmp_path):
    with Field(tmp_path) as field:
        field.deploy(town(host=loopback_host()))
        for name in "ab":
            (tmp_path / name / "state").mkdir()
        (tmp_path / "a/state/journal.db").write_bytes(b"worn out" * 1000)
        with closing(sqlite3.connect(tmp_path / "b/state/journal.db")) as db:
            db.execute("PRAGMA user_version = 99")
        field.start("a")
        field.logged("a", "started")
        kept = field.logged("a", "set a damaged journal aside")["kept"]
        assert (tmp_path / "a/state" / kept).read_bytes() == b"worn out" * 1000
        before = files_in(tmp_path / "b")
        done = commands.bidtree("node", tmp_path / "b")
        assert (done.returncode, "needs a newer bidtree" in done.stderr) == (1, True)
        assert files_in(tmp_path / "b") == before

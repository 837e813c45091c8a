"""Bundles, keys, units and `status`."""

import json
import shutil
import socket
import sqlite3
import stat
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
from support.commands import write_tree
from support.deployment import Field, loopback_host
from support.trees import feeder, home, random_tree, street, tree

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


def town(*homes, host="127.0.0.1", **market):
    homes = homes or (home("a"), home("b", fallback_kw=1))
    lane = feeder("lane", *homes, address=f"{host}:7712", import_limit_kw=4)
    return tree(lane, address=f"{host}:7710", market=market)


def states(content, out):
    return {each.folder.name: each.state for each in deploy(bidtree.from_dict(content), out)}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_bundle_holds_its_own_part_and_its_own_secret_only(tmp_path):
    car = {"type": "ev", "name": "roadster", "max_kw": 4, "energy_kwh": 6}
    states(town(home("a", car), home("b")), tmp_path)
    texts = {
        name: "".join(path.read_text() for path in (tmp_path / name).iterdir())
        for name in ("central", "lane", "a", "b")
    }

    def holders(word):
        return [name for name, text in texts.items() if word in text]

    def key(name, kind):
        return (tmp_path / name / f"{kind}.key").read_text().split()[1]

    assert holders("roadster") == holders(key("a", "secret")) == ["a"]
    assert holders("quadratic_cost") == ["central"]
    assert holders("import_limit_kw") == ["lane"]
    assert holders(key("a", "public")) == ["lane", "a"]
    assert holders(key("lane", "public")) == ["central", "lane", "a", "b"]
    assert stat.S_IMODE((tmp_path / "a" / "secret.key").stat().st_mode) == 0o600


def test_adding_or_revoking_a_home_touches_only_it_and_its_feeder(tmp_path):
    states(town(home("a"), home("b")), tmp_path)
    before = files_in(tmp_path)
    assert states(town(home("a"), home("c"), gap=1e-4), tmp_path) == {
        "central": "unchanged",
        "lane": "changed",
        "a": "unchanged",
        "c": "new",
        "b": "revoked",
    }
    after = files_in(tmp_path)
    assert [path for path in before if after[path] != before[path]] == [tmp_path / "lane/node.yaml"]
    assert [child.name for child in read_bundle(tmp_path / "lane").node.children] == ["a", "c"]
    states(town(home("a"), home("b")), tmp_path)
    assert (tmp_path / "b/public.key").read_bytes() != before[tmp_path / "b/public.key"]


def test_a_secret_removed_after_shipping_is_not_made_again(tmp_path):
    states(town(), tmp_path)
    (tmp_path / "a" / "secret.key").unlink()
    assert set(states(town(), tmp_path).values()) == {"unchanged"}
    assert not (tmp_path / "a" / "secret.key").exists()


def test_an_owners_key_replaces_the_one_that_was_made_for_them(tmp_path):
    states(town(), tmp_path / "out")
    public = commands.bidtree("keygen", tmp_path / "box").stdout.strip()
    assert commands.bidtree("keygen", tmp_path / "box").stdout.strip() == public
    states(town(home("a", public_key=public)), tmp_path / "out")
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


def test_every_obstacle_is_reported_and_nothing_is_written(tmp_path):
    twins = [home(name, public_key="ab" * 32) for name in "ab"]
    content = tree(feeder("x", *twins), street(1, address="host:7711"), address="host:7710")
    done = commands.bidtree("deploy", write_tree(tmp_path, content), "--out", tmp_path / "out")
    assert done.returncode == 2
    assert "node 'x': its children need its address" in done.stderr
    assert "node 'b': it shares the public key abababab... with node 'a'" in done.stderr
    assert "node 'street': it shares port 7711 on host (each takes two)" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("seed", range(4))
def test_a_bundle_reads_back_to_the_same_bids(tmp_path, seed):
    content = random_tree(seed, depth=2)
    content["tree"] |= {"address": "localhost:7710"}
    for branch in content["tree"]["children"]:
        branch["pack"] = True
    checked = bidtree.from_dict(content)
    deploy(checked, tmp_path)
    price = checked.supply.sources[0].price_per_kwh
    for node in checked.root.children:
        read = read_bundle(tmp_path / node.name).node
        for first, second in zip(node.walk(), read.walk(), strict=True):
            assert first.import_limit_kw.tolist() == second.import_limit_kw.tolist()
            for a, b in zip(first.devices, second.devices, strict=True):
                assert a.bid(price).load_kw.tolist() == b.bid(price).load_kw.tolist()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    states(town(home("Müller's %i / $HOME"), home("b")), tmp_path)
    units = list(tmp_path.glob("*/*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode) == (4, 0)
    assert "bidtree" not in done.stdout + done.stderr


def status_of(field, name):
    return json.loads(commands.bidtree("status", field.folder / name, "--json").stdout)


@on_linux
def test_status_and_metrics_follow_a_home_that_joins_late(tmp_path):
    host = loopback_host()
    with Field(tmp_path) as field, socket.socket() as held:
        # Bound but not listening, this keeps the port from others and yet lets the node take it.
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        field.deploy(town(host=host, round_timeout_s=2))
        assert "No plan has been confirmed" in commands.bidtree("status", tmp_path / "a").stdout
        field.start("a")
        field.start("lane", options=["--metrics", str(port)])
        field.logged("a", "started")
        field.logged("lane", "started")
        field.start("central")
        cleared = field.logged("central", "cleared")
        assert (cleared["status"], cleared["lower_bound"]) == ("degraded", None)
        assert status_of(field, "lane")["live"]["children"]["b"]["state"] == "never seen"
        text = commands.bidtree("status", tmp_path / "central").stdout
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
        assert "ev kW" in commands.bidtree("status", tmp_path / "a").stdout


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

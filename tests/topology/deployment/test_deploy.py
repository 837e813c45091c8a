"""Bundles and their keys."""

import stat

import pytest

import bidtree
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy

from support import commands
from support.commands import write_tree
from support.deployment import files_in, town
from support.trees import feeder, home, random_tree, street, tree


def states(content, out):
    return {each.folder.name: each.state for each in deploy(bidtree.from_dict(content), out)}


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


def test_every_obstacle_is_reported_and_nothing_is_written(tmp_path):
    twins = [home(name, public_key="ab" * 32) for name in "ab"]
    content = tree(feeder("x", *twins), street(1, address="host:7711"), address="host:7710")
    done = commands.invoke("deploy", write_tree(tmp_path, content), "--out", tmp_path / "out")
    assert done.exit_code == 2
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

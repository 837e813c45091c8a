"""The bundles and keys that a release's `deploy` and `keygen` wrote."""

import pytest
import yaml


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def states_in(output):
    """By bundle."""
    lines = (line.split() for line in output.splitlines())
    return {words[1].rpartition("/")[2]: words[0] for words in lines if "/" in words[1]}


@pytest.mark.parametrize("tree", ["paper", "nested", "rolling"])
def test_deploying_again_only_adds_to_scheduled_bundles(release, command, tmp_path, tree):
    bundles = release.copy(f"deployed/{tree}", tmp_path)
    done = command("deploy", release.inputs / f"{tree}.yaml", "--out", bundles)
    state = "changed" if tree == "rolling" else "unchanged"
    expected = {e.name: "revoked" if e.name == "gone" else state for e in bundles.iterdir()}
    assert states_in(done.stdout) == expected
    now, then = files_in(bundles), files_in(release.stored / "deployed" / tree)
    if tree == "rolling":
        now = {name: text for name, text in now.items() if not name.endswith("/failsafe.json")}
        for unit in [name for name in now if name.endswith(".service")]:
            assert set(then.pop(unit).splitlines()) < set(now.pop(unit).splitlines())
    assert now == then


def test_a_public_key_is_enough_once_the_secret_is_on_its_box(release, command, tmp_path):
    bundles = release.copy("deployed/nested", tmp_path)
    for secret in bundles.glob("*/secret.key"):
        secret.unlink()
    before = files_in(bundles)
    command("deploy", release.inputs / "nested.yaml", "--out", bundles)
    assert files_in(bundles) == before


def test_a_revoked_key_stays_revoked(release, command, tmp_path):
    bundles = release.copy("deployed/paper", tmp_path)
    revoked = (bundles / "gone/public.key").read_text().split()[1]
    content = yaml.safe_load((release.inputs / "paper.yaml").read_text())
    content["tree"]["children"] += [{"name": "gone", "devices": [{"type": "load", "kw": 1}]}]
    (tmp_path / "tree.yaml").write_text(yaml.safe_dump(content))
    command("deploy", tmp_path / "tree.yaml", "--out", bundles)
    fresh = (bundles / "gone/public.key").read_text().split()[1]
    assert fresh != revoked
    assert fresh in (bundles / "central/node.yaml").read_text()


def test_keygen_keeps_the_pair(release, command, tmp_path):
    box = release.copy("keygen", tmp_path)
    (box / "public.key").unlink()
    assert command("keygen", box).stdout == (box / "printed.txt").read_text()
    assert files_in(box) == files_in(release.stored / "keygen")

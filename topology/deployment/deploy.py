"""From a tree to one bundle for each of its processes."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from bidtree.agents.node import Node
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.sockets import DEFAULT_PORT, parse_address
from bidtree.topology.deployment.bundle import NODE_FILE
from bidtree.topology.deployment.bundle_file import bundle_text
from bidtree.topology.deployment.extracts import DATA_FOLDER, Extracts
from bidtree.topology.deployment.failsafe_file import FAILSAFE_FILE, failsafe_text
from bidtree.topology.deployment.key_files import (
    PUBLIC_FILE,
    SECRET_FILE,
    key_text,
    read_key,
    write_if_changed,
)
from bidtree.topology.deployment.systemd import unit_name, unit_text
from bidtree.topology.errors import InputError, Problem, RunError
from bidtree.topology.results.folders import file_stem
from bidtree.topology.treefile.failsafes import failsafes
from bidtree.topology.treefile.tree import Tree

REVOKED_FILE = "revoked"


@dataclass(frozen=True)
class Deployed:
    folder: Path
    state: str
    """`new`, `changed`, `unchanged`, or `revoked` for one that is no longer in the tree."""
    has_secret: bool = True


def deploy(tree: Tree, out: Path, file: str | None = None) -> list[Deployed]:
    """Write the bundles. Keys that exist are kept, and only outdated extracts are deleted."""
    nodes = list(tree.root.processes())
    parents = {child.name: node for node in nodes for child in node.linked_children}
    folders = {node.name: out / file_stem(node.name) for node in nodes}
    keys = {node.name: _keys(node, folders[node.name]) for node in nodes}
    public = {name: pair[0] for name, pair in keys.items()}
    if problems := list(_problems(tree, public)):
        raise InputError(Problem(text, file, where=f"node {name!r}") for name, text in problems)

    deployed, extracts, all_failsafes = [], Extracts(tree), failsafes(tree.root, tree.origins)
    try:
        out.mkdir(parents=True, exist_ok=True, mode=0o700)
        for node in nodes:
            folder, (public_key, secret) = folders[node.name], keys[node.name]
            existed = (folder / NODE_FILE).exists()
            folder.mkdir(exist_ok=True, mode=0o750)
            if secret is None and (folder / SECRET_FILE).exists():
                # Copied to the box, it would overwrite the owner's own.
                (folder / SECRET_FILE).rename(folder / f"replaced-{public_key[:8]}.key")
            files = {SECRET_FILE: key_text(SECRET_FILE, secret)} if secret else {}
            substitute, data = extracts.for_bundle()
            text = bundle_text(tree, node, parents.get(node.name), public, substitute)
            _make_room(folder, data)
            files |= data | {
                PUBLIC_FILE: key_text(PUBLIC_FILE, public_key),
                unit_name(folder.name): unit_text(folder.name, node, rolls=bool(tree.timetable)),
                NODE_FILE: text,
            }
            if tree.timetable:
                files[FAILSAFE_FILE] = failsafe_text(node, all_failsafes)
            changed = [name for name in files if write_if_changed(folder / name, files[name])]
            (folder / REVOKED_FILE).unlink(missing_ok=True)
            state = "new" if not existed else "changed" if changed else "unchanged"
            deployed.append(Deployed(folder, state, has_secret=secret is not None))
    except OSError as error:
        raise RunError(f"cannot write {error.filename}: {error.strerror}") from None
    others = sorted({path.parent for path in out.glob(f"*/{NODE_FILE}")} - set(folders.values()))
    for folder in others:
        (folder / REVOKED_FILE).touch()
    return deployed + [Deployed(folder, "revoked") for folder in others]


def _make_room(folder: Path, data: Collection[str]) -> None:
    """An extract that is left over may be that of a home which has since moved or gone."""
    for path in (folder / DATA_FOLDER).glob("series-*.csv"):
        if f"{DATA_FOLDER}/{path.name}" not in data:
            path.unlink()
    if data:
        (folder / DATA_FOLDER).mkdir(exist_ok=True, mode=0o750)


def _keys(node: Node, folder: Path) -> tuple[str, str | None]:
    """The public key, and the secret one unless only the box has it."""
    # A name that returns may be somebody else's, so its revoked key does not return with it.
    revoked = (folder / REVOKED_FILE).exists()
    secret = None if revoked else read_key(folder, SECRET_FILE)
    if secret and node.public_key in (None, KeyPair(secret).public):
        return KeyPair(secret).public, secret
    if public := node.public_key or (None if revoked else read_key(folder, PUBLIC_FILE)):
        return public, None
    fresh = KeyPair.generate()
    return fresh.public, fresh.secret


def _problems(tree: Tree, public: dict[str, str]) -> Iterator[tuple[str, str]]:
    claims: dict[str, list[str]] = defaultdict(list)
    for node in tree.root.processes():
        claims[f"the public key {public[node.name][:8]}..."].append(node.name)
        claims[f"the folder {file_stem(node.name).lower()} where case is ignored"].append(node.name)
        if node.linked_children and node.address is None:
            example = f"address: {file_stem(node.name).lower()}.example:{DEFAULT_PORT}"
            yield node.name, f"its children need its address; add one such as `{example}`"
        elif node.linked_children and node.address:
            address = parse_address(node.address)
            for port in (address.down_port, address.up_port):
                claims[f"port {port} on {address.host} (each takes two)"].append(node.name)
    for claim, (first, *others) in claims.items():
        for name in others:
            yield name, f"it shares {claim} with node {first!r}"
    for node in tree.root.walk():
        if node.mqtt and not tree.timetable:
            example = "schedule: {every_minutes: 15}"
            yield node.name, f"mqtt needs a schedule; add one such as `{example}`"

"""A node's bundle, as the running node holds it."""

import pickle
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.operation.failsafe import Failsafe
from bidtree.agents.settings.fields import Settings, text
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.timetable import Timetable
from bidtree.topology.errors import InputError, RunError
from bidtree.topology.results.folders import file_stem

NODE_FILE = "node.yaml"
STATE_ROOT = Path("/var/lib/bidtree")


@dataclass(frozen=True, kw_only=True)
class Parent(Settings):
    """How a deployed node finds and recognises its parent."""

    name: str = text("The parent's name.")
    address: str = text("Where it listens.")
    public_key: str = text("Its public key.")


@dataclass(frozen=True, eq=False)
class Bundle:
    folder: Path
    configuration: str
    """A digest of everything that decides its bids."""
    currency: str
    node: Node
    market: MarketSettings
    parent: Parent | None
    supply: Supply | None
    """The root has a supply, and every other node a parent."""
    timetable: Timetable | None = None
    failsafes: Mapping[str, Failsafe] = field(default_factory=dict)
    """Of the node and its linked children."""

    def state_folder(self, given: Path | None) -> Path:
        """As given; else the one that its systemd unit made; else one inside the bundle."""
        if given:
            return given
        by_unit = STATE_ROOT / file_stem(self.node.name)
        return by_unit if by_unit.exists() else self.folder / "state"


def load_bundle(path: Path, shift: int | None = None) -> Bundle:
    """Read a bundle in a passing process, so that the parsers stay out of the node's memory.

    A bundle with a timetable is resolved for the horizon of `shift`. Without a shift its data
    files stay closed, so that a node starts even while they are late or broken.
    """
    command = [sys.executable, "-P", "-m", "bidtree.topology.deployment.bundle_file", str(path)]
    command += [] if shift is None else [str(shift)]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        cause = "".join(done.stderr.decode(errors="replace").strip().splitlines()[-1:])
        raise RunError(f"reading {path} failed: {cause}")
    loaded: Bundle | InputError = pickle.loads(done.stdout)
    if isinstance(loaded, InputError):
        raise loaded
    return loaded

"""A node's bundle, as the running node holds it."""

import pickle
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE, Popen, TimeoutExpired

from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.operation.failsafe import Failsafe
from bidtree.agents.settings.fields import Settings, text
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.timetable import Timetable
from bidtree.topology.datafiles.versions import Versions
from bidtree.topology.errors import InputError, RunError
from bidtree.topology.results.folders import file_stem

NODE_FILE = "node.yaml"
STATE_ROOT = Path("/var/lib/bidtree")
READ_TIMEOUT_S = 300.0
"""Enough for a small box to get through the largest file that is allowed."""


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


@dataclass(frozen=True)
class Reading:
    """What the reading process hands back."""

    answer: Bundle | InputError
    versions: Versions
    """Of the files, from just before each was read."""
    excerpts: bytes
    """What the next such process needs to leave unchanged files unread."""


class ReadingProcess:
    """Reads one bundle and ends, so that the parsers stay out of the node's memory."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-m", "bidtree.topology.deployment.reading_process"]
        try:
            self._process = Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE)
        except OSError as error:
            raise RunError(f"cannot start a process to read the input: {error.strerror}") from None

    def read(self, path: Path, shift: int | None, excerpts: bytes, timeout_s: float) -> Reading:
        with self._process as process:
            try:
                output, errors = process.communicate(
                    pickle.dumps((path, shift, excerpts)), timeout_s
                )
            except TimeoutExpired:
                raise RunError(f"reading {path} took more than {timeout_s:g} s") from None
            finally:
                process.kill()
        if process.returncode:
            cause = "".join(errors.decode(errors="replace").strip().splitlines()[-1:])
            if process.returncode < 0:
                cause = f"killed by signal {-process.returncode}, perhaps for want of memory"
            raise RunError(f"reading {path} failed: {cause}")
        try:
            reading: Reading = pickle.loads(output)
        except (pickle.UnpicklingError, AttributeError, ImportError, EOFError) as error:
            # Such as after an upgrade under a running node.
            raise RunError(f"reading {path} failed: {error}; restart the node") from None
        return reading

    def kill(self) -> None:
        self._process.kill()


def load_bundle(path: Path, shift: int | None = None) -> Bundle:
    """Read a bundle and wait for it. One with a timetable is resolved for the horizon of `shift`.

    Without a shift its data files stay closed, so that a node starts even while they are late or
    broken.
    """
    answer = ReadingProcess().read(path, shift, b"", READ_TIMEOUT_S).answer
    if isinstance(answer, InputError):
        raise answer
    return answer

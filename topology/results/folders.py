"""Where a node's files go."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,79}")


def file_stem(name: str) -> str:
    """A node's name as a file or unit name that stays in its folder and is no other node's."""
    if _PLAIN_NAME.fullmatch(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_-")[:40] or "node"
    return f"{readable}.{sha256(name.encode()).hexdigest()[:12]}"


@contextmanager
def locked(folder: Path, wait: bool = True) -> Iterator[None]:
    """Without `wait`, a folder that another process has locked raises `BlockingIOError`."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Folders:
    """The files of a run's processes on one machine."""

    top: Path

    def make(self) -> "Folders":
        for folder in (self.logs, self.scratch):
            folder.mkdir()
        return self

    @property
    def logs(self) -> Path:
        return self.top / "logs"

    @property
    def scratch(self) -> Path:
        return self.top / "scratch"

    def log(self, name: str) -> Path:
        return self.logs / f"{file_stem(name)}.jsonl"

    def journal(self, name: str) -> Path:
        # The digest keeps names apart where the file system ignores case.
        return self.scratch / f"{sha256(name.encode()).hexdigest()[:24]}.db"

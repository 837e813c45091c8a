"""Whether a file has changed. Times are only compared with each other, since clocks step."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from stat import S_ISREG
from zlib import crc32

_TAIL_BYTES = 2**16


@dataclass(frozen=True)
class Version:
    inode: int
    size: int
    times_ns: tuple[int, int]
    """Of the last write, which programs can set, and of the last change, which they cannot."""
    tail_checksum: int | None
    """Some file systems keep times to two seconds, and so miss a quick second write."""


Versions = dict[Path, Version | None]


def version_of(path: Path) -> Version | None:
    """None for a file that is not there. It can hang on a network mount."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    checksum = _tail_checksum(path, status.st_size) if S_ISREG(status.st_mode) else None
    times_ns = status.st_mtime_ns, status.st_ctime_ns
    return Version(status.st_ino, status.st_size, times_ns, checksum)


def has_only_grown(path: Path, before: Version | None) -> bool:
    """Whether the file is the same one with more at its end, as a log is."""
    now = version_of(path)
    if not (before and now and now.inode == before.inode and now.size > before.size):
        return False
    return _tail_checksum(path, before.size) == before.tail_checksum


def _tail_checksum(path: Path, size: int) -> int | None:
    with suppress(OSError), path.open("rb") as file:
        return crc32(os.pread(file.fileno(), min(size, _TAIL_BYTES), max(size - _TAIL_BYTES, 0)))
    return None

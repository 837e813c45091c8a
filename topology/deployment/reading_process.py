"""The passing process that reads a bundle, so that the parsers stay out of the node's memory."""

import pickle
import sys
import zlib
from contextlib import redirect_stdout
from pathlib import Path

from bidtree.topology.datafiles.file_cache import FileCache
from bidtree.topology.datafiles.versions import version_of
from bidtree.topology.deployment.bundle import NODE_FILE, Bundle, Reading
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.failsafe_file import FAILSAFE_FILE
from bidtree.topology.errors import InputError

# A node holds on to what was parsed, and may have many files.
_WHOLE_BYTES = 2**16


def read(path: Path, shift: int | None, excerpts: bytes) -> Reading:
    folder = path if path.is_dir() else path.parent
    own = [
        folder / NODE_FILE,
        folder / FAILSAFE_FILE,
        *folder.glob("*.json"),
        *folder.glob("data/*"),
    ]
    versions = {file: version_of(file) for file in own}
    file_cache = FileCache(
        folder, pickle.loads(zlib.decompress(excerpts)) if excerpts else None, _WHOLE_BYTES
    )
    answer: Bundle | InputError
    try:
        answer = read_bundle(path, shift, file_cache)
    except InputError as error:
        answer = error
    return Reading(
        answer, file_cache.versions | versions, zlib.compress(pickle.dumps(file_cache.parsed), 1)
    )


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):  # a plug-in may print as it is imported
        reading = read(*pickle.load(sys.stdin.buffer))
    sys.stdout.buffer.write(pickle.dumps(reading))

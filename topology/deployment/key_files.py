"""A node's keys on disk: one line, with the kind and version of the file before the key."""

import os
from pathlib import Path

from bidtree.protocol.keys import KeyPair, is_key
from bidtree.topology.errors import mistake

SECRET_FILE, PUBLIC_FILE = "secret.key", "public.key"
_HEADS = {SECRET_FILE: "bidtree-secret-key-1", PUBLIC_FILE: "bidtree-public-key-1"}


def read_key(folder: Path, name: str) -> str | None:
    path = folder / name
    try:
        words = path.read_text(encoding="utf-8-sig", errors="replace").split()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise mistake(f"cannot be read: {error.strerror}", path) from None
    if len(words) != 2 or words[0] != _HEADS[name] or not is_key(words[1]):
        raise mistake(f"expected {_HEADS[name]} and 64 hexadecimal digits", path)
    return words[1]


def key_text(name: str, key: str) -> str:
    return f"{_HEADS[name]} {key}\n"


def write_if_changed(path: Path, text: str) -> bool:
    """Replace a file in one step. A secret is never readable by others, even for a moment."""
    data = text.encode()
    if path.exists() and path.read_bytes() == data:
        return False
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    mode = 0o600 if path.name == SECRET_FILE else 0o644
    with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    return True


def keygen(folder: Path) -> str:
    """The public key of the pair in `folder`, which is made only if there is none."""
    secret = read_key(folder, SECRET_FILE)
    keys = KeyPair(secret) if secret else KeyPair.generate()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o750)
        if secret is None:
            write_if_changed(folder / SECRET_FILE, key_text(SECRET_FILE, keys.secret))
        write_if_changed(folder / PUBLIC_FILE, key_text(PUBLIC_FILE, keys.public))
    except OSError as error:
        raise mistake(f"cannot be written: {error.strerror}", folder) from None
    return keys.public

"""The journal's SQLite file: its tables, how it is opened, and what its errors mean."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

JOURNAL_FORMAT = 1
"""A later format must differ from each earlier one in two bits, since one is taken for damage."""

_SCHEMA = f"""
BEGIN;
CREATE TABLE clearing (session INTEGER, epoch INTEGER, configuration TEXT);
CREATE TABLE messages (entry INTEGER NOT NULL, role TEXT NOT NULL, child TEXT, body BLOB NOT NULL);
CREATE TABLE plans (id INTEGER PRIMARY KEY, session INTEGER UNIQUE, configuration TEXT,
                    ack BLOB, plan TEXT NOT NULL);
CREATE TABLE memory (name TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = {JOURNAL_FORMAT};
COMMIT;
"""
_TABLES = "SELECT name FROM sqlite_master"
# SQLite's other errors are about the surroundings, such as a full disk.
_DAMAGE = (
    sqlite3.SQLITE_CONSTRAINT,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_MISMATCH,
    sqlite3.SQLITE_NOTADB,
)
_WRITE_VERSION_BYTE, _FORMAT_BYTES = slice(18, 19), slice(60, 64)
# A reader needs a file for its locks. Without room for that it does without locks, and at worst
# without the latest transactions, which are in the write-ahead log.
_WAYS_TO_READ = (
    ("mode=ro", "NORMAL"),
    ("mode=ro&vfs=unix-none", "EXCLUSIVE"),
    ("immutable=1", "NORMAL"),
)


class JournalError(RuntimeError):
    """The journal cannot be used. It is left as it is."""

    def __init__(self, cause: str, path: Path | None = None) -> None:
        super().__init__(f"cannot use the journal{f' {path}' * bool(path)}: {cause}")
        self.cause = " ".join(cause.split())[:200]


class DamagedJournalError(JournalError):
    """It is not what was written."""


class NewerJournalError(JournalError):
    """A later release wrote it."""


def failure(error: sqlite3.Error | UnicodeError, path: Path | None = None) -> JournalError:
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return (DamagedJournalError if code in _DAMAGE else JournalError)(str(error), path)


def opened(path: Path | None, durable: bool) -> sqlite3.Connection:
    if path and _has_damaged_header(path):
        raise DamagedJournalError("its header is damaged", path)
    db = None
    try:
        db = sqlite3.connect(path or ":memory:")
        version = _version(db, path)
        # A write-ahead log costs one flush a transaction; a rollback log costs several.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        db.execute("PRAGMA cache_size = -256")
        if version <= 0:
            db.executescript(_SCHEMA)
        elif (verdict := db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
    except (sqlite3.Error, UnicodeError, JournalError) as error:
        if db:
            db.close()
        if isinstance(error, JournalError):
            raise
        raise failure(error, path) from None
    return db


@contextmanager
def readable(path: Path) -> Iterator[sqlite3.Connection | None]:
    """Even on a full or read-only disk. None if there is nothing in it."""
    if not path.exists():
        yield None
        return
    for options, locking in _WAYS_TO_READ:
        reading = False
        try:
            with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True)) as db:
                db.execute(f"PRAGMA locking_mode = {locking}")
                version, reading = _version(db, path), True
                yield db if version or db.execute(_TABLES).fetchone() else None
                return
        except (sqlite3.Error, UnicodeError) as error:
            problem = failure(error, path)
            if reading:
                break
    raise problem


def _has_damaged_header(path: Path) -> bool:
    """These flipped bits would pass for a later SQLite's file, or a later bidtree's."""
    with suppress(OSError), path.open("rb") as file:
        header = file.read(_FORMAT_BYTES.stop)
        version = int.from_bytes(header[_FORMAT_BYTES])
        return header[_WRITE_VERSION_BYTE] > b"\x02" or (version > 0 and _is_flipped(version))
    return False


def _is_flipped(version: int) -> bool:
    return (version ^ JOURNAL_FORMAT).bit_count() == 1


def _version(db: sqlite3.Connection, path: Path | None) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > JOURNAL_FORMAT and not _is_flipped(version):
        raise NewerJournalError(f"it has format {version}, which needs a newer bidtree", path)
    return version

"""Journal files whose disks fill up, and whose bits flip."""

import sqlite3
from contextlib import closing

_connect = sqlite3.connect


class Cards:
    """SQLite itself refuses the writes, as it does on a read-only disk."""

    def __init__(self, monkeypatch):
        self.failing, self._connections = set(), {}
        monkeypatch.setattr(sqlite3, "connect", self._connect)

    def fail(self, path, failing=True):
        (self.failing.add if failing else self.failing.discard)(path)
        if (db := self._connections.get(path)) and _is_open(db):
            db.execute(f"PRAGMA query_only = {failing}")

    def _connect(self, path, **options):
        db = self._connections[path] = _connect(path, **options)
        db.execute(f"PRAGMA query_only = {path in self.failing}")
        return db


def _is_open(db):
    try:
        return db.total_changes >= 0
    except sqlite3.ProgrammingError:
        return False


def flip_a_bit(path, rng):
    """Of one that is in use: most of a database is empty."""
    content = bytearray(path.read_bytes())
    used = [at for at, byte in enumerate(content) if byte]
    if used:
        content[rng.choice(used)] ^= 1 << rng.randrange(8)
        path.write_bytes(content)


def change_value(path, table, column, change, where="1"):
    """`change` takes and gives the bytes of each value."""
    with closing(_connect(path)) as db, db:
        query = f"SELECT rowid, CAST({column} AS BLOB) FROM {table} WHERE {where}"
        for row, value in db.execute(query).fetchall():
            update = f"UPDATE {table} SET {column} = CAST(? AS TEXT) WHERE rowid = ?"
            db.execute(update, (change(value), row))

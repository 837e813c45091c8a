"""A deployed node's journal, which outlives a full, read-only or worn card."""

import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from pathlib import Path

from bidtree.agents.runtime.journal import Journal, Write
from bidtree.agents.runtime.journal_file import (
    DamagedJournalError,
    JournalError,
    NewerJournalError,
    opened,
    readable,
)
from bidtree.agents.settings.horizon import DAY_S
from bidtree.protocol.codec import Codec
from bidtree.protocol.tally import Tally

RETRY_S = 5.0
"""How often a journal that cannot be written is tried again, and one that can is looked for."""
DAMAGE_SHOWN_S = DAY_S
KEPT_DAMAGED = 3
"""Of the journals that were set aside, so that a dying card is not filled with them."""
_NO_ROOM_BYTES = 64 * 1024


class LastingJournal(Journal):
    """While its file fails, it has all but the clearing's messages in memory."""

    def __init__(
        self,
        path: Path,
        codec: Codec,
        configuration: str,
        tally: Tally,
        clock: Callable[[], float],
        durable: bool = True,
    ) -> None:
        """Raises `NewerJournalError`, and no other."""
        self._path, self._durable, self._log, self._clock = path, durable, tally.log, clock
        self._is_damaged, self._damaged_s, self._checked_session = False, -inf, 0
        self._retry_s = -inf
        super().__init__(path, codec, configuration, durable)

    def mend(self) -> None:
        """If it is time to, try the file again and write all that it lacks."""
        now_s = self._clock()
        if self._db and self._checked_session != self.latest_session():
            # SQLite drops a damaged log without a word, so a plan does not stay in it.
            self._checked_session = self.latest_session()
            self._write(lambda db: db.execute("PRAGMA wal_checkpoint(TRUNCATE)"))
        if now_s < self._retry_s:
            return
        self._retry_s = now_s + RETRY_S
        if now_s > self._damaged_s + DAMAGE_SHOWN_S:
            self.damage = None
        # Writes to a file that was deleted would still succeed.
        if self._db and os.path.lexists(self._path):
            return
        self.close()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True, mode=0o750)
            if self._is_damaged:
                self._set_aside()
            self._db = opened(self._path, self._durable)
            super()._write(self._write_all)
        except (JournalError, OSError) as error:
            self._fail(error)
            return
        if self.write_problem:
            self._log.info("the journal can be written again")
        self.write_problem = None

    def give_up(self, cause: str) -> None:
        self._memory.clear()
        self._fail(DamagedJournalError(cause))

    def _open(self, path: Path | None, durable: bool) -> None:
        with suppress(OSError):
            # A full disk leaves an empty file too.
            if not (self._path.stat().st_size or _plain_cause(self._path)):
                self._fail(DamagedJournalError("it is empty"))
                return
        try:
            super()._open(path, durable)
            # SQLite opens a file that it cannot write, and says so only when it has to.
            super()._write(lambda db: db.execute("DELETE FROM memory WHERE 0"))
        except NewerJournalError:
            raise
        except JournalError as error:
            self.close()
            damage = None
            with suppress(JournalError, OSError), readable(self._path) as db:
                damage = self._load(db) if db else None
            self._fail(DamagedJournalError(damage) if damage else error)

    def _write(self, write: Write) -> None:
        try:
            if self._db:
                super()._write(write)
        except JournalError as error:
            self._fail(error)

    def _write_all(self, db: sqlite3.Connection) -> None:
        # Its messages lack those that could not be written.
        for table in ("clearing", "messages", "memory"):
            db.execute(f"DELETE FROM {table}")
        for name in self._memory:
            self._write_value(db, name)
        self._write_plan(db)

    def _fail(self, error: JournalError | OSError) -> None:
        self.close()
        cause = error.cause if isinstance(error, JournalError) else str(error.strerror)
        if isinstance(error, DamagedJournalError) and not self._is_damaged:
            self.damage, self._damaged_s = cause, self._clock()
            self._is_damaged, self._retry_s = True, -inf
            self.mend()
            return
        cause = _plain_cause(self._path) or cause
        if self.write_problem is None:
            self._log.error("the journal cannot be written; working from memory", cause=cause)
        self.write_problem, self._retry_s = cause, self._clock() + RETRY_S

    def _set_aside(self) -> None:
        """What is left of it is kept for a person."""
        folder, name, prefix = self._path.parent, self._path.name, f"damaged-{time.time_ns()}"
        earlier = sorted(folder.glob(f"damaged-*-{name}"))
        for old in earlier[1 : max(len(earlier) + 2 - KEPT_DAMAGED, 1)]:
            for part in list(folder.glob(f"{old.name}*")):
                part.unlink()
        for part in list(folder.glob(f"{name}*")):
            part.rename(part.with_name(f"{prefix}-{part.name}"))
        self._log.error("set a damaged journal aside", cause=self.damage, kept=f"{prefix}-{name}")
        self._is_damaged = False


def _plain_cause(path: Path) -> str | None:
    """SQLite often says no more than that it could not open the file."""
    with suppress(OSError):
        nearest = next(each for each in (path, *path.absolute().parents) if each.exists())
        disk = os.statvfs(nearest)
        if disk.f_flag & os.ST_RDONLY:
            return "the disk is read-only"
        if disk.f_bavail * disk.f_frsize < _NO_ROOM_BYTES or (disk.f_files and not disk.f_favail):
            return "the disk is full"
        for each in (path, path.parent):
            if each.exists() and not os.access(each, os.W_OK):
                return f"no permission to write {each}"
    return None

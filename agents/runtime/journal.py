"""A node's memory across restarts, in SQLite.

It holds the messages of the current clearing, from which the node works its state out again, the
latest confirmed plans, and what a rolling node carries from one clearing to the next.
Each call that writes is one transaction.
"""

import json
import sqlite3
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidtree.protocol.codec import Codec, RejectedError
from bidtree.protocol.messages import Ack, Message, Reply, Request

JOURNAL_FORMAT = 1
KEPT_PLANS = 10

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


class JournalError(RuntimeError):
    """The journal cannot be used. It is left as it is."""


class DamagedJournalError(JournalError):
    """The file is no sound database."""


@dataclass(frozen=True)
class Entry:
    """One request, what the children said to it, and this node's reply."""

    request: Request
    answers: Mapping[str, Reply]
    reply: Reply


@dataclass(frozen=True)
class Record:
    """The clearing that was under way."""

    session: int
    epoch: int
    entries: list[Entry]


@dataclass(frozen=True)
class Confirmed:
    ack: Ack
    plan: dict[str, Any]
    still_fits: bool
    """Whether the node's settings are those that it was made under."""


class Journal:
    def __init__(
        self, path: Path | None, codec: Codec, configuration: str = "", durable: bool = True
    ) -> None:
        """Without a path it lives in memory. Unless `durable`, it survives a kill but no power cut.

        `configuration` identifies the node's settings: a clearing resumes only under the same.
        """
        self._codec, self._configuration = codec, configuration
        try:
            self._db = sqlite3.connect(path or ":memory:")
        except sqlite3.Error as error:
            raise JournalError(f"cannot open the journal {path}: {error}") from None
        try:
            version = _version(self._db)
            # A write-ahead log costs one flush a transaction; a rollback log costs several.
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
            self._db.execute("PRAGMA cache_size = -256")
            if version == 0:
                self._db.executescript(_SCHEMA)
            elif (verdict := self._db.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
        except (sqlite3.Error, JournalError) as error:
            self._db.close()
            # Its subclasses are about the surroundings, such as a full disk.
            kind = DamagedJournalError if type(error) is sqlite3.DatabaseError else JournalError
            raise kind(f"cannot use the journal {path}: {error}") from None

    def append(self, epoch: int, entry: Entry, plan: Mapping[str, Any] | None = None) -> None:
        """Add to the clearing that began with `epoch`; any other is dropped."""
        clearing = entry.request.session, epoch, self._configuration
        with self._db:
            if self._db.execute("SELECT * FROM clearing").fetchone() != clearing:
                self._db.execute("DELETE FROM clearing")
                self._db.execute("DELETE FROM messages")
                self._db.execute("INSERT INTO clearing VALUES (?, ?, ?)", clearing)
            # A newer acknowledgement replaces the last; -1 sorts apart from the rounds.
            number = -1 if isinstance(entry.reply, Ack) else entry.request.round
            if number == -1:
                self._db.execute("DELETE FROM messages WHERE entry = -1")
            rows: list[tuple[str, str | None, Message]] = [
                ("request", None, entry.request),
                *(("answer", child, answer) for child, answer in entry.answers.items()),
                ("reply", None, entry.reply),
            ]
            self._db.executemany(
                "INSERT INTO messages VALUES (?, ?, ?, ?)",
                [(number, role, child, self._codec.encode(body)) for role, child, body in rows],
            )
            if plan is not None and isinstance(entry.reply, Ack):
                self._insert_plan(entry.reply, plan)

    def keep_plan(self, ack: Ack, plan: Mapping[str, Any]) -> None:
        with self._db:
            self._insert_plan(ack, plan)

    def remember(self, name: str, value: Mapping[str, Any]) -> None:
        with self._db:
            self._db.execute("REPLACE INTO memory VALUES (?, ?)", (name, json.dumps(value)))

    def recall(self, name: str) -> dict[str, Any]:
        row = self._db.execute("SELECT value FROM memory WHERE name = ?", (name,)).fetchone()
        return dict(json.loads(row[0])) if row else {}

    def record(self) -> Record | None:
        """The clearing to resume, if there is one under the present configuration."""
        clearing = self._db.execute("SELECT * FROM clearing").fetchone()
        if clearing is None or clearing[2] != self._configuration:
            return None
        entries = []
        answers: dict[str, Reply] = {}
        try:
            for role, child, body in self._db.execute(
                "SELECT role, child, body FROM messages ORDER BY rowid"
            ):
                message = self._codec.decode(body)
                if isinstance(message, Request):
                    request, answers = message, {}
                elif isinstance(message, Reply) and role == "answer":
                    answers[child] = message
                elif isinstance(message, Reply):
                    entries.append(Entry(request, answers, message))
        except RejectedError:
            return None
        return Record(clearing[0], clearing[1], entries)

    def confirmed(self) -> Confirmed | None:
        """What this node last confirmed, if that was for the slots that it has now."""
        query = "SELECT configuration, ack, plan FROM plans ORDER BY id DESC LIMIT 1"
        for configuration, body, plan in self._db.execute(query):
            with suppress(RejectedError):
                if isinstance(ack := self._codec.decode(body), Ack):
                    return Confirmed(ack, json.loads(plan), configuration == self._configuration)
        return None

    def latest_session(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(session), 0) FROM plans").fetchone()[0])

    def close(self) -> None:
        self._db.close()

    def _insert_plan(self, ack: Ack, plan: Mapping[str, Any]) -> None:
        row = ack.session, self._configuration, self._codec.encode(ack), json.dumps(plan)
        self._db.execute("INSERT OR REPLACE INTO plans VALUES (NULL, ?, ?, ?, ?)", row)
        self._db.execute(
            "DELETE FROM plans WHERE id NOT IN (SELECT id FROM plans ORDER BY id DESC LIMIT ?)",
            (KEPT_PLANS,),
        )


def latest_plan(path: Path) -> dict[str, Any] | None:
    """The last confirmed plan in a journal, whether or not its node is running."""
    if not path.exists():
        return None
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            rows = db.execute("SELECT plan FROM plans ORDER BY id DESC") if _version(db) else ()
            return next((json.loads(plan) for (plan,) in rows), None)
    except sqlite3.Error as error:
        raise JournalError(str(error)) from None


def _version(db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > JOURNAL_FORMAT:
        raise JournalError(f"it has format {version}, which needs a newer bidtree")
    return version

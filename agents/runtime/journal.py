"""A node's memory across restarts, in SQLite.

It holds the messages of the current clearing, from which the node works its state out again, the
latest confirmed plans, and what a rolling node carries from one clearing to the next.
Each call that writes is one transaction. The file is read only at the start.
"""

import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bidtree.agents.runtime import journal_values as values
from bidtree.agents.runtime.journal_file import DamagedJournalError, failure, opened, readable
from bidtree.protocol.codec import Codec, RejectedError
from bidtree.protocol.messages import Ack, Message, Reply, Request

KEPT_PLANS = 10

_PLANS = "SELECT configuration, ack, CAST(plan AS BLOB) FROM plans ORDER BY id DESC"

Write = Callable[[sqlite3.Connection], object]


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


class _Plan(NamedTuple):
    session: int
    status: str | None
    configuration: str
    ack: bytes
    text: bytes


class Journal:
    write_problem: str | None = None
    damage: str | None = None
    """Only a deployed node's journal outlives these. Any other raises `JournalError`."""

    def __init__(
        self, path: Path | None, codec: Codec, configuration: str = "", durable: bool = True
    ) -> None:
        """Without a path it lives in memory. Unless `durable`, it survives a kill but no power cut.

        `configuration` identifies the node's settings: a clearing resumes only under the same.
        """
        self._codec, self._configuration = codec, configuration
        self._memory: dict[str, bytes] = {}
        self._plan: _Plan | None = None
        self._db: sqlite3.Connection | None = None
        self._open(path, durable)

    def append(self, epoch: int, entry: Entry, plan: Mapping[str, Any] | None = None) -> None:
        """Add to the clearing that began with `epoch`; any other is dropped."""
        clearing = entry.request.session, epoch, self._configuration
        # A newer acknowledgement replaces the last; -1 sorts apart from the rounds.
        number = -1 if isinstance(entry.reply, Ack) else entry.request.round
        rows: list[tuple[str, str | None, Message]] = [
            ("request", None, entry.request),
            *(("answer", child, answer) for child, answer in entry.answers.items()),
            ("reply", None, entry.reply),
        ]
        if plan is not None and isinstance(entry.reply, Ack):
            self._note_plan(entry.reply, plan)

        def write(db: sqlite3.Connection) -> None:
            if db.execute("SELECT * FROM clearing").fetchone() != clearing:
                db.execute("DELETE FROM clearing")
                db.execute("DELETE FROM messages")
                db.execute("INSERT INTO clearing VALUES (?, ?, ?)", clearing)
            if number == -1:
                db.execute("DELETE FROM messages WHERE entry = -1")
            db.executemany(
                "INSERT INTO messages VALUES (?, ?, ?, ?)",
                [(number, role, child, self._codec.encode(body)) for role, child, body in rows],
            )
            if plan is not None:
                self._write_plan(db)

        self._write(write)

    def keep_plan(self, ack: Ack, plan: Mapping[str, Any]) -> None:
        self._note_plan(ack, plan)
        self._write(self._write_plan)

    def remember(self, name: str, value: Mapping[str, Any]) -> None:
        self._memory[name] = values.stored(name, value).encode()
        self._write(lambda db: self._write_value(db, name))

    def recall(self, name: str) -> dict[str, Any]:
        return values.restored(name, self._memory[name]) if name in self._memory else {}

    @property
    def is_unchecked(self) -> bool:
        """Whether any of what it recalls has no checksum."""
        return not all(map(values.is_checked, self._memory.values()))

    def give_up(self, cause: str) -> None:
        """What it recalls has proved to be damaged."""
        raise DamagedJournalError(cause)

    def record(self) -> Record | None:
        """The clearing to resume, if there is a sound one under the present configuration."""
        try:
            return self._record(self._db) if self._db else None
        except (sqlite3.Error, *values.MISSHAPEN):
            return None

    def confirmed(self) -> Confirmed | None:
        """What this node last confirmed, if that was for the slots that it has now."""
        if self._plan is None or not isinstance(ack := self._decoded(self._plan.ack), Ack):
            return None
        plan = values.restored("plan", self._plan.text)
        return Confirmed(ack, plan, self._plan.configuration == self._configuration)

    def latest_session(self) -> int:
        return self._plan.session if self._plan else 0

    def latest_status(self) -> str | None:
        """Only the root's plans have one."""
        return self._plan.status if self._plan else None

    def close(self) -> None:
        if self._db:
            self._db.close()
            self._db = None

    def _open(self, path: Path | None, durable: bool) -> None:
        self._db = opened(path, durable)
        if damage := self._load(self._db):
            self.close()
            raise DamagedJournalError(damage, path)

    def _load(self, db: sqlite3.Connection) -> str | None:
        """Take in all that is sound, and return what is not."""
        damage = None
        try:
            for name, text in db.execute("SELECT name, CAST(value AS BLOB) FROM memory"):
                try:
                    values.restored(name, text)
                    self._memory[name] = text
                except values.MISSHAPEN as error:
                    damage = f"the value {name!r}: {error}"
            for configuration, ack, text in db.execute(_PLANS).fetchall():
                try:
                    self._plan = self._checked_plan(configuration, ack, text)
                    break
                except values.MISSHAPEN as error:
                    damage = f"a plan: {error}"
        except (sqlite3.Error, UnicodeError) as error:
            damage = str(error)
        return damage

    def _checked_plan(self, configuration: str, body: bytes, text: bytes) -> _Plan:
        plan, ack = values.restored_plan(text), self._decoded(body)
        if isinstance(ack, Ack) and (ack.session, ack.plan.load_kw.tolist()) != (
            plan["session"],
            plan["load_kw"],
        ):
            raise ValueError("it differs from what was confirmed")
        return _Plan(plan["session"], plan.get("status"), configuration, body, text)

    def _decoded(self, body: bytes) -> Message | None:
        try:
            return self._codec.decode(body)
        except RejectedError:
            return None

    def _record(self, db: sqlite3.Connection) -> Record | None:
        clearing = db.execute("SELECT * FROM clearing").fetchone()
        if (
            clearing is None
            or clearing[2] != self._configuration
            or clearing[1] not in range(2**32)
        ):
            return None
        entries, request, answers = [], None, dict[str, Reply]()
        for role, child, body in db.execute(
            "SELECT role, child, body FROM messages ORDER BY rowid"
        ):
            message = self._codec.decode(body)
            if not isinstance(message, Request | Reply) or message.session != clearing[0]:
                return None
            if isinstance(message, Request):
                request, answers = message, {}
            elif role == "answer":
                answers[child] = message
            elif request and request.round == message.round:
                entries.append(Entry(request, answers, message))
            else:
                return None
        return Record(clearing[0], clearing[1], entries) if entries else None

    def _write(self, write: Write) -> None:
        assert self._db is not None
        try:
            with self._db:
                write(self._db)
        except sqlite3.Error as error:
            raise failure(error) from None

    def _note_plan(self, ack: Ack, plan: Mapping[str, Any]) -> None:
        body, text = self._codec.encode(ack), values.stored("plan", plan).encode()
        self._plan = _Plan(ack.session, plan.get("status"), self._configuration, body, text)

    def _write_plan(self, db: sqlite3.Connection) -> None:
        if plan := self._plan:
            row = plan.session, plan.configuration, plan.ack, plan.text.decode()
            db.execute("INSERT OR REPLACE INTO plans VALUES (NULL, ?, ?, ?, ?)", row)
            db.execute(
                "DELETE FROM plans WHERE id NOT IN (SELECT id FROM plans ORDER BY id DESC LIMIT ?)",
                (KEPT_PLANS,),
            )

    def _write_value(self, db: sqlite3.Connection, name: str) -> None:
        db.execute("REPLACE INTO memory VALUES (?, ?)", (name, self._memory[name].decode()))


def latest_plan(path: Path) -> dict[str, Any] | None:
    """The last sound plan in a journal, whether or not its node is running."""
    with readable(path) as db:
        for *_, text in db.execute(_PLANS) if db else ():
            try:
                return values.restored_plan(text)
            except values.MISSHAPEN:
                continue
    return None

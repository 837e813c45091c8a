"""A bundle's input for any horizon, read without holding up the node.

One thread looks whether files have changed, and another waits for the process that reads them.
Either may hang on a network mount, and the node then hears of a time-out.
"""

import threading
import time
from dataclasses import dataclass
from math import inf

from bidtree.protocol.wakeup import Wakeup
from bidtree.topology.datafiles.versions import Versions, has_only_grown, version_of
from bidtree.topology.deployment.bundle import NODE_FILE, READ_TIMEOUT_S, Bundle, ReadingProcess
from bidtree.topology.errors import InputError, RunError

PAUSE_S = 30.0
"""After a time-out or a crash, before the next try."""
LOOK_TIMEOUT_S = 10.0
# A local disk answers well within this, which saves the node from asking twice.
_PROMPT_S = 0.02
# How long the node has, once it is woken, to fetch what it asked for.
_FETCH_S = 2.0
_MOST_HORIZONS = 4
_MOST_TRIES = 3


@dataclass(frozen=True)
class _Outcome:
    answer: Bundle | InputError | RunError
    versions: Versions
    """The files that it rests on."""
    held_until_s: float = -inf
    """Until then it stands even if they change."""
    expires_s: float = inf


class InputReader:
    def __init__(self, bundle: Bundle, timeout_s: float = READ_TIMEOUT_S) -> None:
        self._folder, self._timeout_s = bundle.folder, timeout_s
        self._wakeup = Wakeup()
        self.wakeup = self._wakeup.descriptor
        """Readable when it is worth asking again."""
        self._changed = threading.Condition()
        self._closed = False
        self._outcomes: dict[int, _Outcome] = {}
        """By shift, with the one that was last asked for at the end."""
        self._wanted: list[int] = []
        """The shifts to read. The first is under way."""
        self._process: ReadingProcess | None = None
        self._progress_s = inf
        """When the read that is under way began."""
        self._excerpts = b""
        self._look_asked_s: float | None = None
        self._look_is_late = False
        self._trusted_until_s = -inf
        for work in (self._keep_reading, self._keep_looking):
            threading.Thread(target=work, name="input", daemon=True).start()

    def read(self, shift: int) -> Bundle | None:
        """The horizon's bundle, or None until `wakeup`. Raises `InputError` or `RunError`."""
        with self._changed:
            if shift in self._outcomes and not self._has_looked():
                return None
            outcome = self._outcomes.pop(shift, None)
            if outcome is None or outcome.expires_s <= time.monotonic():
                self._ask_for(shift)
                return None
            self._outcomes[shift] = outcome
        if isinstance(outcome.answer, Bundle):
            return outcome.answer
        raise outcome.answer.with_traceback(None)

    def drain(self) -> None:
        self._wakeup.drain()

    def close(self) -> None:
        """The threads are not waited for, since they may hang."""
        with self._changed:
            self._closed = True
            if self._process:
                self._process.kill()
            self._wakeup.close()
            self._changed.notify_all()

    def _ask_for(self, shift: int) -> None:
        if shift not in self._wanted:
            # After steps of the clock, the horizons that were asked for earlier are of no use.
            del self._wanted[1 : 1 - _MOST_HORIZONS]
            self._wanted.append(shift)
            self._changed.notify_all()
        if time.monotonic() > self._progress_s + self._timeout_s + LOOK_TIMEOUT_S:
            raise self._no_answer()

    def _has_looked(self) -> bool:
        """Have the outcomes of changed files dropped, and return whether that is done."""
        now_s = time.monotonic()
        if now_s < self._trusted_until_s:
            return True
        if self._look_asked_s is None:
            self._look_asked_s = now_s
            self._changed.notify_all()
            self._look_is_late = not self._changed.wait_for(
                lambda: self._look_asked_s is None, _PROMPT_S
            )
        elif now_s > self._look_asked_s + LOOK_TIMEOUT_S:
            raise self._no_answer()
        return self._look_asked_s is None

    def _no_answer(self) -> RunError:
        return RunError(f"the input files of {self._folder} do not answer; is a mount hanging?")

    def _keep_looking(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._look_asked_s is not None)
                if self._closed:
                    return
                outcomes = dict(self._outcomes)
            paths = {path for outcome in outcomes.values() for path in outcome.versions}
            present = {path: version_of(path) for path in paths}
            with self._changed:
                now_s = time.monotonic()
                for shift, outcome in outcomes.items():
                    stands = outcome.versions.items() <= present.items()
                    if not (stands or now_s < outcome.held_until_s):
                        self._outcomes.pop(shift, None)
                if self._look_is_late:
                    self._trusted_until_s = now_s + _FETCH_S
                    self._wakeup.set()
                self._look_asked_s, self._look_is_late = None, False
                self._changed.notify_all()

    def _keep_reading(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._wanted)
                if self._closed:
                    return
                shift = self._wanted[0]
            try:
                outcome = self._read_whole(shift)
            except RunError as error:
                own = self._folder / NODE_FILE
                outcome = _Outcome(
                    error, {own: version_of(own)}, expires_s=time.monotonic() + PAUSE_S
                )
            with self._changed:
                self._outcomes[self._wanted.pop(0)], self._progress_s = outcome, inf
                for unused in list(self._outcomes)[:-_MOST_HORIZONS]:
                    del self._outcomes[unused]
                self._wakeup.set()

    def _read_whole(self, shift: int) -> _Outcome:
        """Read until no file was rewritten meanwhile, which would mix two of its versions."""
        for _ in range(_MOST_TRIES):
            with self._changed:
                self._progress_s = time.monotonic()
            process = ReadingProcess()
            with self._changed:
                self._process = process
                if self._closed:
                    process.kill()
            reading = process.read(self._folder, shift, self._excerpts, self._timeout_s)
            self._excerpts, versions = reading.excerpts, reading.versions
            changed = [path for path in versions if version_of(path) != versions[path]]
            if not changed:
                return _Outcome(reading.answer, versions)
            if all(has_only_grown(path, versions[path]) for path in changed):
                # A log that grows faster than it is read would otherwise never be used.
                return _Outcome(reading.answer, versions, time.monotonic() + PAUSE_S)
        raise RunError(f"{changed[0]} keeps changing while it is read; replace it by renaming")

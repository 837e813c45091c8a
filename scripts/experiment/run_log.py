"""`runs.jsonl`: a line for every run that has ended. It is only ever added to."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

from pydantic import TypeAdapter

from bidtree.scripts.experiment.run_record import RunRecord
from bidtree.topology.errors import RunError, mistake

RUN_LOG_FORMAT = 1

_RUN = TypeAdapter(RunRecord)


class RunLog:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.runs: dict[tuple[str, int], RunRecord] = {}
        """The latest for each fingerprint and seed."""
        self.unreadable_lines: list[int] = []
        self._path, self._file = path, file
        file.seek(0)
        content = file.read()
        self._ends_mid_line = bool(content) and not content.endswith(b"\n")
        for number, line in enumerate(content.splitlines(), 1):
            if line.strip():
                self._read(number, line)

    def add(self, run: RunRecord) -> None:
        line = json.dumps({"format": RUN_LOG_FORMAT} | asdict(run)) + "\n"
        try:
            self._file.write(b"\n" * self._ends_mid_line + line.encode())
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise RunError(f"cannot write {self._path}: {error.strerror}") from None
        self._ends_mid_line = False
        self.runs[run.fingerprint, run.seed] = run

    def _read(self, number: int, line: bytes) -> None:
        try:
            content = json.loads(line)
            is_newer = content["format"] > RUN_LOG_FORMAT
            if not is_newer:
                run = _RUN.validate_python(content)
                self.runs[run.fingerprint, run.seed] = run
        except (ValueError, TypeError, KeyError):
            # A kill or a full disk can leave half a line. That run is simply made again.
            self.unreadable_lines.append(number)
            return
        if is_newer:
            message = f"has format {content['format']}, which needs a newer bidtree"
            raise mistake(message, self._path, number)


@contextmanager
def run_log_in(out: Path) -> Iterator[RunLog]:
    path = out / "runs.jsonl"
    with ExitStack() as stack:
        try:
            out.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a+b"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            causes: dict[type, str] = {
                FileExistsError: "it is a file",
                BlockingIOError: "another experiment is running there",
            }
            cause = causes.get(type(error), error.strerror)
            raise mistake(f"cannot be the output folder: {cause}", out) from None
        yield RunLog(path, file)

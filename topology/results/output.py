"""The output folder. An earlier result is replaced only by a complete new one."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, is_dataclass, replace
from datetime import datetime
from math import isfinite
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from bidtree.topology.errors import RunError, mistake
from bidtree.topology.results.folders import Folders, file_stem, locked
from bidtree.topology.results.result import RESULT_FORMAT, Result
from bidtree.topology.results.schedules_csv import write_schedules
from bidtree.topology.results.spools import Spools

Writer = Callable[[Result, TextIO], None]

_STAGING = ".bidtree-partial-"


class Workspace:
    """Where a run keeps its files until they are complete."""

    def __init__(self, staging: Path, out: Path | None, schedules: bool) -> None:
        self._staging, self._out = staging, out
        self.folders = Folders(staging).make()
        self.spools = Spools(self.folders.scratch) if schedules else None
        """None if no `schedules.csv` is wanted."""

    def publish(self, result: Result, extras: Mapping[str, Writer]) -> Result:
        """Write the plan and the `extras`. One that fails is a warning in the result returned."""
        own = result
        if self.spools:
            result = replace(result, schedules=(*result.schedules, *self.spools.sample()))
        if self._out is None:
            return result
        made, absent = [], []
        for name, write in extras.items():
            try:
                if (self._out / name).is_dir():
                    raise IsADirectoryError("it is a folder")
                self._stage(name, write, result)
                made.append(name)
            except Exception as error:  # noqa: BLE001 - no fault here is worth the plan
                (self._staging / name).unlink(missing_ok=True)
                absent.append(name)
                warning = f"{name} could not be written ({type(error).__name__}: {error})."
                result = replace(result, warnings=(warning, *result.warnings))
        writers: dict[str, Writer] = {}
        if spools := self.spools:
            writers["schedules.csv"] = lambda _, file: write_schedules(own, spools.cohorts(), file)
        else:
            absent.append("schedules.csv")
        writers["result.json"] = _write_result
        for name, write in writers.items():
            self._stage(name, write, result)
        with locked(self._out):
            self.keep_logs("logs")
            for name in absent:
                # An earlier one would pass for this plan's.
                with suppress(OSError):
                    (self._out / name).unlink()
            for name in (*writers, *made):
                (self._staging / name).replace(self._out / name)
        return result

    def _stage(self, name: str, write: Writer, result: Result) -> None:
        with (self._staging / name).open("w", encoding="utf-8", newline="") as file:
            write(result, file)
            file.flush()
            os.fsync(file.fileno())

    def keep_logs(self, folder_name: str) -> Path | None:
        if self._out is None:
            return None
        folder, logs = self._out / folder_name, list(self.folders.logs.iterdir())
        for old in filter(_is_node_log, list(folder.glob("*.jsonl"))):
            old.unlink()
        for log in logs:
            folder.mkdir(exist_ok=True)
            log.replace(folder / log.name)
        return folder if logs else None


@contextmanager
def workspace_in(out: Path | None, schedules: bool = True) -> Iterator[Workspace]:
    """A workspace beside the results, so that publishing is a rename; or a temporary one."""
    with ExitStack() as stack:
        try:
            if out:
                out.mkdir(parents=True, exist_ok=True)
                for name in ("result.json", "schedules.csv"):
                    if (out / name).is_dir():
                        raise IsADirectoryError(0, f"{name} is a folder")
                if (out / "logs").is_file():
                    raise NotADirectoryError(0, "logs is a file")
            with locked(out) if out else ExitStack():
                if out:
                    _sweep(out)
                staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=out)).absolute()
                stack.callback(shutil.rmtree, staging, ignore_errors=True)
                stack.enter_context(locked(staging))
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise mistake(f"cannot be the output folder: {cause}", out) from None
        workspace = Workspace(staging, out, schedules)
        try:
            yield workspace
        except (RunError, OSError) as error:
            logs = None
            with suppress(OSError):
                logs = workspace.keep_logs("logs-failed")
            raise RunError(f"{error} (logs are in {logs})" if logs else str(error)) from error


def _is_node_log(path: Path) -> bool:
    """Whether a node wrote this file, and not the user."""
    with suppress(OSError, ValueError, TypeError, KeyError), path.open("rb") as file:
        first = json.loads(file.readline(10_000))
        return bool(first["event"] == "started" and path.stem == file_stem(first["node"]))
    return False


def _sweep(out: Path) -> None:
    """Remove the workspaces of runs that were killed: a live run holds the lock on its own."""
    for staging in out.glob(f"{_STAGING}*"):
        with suppress(OSError), locked(staging, wait=False):
            shutil.rmtree(staging)


def _write_result(result: Result, file: TextIO) -> None:
    content = {"format": RESULT_FORMAT} | {
        field.name: plain(getattr(result, field.name))
        for field in fields(result)
        if field.name != "schedules"
    }
    # One key a line keeps the headline figures readable above the long lists.
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in content.items()
    )
    file.write("{\n" + ",\n".join(lines) + "\n}\n")


def plain(value: Any) -> Any:
    """A value in JSON's types. An unlimited quantity becomes null."""
    if isinstance(value, float):
        return value if isfinite(value) else None
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if is_dataclass(value):
        own = {field.name: getattr(value, field.name) for field in fields(value)}
        # Only a node that has a grid has that key.
        return {key: plain(each) for key, each in own.items() if key != "grid" or each}
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value.isoformat() if isinstance(value, datetime) else value

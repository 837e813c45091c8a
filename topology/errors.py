"""The two ways in which bidtree fails: bad input, and everything else."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Problem:
    """One mistake in the input, with as much of its place as is known."""

    message: str
    file: str | None = None
    line: int | None = None
    where: str = ""
    """The node, device and key."""

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, (self.line and f"line {self.line}") or None]))
        return ": ".join(filter(None, [place, self.where, self.message]))


class InputError(ValueError):
    """The input has mistakes; `problems` lists them all. Nothing was started."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


def mistake(
    message: str, file: Path | str | None = None, line: int | None = None, where: str = ""
) -> InputError:
    """The error for input that has a single mistake."""
    return InputError([Problem(message, None if file is None else str(file), line, where)])


class RunError(RuntimeError):
    """No plan could be made or written. An earlier result is left as it was."""

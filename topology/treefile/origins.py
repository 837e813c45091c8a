"""What a tree's series were made from, so that a bundle can make them again for other times."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidtree.agents.settings.fields import Setting, Settings


@dataclass(frozen=True)
class FromFile:
    folder: Path
    options: Settings
    setting: Setting | None = None
    """That of a series; a charging log has none."""


class Origins:
    def __init__(self) -> None:
        # Holding each value keeps its id from being used again.
        self._by_id: dict[int, tuple[Any, Any]] = {}

    def note(self, value: Any, origin: Any) -> None:
        self._by_id[id(value)] = value, origin

    def of(self, value: Any) -> Any:
        """Plain values, a `FromFile`, or None if the value is no series of the tree's."""
        return self._by_id.get(id(value), (None, None))[1]

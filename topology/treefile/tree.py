"""A tree that has been checked and is ready to run."""

from dataclasses import dataclass, field, replace

from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.horizon import Horizon
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.timetable import Timetable
from bidtree.topology.treefile.origins import Origins


@dataclass(frozen=True, eq=False)
class Tree:
    """Made by `load` or `from_dict`, for `run` and `solve`. Every series has one value per slot."""

    currency: str
    horizon: Horizon
    market: MarketSettings
    supply: Supply
    root: Node
    warnings: tuple[str, ...] = ()
    file_notes: tuple[tuple[str, str], ...] = ()
    """Each file that the tree refers to, with how it was read."""
    method_place: tuple[str | None, int | None] = (None, None)
    """The file and line of `market.method`, which an override may yet replace."""
    start_given: bool = True
    timetable: Timetable | None = None
    """The file's `schedule`."""
    origins: Origins = field(default_factory=Origins)
    """Under a timetable, what the series were made from."""
    has_actual: bool = False
    """Whether any device has `actual`, read or not."""

    def written_out(self) -> "Tree":
        """The same tree with its fleets' homes as ordinary ones."""
        return replace(self, root=self.root.written_out())

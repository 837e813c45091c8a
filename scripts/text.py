"""Plain text for people."""

from collections.abc import Sequence
from itertools import zip_longest


def aligned(rows: Sequence[Sequence[str]], left: int = 1, widths: Sequence[int] = ()) -> list[str]:
    """A table's lines. The first `left` columns hold words; the rest are flush right.

    The least `widths` are for a table that is printed before all its rows are known.
    """
    columns = []
    for n, (cells, least) in enumerate(zip_longest(zip(*rows, strict=True), widths)):
        pad, width = str.ljust if n < left else str.rjust, max(least or 0, *map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def linear_model(grids: int) -> str:
    """What the lower bound of a tree with so many grids is proven for."""
    return "the grid's linear model" if grids == 1 else "the grids' linear models"

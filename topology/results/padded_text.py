"""Many short texts as one array, so that a table is formatted without a step for each row."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Padded = NDArray[np.uint8]
"""UTF-8 along the last axis. Zeros, wherever they stand, are padding."""

_PRECISION = 9
# Below this, a float holds every one of those decimals.
_EXACT_BELOW = 1e6
_TRIPLES = np.array([list(b"%03d" % n) for n in range(1000)], np.uint8)


def padded(texts: Iterable[str]) -> Padded:
    encoded = np.array([text.encode() for text in texts], np.bytes_)
    return encoded.view(np.uint8).reshape(len(encoded), encoded.itemsize)


def decimals(values: NDArray[np.float64], places: int) -> Padded:
    """As `%f` writes each value, once it is rounded to nine decimals; so zero has no sign."""
    flat = values.astype(float).ravel().round(_PRECISION) + 0.0
    usual = np.abs(flat) < _EXACT_BELOW
    units = np.rint(np.abs(np.where(usual, flat, 0.0)) * 10**_PRECISION).astype(np.int64)
    if places < _PRECISION:
        dropped = 10 ** (_PRECISION - places)
        # Which way a tie goes depends on the float's last bits.
        units, rest = np.divmod(units + dropped // 2, dropped)
        usual &= rest != 0
    whole = max(len(str(units.max(initial=0))) - places, 1)
    digits = _digits(units, whole + places)
    for place in range(whole - 1):
        digits[:, place] *= units >= 10 ** (whole + places - 1 - place)

    others = padded(f"{value:.{places}f}" for value in flat[~usual].tolist())
    text = np.zeros((len(flat), max(whole + places + 2, others.shape[1])), np.uint8)
    text[flat < 0, 0] = ord("-")
    text[:, 1 : whole + 1] = digits[:, :whole]
    text[:, whole + 1] = ord(".")
    text[:, whole + 2 : whole + 2 + places] = digits[:, whole:]
    text[~usual] = np.pad(others, ((0, 0), (0, text.shape[1] - others.shape[1])))
    return text.reshape(*values.shape, text.shape[1])


def joined(cells: Sequence[Padded]) -> str:
    """The cells side by side, row after row. They are broadcast against each other."""
    rows = np.broadcast_shapes(*(cell.shape[:-1] for cell in cells))
    table = np.concatenate([np.broadcast_to(c, (*rows, c.shape[-1])) for c in cells], axis=-1)
    return table.tobytes().translate(None, b"\0").decode()


def _digits(numbers: NDArray[np.int64], count: int) -> Padded:
    triples = np.empty((len(numbers), -(-count // 3)), np.intp)
    for place in reversed(range(triples.shape[1])):
        higher = numbers // 1000
        triples[:, place], numbers = numbers - 1000 * higher, higher
    return _TRIPLES.take(triples, axis=0).reshape(len(triples), 3 * triples.shape[1])[:, -count:]

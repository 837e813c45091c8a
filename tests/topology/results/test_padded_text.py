import numpy as np
import pytest

from bidtree.topology.results.padded_text import decimals, joined, padded

AWKWARD = [
    0.0,
    -0.0,
    -1e-12,
    -1e-7,
    0.00005,
    0.00015,
    2.5e-9,
    9.99995,
    99.9999999996,
    999_999.99996,
]
BEYOND = [1e6, -1e12, 123_456_789.123456789, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("places", [4, 9])
@pytest.mark.parametrize("extra", [[], AWKWARD, BEYOND])
@pytest.mark.parametrize("largest", [-2, 0, 6])
def test_numbers_are_written_as_python_writes_them(places, extra, largest):
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, 2000) * 10.0 ** rng.integers(-10, largest + 1, 2000)
    values = np.concatenate([values, values.round(5), extra])
    text = joined([decimals(values, places), padded(["\n"])])
    assert text.splitlines() == [f"{value:.{places}f}" for value in values.round(9) + 0.0]


def test_cells_of_any_width_are_broadcast_into_rows():
    names, times = padded(["å,", "longer,"])[:, None], padded(["1;", "22;"])
    assert joined([names, times]) == "å,1;å,22;longer,1;longer,22;"

"""Amounts in messages."""

import pytest

from bidtree.agents.settings.words import plural


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (0, "0 days"),
        (1, "1 day"),
        (1.0, "1 day"),
        (1 + 1e-12, "1 day"),
        (1.5, "1.5 days"),
        (1_234_567, "1,234,567 days"),
    ],
)
def test_only_one_is_singular(amount, words):
    assert plural(amount, "day") == words

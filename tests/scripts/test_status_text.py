"""What `status` prints."""

import pytest

from bidtree.scripts.cli.status_text import status_text


@pytest.mark.parametrize(("rounds", "words"), [(1, "in 1 round\n"), (2, "in 2 rounds\n")])
def test_the_rounds_are_counted_in_english(rounds, words):
    slots = {key: [] for key in ("times", "price_per_kwh", "load_kw", "schedules")}
    plan = {"session": 0, "rounds": rounds, "attendance": {}, **slots}
    node = {"node": "a", "role": "home", "process": "stopped", "currency": "EUR"}
    assert words in status_text(node | {"live": None, "plan": plan})

import os
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
EXAMPLES = PROJECT / "examples"
# Resolved now, as some tests change the working directory.
TEST_DATA = Path(named).resolve() if (named := os.environ.get("BIDTREE_TEST_DATA")) else None


def public_data(relative):
    """A path under cases/, data/ or faults/ of the public data, which is not ours to publish."""
    if TEST_DATA is None:
        pytest.skip("BIDTREE_TEST_DATA does not name a folder of public data")
    if not (TEST_DATA / relative).exists():
        pytest.skip(f"{relative} is not in BIDTREE_TEST_DATA ({TEST_DATA})")
    return TEST_DATA / relative

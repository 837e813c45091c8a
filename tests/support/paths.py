from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
EXAMPLES = PROJECT / "examples"
SHARED = PROJECT.parent / "shared"


def shared(relative):
    """A reference file from beside the checkout. They are not ours to publish."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"the reference file {relative} is not beside this checkout")
    return path

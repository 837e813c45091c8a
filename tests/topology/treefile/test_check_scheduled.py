"""`check` takes the scheduled trees that `deploy` takes."""

from datetime import UTC, datetime, timedelta

import pytest

from support.commands import invoke, write_tree
from support.input_files import hourly
from support.trees import home, tree


def scheduled(folder, horizon, first_hour=-1, **device):
    """Its file covers the next 24 slots, and no later or much earlier ones."""
    first = datetime.now(UTC).replace(second=0, microsecond=0) + timedelta(hours=first_hour)
    (folder / "kw.csv").write_text(hourly("time,kw", *[1] * 27, start=first.isoformat()))
    load = {"type": "load", "kw": {"file": "kw.csv", "timezone": "UTC"}} | device
    content = tree(home("ash", load), address="localhost:7710")
    return write_tree(folder, content | {"horizon": horizon, "schedule": {"every_minutes": 60}})


def without_start():
    """In a zone where it is about noon, so that the coming midnight is far off."""
    return {"timezone": f"Etc/GMT{datetime.now(UTC).hour - 12:+d}"}


@pytest.mark.parametrize("horizon", [without_start, lambda: {"start": "2020-01-15T12:00"}])
def test_files_that_cover_the_present_will_do(tmp_path, horizon):
    path = scheduled(tmp_path, horizon())
    assert invoke("deploy", path, "--out", tmp_path / "out").exit_code == 0
    assert invoke("expand", path).exit_code == 0
    done = invoke("check", path)
    assert done.exit_code == 0
    assert "warning: checked from the next slot on" in done.stdout


def test_files_that_cover_neither_are_refused_by_both(tmp_path):
    path = scheduled(tmp_path, without_start(), first_hour=500)
    assert invoke("deploy", path, "--out", tmp_path / "out").exit_code == 2
    assert invoke("check", path).exit_code == 2


def test_a_mistake_in_actual_is_still_found(tmp_path):
    path = scheduled(tmp_path, without_start(), kw=1, actual={"kw": {"file": "none.csv"}})
    assert invoke("check", path).exit_code == 2

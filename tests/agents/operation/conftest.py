from contextlib import ExitStack

import pytest

from support.day import DAILY, NIGHT, Day
from support.live_tree import MQTT, seldom_keep_alive
from support.trees import tree


@pytest.fixture
def day(tmp_path, monkeypatch):
    seldom_keep_alive(monkeypatch, 600)
    with ExitStack() as stack:

        def begin(*children, schedule=DAILY, metered=(), days=1, sources=NIGHT, **settings):
            content = tree(*children, **{"hours": 24, "mqtt": MQTT} | settings, sources=sources)
            own = Day(tmp_path, content | {"schedule": schedule}, days, metered)
            return stack.enter_context(own).begin()

        yield begin

"""The example plug-in with state, as real nodes with a real broker."""

import json

import pytest

from support.deployment import Field, loopback_host
from support.mosquitto import PORT, Mosquitto, needs_mosquitto
from support.operation import WallClock, needs_loopback_range
from support.plugins import register_well_pump
from support.trees import home, tree

pytestmark = [needs_loopback_range, needs_mosquitto]

TOPIC = "bidtree/farm/well_pump"
PUMP = {"type": "well_pump", "max_kw": 2, "litres_per_kwh": 1000, "tank_l": 5000, "initial_l": 5000}
PRICES = {"20:00": 0.05, "21:00": 0.1, "22:00": 0.3}


def test_a_reading_changes_the_plan_and_the_state_survives_a_restart(tmp_path, monkeypatch):
    def planned_kw(start):
        plan = broker.until(f"{TOPIC}/plan", lambda text: f"T{start}" in json.loads(text)["start"])
        return json.loads(plan)["kw"]

    register_well_pump(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    clock = WallClock(tmp_path, tmp_path)
    with Mosquitto(tmp_path) as broker, Field(tmp_path / "bundles", clock.environment) as field:
        farm = home("farm", PUMP, mqtt={"host": broker.host, "port": PORT})
        content = tree(farm, sources=[{"price_per_kwh": PRICES}], address=f"{loopback_host()}:7710")
        field.deploy(content | {"schedule": {"every_minutes": 60}})
        clock.set("18:00")
        broker.start()
        field.start("central", "farm")
        assert planned_kw("18:00") == [0] * 4

        # Messages are taken in order, so the second one's warning shows that the first has arrived.
        broker.publish(f"{TOPIC}/level", "40 %")
        broker.publish(f"{TOPIC}/level", "120 %")
        assert "6000 is not between" in field.logged("farm", "a reading is not used")["detail"]
        clock.set("18:59")
        assert planned_kw("19:00") == pytest.approx([0, 2, 1, 0], abs=1e-3)
        clock.set("19:59")
        assert planned_kw("20:00") == pytest.approx([2, 1, 0, 0], abs=1e-3)
        clock.set("20:00")
        broker.until(f"{TOPIC}/setpoint", "2.000")

        # By the tree file the tank is full, and no reading is retained: only the journal knows.
        field.kill("farm")
        broker.until("bidtree/farm/availability", "offline")
        clock.set("20:30")
        field.start("farm")
        field.logged("farm", "resumed from the journal")
        broker.until("bidtree/farm/availability", "online")
        clock.set("20:59")
        assert planned_kw("21:00") == pytest.approx([2, 0, 0, 0], abs=1e-3)

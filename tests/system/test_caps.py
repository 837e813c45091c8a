"""Caps between real nodes on the real clock, as the broker, `status` and the metrics show them."""

import json
import re
import socket
import urllib.request
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import commands
from support.deployment import Field, loopback_host
from support.mosquitto import PORT, Mosquitto, needs_mosquitto
from support.operation import needs_loopback_range
from support.trees import feeder, home, tree

pytestmark = [needs_loopback_range, needs_mosquitto]

CHARGER = "bidtree/driver/ev/setpoint"


class Lane:
    """Behind 11 kW, the driver wants all that the baker's 0.5 kW leave. No slot ends meanwhile."""

    def __init__(self, folder, stack):
        self.broker = stack.enter_context(Mosquitto(folder))
        self.field = stack.enter_context(Field(folder / "bundles"))
        start, host = datetime.now(UTC).replace(second=0, microsecond=0), loopback_host()
        mqtt = {"host": self.broker.host, "port": PORT}
        stay = {"arrive": start.isoformat(), "depart": (start + timedelta(hours=3)).isoformat()}
        homes = (
            home("driver", {"type": "ev", "max_kw": 11, "energy_kwh": 18, **stay}, mqtt=mqtt),
            home("baker", {"type": "load", "kw": 0.5}, mqtt=mqtt),
        )
        lane = feeder("lane", *homes, address=f"{host}:7712", import_limit_kw=11, mqtt=mqtt)
        sources = [{"price_per_kwh": [0.1, 0.2, 0.3, 0.4]}]
        content = tree(lane, sources=sources, address=f"{host}:7710", import_limit_kw=20)
        content["horizon"]["start"] = start.isoformat()
        self.field.deploy(content | {"schedule": {"every_minutes": 60}})
        self.broker.start()
        self._ports = {}
        for name in ("driver", "baker", "lane", "central"):
            # Bound but not listening, this keeps the port from others and lets the node take it.
            held = stack.enter_context(socket.socket())
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind(("127.0.0.1", 0))
            self._ports[name] = held.getsockname()[1]
            self.field.start(name, options=["--metrics", str(self._ports[name])])
        for name in ("driver", "baker", "lane"):
            self.broker.until(f"bidtree/{name}/availability", "online")
        self.field.agreed(["driver", "baker"])
        self.broker.until(CHARGER, "10.500")

    def status(self, name, *options):
        return commands.invoke("status", self.field.folder / name, *options).output

    def metrics(self, name):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._ports[name]}/metrics") as response:
            families = text_string_to_metric_families(response.read().decode())
        return {
            (sample.name.removeprefix("bidtree_"), *sorted(sample.labels.values())): sample.value
            for family in families
            for sample in family.samples
        }

    def taken_in(self, name):
        """Wait until `status` is as new as what the node has published: it logs only later."""
        since = len(self.field.logs[name])
        for payload in ("none", "soon"):
            self.broker.publish(f"bidtree/{name}/export_limit", payload)
        self.field.logged(name, "a reading is not used", since)
        self.broker.publish(f"bidtree/{name}/export_limit", "none")
        self.broker.until(f"bidtree/{name}/warning", lambda text: "soon" not in text)

    def peak_kw(self):
        """The largest sum of the setpoints at the broker."""
        setpoints_kw, sums_kw = {}, []
        for topic, payload in list(self.broker.history):
            if topic.endswith("/setpoint"):
                setpoints_kw[topic] = float(payload)
                sums_kw.append(sum(setpoints_kw.values()))
        return max(sums_kw)


@pytest.fixture
def lane(tmp_path):
    with ExitStack() as stack:
        yield Lane(tmp_path, stack)


def test_an_oven_lowers_the_neighbours_charger_and_everything_says_why(lane):
    broker = lane.broker
    broker.publish("bidtree/baker/meter", "3500 W")
    broker.until(CHARGER, "7.500")
    broker.until("bidtree/driver/cap", "7.500")
    broker.until("bidtree/driver/ev/reason", "cap")
    broker.until("bidtree/baker/metered", "3.500")
    broker.until("bidtree/baker/cap", "3.500")
    broker.publish("bidtree/lane/meter", "11")
    broker.until("bidtree/lane/metered", "11.000")
    assert (broker.seen["bidtree/lane/cap"], lane.peak_kw()) == ("11.000", 11)

    # A driver who began on the failsafe warns of it until the plan's caps have had time to come.
    broker.until("bidtree/lane/warning", "None")
    for name in ("driver", "baker", "lane"):
        lane.taken_in(name)
    driver, feeding = lane.status("driver"), lane.status("lane")
    assert "cap 7.50 kW (from above), no meter" in driver
    # It wants its plan's 10.5 kW, and what it has missed of that since the slot began.
    assert 10.5 <= float(re.search(r"ev: held to the cap; it wants (\S+) kW", driver)[1]) <= 11
    assert "cap 3.50 kW (from above), meter 3.50 kW" in lane.status("baker")
    assert "lane: cap 11.00 kW (its own limit), meter 11.00 kW; broker connected" in feeding
    assert "cap 7.50 kW" in next(line for line in feeding.splitlines() if "driver" in line)
    assert "central: cap 20.00 kW (its own limit), no meter" in lane.status("central")
    for name, wanted in {
        "driver": {
            ("cap_kw", "driver"): 7.5,
            ("setpoint_kw", "driver", "ev"): 7.5,
            ("planned_kw", "driver", "ev"): 10.5,
            ("setpoint_reason", "cap", "driver", "ev"): 1,
        },
        "baker": {("meter_kw", "baker"): 3.5, ("meter_stale", "baker"): 0},
        "lane": {("cap_kw", "lane"): 11, ("meter_kw", "lane"): 11, ("short_kwh", "lane"): 0},
        "central": {("cap_kw", "central"): 20, ("meter_kw", "central"): None},
    }.items():
        found = lane.metrics(name)
        assert {key: found.get(key) for key in wanted} == pytest.approx(wanted, abs=0.005)


def test_a_limit_from_outside_holds_until_it_is_lifted(lane):
    broker = lane.broker
    broker.publish("bidtree/lane/import_limit", "4.2")
    broker.until("bidtree/lane/cap", "4.200")
    broker.until(CHARGER, "3.700")
    broker.until("bidtree/driver/warning", lambda text: "kWh too little to be full" in text)
    broker.until("bidtree/lane/warning", lambda text: "Needs below it fall" in text)

    broker.publish("bidtree/lane/import_limit", "unavailable")
    broker.until("bidtree/lane/warning", lambda text: "it is ignored" in text)
    assert "cap 4.20 kW (a limit set from outside)" in lane.status("lane")

    broker.publish("bidtree/lane/import_limit", "none")
    broker.until("bidtree/lane/cap", "11.000")
    broker.until(CHARGER, "10.500")
    for name in ("driver", "lane"):
        broker.until(f"bidtree/{name}/warning", "None")
    assert lane.peak_kw() == 11


def test_a_restarted_feeder_keeps_free_what_it_has_given_to_a_silent_home(lane):
    broker, field = lane.broker, lane.field
    broker.publish("bidtree/lane/import_limit", "10")
    broker.until(CHARGER, "9.500")
    field.kill("lane", "driver")
    broker.until("bidtree/lane/availability", "offline")
    field.start("lane")
    broker.until("bidtree/lane/availability", "online")
    lane.taken_in("lane")
    live = json.loads(lane.status("lane", "--json"))["live"]
    assert live["feeders"]["lane"]["cap_kw"] == 10
    # Without its journal it would count the failsafe, 5.5 kW. A fall need not have been stored.
    assert 9.5 - 1e-3 <= live["child_caps"]["driver"]["cap_kw"] <= 10.5 + 1e-3

    del broker.seen[CHARGER]
    field.start("driver")
    broker.publish("bidtree/lane/import_limit", "none")
    broker.until(CHARGER, "10.500")
    assert lane.peak_kw() == 11

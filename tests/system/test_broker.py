"""A home and a real broker, on a clock that the test sets."""

import io
import json
import select
import shutil
import subprocess
import time
from contextlib import closing

import psutil
import pytest

from bidtree.agents.operation.mqtt.client import Bridge
from bidtree.protocol.tally import Tally
from bidtree.topology.launch.logs import json_log

from support import commands
from support.deployment import Field, loopback_host
from support.mosquitto import PORT, Mosquitto, needs_mosquitto
from support.operation import TANK, WallClock, household, needs_loopback_range
from support.trees import feeder, home, tree

pytestmark = [needs_loopback_range, needs_mosquitto]


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
@pytest.mark.parametrize(
    ("password", "ca_file", "state"),
    [
        ("s3cret-word", "ca.pem", "connected"),
        ("wr0ng-word", "ca.pem", "refused the connection (Not authorized)"),
        ("s3cret-word", None, "cannot be reached, or its certificate is not trusted"),
    ],
)
def test_password_and_tls(tmp_path, password, ca_file, state):
    with Mosquitto(tmp_path) as broker:
        for command in (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker "
            f"-addext subjectAltName=IP:{broker.host} -keyout key.pem -out ca.pem",
            "mosquitto_passwd -c -b users elm s3cret-word",
        ):
            subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        files = {"certfile": "ca.pem", "keyfile": "key.pem", "password_file": "users"}
        broker.settings = [f"{key} {tmp_path / name}" for key, name in files.items()]
        broker.start()
        (tmp_path / "password").write_text(f"{password}\n")
        login = {"username": "elm", "password_file": "password", "tls": True, "ca_file": ca_file}
        own, log = household(mqtt={"host": broker.host, "port": PORT, **login}), io.StringIO()
        tally = Tally(json_log(log, "elm-1"), time.monotonic)
        with closing(Bridge(own, own.node.mqtt, tmp_path, "EUR", tally)) as bridge:
            assert select.select([bridge.wakeup], [], [], 60)[0]
            bridge.exchange()
            assert bridge.state == state
    assert "broker" in log.getvalue()
    assert password not in log.getvalue()


def test_a_car_plugged_in_by_message_is_charged_on_time_through_every_outage(tmp_path):
    clock, prices, host = WallClock(tmp_path), tmp_path / "prices.csv", loopback_host()
    cheap = {20: 0.05, 21: 0.1}
    prices.write_text(
        "time,price\n"
        + "".join(
            f"2025-01-{15 + h // 24}T{h % 24:02}:00Z,{cheap.get(h, 0.3)}\n" for h in range(48)
        )
    )

    def planned_kw(start):
        plan = broker.until(f"{ev}/plan", lambda text: f"T{start}" in json.loads(text)["start"])
        return json.loads(plan)["kw"]

    def plug_in(energy, departure):
        since = len(field.logs["elm-1"])
        for reading, text in (
            ("plugged", "on"),
            ("energy_needed", energy),
            ("departure", departure),
        ):
            broker.publish(f"{ev}/{reading}", text, retain=True)
        # Messages are taken in order, so this one's warning shows that the others have arrived.
        broker.publish("bidtree/elm-1/water_heater/temperature", "55")
        broker.publish("bidtree/elm-1/water_heater/temperature", "unavailable")
        logged = field.logs["elm-1"]
        field.until(lambda: any("unavailable" in each.get("detail", "") for each in logged[since:]))

    ev, available = "bidtree/elm-1/ev", "bidtree/elm-1/availability"
    with Mosquitto(tmp_path) as broker, Field(tmp_path / "bundles", clock.environment) as field:
        car, mqtt = {"type": "ev", "max_kw": 4, "sessions": []}, {"host": broker.host, "port": PORT}
        lane = feeder("lane", home("elm-1", car, TANK, mqtt=mqtt), address=f"{host}:7712")
        sources = [{"price_per_kwh": {"file": str(prices)}}]
        content = tree(lane, hours=6, sources=sources, address=f"{host}:7710")
        field.deploy(content | {"schedule": {"every_minutes": 60}})
        clock.set("18:00")
        field.start("central", "lane", "elm-1")
        # There is no broker yet, and the home bids all the same.
        assert field.agreed(["elm-1"])["times"][0] == "2025-01-15T18:00:00+00:00"
        broker.start()
        broker.until(available, "online")
        assert planned_kw("18:00") == [0] * 6
        config = "homeassistant/sensor/bidtree_elm-1/ev_setpoint/config"
        assert json.loads(broker.until(config, bool))["state_topic"] == f"{ev}/setpoint"
        del broker.seen[config]
        broker.publish("homeassistant/status", "online")
        broker.until(config, bool)
        assert psutil.Process(field.processes["elm-1"].pid).memory_info().rss < 60 * 2**20

        plug_in("6000 Wh", "23:00")
        clock.set("18:59")
        assert planned_kw("19:00") == pytest.approx([0, 4, 2, 0, 0, 0], abs=1e-3)
        clock.set("19:59:59")
        assert planned_kw("20:00")[:2] == pytest.approx([4, 2], abs=1e-3)
        assert broker.seen[f"{ev}/setpoint"] == "0.000"
        clock.set("20:00")
        broker.until(f"{ev}/setpoint", "4.000")
        broker.until("bidtree/elm-1/price", "0.05000")

        broker.stop()
        broker.start()
        broker.until(available, "online")
        broker.until(f"{ev}/setpoint", "4.000")
        broker.until("homeassistant/sensor/bidtree_elm-1/price/config", bool)

        field.kill("elm-1")
        broker.until(available, "offline")
        del broker.seen[f"{ev}/setpoint"]
        clock.set("20:30")
        field.start("elm-1")
        field.logged("elm-1", "resumed from the journal")
        broker.until(available, "online")
        assert broker.seen[f"{ev}/setpoint"] == "4.000"
        clock.set("20:59")
        # Nothing counts as charged while it was down.
        assert planned_kw("21:00") == pytest.approx([4, 0, 0, 0, 0, 0], abs=1e-3)

        whole = prices.read_text()
        prices.write_text(whole.partition("2025-01-16T03")[0])
        clock.set("21:58")
        field.logged("central", "the input cannot be used; the last plan stands")
        broker.until(f"{ev}/setpoint", "4.000")
        status = commands.bidtree("status", field.folder / "central").stdout
        assert "The last plan stands" in status
        assert "prices.csv" in status
        prices.write_text(whole)
        clock.set("21:59:30")
        assert planned_kw("22:00") == pytest.approx([0] * 6, abs=1e-3)

        field.kill("lane")
        clock.set("05:00", 16)
        broker.until("bidtree/elm-1/control", "local")
        broker.publish(f"{ev}/plugged", "off")
        plug_in("5", "12:00")
        broker.until(f"{ev}/setpoint", "4.000")
        assert "is under local control" in commands.bidtree("status", field.folder / "elm-1").stdout
        field.processes["elm-1"].terminate()
        broker.until(available, "offline")

"""A home and its broker, from single readings to real nodes on a clock that the test sets."""

import io
import json
import re
import select
import shutil
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import psutil
import pytest
import yaml

import bidtree
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt.client import Bridge
from bidtree.agents.operation.mqtt.sensors import Sensors
from bidtree.agents.operation.mqtt.topics import Topics
from bidtree.protocol.tally import Tally
from bidtree.topology.launch.logs import json_log

from support import commands
from support.deployment import Field, loopback_host
from support.mosquitto import PORT, Mosquitto, needs_mosquitto
from support.paths import PROJECT
from support.trees import feeder, home, tree

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")

CAR = {"type": "ev", "max_kw": 4, "energy_kwh": 10, "arrive": "18:00", "depart": "07:00"}
TANK = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "draw_l_per_h": 5}
BATTERY = {"type": "battery", "capacity_kwh": 8, "max_kw": 3}


def at(clock, day=15):
    return datetime.fromisoformat(f"2025-01-{day}T{clock}").replace(tzinfo=UTC).timestamp()


def household(name="elm-1", **settings):
    content = tree(home(name, CAR, TANK, BATTERY, **settings), hours=24)
    return Household(bidtree.from_dict(content).root.children[0], at("12:00"))


class Sensed:
    def __init__(self):
        self.home, self.warned = household(), []
        self.sensors = Sensors(self.home, 1800, self.warned.append)

    def say(self, topic, payload, retained=False):
        self.sensors.hear(tuple(topic.split("/")), payload.encode(), retained)

    def charged_kwh(self, until_s):
        spans = []
        self.home.advance(
            until_s, lambda a_s, b_s: spans.append(self.home.setpoints_kw["ev"] * (b_s - a_s))
        )
        self.sensors.expire()
        return sum(spans) / 3600


@pytest.mark.parametrize(
    ("topic", "payload", "level"),
    [
        ("water_heater/temperature", "48.5", 48.5),
        ("water_heater/temperature", "122 °F", 50),
        ("water_heater/temperature", '{"value": 333.15, "unit": "K"}', 60),
        ("battery/level", "25 %", 2),
        ("battery/level", '{"value": "1500", "unit": "Wh", "time": "2025-01-15T11:55Z"}', 1.5),
    ],
)
def test_units_are_converted(topic, payload, level):
    sensed = Sensed()
    sensed.say(topic, payload)
    assert sensed.home.models[topic.partition("/")[0]].level == pytest.approx(level)
    assert sensed.warned == []


@pytest.mark.parametrize(
    ("payload", "retained", "cause"),
    [
        ("unavailable", False, "it is unavailable"),
        ("unknown", False, "it is unknown"),
        ('{"value": NaN}', False, "it is nan"),
        ("1e999", False, "expected a number"),
        ("400", False, "not between 0 and 100"),
        ("50 kWh", False, "does not convert"),
        ("{", False, "not valid JSON"),
        ("50", True, "its age is unknown"),
        ('{"value": 50, "time": "2025-01-15T10:00Z"}', False, "120 minutes old"),
    ],
)
def test_an_unsound_reading_leaves_the_model_with_one_warning(payload, retained, cause):
    sensed = Sensed()
    for _ in range(2):
        sensed.say("water_heater/temperature", payload, retained)
    assert sensed.home.models["water_heater"].level == 55
    assert [cause in warning for warning in sensed.warned] == [True]
    sensed.say("water_heater/temperature", "50")
    assert sensed.sensors.warnings == {}


def test_a_measured_stay_replaces_the_routine_and_a_repeated_figure_is_charged_once():
    sensed, charged_kwh = Sensed(), 0.0
    for quarter in range(1, 76):
        sensed.say("ev/energy_needed", "6")
        sensed.say("ev/plugged", "on")
        sensed.say("ev/departure", "07:00")
        charged_kwh += sensed.charged_kwh(at("12:00") + 900 * quarter)
    assert charged_kwh == pytest.approx(6)


def test_an_absent_car_is_not_charged_until_its_sensor_goes_stale():
    sensed = Sensed()
    sensed.charged_kwh(at("17:50"))
    sensed.say("ev/plugged", "off")
    assert sensed.charged_kwh(at("18:30")) == 0
    assert "ev/plugged: it is stale" in sensed.warned[0]
    assert sensed.charged_kwh(at("19:00")) == pytest.approx(2)
    # That went into no car, so all is still wanted.
    sensed.say("ev/plugged", "on")
    assert sensed.charged_kwh(at("07:00", 16)) == pytest.approx(10)


def test_plugging_in_again_keeps_what_was_charged():
    sensed = Sensed()
    sensed.charged_kwh(at("18:00"))
    sensed.say("ev/plugged", "on")
    assert sensed.charged_kwh(at("19:00")) == pytest.approx(4)
    sensed.say("ev/plugged", "off")
    assert sensed.charged_kwh(at("19:20")) == 0
    sensed.say("ev/plugged", "on")
    assert sensed.charged_kwh(at("07:00", 16)) == pytest.approx(6)


def test_discovery_keeps_to_home_assistants_rules_for_any_name():
    own = household("Müller +/#", mqtt="localhost")
    own.advance(own.at_s)
    topics = Topics(own, own.home.mqtt, "EUR")
    configs = {topic: json.loads(payload) for topic, payload in topics.discovery().items()}
    assert len({config["unique_id"] for config in configs.values()}) == 5
    for topic, config in configs.items():
        assert re.fullmatch(r"homeassistant/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII)
        assert config["state_topic"] in topics.states()
        assert not {"+", "#"} & set(config["state_topic"])


def test_the_guides_automations_use_the_homes_topics():
    own = household()
    guide = (PROJECT / "docs/guides/home-assistant.md").read_text()
    blocks = [yaml.safe_load(each) for each in re.findall(r"```yaml\n(.*?)```", guide, re.DOTALL)]
    published = set(re.findall(r'"topic": "([^"]+)"', json.dumps(blocks)))
    topics = Topics(own, bidtree.from_dict(blocks[0]).root.children[0].mqtt, "EUR")
    assert published == {*topics.sensors, topics.availability}


@on_linux
@needs_mosquitto
# paho leaves the socket of a failed handshake to the garbage collector.
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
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
        with closing(Bridge(own, own.home.mqtt, tmp_path, "EUR", tally)) as bridge:
            assert select.select([bridge.wakeup], [], [], 60)[0]
            bridge.exchange()
            assert bridge.state == state
    assert "broker" in log.getvalue()
    assert password not in log.getvalue()


@on_linux
@needs_mosquitto
def test_a_car_plugged_in_by_message_is_charged_on_time_through_every_outage(tmp_path):
    clock, prices, host = tmp_path / "now", tmp_path / "prices.csv", loopback_host()
    cheap = {20: 0.05, 21: 0.1}
    prices.write_text(
        "time,price\n"
        + "".join(
            f"2025-01-{15 + h // 24}T{h % 24:02}:00Z,{cheap.get(h, 0.3)}\n" for h in range(48)
        )
    )

    def set_clock(*when):
        (tmp_path / "next").write_text(str(at(*when)))
        (tmp_path / "next").replace(clock)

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

    environment = {
        "PYTHONPATH": str(Path(__file__).parent / "support/wall_clock"),
        "WALL_CLOCK_FILE": str(clock),
    }
    ev, available = "bidtree/elm-1/ev", "bidtree/elm-1/availability"
    with Mosquitto(tmp_path) as broker, Field(tmp_path / "bundles", environment) as field:
        car, mqtt = {"type": "ev", "max_kw": 4, "sessions": []}, {"host": broker.host, "port": PORT}
        lane = feeder("lane", home("elm-1", car, TANK, mqtt=mqtt), address=f"{host}:7712")
        sources = [{"price_per_kwh": {"file": str(prices)}}]
        content = tree(lane, hours=6, sources=sources, address=f"{host}:7710")
        field.deploy(content | {"schedule": {"every_minutes": 60}})
        set_clock("18:00")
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
        set_clock("18:59")
        assert planned_kw("19:00") == pytest.approx([0, 4, 2, 0, 0, 0], abs=1e-3)
        set_clock("19:59:59")
        assert planned_kw("20:00")[:2] == pytest.approx([4, 2], abs=1e-3)
        assert broker.seen[f"{ev}/setpoint"] == "0.000"
        set_clock("20:00")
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
        set_clock("20:30")
        field.start("elm-1")
        field.logged("elm-1", "resumed from the journal")
        broker.until(available, "online")
        assert broker.seen[f"{ev}/setpoint"] == "4.000"
        set_clock("20:59")
        assert planned_kw("21:00") == pytest.approx([2, 0, 0, 0, 0, 0], abs=1e-3)

        whole = prices.read_text()
        prices.write_text(whole.partition("2025-01-16T03")[0])
        set_clock("21:58")
        field.logged("central", "the input cannot be used; the last plan stands")
        broker.until(f"{ev}/setpoint", "2.000")
        status = commands.bidtree("status", field.folder / "central").stdout
        assert "The last plan stands" in status
        assert "prices.csv" in status
        prices.write_text(whole)
        set_clock("21:59:30")
        assert planned_kw("22:00") == pytest.approx([0] * 6, abs=1e-3)

        field.kill("lane")
        set_clock("05:00", 16)
        broker.until("bidtree/elm-1/control", "local")
        broker.publish(f"{ev}/plugged", "off")
        plug_in("5", "12:00")
        broker.until(f"{ev}/setpoint", "4.000")
        assert "is under local control" in commands.bidtree("status", field.folder / "elm-1").stdout
        field.processes["elm-1"].terminate()
        broker.until(available, "offline")

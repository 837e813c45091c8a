"""A home's readings and topics."""

import json
import re

import pytest
import yaml

import bidtree
from bidtree.agents.operation.mqtt.topics import Topics

from support.operation import Sensed, at, household
from support.paths import PROJECT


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
    assert sensed.home.controllers[topic.partition("/")[0]].level == pytest.approx(level)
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
    assert sensed.home.controllers["water_heater"].level == 55
    assert [cause in warning for warning in sensed.warned] == [True]
    sensed.say("water_heater/temperature", "50")
    assert sensed.sensors.warnings == {}


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("ev/departure", "2025-01-14T07:00", "it is in the past"),
        ("ev/power", "3700", "3700 is not between -0.5 and 8.5 kW"),
        ("battery/power", "-900", "not between -6.5 and 6.5 kW"),
        ("/meter", "450", "450 is not between"),
        ("/import_limit", "-1", "it is ignored"),
    ],
)
def test_a_value_that_cannot_be_true_gets_a_warning_and_changes_nothing(topic, payload, cause):
    sensed = Sensed()
    sensed.say(topic, payload)
    assert [cause in warning for warning in sensed.warned] == [True]
    assert sensed.charged_kwh(at("07:00", 16)) == pytest.approx(10)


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
    own.decide()
    topics = Topics(own, own.node.mqtt, "EUR")
    configs = {topic: json.loads(payload) for topic, payload in topics.discovery().items()}
    assert len({config["unique_id"] for config in configs.values()}) == 12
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
    shown = {
        topic for topic, (device, name) in topics.sensors.items() if device and name != "power"
    }
    assert shown | {f"{topics.base}/meter"} <= published <= {*topics.sensors, topics.availability}

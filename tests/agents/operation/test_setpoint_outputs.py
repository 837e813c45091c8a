"""What a device publishes beside its setpoint."""

import json

import pytest

from bidtree.agents.devices.battery import BatteryController
from bidtree.agents.devices.controller import Output
from bidtree.agents.operation.mqtt.topics import Topics

from support.operation import household

OWN = "bidtree/elm-1/battery"


@pytest.fixture
def topics(monkeypatch):
    def outputs(_, setpoint_kw, at_s):
        amperes = Output("current", 4 * setpoint_kw, "A", device_class="current")
        return amperes, Output("relay", setpoint_kw > 0), Output("level", 1.0)

    monkeypatch.setattr(BatteryController, "setpoint_outputs", outputs)
    own = household(mqtt="localhost")
    own.setpoints_kw["battery"] = 2.5
    return Topics(own, own.node.mqtt, "EUR")


def test_outputs_are_published_and_discovered(topics):
    states, configs = topics.states(), topics.discovery()
    assert (states[f"{OWN}/current"], states[f"{OWN}/relay"]) == ("10", "ON")
    current = json.loads(configs["homeassistant/sensor/bidtree_elm-1/battery_current/config"])
    relay = json.loads(configs["homeassistant/binary_sensor/bidtree_elm-1/battery_relay/config"])
    assert (current["state_topic"], current["unit_of_measurement"]) == (f"{OWN}/current", "A")
    assert relay["state_topic"] == f"{OWN}/relay"
    assert not {"unit_of_measurement", "state_class"} & relay.keys()


def test_no_output_is_published_on_a_readings_topic(topics):
    assert f"{OWN}/level" in topics.sensors
    assert f"{OWN}/level" not in topics.states()


@pytest.mark.parametrize(
    ("topic", "payload", "before", "lowers"),
    [
        (f"{OWN}/setpoint", "1.000", "2.000", True),
        (f"{OWN}/current", "6", "10", True),
        (f"{OWN}/current", "10", "6", False),
        (f"{OWN}/relay", "OFF", "ON", True),
        (f"{OWN}/relay", "ON", "OFF", False),
        ("bidtree/elm-1/cap", "1.000", "2.000", False),
    ],
)
def test_a_command_that_falls_is_known_so_that_it_goes_first(
    topics, topic, payload, before, lowers
):
    assert topics.lowers(topic, payload, before) == lowers

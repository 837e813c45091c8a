"""What a release's bridged home knew at 18:58:30, and what it said and heard over MQTT."""

from collections import Counter
from contextlib import closing

import pytest

from bidtree.agents.operation.cap_links import CapLinks
from bidtree.agents.operation.mqtt.payloads import read_payload
from bidtree.agents.operation.mqtt.topics import Topics
from bidtree.agents.operation.rolling import Rolling, as_it_stands, supply_on
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.service import codec_for
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.treefile.expand import values_of

from release.comparing import lost_on_mqtt
from release.pinned import (
    BRIDGED_FOLDER,
    BRIDGED_HOME,
    BRIDGED_TOPIC,
    ROLLING_STOPPED_S,
    evening_s,
)


class Restarted:
    """A node's state from its journal, with its settings for the horizon from 19:00."""

    def __init__(self, folder):
        first, self.bundle = read_bundle(folder, shift=0), read_bundle(folder, shift=1)
        codec = codec_for(first.node.horizon)
        with closing(Journal(folder / "state/journal.db", codec, first.configuration)) as journal:
            saved, self.stored_basis = journal.recall("rolling"), journal.recall("basis")
        links = CapLinks(first.node, first.failsafes, ROLLING_STOPPED_S, {}, lambda: 0.0)
        self.rolling = Rolling(first.node, first.timetable, ROLLING_STOPPED_S, saved, links=links)
        self.rolling.know(self.bundle.node)

    def basis(self):
        return self.rolling.basis(self.bundle.node.horizon)


@pytest.fixture
def bundles(release, tmp_path):
    return release.deployment("rolling", "running", tmp_path)


@pytest.fixture
def home(bundles):
    return Restarted(bundles / BRIDGED_FOLDER)


@pytest.fixture
def household(home):
    return home.rolling.households[BRIDGED_HOME]


def test_the_home_bids_from_the_state_that_the_release_expected(home):
    """The journal has both: the state in mid-slot, and what the release made of it for 19:00."""
    then = home.stored_basis["homes"][BRIDGED_HOME]["states"]
    for basis in (home.basis(), home.stored_basis):
        devices = values_of(as_it_stands(basis, home.bundle.node))["devices"]
        now = {device["name"]: device for device in devices}
        levels = {"water_heater": "initial_c", "heat_pump": "initial_c", "battery": "initial_kwh"}
        for name, key in levels.items():
            assert now[name][key] == pytest.approx(then[name]["level"])
        wanted = {
            name: [(each["depart"][11:16], each["energy_kwh"]) for each in now[name]["sessions"]]
            for name in ("commuter", "guest", "van")
        }
        # Cars now aim to be full a quarter of an hour early, and a late one is still expected.
        assert wanted == {
            "commuter": [("22:45", pytest.approx(12 - 3))],
            "guest": [("00:45", pytest.approx(then["guest"]["visit"][2]))],
            "van": [("23:45", 5)],
        }
        # Half an hour of the dryer's run is left, and there is no second.
        dryer = [each for each in devices if each["name"].startswith("dryer")]
        assert [each["kw"] for each in dryer] == [[1, 0, 0, 0, 0, 0, 0, 0]]


def test_each_need_is_met_once_without_another_clearing(home, household):
    drawn_kwh = Counter()

    def count(from_s, to_s):
        for name, kw in household.setpoints_kw.items():
            drawn_kwh[name] += kw * (to_s - from_s) / 3600

    household.run_to(evening_s("19:00"))
    household.on_span = count
    household.run_to(evening_s("19:00") + 8 * 3600)
    guest_kwh = home.stored_basis["homes"][BRIDGED_HOME]["states"]["guest"]["visit"][2]
    expected_kwh = {"commuter": 9, "guest": guest_kwh, "van": 0, "dryer": 1}
    assert {name: drawn_kwh[name] for name in expected_kwh} == pytest.approx(expected_kwh)


def test_the_feeder_and_the_root_start_warm(release, bundles):
    street, central = Restarted(bundles / "street"), Restarted(bundles / "central")
    local, above = (
        release.json(f"journals/rolling-running/{name}.json")["plan"]["price_per_kwh"]
        for name in ("street", "central")
    )
    congestion = as_it_stands(street.basis(), street.bundle.node).warm_congestion_per_kwh
    assert congestion[0] > 0.01
    assert congestion + above == pytest.approx(local)
    supply = supply_on(central.basis(), central.bundle.supply)
    assert supply.warm_markup_per_kwh + supply.sources[0].price_per_kwh == pytest.approx(above)


def test_the_home_publishes_what_it_did(release, home, household):
    topics = Topics(household, household.node.mqtt, home.bundle.currency)
    now = topics.discovery() | topics.states()
    assert lost_on_mqtt(release.json("mqtt.json"), now) == []


def test_every_form_of_reading_means_the_same(release, home, household):
    topics = Topics(household, household.node.mqtt, home.bundle.currency)
    for each in release.readings():
        reading = household.readings[topics.sensors[f"{BRIDGED_TOPIC}/{each['topic']}"]]
        payload, horizon = each["payload"].encode(), household.node.horizon
        value, _ = read_payload(payload, reading, horizon, evening_s("18:00"))
        assert value == pytest.approx(each["means"], rel=1e-12), each

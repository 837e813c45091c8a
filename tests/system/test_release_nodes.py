"""A release's own processes beside today's, and today's processes on its files."""

import dataclasses
import fcntl
import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import bidtree
from bidtree.topology.deployment.deploy import deploy

from release.comparing import key_paths, lost_on_mqtt
from release.history import Checkout, NoHistoryError
from release.pinned import (
    BRIDGED_FOLDER,
    BRIDGED_TOPIC,
    RELEASES,
    ROLLING_STOPPED_S,
)
from support import commands
from support.commands import result_in, write_tree
from support.deployment import Field, loopback_host
from support.mosquitto import PORT, Mosquitto, needs_mosquitto
from support.operation import WallClock
from support.paths import PROJECT
from support.trees import feeder, home, tree

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")

SOURCES = [{"price_per_kwh": [0.5, 0.1, 0.2, 0.3], "quadratic_cost": 0.025}]
BIG_CAR = {"type": "ev", "max_kw": 4, "energy_kwh": 6}
SMALL_CAR = {"type": "ev", "max_kw": 2, "energy_kwh": 3}
DRYER = {"type": "appliance", "kw": 3, "minutes": 60}

# The method, the street's settings, elm-1's device, and the optimum's load.
CASES = {
    # The marginal cost is 0.35 in each hour that is used.
    "paper": ("paper", {}, BIG_CAR, [0, 5, 3, 1]),
    # The limit moves 1 kW, which the next two hours share.
    "limit": ("nested", {"import_limit_kw": 4}, BIG_CAR, [0, 4, 3.5, 1.5]),
    # The marginal cost is 0.3. Only with the dryer in the cheapest hour is that reached.
    "on-off": ("nested", {"import_limit_kw": 5}, DRYER, [0, 4, 2, 0]),
}


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.commit)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def checkout(release, tmp_path_factory):
    try:
        return Checkout(release.commit, tmp_path_factory.mktemp("release"))
    except NoHistoryError as error:
        pytest.skip(str(error))


@on_linux
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("released", [("elm-1",), ("central", "street", "elm-2")], ids="+".join)
def test_released_and_present_nodes_clear_together(checkout, tmp_path, released, case):
    (method, limit, device, optimum_kw), host = CASES[case], loopback_host()
    homes = home("elm-1", device), home("elm-2", SMALL_CAR)
    street = feeder("street", *homes, address=f"{host}:7712", **limit)
    market = {"method": method, "gap": 1e-6, "round_timeout_s": 100}
    content = tree(street, sources=SOURCES, market=market, address=f"{host}:7710")
    # Boxes are upgraded one by one, and keep their bundles.
    checkout.bidtree("deploy", write_tree(tmp_path, content), "--out", tmp_path / "bundles")
    prefixes = dict.fromkeys(released, ("env", f"PYTHONPATH={checkout.path}"))
    with Field(tmp_path / "bundles", prefixes=prefixes) as field:
        field.start("central", "street", "elm-1", "elm-2")
        plan = field.agreed(["elm-1", "elm-2"])
        own_kw = field.plan("elm-1")["load_kw"]
    optimum_kw = np.array(optimum_kw)
    cost = SOURCES[0]["price_per_kwh"] @ optimum_kw + 0.025 * optimum_kw @ optimum_kw
    assert plan["objective"] == pytest.approx(cost, rel=1e-5)
    assert plan["lower_bound"] <= cost + 1e-9
    assert plan["load_kw"] == pytest.approx(optimum_kw, abs=0.02)
    assert device is not DRYER or own_kw == [0, 3, 0, 0]


def scheduled_street(broker):
    host, mqtt = loopback_host(), {"host": broker.host, "port": PORT}
    car = BIG_CAR | {"arrive": "12:00", "depart": "16:00"}
    homes = home("elm-1", car, mqtt=mqtt), home("elm-2", {"type": "load", "kw": 1})
    street = feeder("street", *homes, address=f"{host}:7712", import_limit_kw=4)
    sources = [{"price_per_kwh": [0.1, 0.2, 0.3, 0.4]}]
    content = tree(street, sources=sources, address=f"{host}:7710", market={"gap": 1e-6})
    return content | {"schedule": {"every_minutes": 60}}


@contextmanager
def charging_by_plan(folder, broker, checkout, released):
    """Run the bundles of `scheduled_street` until elm-1's car has its planned 3 kW."""
    clock = WallClock(folder)
    clock.set("12:00")
    old_path = f"PYTHONPATH={checkout.path}:{clock.environment['PYTHONPATH']}"
    prefixes = dict.fromkeys(released, ("env", old_path))
    with Field(folder / "bundles", clock.environment, prefixes) as field:
        broker.start()
        field.start("elm-1", "elm-2", "street", "central")
        assert field.agreed(["elm-1", "elm-2"])["load_kw"] == pytest.approx([4, 4, 1, 1], abs=1e-3)
        broker.until("bidtree/elm-1/control", "plan")
        broker.until("bidtree/elm-1/ev/setpoint", lambda kw: abs(float(kw) - 3) < 0.01)
        yield field


def unreadable_messages(field, name):
    """A repeat is dropped too, but says nothing about the versions."""
    live = json.loads(commands.invoke("status", field.folder / name, "--json").output)["live"]
    return live["dropped"].keys() - {"repeated", "stale"}


@on_linux
@needs_mosquitto
def test_a_released_home_runs_on_a_new_bundle_and_keeps_no_cap(checkout, tmp_path):
    with Mosquitto(tmp_path) as broker:
        deploy(bidtree.from_dict(scheduled_street(broker)), tmp_path / "bundles")
        with charging_by_plan(tmp_path, broker, checkout, ["elm-1"]) as field:
            assert "bidtree/elm-1/cap" not in broker.seen
            assert not unreadable_messages(field, "elm-1") | unreadable_messages(field, "street")
            lines = commands.invoke("status", field.folder / "street").output.splitlines()
            assert [line.split()[0] for line in lines if "keeps no cap" in line] == ["elm-1"]
            assert "follows its plan" in commands.invoke("status", field.folder / "elm-1").output


@on_linux
@needs_mosquitto
def test_a_home_under_a_released_feeder_follows_its_plan_beyond_its_failsafe(checkout, tmp_path):
    with Mosquitto(tmp_path) as broker:
        deploy(bidtree.from_dict(scheduled_street(broker)), tmp_path / "bundles")
        with charging_by_plan(tmp_path, broker, checkout, ["street"]) as field:
            broker.until("bidtree/elm-1/cap", "None")
            broker.until("bidtree/elm-1/ev/reason", "plan")
            assert not unreadable_messages(field, "elm-1") | unreadable_messages(field, "street")
            assert "gives no caps" in commands.invoke("status", field.folder / "elm-1").output


@contextmanager
def sole_use_of(host):
    """A pinned bundle's addresses are fixed, so runs side by side take turns."""
    with (Path(tempfile.gettempdir()) / f"bidtree-{os.getuid()}-{host}.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def hour_before(schedule):
    """What a tank, a room or a battery of rolling.yaml held as its schedule began."""
    kw = schedule["kw"][0]
    if "level_kwh" in schedule:
        return schedule["level_kwh"][0] - (kw * 0.95 if kw > 0 else kw / 0.95)
    end_c = schedule["temperature_c"][0]
    if schedule["device"] == "heat_pump":
        return end_c - (3 * kw - 0.15 * (end_c - 2)) / 6
    return end_c - (kw - 0.001163 * 10 * (45 - 12)) / (0.001163 * 200) + 0.006 * (end_c - 20)


@on_linux
@needs_mosquitto
def test_upgraded_nodes_carry_on_from_the_releases_rolling_state(release, tmp_path):
    bundles = release.deployment("rolling", "running", tmp_path)
    (tmp_path / "now").write_text(f"{ROLLING_STOPPED_S} 0")
    environment = {
        "PYTHONPATH": str(PROJECT / "tests/support/wall_clock"),
        "WALL_CLOCK_FILE": str(tmp_path / "now"),
    }
    then, host = (
        release.json(f"journals/rolling-running/{BRIDGED_FOLDER}.json"),
        release.broker_host(),
    )
    with sole_use_of(host), Mosquitto(tmp_path) as broker, Field(bundles, environment) as field:
        broker.host = host
        broker.start()
        field.start(BRIDGED_FOLDER)
        broker.until(f"{BRIDGED_TOPIC}/availability", "online")
        assert lost_on_mqtt(release.json("mqtt.json"), dict(broker.seen)) == []

        field.start("street", "central")
        field.logged("central", "cleared", status="optimal")

        def renewed():
            """A first plan begins with the present slot. The timetable's own follows it."""
            plan, old = field.plan(BRIDGED_FOLDER), then["plan"]
            return plan["session"] > old["session"] and plan["times"] == old["times"] and plan

        now = field.until(renewed)
    # The plan between them has governed the last 90 seconds, in which the tank can gain 0.32 K.
    for old, new in zip(then["plan"]["schedules"], now["schedules"], strict=True):
        if old.keys() & {"level_kwh", "temperature_c"}:
            assert hour_before(new) == pytest.approx(hour_before(old), abs=0.4), old["device"]
        else:
            # The release gave up on the van, which is an hour late. It is now still expected.
            kwh = 5 if old["device"] == "van" else sum(old["kw"])
            assert sum(new["kw"]) == pytest.approx(kwh, abs=0.1), old["device"]


def test_run_still_gives_every_key_in_its_file_and_as_an_attribute(release, tmp_path):
    result = bidtree.run(bidtree.load(release.inputs / "everything.yaml"), tmp_path)
    then = release.json("plans/everything/result.json")
    assert (result.status, result.objective) == ("optimal", pytest.approx(then["objective"], 2e-4))
    assert key_paths(then) - key_paths(result_in(tmp_path)) == set()
    attributes = json.loads(json.dumps(dataclasses.asdict(result), default=str))
    assert key_paths(then) - key_paths(attributes) == {"/format"}


def test_the_releases_plugin_runs(release, tmp_path):
    plugin = release.plugin_path(tmp_path)
    environment = os.environ | {"PYTHONPATH": str(plugin)}
    done = commands.bidtree("run", plugin / "tree.yaml", "--out", tmp_path / "out", env=environment)
    assert done.returncode == 0, done.stderr
    assert result_in(tmp_path / "out")["objective"] == pytest.approx(-0.625, abs=1e-4)
    assert "speed_percent" in (tmp_path / "out/schedules.csv").read_text()


def test_the_program_in_the_releases_manual_runs(release, tmp_path):
    program = (release.stored / "manual/python.txt").read_text()
    assert "assert result.schedules" in program
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)

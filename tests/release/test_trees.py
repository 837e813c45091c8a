"""A release's tree files mean today what they meant then."""

import pytest
import yaml

import bidtree

from release.comparing import lost
from release.pinned import TREES


@pytest.mark.parametrize("tree", TREES)
def test_every_value_default_and_generated_home_is_the_same(release, command, tree):
    written_out = release.stored / "expanded" / f"{tree}.yaml"
    then = yaml.safe_load(written_out.read_text())
    for file in (release.inputs / f"{tree}.yaml", written_out):
        assert lost(then, yaml.safe_load(command("expand", file).stdout)) == []


@pytest.mark.parametrize("tree", TREES)
def test_the_optimum_is_the_same(release, tree):
    result = bidtree.solve(bidtree.load(release.inputs / f"{tree}.yaml"))
    assert result.objective == pytest.approx(release.json("optima.json")[tree], rel=1e-4)


def test_the_pinned_fleets_have_every_type_that_a_fleet_can_have(release):
    fleets = yaml.safe_load((release.stored / "expanded/fleets.yaml").read_text())["tree"]
    homes = [home for fleet in fleets["children"] for home in fleet["children"]]
    types = {device["type"] for home in homes for device in home["devices"]}
    assert types >= {"ev", "water_heater", "load", "pv", "battery", "heat_pump"}

"""Homes anywhere within their caps keep a grid's limits."""

import json
from collections import Counter
from itertools import product
from math import inf

import numpy as np
import pytest

import bidtree
from bidtree.agents.operation.caps import Asked
from bidtree.agents.operation.grid_caps import GridDivision
from bidtree.protocol.messages import EXPORT, IMPORT, MOST, WANTED
from bidtree.topology.treefile.failsafes import failsafes

from support.commands import invoke, write_tree
from support.grid_streets import car, extremes, grid_street, grid_tree, keeps_limits, street_grid
from support.live_tree import MQTT, LiveTree, seldom_keep_alive

HOMES, SLOTS = 6, 3
ORDERS = np.array([range(HOMES)] * 2)
ALL_FREE, NO_CAPS_KW = np.ones(HOMES, bool), np.full((HOMES, 2, SLOTS), inf)
KINDS = {
    "balanced": ({"min_voltage_pu": 0.98, "max_voltage_pu": 1.01}, ["abc"]),
    "single phases": ({"min_voltage_pu": 0.96, "max_voltage_pu": 1.025}, "abc"),
    "a ring": ({"ring": True, "max_i_ka": 0.04}, "aab"),
}


def content_of(folder, kind, **settings):
    limits, phases = KINDS[kind]
    return grid_tree(grid_street(street_grid(folder, HOMES, **limits), phases=phases, **settings))


def node_of(folder, kind):
    return bidtree.from_dict(content_of(folder, kind)).root.children[0]


def corners_kw(caps_kw):
    return list(product(*zip(caps_kw[:, IMPORT], -caps_kw[:, EXPORT], strict=True)))


def asking(wanted_kw, cap_kw=inf, free=ALL_FREE):
    """Each can be trimmed to nothing."""
    rungs_kw = np.zeros((HOMES, 4, 2, SLOTS))
    rungs_kw[:, WANTED] = np.stack([wanted_kw, -wanted_kw], axis=1)[..., None]
    rungs_kw[:, :WANTED] = np.minimum(rungs_kw[:, WANTED, None], 0.0)
    rungs_kw[:, MOST] = inf
    return Asked(np.full((2, SLOTS), cap_kw), rungs_kw, free)


@pytest.mark.parametrize("kind", KINDS)
def test_every_corner_keeps_the_limits_and_what_fits_is_granted(tmp_path, kind):
    node, rng, fitted = node_of(tmp_path, kind), np.random.default_rng(1), []
    division = GridDivision(node, np.ones(HOMES))
    for _ in range(12):
        wanted_kw, cap_kw = rng.uniform(-0.5, 1, HOMES) * rng.uniform(2, 16), rng.choice([inf, 25])
        shares_kw = division.shares(asking(wanted_kw, cap_kw), ORDERS, NO_CAPS_KW)
        assert all(keeps_limits(node, corners_kw(shares_kw[..., slot])) for slot in (0, -1))
        assert np.all(shares_kw.sum(axis=0) <= cap_kw + 1e-6)
        assert np.all(shares_kw.sum(axis=1) >= -1e-9)
        (lowest_pu, highest_pu, percent), grid = extremes(node, [wanted_kw]), node.grid
        within = grid.min_voltage_pu < lowest_pu and highest_pu < grid.max_voltage_pu
        fitted.append(within and percent < 100 and abs(wanted_kw.sum()) < cap_kw)
        if fitted[-1]:
            assert np.all(shares_kw >= asking(wanted_kw).rungs_kw[:, WANTED] - 1e-6)
    assert set(fitted) == {True, False}


def test_later_caps_hold_a_plan_that_needs_its_phases_balanced(tmp_path):
    node, asked = node_of(tmp_path, "single phases"), asking(np.full(HOMES, 6.0))
    asked.rungs_kw[:, WANTED, EXPORT, 1:] = 0.0  # no home promises that its car will come
    assert not keeps_limits(node, corners_kw(asked.rungs_kw[:, WANTED, :, -1]))
    shares_kw = GridDivision(node, np.ones(HOMES)).shares(asked, ORDERS, NO_CAPS_KW)
    assert np.all(shares_kw[:, IMPORT] >= 6)
    assert keeps_limits(node, corners_kw(shares_kw[..., -1]))


def test_the_least_urgent_gives_way_and_only_as_far_as_it_must(tmp_path):
    node = node_of(tmp_path, "balanced")
    division = GridDivision(node, np.ones(HOMES))
    caps_kw = division.shares(asking(np.full(HOMES, 5.5)), ORDERS, NO_CAPS_KW)[:, IMPORT, 0]
    assert caps_kw[:-1] == pytest.approx(5.5)
    assert extremes(node, [caps_kw])[0] == pytest.approx(0.98, abs=0.001)


@pytest.mark.parametrize("kind", ["balanced", "single phases"])
def test_a_cap_rises_only_once_the_fall_that_pays_for_it_is_confirmed(tmp_path, kind):
    node = node_of(tmp_path, kind)
    division, (near_kw, far_kw) = GridDivision(node, np.ones(HOMES)), 30 * np.eye(HOMES)[[2, 5]]
    believed_kw, asked = division.shares(asking(near_kw), ORDERS, NO_CAPS_KW), asking(far_kw)
    shares_kw = division.shares(asked, ORDERS, believed_kw)
    assert not keeps_limits(node, corners_kw(np.maximum(believed_kw, shares_kw)[..., 0]))
    offers_kw = division.offers(asked, shares_kw, believed_kw)
    assert offers_kw[2, IMPORT, 0] == shares_kw[2, IMPORT, 0] < believed_kw[2, IMPORT, 0]
    assert keeps_limits(node, corners_kw(np.maximum(believed_kw, offers_kw)[..., 0]))
    assert division.offers(asked, shares_kw, offers_kw) == pytest.approx(shares_kw)


def test_a_silent_child_keeps_its_caps_where_it_is(tmp_path):
    node, free = node_of(tmp_path, "single phases"), np.arange(HOMES) < 5
    asked = asking(np.array([9.0, 9, 9, 9, 9, 6]), free=free)
    asked.rungs_kw[5, :, EXPORT] = 0.0
    shares_kw = GridDivision(node, np.ones(HOMES)).shares(asked, ORDERS[:, :5], NO_CAPS_KW[free])
    assert keeps_limits(node, corners_kw(np.vstack([shares_kw[..., 0], [6, 0]])))
    assert shares_kw[2, IMPORT, 0] < 9


@pytest.mark.parametrize("kind", KINDS)
def test_default_failsafes_fill_the_grid_and_no_more(tmp_path, kind):
    tree = bidtree.from_dict(content_of(tmp_path, kind))
    (node,), found = tree.root.children, failsafes(tree.root, tree.origins)
    own = [found[child.name] for child in node.children]
    caps_kw = np.array([[*each.import_kw.values(), *each.export_kw.values()] for each in own])
    assert keeps_limits(node, corners_kw(caps_kw))
    assert not keeps_limits(node, corners_kw(1.3 * caps_kw))


def test_a_failsafe_that_the_grid_cannot_carry_is_warned_of(tmp_path):
    def warnings(failsafe_kw):
        content = content_of(tmp_path, "balanced")
        content["tree"]["children"][0]["children"][-1]["failsafe_kw"] = failsafe_kw
        return " ".join(bidtree.from_dict(content).warnings)

    assert "more than its grid can carry" in warnings(30)
    assert not warnings(10)


def surprising(number):
    """Each car comes late, and needs more than was planned."""
    stay = {"arrive": "12:00", "depart": "18:00"}
    return car(number, **stay, actual={"arrive": f"13:{10 * number:02}", "energy_kwh": 14})


@pytest.mark.parametrize("kind", ["balanced", "single phases"])
def test_a_replay_keeps_the_grid_and_says_what_happened(tmp_path, kind):
    content = content_of(tmp_path, kind, devices=surprising) | {"schedule": {"every_minutes": 360}}
    content["supply"]["sources"][0]["price_per_kwh"] = {"12:00": 0.3, "14:00": 0.1, "16:00": 0.2}
    done = invoke("replay", write_tree(tmp_path, content), "--days", 1, "--out", tmp_path / "out")
    assert "Lowest voltage (pu)" in done.output
    controls = json.loads((tmp_path / "out/replay.json").read_text())["controls"]
    own, alone, limit_pu = controls["bidtree"], controls["price_alone"], KINDS[kind][0]
    assert own["min_voltage_pu"] == pytest.approx(limit_pu["min_voltage_pu"], abs=0.002)
    assert own["min_voltage_pu"] == min(own["grids"]["street"]["min_voltage_pu"])
    assert [own["overload_kwh"], own["unmet_kwh"]] == pytest.approx([0, 0], abs=1e-6)
    assert alone["overload_kwh"] > 0
    assert alone["min_voltage_pu"] < own["min_voltage_pu"] - 0.002


@pytest.mark.parametrize(("kind", "most_s"), [("balanced", 0), ("single phases", 5)])
def test_deployed_homes_keep_the_grid_while_one_is_cut_off(tmp_path, monkeypatch, kind, most_s):
    """When a car stops that was lifting another phase, the news takes a moment to go round."""
    seldom_keep_alive(monkeypatch, 600)
    content = content_of(tmp_path, kind, devices=surprising, mqtt=MQTT)
    content["supply"]["sources"][0]["price_per_kwh"] = {"12:00": 0.3, "14:00": 0.1, "16:00": 0.2}
    for node in (content["tree"], *content["tree"]["children"][0]["children"]):
        node["mqtt"] = MQTT
    with LiveTree(tmp_path, content | {"schedule": {"every_minutes": 360}}) as live:
        node, lasted_s = live.whole["street"], Counter()
        names = [child.name for child in node.children]
        live.watchers.append(lambda s: lasted_s.update({tuple(map(live.load_kw, names)): s}))
        live.start()
        live.run_to("14:10")
        live.partition("street-4")
        live.run_to("15:30")
        live.heal("street-4")
        live.run_to("18:01")
        assert extremes(node, list(lasted_s))[0] < node.grid.min_voltage_pu + 0.002
        assert sum(s for kw, s in lasted_s.items() if not keeps_limits(node, [kw])) <= most_s
        unmet_kwh = [home.states["ev"].get("unmet_kwh", 0) for home in live.homes.values()]
        assert unmet_kwh == pytest.approx([0] * HOMES, abs=0.01)

"""A release's nodes are stopped, and today's carry on from their journals.

A clearing resumes only if the node's bids come out the same to the last bit. Those of paper.yaml
do on any processor. Those of nested.yaml may not, and then the node rightly starts afresh.
"""

import json
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pytest

import bidtree
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.service import codec_for
from bidtree.protocol.messages import Ack, Award, Bids, Step
from bidtree.topology.deployment.bundle_file import read_bundle

from release.comparing import lost
from release.pinned import STOPPED_AFTER_ROUND
from support.simulation import Simulation

CONFIRMED = [("nested", "awarded"), ("rolling", "running")]
MIDWAY = [("paper", "midway"), ("nested", "midway")]


def journal_in(folder):
    bundle = read_bundle(folder)
    return Journal(
        folder / "state/journal.db", codec_for(bundle.node.horizon), bundle.configuration
    )


@contextmanager
def restarted(release, tree, moment, folder):
    """Today's agents below the root, each on the release's journal."""
    bundles = release.deployment(tree, moment, folder)
    with Simulation(bidtree.load(release.inputs / f"{tree}.yaml")) as simulation:
        for name, empty in simulation.journals.items():
            empty.close()
            simulation.journals[name] = journal_in(bundles / name)
        simulation.start(*simulation.parents)
        yield simulation


def answer(simulation, name, request):
    """What a node replies, once those below it have."""
    sent = simulation.sent[name, simulation.parents[name]]
    sent.clear()
    simulation.agents[name].hear(request)
    simulation.agents[name].advance()
    simulation.run(until=lambda: any(isinstance(each, Bids | Ack) for each in sent))
    return next(each for each in sent if isinstance(each, Bids | Ack))


@pytest.mark.parametrize(("tree", "moment"), MIDWAY + CONFIRMED)
def test_the_settings_digest_matches_and_every_message_is_read(release, tmp_path, tree, moment):
    folders = [path.parent for path in release.deployment(tree, moment, tmp_path).glob("*/state")]
    assert len(folders) >= 3
    for folder in folders:
        with closing(sqlite3.connect(folder / "state/journal.db")) as db:
            (stored,) = db.execute("SELECT count(*) FROM messages").fetchone()
        with closing(journal_in(folder)) as journal:
            record, confirmed = journal.record(), journal.confirmed()
        if folder.name != "central":
            assert sum(2 + len(entry.answers) for entry in record.entries) == stored > 0
        if (tree, moment) in CONFIRMED:
            assert confirmed.still_fits
            assert confirmed.ack.plan.load_kw.tolist() == confirmed.plan["load_kw"]


@pytest.mark.parametrize(("tree", "moment"), CONFIRMED)
def test_status_shows_every_confirmed_plan_as_it_did(release, command, tmp_path, tree, moment):
    for folder in release.deployment(tree, moment, tmp_path).iterdir():
        then = release.json(f"journals/{tree}-{moment}/{folder.name}.json")
        assert lost(then, json.loads(command("status", folder, "--json").stdout)) == []
        assert then["node"] in command("status", folder).stdout


def test_an_award_may_name_bids_that_the_release_made(release, tmp_path):
    with restarted(release, "paper", "midway", tmp_path) as simulation:
        last = simulation.journals["street"].record().entries[-1].request
        for agent in simulation.agents.values():
            assert agent.step == Step(last.session, STOPPED_AFTER_ROUND)
        assert answer(simulation, "street", last).bids[0].load_kw.tolist() == [0, 0, 3, 6]

        # In round 1, elm-1 bid [0, 4, 2, 0] and elm-2 [0, 2, 1, 0]; in round 2, the last two hours.
        award = Award(last.session, last.round, {8: 0.75, 16: 0.25}, last.price_per_kwh, 1, 60.0)
        ack = answer(simulation, "street", award)
        assert (ack.plan.load_kw.tolist(), ack.absences) == ([0, 4.5, 3, 1.5], {})
        assert simulation.journals["elm-1"].confirmed().plan["load_kw"] == [0, 3, 2, 1]


def test_a_confirmed_plan_stands(release, tmp_path):
    with restarted(release, "nested", "awarded", tmp_path) as simulation:
        for name in simulation.parents:
            then = release.json(f"journals/nested-awarded/{name}.json")["plan"]
            award = simulation.journals[name].record().entries[-1].request
            assert answer(simulation, name, award).plan.load_kw.tolist() == then["load_kw"]
            assert simulation.journals[name].confirmed().plan == then


@pytest.mark.parametrize(("tree", "moment"), [*MIDWAY, ("nested", "awarded")])
def test_the_next_clearing_reaches_the_optimum(release, tmp_path, tree, moment):
    optimum = 2.275 if tree == "paper" else release.json("optima.json")[tree]
    with restarted(release, tree, moment, tmp_path) as simulation:
        session = simulation.journals["street"].record().session + 1
        simulation.start("central")
        simulation.root.clear(session, within_s=60)
        simulation.run(until=simulation.cleared)
        result = simulation.result()
        assert simulation.journals["elm-1"].confirmed().plan["session"] == session
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-5))
    assert np.allclose(sum(each.kw for each in result.schedules), result.load_kw)

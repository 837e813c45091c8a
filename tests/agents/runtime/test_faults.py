"""The agents under loss, delay, duplication and restarts, on a fake clock without sockets."""

from dataclasses import replace

import numpy as np
import pytest

import bidtree
from bidtree.agents.runtime.roll_call import KEEPALIVE_S
from bidtree.protocol.messages import Ack, Attendance, Award, Bid, Bids, Prices
from bidtree.topology.treefile.loader import with_market

from support.audit import Audit
from support.faults import CARS_KWH, play_all, small_tree
from support.simulation import Simulation
from support.trees import home, street, tree


@pytest.mark.parametrize(
    ("method", "seeds"), [("paper", range(100)), ("nested", range(2000, 2030))], ids=str
)
def test_random_schedules_of_faults(method, seeds):
    play_all(method, seeds)


def cut(names, from_s, to_s=np.inf):
    """A network of 10 ms a hop on which these nodes cannot be reached for a while."""

    def network(sender, receiver, message):
        down = from_s <= network.simulation.now_s < to_s and {sender, receiver} & set(names)
        return [] if down else [0.01]

    return network


def simulate(content, network, **market):
    network.simulation = Simulation(with_market(bidtree.from_dict(content), **market), network)
    return network.simulation


TOWN = tree(street(3, import_limit_kw=3), home("other"), hours=16)


def test_one_silent_home_does_not_make_its_feeder_late_nor_hold_up_every_round():
    with simulate(TOWN, cut(["street-1"], from_s=0.12)) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        outcome = simulation.root.outcome
        assert simulation.agents["street"].roll_call.state("street-1") == "silent"
    assert outcome.status == "degraded"
    assert list(outcome.ack.absences) == ["street-1"]
    assert outcome.ack.absences["street-1"].silent_rounds >= 3
    # One deadline to notice, and two rounds of grace before the award.
    assert outcome.seconds == pytest.approx(3 * 7.5, abs=1.5)


@pytest.mark.parametrize("victim", ["street-1", "street"])
def test_a_node_that_returns_rejoins_and_the_optimum_is_proven(victim):
    with simulate(TOWN, cut([victim], from_s=0.12, to_s=14)) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        result = simulation.result()
    assert (result.status, result.nodes[victim].confirmed) == ("optimal", True)
    assert result.nodes[victim].silent_rounds > 0
    assert result.objective == pytest.approx(bidtree.solve(simulation.tree).objective, rel=1e-4)
    Audit(TOWN).check(result)


def test_a_node_never_seen_counts_with_its_fallback_and_proves_no_bound():
    content = tree(home("here"), home("away", fallback_kw=[1, 0, 0, 2]))
    with simulate(content, cut([], 0)) as simulation:
        simulation.start("central", "here")
        simulation.run(simulation.cleared)
        outcome, here_kw = (
            simulation.root.outcome,
            simulation.accounts["here"].schedules["ev"].load_kw,
        )
        assert simulation.root.roll_call.state("away") == "never seen"
        assert (outcome.status, outcome.history[-1].lower_bound) == ("degraded", None)
        assert outcome.ack.plan.load_kw - here_kw == pytest.approx([1, 0, 0, 2])
        assert here_kw == pytest.approx([1.25, 2.25, 2.25, 0.25], abs=0.05)

        simulation.start("away")
        simulation.run(lambda: simulation.root.outcome.ack.absences["away"].confirmed)
        assert simulation.accounts["away"].schedules["ev"].load_kw.sum() == pytest.approx(6)
        assert simulation.root.outcome.ack.absences["away"].difference_kwh >= 3


def test_a_node_that_missed_its_award_gets_it_on_return():
    def network(sender, receiver, message):
        if isinstance(message, Award) and receiver == "street-1" and simulation.now_s < 100:
            simulation.kill("street-1")
        return [0.01]

    with Simulation(bidtree.from_dict(TOWN), network) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        outcome = simulation.root.outcome
        assert outcome.ack.absences == {"street-1": Attendance(0, False, 0.0)}
        awarded_kw = outcome.ack.plan.load_kw
        simulation.at(100, simulation.start, "street-1")
        simulation.run(lambda: not outcome.ack.absences)
        result = simulation.result()
    assert simulation.now_s < 101
    assert result.status == "optimal"
    assert result.load_kw == pytest.approx(awarded_kw, abs=1e-12)


def test_a_root_whose_clock_went_back_is_followed_again():
    with Simulation(bidtree.from_dict(TOWN)) as simulation:
        simulation.start()
        simulation.root.clear(session=1000, within_s=10)
        simulation.run(simulation.cleared)
        simulation.kill("central", lose_journal=True)
        simulation.start("central")
        simulation.run(simulation.cleared)
        assert simulation.root.outcome.session < 1000
        assert simulation.result().status == "optimal"


def test_a_bid_is_in_the_journal_before_it_is_sent_and_a_plan_before_it_is_confirmed():
    def network(sender, receiver, message):
        if isinstance(message, Bids | Ack):
            last = simulation.journals[sender].record().entries[-1].reply
            assert simulation.codec.encode(last) == simulation.codec.encode(message)
            checked.add(type(message))
        return [0.01]

    checked = set()
    with Simulation(bidtree.from_dict(TOWN), network) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
    assert checked == {Bids, Ack}


def test_a_healthy_tree_repeats_nothing_and_stays_connected_while_idle():
    with Simulation(bidtree.from_dict(TOWN)) as simulation:
        simulation.start()
        simulation.run(lambda: simulation.now_s > 100)
        rounds = len(simulation.rounds)
        assert simulation.root.roll_call.missing == 0
        assert simulation.root.roll_call.state("street") == "connected"
    assert not simulation.dropped
    for messages in simulation.sent.values():
        assert sum(isinstance(each, Prices | Bids) for each in messages) == rounds
        assert len(messages) < 2 * rounds + 100 / KEEPALIVE_S + 10


@pytest.mark.parametrize("method", ["paper", "nested"])
@pytest.mark.parametrize("size", [1e6, 1e15, 1e30])
def test_absurd_but_well_formed_bids_stop_no_node(method, size):
    rng = np.random.default_rng(0)

    def lying(message):
        bids = (Bid(rng.uniform(-size, size, 3), rng.uniform(-size, size)) for _ in message.bids)
        return replace(message, bids=tuple(bids), bound_term=rng.uniform(-size, 0))

    with Simulation(small_tree(method, max_rounds=8)) as simulation:
        post = simulation._post
        simulation._post = lambda sender, receiver, message: post(
            sender,
            receiver,
            lying(message) if sender == "a" and isinstance(message, Bids) else message,
        )
        simulation.start()
        simulation.run(simulation.cleared)
        assert simulation.root.outcome.ack.absences["a"].difference_kwh > 0
        for name, kwh in CARS_KWH.items():
            assert simulation.accounts[name].schedules["ev"].load_kw.sum() == pytest.approx(kwh)


def keep_clearing(simulation, until):
    """As a deployed root does."""

    def done():
        if simulation.root.wants_clearing:
            simulation.root.clear(simulation.root.outcome.session + 1, within_s=10)
        return until()

    simulation.run(done)


def test_a_home_that_loses_its_award_has_the_root_clear_again():
    with Simulation(bidtree.from_dict(TOWN)) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        first = simulation.result()
        simulation.kill("street-1", lose_journal=True)
        simulation.start("street-1")
        keep_clearing(simulation, lambda: simulation.now_s > 60)
        assert len(simulation.rounds) == 2 * first.rounds
        assert simulation.result().objective == first.objective


def test_a_feeder_that_loses_its_journal_blames_no_home():
    with Simulation(bidtree.from_dict(TOWN)) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        simulation.kill("street", lose_journal=True)
        simulation.start("street")
        simulation.run(lambda: simulation.now_s > 60)
        assert not simulation.root.outcome.ack.absences


def test_homes_keep_their_plans_when_the_root_clears_without_them():
    with Simulation(bidtree.from_dict(TOWN)) as simulation:
        simulation.start()
        simulation.run(simulation.cleared)
        planned = simulation.journals["street-1"].confirmed()
        for name in ("street", "central"):
            simulation.kill(name)
        simulation.start("central")
        simulation.run(simulation.cleared)
        simulation.start("street")
        simulation.run(lambda: simulation.now_s > 100)
        kept = simulation.journals["street-1"].confirmed()
        assert simulation.root.wants_clearing
    assert kept.ack.session > planned.ack.session
    assert kept.plan["schedules"] == planned.plan["schedules"]

"""The agents under loss, delay, duplication and restarts, on a fake clock without sockets."""

import random
from dataclasses import replace

import numpy as np
import pytest

import bidtree
from bidtree.agents.runtime.roll_call import KEEPALIVE_S
from bidtree.protocol.messages import Ack, Attendance, Award, Bid, Bids, Prices
from bidtree.topology.treefile.loader import with_market

from support.audit import Audit
from support.simulation import Simulation
from support.trees import feeder, home, street, tree

CARS_KWH = {"a": 3, "b": 5, "c": 4}


def small_tree(method, **market):
    a, b, c = (
        home(name, {"type": "ev", "max_kw": 4, "energy_kwh": kwh}) for name, kwh in CARS_KWH.items()
    )
    limit = {"import_limit_kw": 3} if method == "nested" else {}
    market = {"method": method, "round_timeout_s": 4} | market
    return bidtree.from_dict(tree(feeder("street", a, b, **limit), c, hours=3, market=market))


def homes_kw(simulation):
    return sum(simulation.accounts[name].schedules["ev"].load_kw for name in CARS_KWH)


def everybody_follows_the_root(simulation):
    if len(simulation.agents) < len(simulation.nodes) or not simulation.cleared():
        return False
    ack = simulation.root.outcome.ack
    steps = [agent.step for name, agent in simulation.agents.items() if name != "central"]
    return (
        all(step == (ack.session, ack.round, True) for step in steps)
        and all(each.confirmed for each in ack.absences.values())
        and all(name in simulation.accounts for name in CARS_KWH)
        and np.allclose(homes_kw(simulation), ack.plan.load_kw, atol=1e-9)
    )


def play(checked, optimum, seed):
    """One random schedule of faults. Once they stop, the tree must come to one plan."""
    rng = random.Random(seed)
    loss, slowest_s, calm_s = (
        rng.choice([0, 0.1, 0.3]),
        rng.choice([0.01, 0.3, 3]),
        rng.uniform(1, 12),
    )

    def network(*_):
        if simulation.now_s > calm_s:
            return [0.01]
        copies = 0 if rng.random() < loss else rng.choice([1, 1, 1, 1, 2])
        return [rng.uniform(0, slowest_s) for _ in range(copies)]

    with Simulation(checked, network) as simulation:
        lost_a_journal, busy_s = False, min(calm_s, 12 * slowest_s)
        for name in simulation.nodes:
            up_s = rng.uniform(0, rng.choice([0.01, 0.01, 0.01, calm_s]))
            simulation.at(up_s, simulation.start, name)
            while rng.random() < 0.3:
                down_s, loses = up_s + rng.uniform(0, busy_s), rng.random() < 0.2
                up_s = down_s + rng.uniform(0, rng.choice([0.1, 6]))
                lost_a_journal |= loses
                simulation.at(down_s, simulation.kill, name, loses)
                simulation.at(up_s, simulation.start, name)
            calm_s = max(calm_s, up_s)
        simulation.run(
            lambda: simulation.now_s > calm_s + 3 and everybody_follows_the_root(simulation)
        )

        # No exchange of messages feeds on itself.
        assert max(map(len, simulation.sent.values())) < 50 + 10 * simulation.now_s
        outcome = simulation.root.outcome
        for round_ in simulation.rounds:
            assert round_.lower_bound is None or round_.lower_bound <= optimum + 1e-7
        for name, kwh in CARS_KWH.items():
            load_kw = simulation.accounts[name].schedules["ev"].load_kw
            assert abs(load_kw.sum() - kwh) < 1e-9
            assert -1e-9 <= load_kw.min() <= load_kw.max() <= 4 + 1e-9
        # Whatever the homes do beside the root's plan is reported.
        off_kwh = np.abs(homes_kw(simulation) - sum(outcome.dispatch.output_kw)).sum()
        reported_kwh = sum(each.difference_kwh for each in outcome.ack.absences.values())
        assert off_kwh <= reported_kwh + 1e-6
        if not lost_a_journal and outcome.history[-1].lower_bound is not None:
            assert reported_kwh == 0
        return outcome.ack.absences


@pytest.mark.parametrize(
    ("method", "seeds"),
    [("paper", range(first, first + 450)) for first in range(0, 1800, 450)]
    + [("nested", range(first, first + 100)) for first in (2000, 2100)],
    ids=str,
)
def test_random_schedules_of_faults(method, seeds):
    checked = small_tree(method, max_rounds=3)
    optimum = bidtree.solve(checked).objective
    troubled = 0
    for seed in seeds:
        try:
            troubled += bool(play(checked, optimum, seed))
        except BaseException as error:
            error.add_note(f"seed {seed}")
            raise
    assert len(seeds) / 10 < troubled < len(seeds)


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

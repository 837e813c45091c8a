"""Seeded schedules of loss, delay, duplication and restarts, on a small simulated tree."""

import random

import numpy as np

import bidtree

from support.simulation import Simulation
from support.trees import feeder, home, tree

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


def play_all(method, seeds):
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

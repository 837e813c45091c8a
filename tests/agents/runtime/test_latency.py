"""Impaired links, deadlines and the account of each round's time, on a fake clock."""

from statistics import mean

import pytest

import bidtree
from bidtree.protocol.impairment import Impairment, Quality

from support.simulation import Simulation, impaired
from support.trees import feeder, home, street, tree


def arrivals_s(quality, count, seed="seed", apart_s=10.0):
    link, times_s = Impairment(quality, seed), []
    for number in range(count):
        link.admit(bytes(100), number * apart_s)
    while (due_s := link.due_s) < float("inf"):
        assert not list(link.release(due_s - 1e-9))
        times_s += [due_s for _ in link.release(due_s)]
    return times_s


def test_messages_queue_for_the_bandwidth_and_then_take_the_delay():
    quality = Quality(delay_s=0.5, bytes_per_s=1000)
    assert arrivals_s(quality, 3, apart_s=0) == pytest.approx([0.6, 0.7, 0.8])


def test_jitter_and_loss_are_seeded_and_of_the_size_asked():
    quality = Quality(delay_s=0.1, jitter_s=0.05, loss=0.2)
    times_s = arrivals_s(quality, 2000)
    delays_s = [time_s % 10 for time_s in times_s]
    assert len(times_s) == pytest.approx(1600, abs=60)
    assert (min(delays_s), mean(delays_s), max(delays_s)) == pytest.approx(
        (0.05, 0.1, 0.15), abs=3e-3
    )
    assert times_s == arrivals_s(quality, 2000) != arrivals_s(quality, 2000, seed="other")


def test_a_preset_gives_the_figures_that_are_left_out():
    checked = bidtree.from_dict(tree(home("h", link={"preset": "lte", "loss": 0.1})))
    assert checked.root.children[0].quality == Quality(0.035, 0.015, 0.1, 625_000)


def test_the_trees_link_serves_every_real_link_that_has_none():
    content = tree(feeder("f", home("own", link="lan"), home("plain")), street(1, pack=True))
    checked = bidtree.from_dict(content | {"link": "satellite"})
    assert {node.name: node.quality.delay_s for node in checked.root.walk()} == {
        "central": 0,
        "f": 0.3,
        "own": 0.0005,
        "plain": 0.3,
        "street": 0.3,
        "street-0": 0,
    }


def clear_over_links(content):
    checked = content if isinstance(content, bidtree.Tree) else bidtree.from_dict(content)
    with Simulation(checked) as simulation:
        simulation.network = impaired(simulation)
        simulation.start()
        simulation.run(simulation.cleared)
        return simulation.result()


def two_levels(link, **market):
    homes = [home(name, link=link) for name in "abc"]
    return tree(feeder("street", *homes, link=link), hours=24, market={"method": "paper"} | market)


def test_25_ms_on_two_levels_is_100_ms_a_round():
    result = clear_over_links(two_levels({"delay_ms": 25}))
    assert result.seconds == pytest.approx(0.1 * (result.rounds + 1))


def test_the_time_of_a_round_is_laid_at_the_slowest_link_which_holds_up_no_other():
    slow = feeder("slow", home("far", link={"delay_ms": 40}), home("near"), link={"delay_ms": 10})
    result = clear_over_links(tree(slow, street(2, link={"delay_ms": 30})))
    assert result.history[0].seconds == pytest.approx(0.1)
    root, feeders, homes = result.history[0].levels
    assert [level.slowest for level in (root, feeders, homes)] == ["central", "slow", "far"]
    assert [level.processes for level in (root, feeders, homes)] == [1, 2, 4]
    assert [level.wire_s for level in (root, feeders, homes)] == pytest.approx([0, 0.02, 0.08])
    assert [level.waiting_s for level in (root, feeders, homes)] == pytest.approx([0.1, 0.08, 0])


def test_a_lost_message_costs_about_a_round_trip_and_not_the_deadline():
    result = clear_over_links(two_levels({"delay_ms": 25, "loss": 0.1}))
    assert result.status == "optimal"
    assert not any(node.silent_rounds for node in result.nodes.values())
    assert 0.11 < result.seconds / (result.rounds + 1) < 0.25


@pytest.mark.parametrize("deadline_s", [0.35, 0.77, 1.5])
def test_a_deadline_awards_the_best_plan_so_far_in_time(deadline_s):
    result = clear_over_links(two_levels({"delay_ms": 25}, deadline_s=deadline_s))
    assert result.status == "deadline"
    assert deadline_s - 0.2 <= result.seconds <= deadline_s
    assert sum(schedule.kw.sum() for schedule in result.schedules) == pytest.approx(18)


def test_a_deadline_does_not_wait_for_a_round_that_hangs():
    with Simulation(bidtree.from_dict(two_levels({}, deadline_s=1))) as simulation:
        simulation.network = lambda sender, *_: (
            [] if sender == "a" and 0.1 < simulation.now_s < 0.9 else [0.01]
        )
        simulation.start()
        simulation.run(simulation.cleared)
        result = simulation.result()
    assert (result.status, result.seconds <= 1) == ("deadline", True)

"""Whole trees on boxes whose clocks step and whose cards fail."""

from itertools import count, takewhile
from operator import itemgetter

import pytest

import bidtree
from bidtree.agents.operation.clocks import WallClock
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.progress import OVERDUE_S
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.topology.deployment.lasting_journal import RETRY_S
from bidtree.topology.deployment.state_keeper import WRITE_EVERY_S

from support.cards import Cards, change_value
from support.day import CAR, HUNGRY, NOW_CHEAP, house, street
from support.operation import at
from support.trees import home, tree

HOURLY, HOUR_S, DAY_S = {"every_minutes": 60}, 3600, 86_400


def problems(live, name):
    return live.operations[name].problems()


def planned_kwh(live, name, device="ev", hours=24):
    own = live.connection(name)
    return sum(own.plan.kw[device][own.plan.slot(own.at_s) :][:hours])


def tell(live, name, device="ev", **readings):
    for reading, payload in readings.items():
        live.say(name, f"{device}/{reading}", payload)


@pytest.mark.parametrize(
    ("passed_s", "shown_s", "step_s"),
    [(1, 1, None), (900, 900, None), (1, 2.5, None), (1, -1, None), (1, 61, 60), (5, -55, -60)],
)
def test_a_step_is_told_from_elapsed_time(passed_s, shown_s, step_s):
    now = {"wall": 1000.0, "steady": 7.0}
    clock = WallClock(lambda: now["wall"], lambda: now["steady"])
    now |= {"wall": 1000.0 + shown_s, "steady": 7.0 + passed_s}
    step = clock.tick()
    assert (step and step.seconds) == step_s
    assert clock.now_s == (now["wall"] if step else max(now["wall"], 1000))


def test_a_home_that_boots_at_its_last_saved_time_still_charges_its_car(day):
    live = day(house("a", CAR | {"max_kw": 7, "energy_kwh": 14}), schedule=HOURLY)
    live.run_to("23:20")
    live.kill("a")
    live.run_to("04:00")
    live.step_clock("a", -(4 * HOUR_S + 2400))
    live.start("a")
    tell(live, "a", plugged="on", energy_needed=14)
    live.run_to("04:01")
    assert "4.7 hours behind its parent's" in problems(live, "a")["clock"]
    assert "4.7 hours ahead of that of a" in problems(live, "central")["clock"]
    live.step_clock("a", 4 * HOUR_S + 2400)
    live.run_to("04:03")
    assert (planned_kwh(live, "a", hours=3), problems(live, "a")) == (pytest.approx(14, 0.03), {})
    live.run_to("07:01")
    assert live.unmet_kwh() < 0.05


@pytest.mark.parametrize("restart", [None, "ahead", "after"])
@pytest.mark.parametrize("step_s", [DAY_S, 3650 * DAY_S, -DAY_S, -20_000 * DAY_S])
def test_a_home_whose_clock_was_wrong_for_a_moment_follows_its_plan(day, step_s, restart):
    live = day(house("a", CAR), import_limit_kw=11)
    live.run_to("20:00")
    plan = live.connection("a").plan
    live.step_clock("a", step_s)
    if restart:
        live.kill("a")
        live.step_clock("a", -step_s * (restart == "after"))
        live.start("a")
    live.run_to(live.now_s + 5)
    live.step_clock("a", -live.skew_s["a"])
    live.run_to("20:05")
    own = live.connection("a")
    assert own.at_s == pytest.approx(live.start_s + live.now_s, abs=300)
    assert planned_kwh(live, "a", hours=11) == pytest.approx(sum(plan.kw["ev"]), abs=0.05)
    live.run_to("07:01")
    assert (live.kwh("a"), live.unmet_kwh()) == pytest.approx((12, 0), abs=0.05)


@pytest.mark.parametrize("behind_s", [DAY_S, 23 * HOUR_S, -DAY_S])
def test_homes_keep_their_plans_when_the_root_starts_on_another_day(day, behind_s):
    live = day(street(house("a", CAR)), house("b", CAR), import_limit_kw=11)
    live.run_to("22:00")
    plans = [live.connection(name).plans for name in "ab"]
    live.kill("central")
    live.step_clock("central", -behind_s)
    live.start("central")
    live.run_to("06:00")
    assert [live.connection(name).plans for name in "ab"] == plans
    assert "so it stays out of the market" in problems(live, "b")["clock"]
    assert problems(live, "central").keys() == {"clock", "clearing"}
    live.run_to("07:01")
    assert (live.peak_kw("central") <= 11 + 1e-6, live.unmet_kwh() < 0.05) == (True, True)


def test_a_root_that_was_a_day_ahead_clears_again_at_once(day):
    live = day(house("a", CAR), schedule=HOURLY)
    live.run_to("14:10")
    live.step_clock("central", DAY_S)
    live.run_to(live.now_s + 3)
    live.step_clock("central", -DAY_S)
    for clock, start in (("14:11", "14:00"), ("15:01", "15:00")):
        live.run_to(clock)
        assert live.connection("a").plan.start_s == live.start_s + live.elapsed_s(start)
        assert problems(live, "central") == problems(live, "a") == {}


@pytest.mark.parametrize("wrong", ["a", "street", "central"])
@pytest.mark.parametrize("step_s", [-100, 9000])
def test_a_limit_holds_while_clocks_disagree(day, wrong, step_s):
    car = HUNGRY | {"energy_kwh": 33}
    live = day(street(house("a", car)), house("b", car), import_limit_kw=11, sources=NOW_CHEAP)
    live.run_to("12:30")
    live.step_clock(wrong, step_s)
    live.run_to("14:30")
    assert live.peak_kw("central", since_s=1802) <= 11 + 1e-6
    assert live.kwh("central", from_s=1800) > 10


@pytest.mark.parametrize("step_s", [DAY_S, -DAY_S, 5000, -5000])
@pytest.mark.parametrize("run_h", [1, 3])
def test_an_appliance_runs_once_and_unbroken_through_a_wrong_moment(step_s, run_h):
    washer = {"type": "appliance", "kw": 2, "minutes": 120, "earliest": "12:00", "latest": "20:00"}
    own = Household(bidtree.from_dict(tree(home("a", washer))).root.children[0], at("12:00"))
    spans = []
    own.on_span = lambda from_s, to_s: spans.append((to_s - from_s, own.setpoints_kw["appliance"]))
    own.run_to(own.at_s + run_h * HOUR_S)
    own.step_clock(own.at_s + step_s)
    own.run_to(own.at_s + 60 * (run_h == 1))
    own.step_clock(own.at_s - step_s)
    own.run_to(at("23:00"))
    assert sum(seconds for seconds, _ in takewhile(itemgetter(1), spans)) == pytest.approx(7200)
    assert own.states["appliance"]["runs"] == 1


def test_a_car_that_is_left_plugged_in_is_planned_by_what_it_says(day):
    sources = [{"price_per_kwh": {"00:00": 0.25, "11:00": 0.02, "15:00": 0.30}}]
    car = CAR | {"max_kw": 7}
    cars = car | {"name": "full"}, car | {"name": "home"}
    live = day(house("a", *cars), sources=sources, schedule=HOURLY, days=2)
    for clock, kwh in (("06:00", 0), ("07:30", 0), ("08:00", 20), ("08:05", 20)):
        live.run_to(clock)
        tell(live, "a", "full", plugged="on", energy_needed=0)
        tell(live, "a", "home", plugged="on", energy_needed=kwh)
    plan = live.connection("a").plan
    cost = sum(kw * price for kw, price in zip(plan.kw["home"], plan.price_per_kwh, strict=True))
    assert (cost, planned_kwh(live, "a", "full", 23)) == pytest.approx((0.40, 0), abs=1e-3)


def test_a_crash_forgets_no_more_than_the_last_minutes_of_charging(day):
    live = day(house("a", HUNGRY), sources=NOW_CHEAP)
    for at_s in range(0, 1800, 20):  # a real node looks every second
        live.wake("a", at_s)
    live.run_to(1800)
    live.kill("a")
    live.run_to(3000)
    live.start("a")
    (credited_kwh,) = (60 - kwh for kwh in live.connection("a").states["ev"]["left_kwh"].values())
    assert 11 * (1800 - WRITE_EVERY_S - 20) / 3600 <= credited_kwh <= 11 * 1800 / 3600


@pytest.mark.parametrize("restarts", [False, True])
def test_a_home_with_a_full_disk_controls_its_car_from_memory_and_recovers(
    day, monkeypatch, restarts
):
    cards = Cards(monkeypatch)
    live = day(house("a", CAR), house("b", CAR), import_limit_kw=11, schedule=HOURLY)
    live.run_to("20:10")
    cards.fail(live.journal_path("a"))
    if restarts:
        live.kill("a")
        live.start("a")
    live.run_to("07:10")
    assert "stays out of the market" in problems(live, "a")["storage"]
    assert "due at 2025-01-15 21:00" in problems(live, "a")["clearing"]
    assert live.root.outcome.ack.absences["a"].confirmed is False
    assert (live.peak_kw("central") <= 11 + 1e-6, live.unmet_kwh() < 0.05) == (True, True)
    cards.fail(live.journal_path("a"), False)
    live.wake("a", RETRY_S)
    live.run_to("07:12")
    assert problems(live, "a") == problems(live, "central") == {}
    plan = live.connection("a").plan
    live.kill("a")
    live.start("a")
    assert live.connection("a").plan == plan


def test_a_root_with_a_full_disk_goes_on_clearing(day, monkeypatch):
    cards = Cards(monkeypatch)
    live = day(house("a", CAR), schedule=HOURLY)
    cards.fail(live.journal_path("central"))
    live.run_to("14:30")
    assert live.connection("a").plan.start_s == live.start_s + 2 * HOUR_S
    assert problems(live, "central").keys() == {"storage"}


def test_a_wrong_digit_in_the_state_is_noticed_and_the_plan_is_saved(day):
    live = day(house("a", CAR), days=2)
    live.run_to("20:00")
    plan = live.connection("a").plan
    live.kill("a")
    flipped = lambda text: text.replace(b'"at_s": 17', b'"at_s": 37')  # noqa: E731
    change_value(live.journal_path("a"), "memory", "value", flipped, "name = 'rolling'")
    live.start("a")
    assert "its checksum is wrong" in problems(live, "a")["journal"]
    assert live.connection("a").plan == plan
    assert len(list(live.journal_path("a").parent.glob("damaged-*-a.db"))) == 1
    for hours, kinds in ((23, {"journal"}), (25, set())):
        live.run_to(live.elapsed_s("20:00") + hours * HOUR_S)
        assert problems(live, "a").keys() == kinds


@pytest.mark.parametrize("suffix", ["", "-wal"])
def test_a_plan_outlives_the_loss_of_a_running_nodes_file(day, suffix):
    live = day(house("a", CAR))
    live.run_to(60)
    plan, path = live.connection("a").plan, live.journal_path("a")
    if suffix:  # what a crash would leave, without its log
        kept = path.read_bytes()
    else:
        for part in path.parent.glob("a.db*"):
            part.unlink()
        live.wake("a", RETRY_S)
        live.run_to(120)
    live.kill("a")
    if suffix:
        path.write_bytes(kept)
    live.start("a")
    assert live.connection("a").plan == plan


def test_a_broker_that_is_down_is_a_problem(day):
    live = day(house("a", CAR))
    live.run_to(60)
    live.bridges["a"].state = "cannot be reached"
    assert "The broker of a cannot be reached" in problems(live, "a")["broker"]


def test_a_tree_says_when_no_clearing_comes(day):
    live = day(house("a", CAR), schedule=HOURLY)
    live.run_to("12:30")
    live.kill("central")
    for after_s, kinds in ((OVERDUE_S - 1, set()), (OVERDUE_S + 1, {"clearing"})):
        live.wake("a", HOUR_S + after_s - live.now_s)
        live.run_to(HOUR_S + after_s + 1e-3)
        assert problems(live, "a").keys() == kinds


def test_control_does_not_wait_for_the_journal_to_be_replayed(day, monkeypatch):
    live = day(street(house("a", HUNGRY), house("b", HUNGRY), import_limit_kw=11))
    live.run_to(60)
    rounds, turns, readings = len(live.journals["a"].record().entries), count(), []
    live.kill("a")
    advance = ChildAgent.advance

    def watched(agent):
        if agent.node.name == "a" and agent._recovery:
            readings.append(live.connection("a").outside_kw[0])
            live.say("a", "import_limit", next(turns))
        return advance(agent)

    # Each round now takes all the time that a replay gets at once.
    monkeypatch.setattr("bidtree.agents.runtime.child_agent._REPLAY_S", 0.0)
    monkeypatch.setattr(ChildAgent, "advance", watched)
    live.start("a")
    live.run_to(60.001)
    assert rounds > 2
    assert readings == [None, *range(rounds)]
    assert live.agents["a"]._coordinator is not None

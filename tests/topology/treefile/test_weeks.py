"""Weekly series, and the days of cars and appliances."""

import random
from datetime import UTC, timedelta

import jsonschema
import numpy as np
import pytest
import yaml

import bidtree
from bidtree.agents.settings.days import WEEK
from bidtree.agents.settings.horizon import Clock
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.parsing.days import to_days
from bidtree.topology.treefile.schema import tree_schema

from support.checks import check_against
from support.commands import invoke, write_tree
from support.deployment import town
from support.operation import CAR, replayed
from support.simulation import clear
from support.trees import DISHES, home, tree

EVENING_DISHES = DISHES | {"earliest": "20:00", "latest": "06:00"}
OFF_PEAK = {"mon-fri": {"06:00": 0.3, "22:00": 0.1}, "sat-sun": 0.2}
FRIDAY = "2025-03-28"
"""The clocks go forward on the Sunday after."""


def in_oslo(start, *devices, hours=24, step_minutes=60, **settings):
    content = tree(home("a", *devices, **settings), sources=[{"price_per_kwh": OFF_PEAK}])
    horizon = {"start": start, "timezone": "Europe/Oslo", "step_minutes": step_minutes}
    return content | {"horizon": horizon | {"hours": hours}}


def device_of(content):
    return bidtree.from_dict(content).root.children[0].devices[0]


@pytest.mark.parametrize(
    ("typed", "days"),
    [
        ("fri-mon", "mon fri sat sun"),
        ("Mon \N{EN DASH} Wed", "mon tue wed"),
        ("Saturday and Sunday", "sat sun"),
        ("tues, thurs to fri", "tue thu fri"),
        (["sun", "mo-tu"], "mon tue sun"),
        ("weekdays", "mon tue wed thu fri"),
        ("wed-wed", "wed"),
    ],
)
def test_days_are_read_as_people_type_them(typed, days):
    assert to_days(typed) == tuple(days.split())


@pytest.mark.parametrize("seed", range(12))
def test_a_week_gives_each_minute_the_value_of_its_local_day_and_time(seed):
    rng = random.Random(seed)
    week = {
        day: {Clock(900 * n): rng.random() for n in rng.sample(range(96), rng.randint(1, 3))}
        for day in WEEK
    }
    kw = {day: {str(clock): kw for clock, kw in steps.items()} for day, steps in week.items()}
    start = f"2025-{rng.choice(['03', '10'])}-{rng.randint(20, 25)}T{rng.randint(10, 23)}:00"
    load = device_of(in_oslo(start, {"type": "load", "kw": kw}, hours=360, step_minutes=120))

    def value(quarter):
        moment = load.horizon.start.astimezone(UTC) + timedelta(minutes=15 * quarter)
        local = moment.astimezone(load.horizon.start.tzinfo)
        steps, now = week[f"{local:%a}".lower()], Clock(3600 * local.hour + 60 * local.minute)
        return steps[max((clock for clock in steps if clock <= now), default=max(steps))]

    assert load.kw == pytest.approx(np.reshape([*map(value, range(1440))], (-1, 8)).mean(axis=1))


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ("{type: load, kw: {mon-fri: 1, sat: 2}}", "kw: sun is missing"),
        ("{type: load, kw: {mon-fri: 1, fri-sun: 2}}", "kw: fri is given twice"),
        ("{type: load, kw: {mon-fry: 1, sat-sun: 2}}", "'fry' is none of mon, tue"),
        ("{type: load, kw: {mon-sun: 1, '07:00': 2}}", "expected days such as mon-fri as a key"),
        ("{type: load, kw: {mon-sun: [1, 2]}}", "on mon-sun: expected a number (kW), or a clock"),
        ("{type: pv, available_kw: {daily: {'07:00': -1}}}", "on daily: at 07:00: expected"),
        ("{type: ev, max_kw: 4, energy_kwh: 1, days: mon}", "days: needs clock times"),
        ("{type: ev, max_kw: 4, sessions: [], days: mon}", "sessions have their dates"),
        ("{type: appliance, kw: 1, minutes: 9, days: [mon, sun-tue]}", "mon is given twice"),
        ("{type: appliance, kw: 1, minutes: 9, days: [1]}", "expected days such as mon-fri"),
        (
            "{type: appliance, kw: 1, minutes: 90, earliest: 9:00, latest: 10:00, days: sun}",
            "the window leaves at most 60",
        ),
    ],
)
def test_a_bad_week_is_refused_with_its_line(tmp_path, device, cause):
    head = "supply: {sources: [{}]}\ntree:\n  name: c\n  children:\n  - name: a\n    devices:\n"
    (tmp_path / "t.yaml").write_text(f"{head}    - {device}\n")
    done = invoke("check", tmp_path / "t.yaml")
    assert (done.exit_code, "t.yaml, line 7" in done.stderr) == (2, True)
    assert cause in done.stderr


def test_a_stay_belongs_to_the_day_on_which_it_begins():
    content = in_oslo(f"{FRIDAY}T12:00", CAR | {"days": "fri-sat"}, hours=72)
    saturday, sunday = (np.flatnonzero(need.most_kw) for need in device_of(content).needs)
    # The second night is an hour shorter.
    assert (saturday.tolist(), sunday.tolist()) == ([*range(6, 19)], [*range(30, 42)])
    # 8 kWh before midnight at 0.1, and the other 12 at the weekend's 0.2.
    assert bidtree.solve(bidtree.from_dict(content)).objective == pytest.approx(3.2, abs=1e-5)
    check_against(clear(content), 3.2)


def test_all_seven_days_are_the_daily_routine():
    plain, named = (
        clear(in_oslo(f"{FRIDAY}T00:00", CAR | days)) for days in ({}, {"days": "mon-sun"})
    )
    assert named.load_kw.tolist() == plain.load_kw.tolist()


@pytest.mark.parametrize("plan", [clear, lambda each: bidtree.solve(bidtree.from_dict(each))])
@pytest.mark.parametrize(("days", "cost"), [("fri", 0.3), ("sat", 0.6), ("mon-thu", 0)])
def test_an_appliance_runs_only_in_a_window_of_its_days(plan, days, cost):
    result = plan(in_oslo(f"{FRIDAY}T12:00", EVENING_DISHES | {"days": days}, hours=48))
    assert result.objective == pytest.approx(cost, abs=1e-5)
    assert any("stays off" in each for each in result.warnings) == (cost == 0)


def test_weeks_come_from_tables_and_pass_expand_and_the_schema(tmp_path):
    (tmp_path / "homes.csv").write_text('name,days,kw\na,"Mon, Fri",1\nb,sat-sun,2\nc,,3\n')
    load = {"type": "load", "kw": {"fri": "<kw>", "sat-thu": {"00:00": 0}}}
    content = in_oslo(f"{FRIDAY}T12:00")
    devices = [CAR | {"days": "<days>", "energy_kwh": "<kw>"}, load]
    content["tree"] = {"name": "c0", "homes": {"file": "homes.csv", "devices": devices}}
    expanded = yaml.safe_load(invoke("expand", write_tree(tmp_path, content)).stdout)
    for each in (content, expanded):
        jsonschema.validate(each, tree_schema())
        result = bidtree.solve(bidtree.from_dict(each, tmp_path))
        drawn_kwh = [schedule.kw.sum() for schedule in result.schedules]
        assert drawn_kwh == pytest.approx([1, 12, 0, 24, 3, 36], abs=1e-5)


def test_a_bundle_keeps_its_week_and_its_failsafe_holds_on_every_day(tmp_path):
    limit_kw = {"mon-fri": {"06:00": 1, "22:00": 3}, "sat-sun": 2}
    content = town(home("a", CAR | {"days": "sat"}, import_limit_kw=limit_kw))
    content["horizon"] = {"start": f"{FRIDAY}T00:00", "hours": 24}
    deploy(bidtree.from_dict(content | {"schedule": {"every_minutes": 60}}), tmp_path)
    friday, saturday = (read_bundle(tmp_path / "a", shift) for shift in (0, 24))
    assert friday.node.import_limit_kw[[5, 6]].tolist() == [3, 1]
    assert set(saturday.node.import_limit_kw) == {2}
    assert [len(each.node.devices[0].needs) for each in (friday, saturday)] == [0, 1]
    assert friday.failsafes["a"].import_kw == {Clock(6 * 3600): 1, Clock(22 * 3600): 2}


def test_a_replayed_fortnight_meets_every_need_once(tmp_path):
    """It has a clock change and a month's end. The second car really comes on other days."""
    devices = (
        CAR | {"days": "mon-fri"},
        CAR | {"days": "mon-fri", "actual": {"days": "sat-sun"}},
        EVENING_DISHES | {"days": ["thu", "sat"]},
    )
    _, rows = replayed(tmp_path, in_oslo("2025-03-24T12:00", *devices), 14, 720)

    def by_day(device):
        """Each counts from noon to noon."""
        kwh = np.zeros(15)
        for row in rows["a", device]:
            day = row["time"].replace(tzinfo=None) - timedelta(hours=12)
            kwh[day.toordinal() - rows["a", device][0]["time"].toordinal()] += row["kw"]
        return kwh[:14]

    assert by_day("ev") == pytest.approx([10, 10, 10, 10, 10, 0, 0] * 2, abs=1e-3)
    assert by_day("ev-2") == pytest.approx([0, 0, 0, 0, 0, 10, 10] * 2, abs=1e-3)
    assert by_day("appliance") == pytest.approx([0, 0, 0, 3, 0, 3, 0] * 2, abs=1e-3)

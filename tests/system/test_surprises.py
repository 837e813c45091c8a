"""Whole days that go otherwise than forecast."""

import os
from collections import Counter

import pytest

from support.bad_days import play_days
from support.operation import replayed
from support.paths import public_data
from support.surprises import surprising_street

DAYS, SEEDS_A_TEST = 10, 10
BAD_DAYS = int(os.environ.get("BIDTREE_BAD_DAYS", 2000))


def check_near_foresight(result):
    own, best = result["controls"]["bidtree"], result["perfect_foresight"]["generation_cost"]
    assert (own["overload_kwh"], own["unmet_kwh"]) == (0, 0)
    assert best - 1e-4 <= own["generation_cost"] <= 1.01 * best
    assert result["controls"]["price_alone"]["overload_kwh"] > 10


@pytest.mark.parametrize("seed", range(2))
def test_a_street_of_surprises_costs_little_more_than_with_foresight(tmp_path, seed):
    check_near_foresight(replayed(tmp_path, surprising_street(seed, 20), 1, 60)[0])


def test_so_does_the_public_one(tmp_path):
    result, _ = replayed(tmp_path, public_data("cases/surprises.yaml"), 1, 60)
    check_near_foresight(result)
    assert result["perfect_foresight"]["generation_cost"] == pytest.approx(81.683595)


@pytest.mark.parametrize("first", range(0, BAD_DAYS // DAYS, SEEDS_A_TEST))
def test_limits_hold_at_every_instant_of_many_bad_days(tmp_path, monkeypatch, first):
    seeds = range(first, first + SEEDS_A_TEST)
    seen = sum((play_days(tmp_path, monkeypatch, seed, DAYS) for seed in seeds), Counter())
    # Limits that nothing comes near, or a tree that charges no car, would hold too.
    assert min(seen["hours at a limit"], seen["hours in trouble"]) > 1
    assert seen["kWh unmet"] < 0.15 * seen["kWh wanted"]

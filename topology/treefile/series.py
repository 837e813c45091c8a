"""A series in any of its forms, as one value per slot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidtree.agents.settings.days import WEEK
from bidtree.agents.settings.fields import Setting
from bidtree.agents.settings.horizon import DAY_S, Clock, Horizon
from bidtree.protocol.messages import Vector
from bidtree.topology.parsing.days import named_days, names_days, repeated
from bidtree.topology.parsing.validation import in_range, mismatch, number_wanted, within
from bidtree.topology.parsing.values import (
    UnexpectedError,
    plain_numbers,
    shown,
    to_clock,
    to_number,
)
from bidtree.topology.treefile.sections import MAX_SLOTS


def read_series(value: Any, setting: Setting, horizon: Horizon | None) -> Vector:
    """Without a horizon, which is then a mistake itself, only the values are checked."""
    if isinstance(value, Mapping):
        days = _week(value, setting) if is_weekly(value) else [_daily_steps(value, setting)]
        return horizon.daily_mean(*days) if horizon else np.zeros(1)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return _listed(value, setting, horizon)
    return np.full(horizon.slots if horizon else 1, in_range(to_number(value), setting))


def is_weekly(block: Mapping[Any, Any]) -> bool:
    return any(map(names_days, block))


def unresolved(value: Any) -> Any:
    """A series that `read_series` has accepted, as plain values that suit any horizon."""
    if isinstance(value, Mapping) and is_weekly(value):
        return {",".join(named_days(key)): unresolved(item) for key, item in value.items()}
    if isinstance(value, Mapping):
        return {str(to_clock(key)): to_number(item) for key, item in value.items()}
    if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str):
        return [to_number(item) for item in value]
    return to_number(value)


def _listed(items: Sequence[Any], setting: Setting, horizon: Horizon | None) -> Vector:
    mistakes = []
    if horizon and len(items) != horizon.own_slots:
        count = f"{horizon.own_slots} values, one" if horizon.own_slots > 1 else "1 value"
        mistakes.append(
            f"expected {count} for each {horizon.step_minutes}-minute slot, got {len(items)}"
        )
    values = plain_numbers(items[:MAX_SLOTS]) or []
    if not (values and all(within(end(values), setting) for end in (min, max))):
        values = []
        for position, item in enumerate(items[:MAX_SLOTS], 1):
            try:
                values.append(in_range(to_number(item), setting))
            except UnexpectedError as hint:
                mistakes.append(f"value {position}: {mismatch(number_wanted(setting), item, hint)}")
    _report(mistakes)
    # Under a rolling horizon a list repeats.
    if horizon and horizon.shift is not None:
        return np.array(values)[(horizon.shift + np.arange(horizon.slots)) % len(values)]
    return np.array(values)


def _week(block: Mapping[Any, Any], setting: Setting) -> list[dict[Clock, float]]:
    """Each day's steps, from Monday on."""
    by_day, named, mistakes = dict[str, dict[Clock, float]](), [], []
    for key, item in block.items():
        try:
            days = named_days(key)
        except UnexpectedError as hint:
            mistakes.append(mismatch("days such as mon-fri as a key", key, hint))
            continue
        named += days
        try:
            if isinstance(item, Mapping):
                steps = _daily_steps(item, setting)
            else:
                steps = {Clock(0): in_range(to_number(item), setting)}
            by_day |= dict.fromkeys(days, steps)
        except UnexpectedError as hint:
            wanted = f"{number_wanted(setting)}, or a clock-time map"
            mistakes.append(f"on {key}: {mismatch(wanted, item, hint)}")
        except ValueError as error:
            mistakes.append(f"on {key}: {error}")
    # A day that is misspelt is one mistake, not two.
    if not mistakes and (missing := [day for day in WEEK if day not in named]):
        are = "are" if missing[1:] else "is"
        mistakes.append(f"{', '.join(missing)} {are} missing: a week needs each day once")
    if twice := repeated(named):
        mistakes.append(f"{twice}: a week needs each day once")
    _report(mistakes)
    return [by_day[day] for day in WEEK]


def _daily_steps(block: Mapping[Any, Any], setting: Setting) -> dict[Clock, float]:
    if not block:
        raise UnexpectedError
    steps, mistakes = {}, []
    for key, item in block.items():
        try:
            clock = Clock(to_clock(key).seconds % DAY_S)
        except UnexpectedError as hint:
            mistakes.append(mismatch("a clock time such as 07:00 as a key", key, hint))
            continue
        if clock in steps:
            mistakes.append(f"{shown(key)} gives {clock} a second value")
        try:
            steps[clock] = in_range(to_number(item), setting)
        except UnexpectedError as hint:
            mistakes.append(f"at {clock}: {mismatch(number_wanted(setting), item, hint)}")
    _report(mistakes)
    return steps


def _report(mistakes: list[str]) -> None:
    if mistakes:
        more = [f"and {len(mistakes) - 3} more"] if len(mistakes) > 3 else []
        raise ValueError("; ".join(mistakes[:3] + more))

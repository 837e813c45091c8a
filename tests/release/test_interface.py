"""Programs, plug-ins and scripts that were written for a release keep working."""

import builtins
import inspect
import re
import sys
from datetime import UTC, datetime
from math import inf

import numpy as np
import pytest

import bidtree

from release.comparing import csv_rows
from release.interface import (
    REQUIRED,
    attributes_of,
    commands,
    parameters_of,
    rows_of,
)
from support.paths import PROJECT


def broken_calls(then, now):
    """Why a call that was valid for one list of parameters may fail, or differ, with another."""
    places = list(now)
    for place, (name, (kind, default)) in enumerate(then.items()):
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and (now[name][0], places.index(name)) != (kind, place):
            yield f"{name} has moved"
        elif default not in (REQUIRED, now[name][1]):
            yield f"{name} has another default"
    for name, (kind, default) in now.items():
        if name not in then and default == REQUIRED and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, c=2, *, d=3, **more: 0, []),
        (lambda x, b=1: 0, ["a is gone", "x is new and required"]),
        (lambda a, *, b=1: 0, ["b has moved"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, b=2: 0, ["b has another default"]),
        (lambda a, b: 0, ["b has another default"]),
    ],
)
def test_only_a_change_that_breaks_a_call_counts(changed, faults):
    assert list(broken_calls(parameters_of(lambda a, b=1: 0), parameters_of(changed))) == faults


def broken_uses(then, thing):
    if "parameters" in then:
        yield from broken_calls(then["parameters"], parameters_of(thing))
    for base in then.get("bases", ()):
        if not issubclass(thing, getattr(builtins, base)):
            yield f"it is no {base}"
    for name in then.get("attributes", ()):
        if name not in attributes_of(thing):
            yield f"{name} is gone"
        elif name in then["methods"]:
            now = parameters_of(getattr(thing, name))
            yield from (f"{name}: {why}" for why in broken_calls(then["methods"][name], now))


def broken_flags(then, now):
    for flag, old in then.items():
        if (new := now.get(flag)) is None:
            yield f"{flag} is gone"
            continue
        if "choices" in new and not {*old.get("choices", [None])} <= {*new["choices"]}:
            yield f"{flag} has fewer choices"
        if new.get("min", -inf) > old.get("min", -inf) or new.get("max", inf) < old.get("max", inf):
            yield f"{flag} has a narrower range"
        for key in {"is_flag", *old} - {"choices", "min", "max", "required"}:
            if new.get(key) != old.get(key):
                yield f"{flag} has another {key}"
    for flag, new in now.items():
        if "required" in new and "required" not in then.get(flag, ()):
            yield f"{flag} is required now"


def test_every_name_attribute_and_signature_stands(release):
    names = release.json("interface.json")["names"]
    assert names.keys() <= {*bidtree.__all__}
    faults = {name: [*broken_uses(then, getattr(bidtree, name))] for name, then in names.items()}
    assert {name: each for name, each in faults.items() if each} == {}


def test_every_command_and_flag_stands(release):
    then, now = release.json("interface.json")["commands"], commands()
    assert then.keys() <= now.keys()
    assert [(name, why) for name in then for why in broken_flags(then[name], now[name])] == []


def test_the_manual_lists_exactly_the_public_names_as_they_are():
    rows = rows_of((PROJECT / "docs/reference/python.md").read_text())
    assert sorted(rows) == sorted(bidtree.__all__)
    for name, codes in rows.items():
        thing = getattr(bidtree, name)
        for code in codes:
            called, _, arguments = code.removeprefix(f"{name}.").partition("(")
            function = thing if called == name else getattr(thing, called, None)
            if arguments:
                assert function, f"{name} has no {called}"
                shown = re.findall(r"(?:^|, )(\w+)", arguments)
                real = [each for each in parameters_of(function) if each != "self"]
                assert shown == real[: len(shown)], code
                assert shown == real or not inspect.isfunction(thing), code


@pytest.fixture
def plugin(release, tmp_path, monkeypatch):
    folder = release.plugin_path(tmp_path)
    monkeypatch.syspath_prepend(folder)
    yield folder
    for module in folder.glob("*.py"):
        sys.modules.pop(module.stem, None)


def test_the_example_plugin_is_solved(plugin):
    result = bidtree.solve(bidtree.load(plugin / "tree.yaml"))
    (pump,) = result.schedules
    assert result.objective == pytest.approx(-0.625, abs=1e-4)
    assert pump.kw == pytest.approx([1.5, 1.5, 1, 0], abs=0.01)
    assert pump.states["speed_percent"] == pytest.approx([75, 75, 50, 0], abs=0.5)


def test_the_example_plugin_is_replayed(plugin, command, tmp_path):
    command("replay", plugin / "tree.yaml", "--days", 1, "--every-minutes", 240, "--out", tmp_path)
    drawn_kw = [float(row["kw"]) for row in csv_rows(tmp_path / "schedules.csv")]
    assert drawn_kw == pytest.approx([1.5, 1.5, 1, 0] * 6, abs=0.05)


def test_the_manuals_device_bids(release):
    names = {"__name__": __name__}
    exec((release.stored / "manual/own-devices.txt").read_text(), names)
    horizon = bidtree.Horizon(datetime(2025, 1, 15, tzinfo=UTC), 3, 30)
    bid = names["Sauna"](horizon=horizon, max_kw=6).bid(np.array([0.1, 0.3, 0.15]))
    assert (bid.load_kw.tolist(), bid.benefit) == ([6, 0, 6], pytest.approx(0.2 * 6))

"""Later releases may add keys and columns. They may not drop or change any."""

import csv

import pytest

from release.pinned import parsed


def lost(old, new, path=""):
    """Each place at which `new` lacks a value of `old`, or has another."""
    if isinstance(old, dict) and isinstance(new, dict):
        missing = [f"{path}/{key} is missing" for key in old if key not in new]
        shared = [key for key in old if key in new]
        return missing + [each for k in shared for each in lost(old[k], new[k], f"{path}/{k}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [each for n, entry in enumerate(old) for each in lost(entry, new[n], f"{path}/{n}")]
    same = new == (pytest.approx(old, rel=1e-9, abs=1e-12) if isinstance(old, float) else old)
    return [] if same else [f"{path} was {old!r} and is {new!r}"]


def lost_on_mqtt(old, new):
    """Setpoints were rounded to the nearest watt, and now are rounded down."""

    def rounded_down(topic):
        return topic.endswith("/setpoint") and 0 < float(old[topic]) - float(new[topic]) < 0.0011

    kept = {topic: old[topic] for topic in old if not (topic in new and rounded_down(topic))}
    return lost(parsed(kept), parsed(new))


def key_paths(value, path=""):
    """Every key at any depth. The entries of a list count as one."""
    if isinstance(value, dict):
        below = {each for key in value for each in key_paths(value[key], f"{path}/{key}")}
        return below | {f"{path}/{key}" for key in value}
    entries = value if isinstance(value, list) else ()
    return {each for entry in entries for each in key_paths(entry, path)}


def csv_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))

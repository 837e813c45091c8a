"""A reading's payload as a number in the reading's unit."""

import json
import re
from datetime import datetime
from math import isfinite

import numpy as np

from bidtree.agents.devices.controller import Reading
from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.agents.settings.units import parse_unit

MAX_BYTES = 1024

_FLAGS = {"on": 1.0, "true": 1.0, "1": 1.0, "off": 0.0, "false": 0.0, "0": 0.0}
_NO_VALUE = ("", "unavailable", "unknown", "none", "null", "nan")
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


def read_payload(
    payload: bytes, reading: Reading, horizon: Horizon, now_s: float
) -> tuple[float, float | None]:
    """The value, and the time of measuring if it is given. Raises `ValueError` with the cause."""
    if len(payload) > MAX_BYTES:
        raise ValueError(f"the payload is over {MAX_BYTES} bytes")
    text, unit, measured_s = payload.decode(errors="replace").strip(), "", None
    if text.startswith("{"):
        try:
            body = json.loads(text)
        except (ValueError, RecursionError):
            raise ValueError("the payload is not valid JSON") from None
        text, unit = str(body.get("value")).strip(), str(body.get("unit") or "")
        measured_s = None if body.get("time") is None else _instant_s(str(body["time"]), horizon)
    text = reading.synonyms.get(text.lower(), text)
    # A template may put the unit after any state.
    if text.lower().partition(" ")[0] in _NO_VALUE:
        raise ValueError(f"it is {text.lower()[:40] or 'empty'}")
    if reading.kind == "flag":
        if text.lower() not in _FLAGS:
            raise ValueError(f"expected on or off, got {text[:40]!r}")
        return _FLAGS[text.lower()], measured_s
    if reading.kind != "time":
        return _quantity(text, unit, reading), measured_s
    if match := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (int(part or 0) for part in match.groups())
        clock, start_s = Clock(3600 * hours + 60 * minutes + seconds), horizon.start.timestamp()
        return start_s + horizon.next_s(clock, now_s - start_s + 1), measured_s
    return _instant_s(text, horizon), measured_s


def _instant_s(text: str, horizon: Horizon) -> float:
    try:
        if text.replace(".", "", 1).isdecimal():
            return datetime.fromtimestamp(float(text), horizon.start.tzinfo).timestamp()
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or horizon.start.tzinfo).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"expected a time such as 2025-01-16T07:00, got {text[:40]!r}") from None


def _quantity(text: str, unit_name: str, reading: Reading) -> float:
    match = _QUANTITY.fullmatch(text)
    if not match or not isfinite(number := float(match[1])):
        raise ValueError(f"expected a number, got {text[:40]!r}")
    unit_name = match[2] or unit_name or reading.unit
    if unit_name == reading.unit:
        return number
    if unit_name == "%" and reading.full is not None:
        return number / 100 * reading.full
    unit, own = parse_unit(unit_name), parse_unit(reading.unit)
    if not (unit and own and unit.measures == own.measures != "something else"):
        raise ValueError(
            f"{unit_name[:40]!r} does not convert to {reading.unit or 'a plain number'}"
        )
    return float(unit.converted(np.array(number), own))

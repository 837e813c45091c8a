"""A reading's payload as a number in its model's unit."""

import json
import re
from datetime import datetime
from math import isfinite
from typing import Any

import numpy as np

from bidtree.agents.devices.controller import Model
from bidtree.agents.settings.horizon import Clock
from bidtree.agents.settings.units import parse_unit

MAX_BYTES = 1024

_PLUGGED = dict.fromkeys(("on", "true", "1", "plugged", "connected"), 1.0) | dict.fromkeys(
    ("off", "false", "0", "unplugged", "disconnected"), 0.0
)
_NO_VALUE = ("", "unavailable", "unknown", "none", "null", "nan")
_UNITS = {"energy_needed": "kWh", "level": "kWh", "temperature": "°C"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


def read_payload(
    payload: bytes, reading: str, model: Model[Any], now_s: float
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
        measured_s = None if body.get("time") is None else _instant_s(str(body["time"]), model)
    # A template may put the unit after any state.
    if text.lower().partition(" ")[0] in _NO_VALUE:
        raise ValueError(f"it is {text.lower()[:40] or 'empty'}")
    if reading == "plugged":
        if text.lower() not in _PLUGGED:
            raise ValueError(f"expected on or off, got {text[:40]!r}")
        return _PLUGGED[text.lower()], measured_s
    if reading != "departure":
        return _quantity(text, unit, reading, model), measured_s
    if match := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (int(part or 0) for part in match.groups())
        clock = Clock(3600 * hours + 60 * minutes + seconds)
        return model.start_s + model.horizon.next_s(clock, now_s - model.start_s + 1), measured_s
    return _instant_s(text, model), measured_s


def _instant_s(text: str, model: Model[Any]) -> float:
    try:
        if text.replace(".", "", 1).isdecimal():
            return model.local(float(text)).timestamp()
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or model.horizon.start.tzinfo).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"expected a time such as 2025-01-16T07:00, got {text[:40]!r}") from None


def _quantity(text: str, unit_name: str, reading: str, model: Model[Any]) -> float:
    match = _QUANTITY.fullmatch(text)
    if not match or not isfinite(number := float(match[1])):
        raise ValueError(f"expected a number, got {text[:40]!r}")
    unit_name = match[2] or unit_name or _UNITS[reading]
    if unit_name == "%" and reading == "level":
        return float(number / 100 * model.device.capacity_kwh)
    unit, own = parse_unit(unit_name), parse_unit(_UNITS[reading])
    if not (unit and own and unit.measures == own.measures):
        raise ValueError(f"{unit_name[:40]!r} does not convert to {_UNITS[reading]}")
    return float(unit.converted(np.array(number), own))

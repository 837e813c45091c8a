"""A journal's JSON values, each with a checksum, since SQLite does not notice a flipped bit."""

import json
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any
from zlib import crc32

from bidtree.protocol.messages import Attendance

MISSHAPEN = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
"""What is raised by using a value that is not what was stored."""

_CHECKSUM = re.compile(rb'(?:, )?"crc32": (\d+)}\Z')
_LONGEST_CHECKSUM = 24


def stored(name: str, value: Mapping[str, Any]) -> str:
    """The checksum is its last key, so that it stays the JSON that it was."""
    text = json.dumps(value)
    checksum = crc32((name + text).encode())
    return f'{text[:-1]}{", " * bool(value)}"crc32": {checksum}}}'


def is_checked(text: bytes) -> bool:
    """The first release's values are not."""
    return _CHECKSUM.search(text[-_LONGEST_CHECKSUM:]) is not None


def restored(name: str, text: bytes) -> dict[str, Any]:
    """Raises one of `MISSHAPEN` if it is damaged."""
    if found := _CHECKSUM.search(text, max(len(text) - _LONGEST_CHECKSUM, 0)):
        text = text[: found.start()] + b"}"
        if crc32(name.encode() + text) != int(found[1]):
            raise ValueError("its checksum is wrong")
    return {**json.loads(text)}


def restored_plan(text: bytes) -> dict[str, Any]:
    plan = restored("plan", text)
    if is_checked(text):
        return plan
    slots = len([datetime.fromisoformat(each) for each in plan["times"]])
    series = [plan["load_kw"], plan["price_per_kwh"], *(each["kw"] for each in plan["schedules"])]
    numbers = [plan["session"], plan["rounds"], plan["step_minutes"]]
    numbers += [plan["objective"], plan["relative_gap"] or 0.0] if "status" in plan else []
    names = [each[key] for each in plan["schedules"] for key in ("home", "device")]
    if not (
        all(len([*map(float, each)]) == slots for each in series)
        and all(isinstance(each, int | float) for each in numbers)
        and all(isinstance(each, str) for each in names)
        and all(Attendance(**each) for each in plan["attendance"].values())
    ):
        raise ValueError("it is no plan")
    return plan

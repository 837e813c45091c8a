"""How a plan treats energy that a car is to get at once. Times count from the horizon's start.

That energy becomes a stay of its own, which ends as soon as the charger and the limits can have
delivered it. So bids stay exact, and need nothing that two ordinary stays would not.
"""

import numpy as np

from bidtree.agents.devices.charger import TRACE_KWH, Stay
from bidtree.agents.settings.horizon import Horizon
from bidtree.protocol.messages import Vector


def reached_s(horizon: Horizon, stay: Stay, kwh: float, pace_kw: Vector) -> float:
    """When so much has been charged at this pace, or else the stay's end."""
    if kwh <= TRACE_KWH:
        return stay.arrive_s
    times_s, charged_kwh = _charged(horizon, stay.arrive_s, stay.depart_s, pace_kw)
    done = int(np.searchsorted(charged_kwh, kwh - TRACE_KWH))
    if done == len(times_s):
        return stay.depart_s
    return float(np.interp(kwh, charged_kwh[done - 1 : done + 1], times_s[done - 1 : done + 1]))


def split(horizon: Horizon, stay: Stay, kwh: float, at_s: float, max_kw: Vector) -> list[Stay]:
    """So much of its need by a time, and the rest after it."""
    if at_s in (stay.arrive_s, stay.depart_s):
        return [stay]
    # Behind a tight limit, the first part may end so late that it must take more.
    rest_kwh = min(stay.left_kwh - kwh, _charged(horizon, at_s, stay.depart_s, max_kw)[1][-1])
    first = Stay(stay.arrive_s, at_s, stay.left_kwh - rest_kwh)
    return [first, Stay(at_s, stay.depart_s, rest_kwh)]


def _charged(horizon: Horizon, from_s: float, to_s: float, kw: Vector) -> tuple[Vector, Vector]:
    """Times, and the energy up to each. The first and last slots go on beyond the horizon."""
    times_s = np.concatenate([[from_s], np.clip(horizon.edges_s[1:-1], from_s, to_s), [to_s]])
    return times_s, np.append(0.0, np.cumsum(kw * np.diff(times_s)) / 3600)

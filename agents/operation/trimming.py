"""How a home fits its devices' claims into its cap."""

from collections.abc import Mapping
from math import inf

from bidtree.agents.devices.controller import Claim
from bidtree.agents.operation.caps import ROUNDING_KW, TRACE_KW
from bidtree.agents.settings.amperes import rounded_down


def untrimmed_kw(claim: Claim) -> float:
    """What it does if it gets no share of the cap, and need not feed in for others."""
    return min(claim.kw, max(claim.least_kw, 0.0))


def trimmed(claims: Mapping[str, Claim], import_kw: float, export_kw: float) -> dict[str, float]:
    """Setpoints that keep both caps if any can. The claims come in the order of their priority.

    Urgent claims are served first, and a battery discharges for them. Within each kind, every
    device gets its minimum before any gets more.
    """
    kw = {name: untrimmed_kw(claim) for name, claim in claims.items()}
    reserves_kw = {name: max(kw[name] - claim.least_kw, 0.0) for name, claim in claims.items()}
    for urgent in (True, False):
        room_kw = import_kw - sum(kw.values()) + urgent * sum(reserves_kw.values())
        served = []
        for name, claim in claims.items():
            waiting = claim.urgent == urgent and claim.kw > kw[name]
            step_kw = max(claim.min_kw - max(kw[name], 0.0), 0.0)
            if waiting and step_kw <= max(room_kw, 0.0) + ROUNDING_KW:
                kw[name], room_kw = kw[name] + step_kw, room_kw - step_kw
                served.append(name)
        for name in served:
            whole_kw = rounded_down(room_kw, claims[name].step_kw) if room_kw > TRACE_KW else 0.0
            step_kw = min(claims[name].kw - kw[name], whole_kw)
            kw[name], room_kw = kw[name] + step_kw, room_kw - step_kw
    last_first = list(reversed(list(claims)))
    for name in last_first:
        if (excess_kw := sum(kw.values()) - import_kw) > ROUNDING_KW:
            kw[name] -= min(excess_kw, reserves_kw[name])
    # Feeding in stops first. Only then does a battery charge against its plan.
    for highest_kw in (0.0, inf):
        for name in last_first:
            if (excess_kw := -sum(kw.values()) - export_kw) > ROUNDING_KW:
                room_kw = min(
                    min(claims[name].most_kw, highest_kw) - kw[name], import_kw - sum(kw.values())
                )
                kw[name] += min(excess_kw, max(room_kw, 0.0))
    return kw

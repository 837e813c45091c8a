"""What `status` prints."""

import time
from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import islice
from typing import Any

from bidtree.agents.settings.words import plural
from bidtree.protocol.messages import Attendance
from bidtree.scripts.text import aligned
from bidtree.topology.results.warnings import absences

_MOST_DEVICES = 8
_CAP_FROM = {
    "limit": "its own limit",
    "outside": "a limit set from outside",
    "parent": "from above",
    "failsafe": "its failsafe, as it has heard of none for now",
}
_REASONS = {
    "cap": "held to the cap",
    "limit": "held to the limit",
    "export cap": "held to the export cap",
    "export limit": "held to the export limit",
    "peak": "held to the month's peak",
    "no export": "held back, as it may not export",
    "no grid charging": "held back, as it may not charge from the grid",
    "resting": "resting after a stop",
    "meter": "following the meter",
    "deadline": "at its last chance",
    "minimum": "charging to its minimum",
    "charge now": "charging now, as asked",
    "comfort": "returning to its temperature band",
    "hygiene": "heating for its hygiene cycle",
    "trial": "trying the power that its plan will need",
    "full": "needs no more",
}


def status_text(status: Mapping[str, Any]) -> str:
    live, plan = status["live"], status["plan"]
    lines = [f"{status['node']} ({status['role']}): {status['process']}"]
    if live:
        lines[0] += f", pid {live['pid']}; {_phase(live)}"
    lines += (f"problem: {text}" for text in status.get("problems", {}).values())
    lines += [*_links(live), *_rolling(live)] if live else []
    lines += (
        ["", *_plan(plan, status["currency"])] if plan else ["", "No plan has been confirmed yet."]
    )
    return "\n".join(lines)


def _phase(live: Mapping[str, Any]) -> str:
    if live["phase"] == "waiting":
        return "waiting for the first round"
    return f"clearing, round {live['round']}" if live["phase"] == "clearing" else "idle"


def _links(live: Mapping[str, Any]) -> Iterator[str]:
    links = ({"(parent)": live["parent"]} if "parent" in live else {}) | live["children"]
    rows = []
    for name, link in links.items():
        notes = [] if link["heard_s_ago"] is None else [f"heard {link['heard_s_ago']:.0f} s ago"]
        if link.get("missing_below"):
            notes.append(f"{link['missing_below']} below it not connected")
        notes += _cap_notes(live, name)
        rows.append([f"  {name}", link["state"], ", ".join(notes)])
    yield from aligned(rows, left=3)
    if live["dropped"]:
        yield "  Dropped: " + ", ".join(f"{count} {why}" for why, count in live["dropped"].items())


def _rolling(live: Mapping[str, Any]) -> Iterator[str]:
    if due := live.get("next_clearing"):
        yield f"Next clearing: for {datetime.fromisoformat(due):%Y-%m-%d %H:%M}"
    if (problem := live.get("input_problem")) and "problems" not in live:
        yield f"The last plan stands, because the input cannot be used: {problem}"
    for name, feeder in islice(live.get("feeders", {}).items(), _MOST_DEVICES):
        broker = f"; broker {feeder['broker']}" if feeder["broker"] else ""
        yield f"{name}: {_connection(feeder)}{broker}"
        yield from (f"warning: {text}" for text in feeder["warnings"])
    for name, home in islice(live.get("homes", {}).items(), _MOST_DEVICES):
        control = "follows its plan" if home["control"] == "plan" else "is under local control"
        broker = f"; broker {home['broker']}" if home["broker"] else ""
        powers = ", ".join(f"{device} {kw:z.2f} kW" for device, kw in home["setpoints_kw"].items())
        yield f"{name} {control}{broker}. Now: {powers}"
        if "cap_kw" in home:  # a node of the first release may still be running
            yield from (f"  {text}" for text in (_connection(home), *_differences(home)))
        yield from (f"warning: {text}" for text in home["warnings"])


def _cap_notes(live: Mapping[str, Any], name: str) -> Iterator[str]:
    child = live.get("child_caps", {}).get(name, {})
    if name == "(parent)" and live.get("parent_gives_caps") is False:
        yield "gives no caps"
    elif child.get("keeps_caps") is False:
        yield "keeps no cap"
    elif child.get("cap_kw") is not None:
        yield f"cap {child['cap_kw']:z.2f} kW"


def _connection(node: Mapping[str, Any]) -> str:
    parts = ["no cap"]
    if node["cap_kw"] is not None:
        parts = [f"cap {node['cap_kw']:z.2f} kW ({_CAP_FROM[node['cap_from']]})"]
    if node["export_cap_kw"] is not None:
        parts.append(f"export cap {node['export_cap_kw']:z.2f} kW")
    unread = "meter stale" if node["meter_stale"] else "no meter"
    parts.append(unread if node["meter_kw"] is None else f"meter {node['meter_kw']:z.2f} kW")
    return ", ".join(parts)


def _differences(home: Mapping[str, Any]) -> Iterator[str]:
    for device, reason in home["reasons"].items():
        if reason != home["control"]:
            planned_kw = home["planned_kw"].get(device)
            plan = "" if planned_kw is None else f"; its plan is {planned_kw:z.2f} kW"
            if (wanted_kw := home["wanted_kw"][device]) != home["setpoints_kw"][device]:
                plan = f"; it wants {wanted_kw:z.2f} kW"
            yield f"{device}: {_REASONS.get(reason, reason)}{plan}"


def _plan(plan: Mapping[str, Any], currency: str) -> Iterator[str]:
    cleared = datetime.fromtimestamp(plan["session"] / 1000).astimezone()
    rounds = plural(plan["rounds"], "round")
    # Sessions never fall, so after a clock was ahead they no longer tell the time.
    begun = f" begun {cleared:%Y-%m-%d %H:%M:%S %Z}" * (cleared.timestamp() <= time.time() + 60)
    yield f"Plan of the {'last ' * (not begun)}clearing{begun}, in {rounds}"
    if "status" in plan:
        gap = "unproven" if plan["relative_gap"] is None else f"{plan['relative_gap']:.1e}"
        yield f"Status {plan['status']}, objective {plan['objective']:,.4f} {currency}, gap {gap}"
    yield from (f"warning: {text}" for text in plan.get("warnings", ()))
    for name, attendance in plan["attendance"].items():
        yield from (f"warning: {text}" for text in absences(name, Attendance(**attendance)))

    columns = {f"{currency}/kWh": plan["price_per_kwh"], "total kW": plan["load_kw"]}
    if len({schedule["home"] for schedule in plan["schedules"]}) == 1:
        columns |= {
            f"{each['device']} kW": each["kw"] for each in plan["schedules"][:_MOST_DEVICES]
        }
    rows = [["time", *columns]]
    for iso, price, *loads_kw in zip(plan["times"], *columns.values(), strict=True):
        start = f"{datetime.fromisoformat(iso):%Y-%m-%d %H:%M}"
        rows.append([start, f"{price:z.4f}", *(f"{kw:z.3f}" for kw in loads_kw)])
    yield from ("", *aligned(rows))

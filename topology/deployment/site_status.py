"""What `status` and the metrics are told of a node's caps, meters and setpoints."""

from collections.abc import Mapping
from math import isfinite
from typing import TYPE_CHECKING, Any

from bidtree.agents.operation.cap_links import CapLinks
from bidtree.agents.operation.connection import Connection
from bidtree.agents.operation.household import Household
from bidtree.agents.operation.site import Site

if TYPE_CHECKING:
    from bidtree.agents.operation.mqtt.client import Bridge


def site_status(
    site: Site,
    links: CapLinks,
    bridges: Mapping[str, "Bridge"],
    warnings: Mapping[tuple[str, str], str],
) -> dict[str, Any]:
    """`warnings` are by node and subject."""
    entries = {name: _entry(each, bridges.get(name)) for name, each in site.connections.items()}
    for (name, _), text in warnings.items():
        entries[name]["warnings"].append(text)
    top, uplink = entries[site.top.node.name], links.uplink
    if uplink and top["cap_from"] == "parent" and uplink.on_failsafe(site.top.shift):
        top["cap_from"] = "failsafe"
    children = {
        name: {"keeps_caps": child.keeps_caps, "cap_kw": _finite(child.cap_now_kw)}
        for name, child in links.children.items()
    }
    return {
        "homes": {name: entries.pop(name) for name in site.households},
        "feeders": entries,
        "child_caps": children,
        "parent_gives_caps": uplink and uplink.gives_caps,
    }


def _entry(connection: Connection, bridge: "Bridge | None") -> dict[str, Any]:
    (import_kw, export_kw), meter = connection.cap_kw[:, 0], connection.meter
    cap_from = "parent" if import_kw < connection.limits_kw[0, 0] else "limit"
    if cap_from == "limit" and import_kw == connection.outside_kw[0]:
        cap_from = "outside"
    entry: dict[str, Any] = {
        "cap_kw": _finite(import_kw),
        "export_cap_kw": _finite(export_kw),
        "cap_from": cap_from if isfinite(import_kw) else None,
        "meter_kw": meter.reading_kw,
        "meter_stale": meter.stale,
        "short_kwh": connection.short_kwh,
        "broker": bridge and bridge.state,
        "warnings": list(bridge.sensors.warnings.values()) if bridge else [],
    }
    if peaks_kw := connection.peaks.by_month_kw:
        entry["peaks_kw"] = peaks_kw
    if isinstance(connection, Household):
        plan = connection.plan
        slot = plan.slot(connection.at_s) if plan else 0
        planned = (
            {n: kw[slot] for n, kw in plan.kw.items() if n in connection.reasons} if plan else {}
        )
        entry |= {
            "control": connection.control,
            "setpoints_kw": connection.setpoints_kw,
            "planned_kw": planned,
            "wanted_kw": connection.wanted_kw,
            "reasons": connection.reasons,
        }
    return entry


def _finite(kw: float) -> float | None:
    return float(kw) if isfinite(kw) else None

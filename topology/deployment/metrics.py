"""A node's status as Prometheus metrics."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bidtree.agents.runtime.roll_call import STATES
from bidtree.topology.deployment.problems import KINDS
from bidtree.topology.deployment.status_socket import Snapshot

_BY_NODE = {
    "cap_kw": "The most that the node may import now.",
    "export_cap_kw": "The most that it may export.",
    "meter_kw": "Its meter's reading, while that is fresh.",
    "meter_stale": "1 while the model and a margin stand in for its meter.",
    "short_kwh": "Needs at or below it that cannot be met.",
}


class _Status(Collector):
    def __init__(self, take: Callable[[], Snapshot]) -> None:
        self._take = take

    def collect(self) -> Iterator[Metric]:
        live = self._take()
        gauges = {
            "round": ("The latest round.", live["round"]),
            "session": ("The latest clearing's number.", live["session"]),
            "awarded": ("1 once that clearing is awarded.", live["phase"] == "awarded"),
            "objective": ("The root's best plan.", live.get("objective")),
            "relative_gap": ("The root's proven gap.", live.get("relative_gap")),
        }
        if "parent" in live:
            gauges["parent_connected"] = (
                "1 while it is heard.",
                live["parent"]["state"] == "connected",
            )
        for name, (meaning, value) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"bidtree_{name}", meaning, value=float(value))

        children = GaugeMetricFamily("bidtree_children", "Children by state.", labels=["state"])
        states = [child["state"] for child in live["children"].values()]
        for state in STATES:
            children.add_metric([state], states.count(state))
        dropped = CounterMetricFamily("bidtree_dropped", "Messages dropped.", labels=["reason"])
        for reason, count in live["dropped"].items():
            dropped.add_metric([reason], count)
        problems = GaugeMetricFamily("bidtree_problem", "1 while it lasts.", labels=["kind"])
        for kind in KINDS:
            problems.add_metric([kind], kind in live["problems"])
        yield from (children, dropped, problems, *_control(live))


def _control(live: Snapshot) -> Iterator[Metric]:
    """Under a schedule, for each node in the process. What is unlimited or unknown is left out."""
    nodes = live.get("feeders", {}) | live.get("homes", {})
    for key, meaning in _BY_NODE.items():
        gauge = GaugeMetricFamily(f"bidtree_{key}", meaning, labels=["node"])
        for name, node in nodes.items():
            if node[key] is not None:
                gauge.add_metric([name], float(node[key]))
        yield gauge
    labels = ["node", "device"]
    setpoints = GaugeMetricFamily("bidtree_setpoint_kw", "What a device is told.", labels=labels)
    plans = GaugeMetricFamily("bidtree_planned_kw", "Its plan for this slot.", labels=labels)
    why = GaugeMetricFamily("bidtree_setpoint_reason", "Always 1.", labels=[*labels, "reason"])
    for name, home in live.get("homes", {}).items():
        for device, reason in home["reasons"].items():
            setpoints.add_metric([name, device], home["setpoints_kw"][device])
            why.add_metric([name, device, reason], 1)
        for device, kw in home["planned_kw"].items():
            plans.add_metric([name, device], kw)
    yield from (setpoints, plans, why)


@contextmanager
def serving_metrics(host: str, port: int, take: Callable[[], Snapshot]) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_Status(take))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise OSError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    with server:
        try:
            yield
        finally:
            server.shutdown()

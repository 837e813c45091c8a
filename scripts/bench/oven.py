"""How soon real nodes make room for a load that nobody planned."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from tempfile import mkdtemp

import bidtree
from bidtree.agents.operation.connection import LAG_S
from bidtree.scripts.bench import live
from bidtree.scripts.bench.instances import Content
from bidtree.scripts.bench.suites import Bench, Finding, Measurement
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.errors import RunError

_LIMIT_KW, _HOUSE_KW, _OVEN_KW = 11.0, 0.5, 3.0
_METER_EVERY_S, _LONGEST_WAIT_S = 1.0, 60.0
_TRACE_KW = 1e-6
_METERS = {"the home's meter": "baker", "only the feeder's meter": "lane"}


def neighbour_gives_way(bench: Bench) -> Iterator[Finding]:
    """Four real nodes and Mosquitto: an oven comes on while a neighbour charges at the limit."""
    if not live.mosquitto():
        yield "mosquitto is not installed"
        return
    if not find_spec("paho"):
        yield "paho-mqtt is not installed; the extra `mqtt` brings it"
        return
    for case, metered in _METERS.items():
        seconds, peaks_kw = zip(
            *(_trial(bench, metered) for _ in range(bench.repeats)), strict=True
        )
        yield Measurement(f"{case}: median seconds until the charger has fallen", median(seconds))
        yield Measurement(f"{case}: most seconds", max(seconds))
        yield Measurement(f"{case}: largest sum of setpoints, of {_LIMIT_KW:g} kW", max(peaks_kw))


def _trial(bench: Bench, metered: str) -> tuple[float, float]:
    """Seconds from the first reading with the oven, and the largest sum of setpoints until then."""
    host, folder = live.loopback_host(), Path(mkdtemp(dir=bench.folder))
    deploy(bidtree.from_dict(_lane(host)), folder)
    bundles = [folder / name for name in ("driver", "baker", "lane", "central")]
    with live.running(bundles, host, "bidtree/+/+/setpoint") as listener:
        lane = _Lane(listener, metered)
        full_kw = _LIMIT_KW - _HOUSE_KW
        lane.until(lambda: lane.charger_kw > full_kw - 0.1, "rise to the limit")
        # For a while after a setpoint falls, a meter cannot tell a new load from a slow device.
        lane.run_for(LAG_S + 2 * _METER_EVERY_S)
        if lane.charger_kw <= full_kw - 0.1:
            raise RunError("the charger fell before the oven came on")
        lane.oven_kw, on_s = _OVEN_KW, time.monotonic()
        fallen_s = lane.until(lambda: lane.drawn_kw <= _LIMIT_KW + _TRACE_KW, "make room")
    return fallen_s - on_s, lane.peak_kw


class _Lane:
    """The devices, which draw their setpoints at once, and one meter."""

    def __init__(self, listener: live.Listener, metered: str) -> None:
        self._listener, self._metered = listener, metered
        self._setpoints_kw: dict[tuple[str, str], float] = {}
        self.oven_kw = self.peak_kw = 0.0

    @property
    def charger_kw(self) -> float:
        return self._setpoints_kw.get(("driver", "ev"), 0.0)

    @property
    def drawn_kw(self) -> float:
        return self.charger_kw + self._baker_kw

    def until(self, reached: Callable[[], bool], aim: str) -> float:
        """When the setpoint came that made it so."""
        for at_s in self._changes(_LONGEST_WAIT_S):
            if reached():
                return at_s
        raise RunError(f"the charger did not {aim} in {_LONGEST_WAIT_S:g} s")

    def run_for(self, seconds: float) -> None:
        for _ in self._changes(seconds):
            pass

    @property
    def _baker_kw(self) -> float:
        return _HOUSE_KW + self.oven_kw + self._setpoints_kw.get(("baker", "ev"), 0.0)

    def _changes(self, seconds: float) -> Iterator[float]:
        end_s = time.monotonic() + seconds
        while (now_s := time.monotonic()) < end_s:
            reading_kw = self.drawn_kw if self._metered == "lane" else self._baker_kw
            self._listener.client.publish(f"bidtree/{self._metered}/meter", f"{reading_kw:.3f}")
            for heard in self._listener.until(min(now_s + _METER_EVERY_S, end_s)):
                _, home, device, _ = heard.topic.split("/")
                self._setpoints_kw[home, device] = float(heard.payload)
                self.peak_kw = max(self.peak_kw, sum(self._setpoints_kw.values()))
                if self.peak_kw > _LIMIT_KW + _TRACE_KW:
                    raise RunError(f"the setpoints exceed the limit: {self._setpoints_kw}")
                yield heard.at_s


def _lane(host: str) -> Content:
    """The driver's best hour is the first. The baker's car stays for a cheaper one."""
    start = datetime.now(UTC).replace(second=0, microsecond=0)
    mqtt = {"host": host, "port": live.BROKER_PORT}

    def car(energy_kwh: float, hours: int) -> Content:
        stay = {"arrive": start.isoformat(), "depart": (start + timedelta(hours=hours)).isoformat()}
        return {"type": "ev", "max_kw": _LIMIT_KW, "energy_kwh": energy_kwh, **stay}

    homes = [
        {"name": "driver", "mqtt": mqtt, "devices": [car(20, hours=3)]},
        {"name": "baker", "mqtt": mqtt, "devices": [{"type": "load", "kw": _HOUSE_KW}, car(4, 4)]},
    ]
    lane = {"name": "lane", "address": f"{host}:7712", "import_limit_kw": _LIMIT_KW, "mqtt": mqtt}
    return {
        "version": 1,
        "horizon": {"start": start.isoformat(), "hours": 4, "step_minutes": 60},
        "schedule": {"every_minutes": 60},
        "supply": {"sources": [{"price_per_kwh": [0.2, 0.3, 0.4, 0.1]}]},
        "tree": {
            "name": "central",
            "address": f"{host}:7710",
            "children": [lane | {"children": homes}],
        },
    }

"""A node's topics and what it publishes on them, Home Assistant's discovery included."""

import json
import re
from collections.abc import Iterable
from datetime import datetime
from hashlib import sha256
from math import floor, isfinite
from typing import Any

from bidtree.agents.devices.controller import Output, Plan
from bidtree.agents.operation.connection import OWN, Connection, Sensor
from bidtree.agents.operation.household import Household
from bidtree.agents.settings.broker import Broker

PLAN_FORMAT = 1
ONLINE, OFFLINE = "online", "offline"
# Home Assistant shows a sensor that is sent this as unknown.
_NO_VALUE = "None"
_LONGEST_STATE = 255
_ON, _OFF = "ON", "OFF"


def slug(name: str) -> str:
    """A name in the characters that a discovery topic allows, and still unlike any other."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return name if plain == name else f"{plain}-{sha256(name.encode()).hexdigest()[:6]}"


def _power(kw: float | None) -> str:
    """Rounded down to a watt, so that what is published keeps the limits too."""
    return (
        f"{floor(1000 * kw + 0.01) / 1000:z.3f}" if kw is not None and isfinite(kw) else _NO_VALUE
    )


def _payload(output: Output) -> str:
    if isinstance(output.value, bool):
        return _ON if output.value else _OFF
    return f"{output.value:zg}"


class Topics:
    def __init__(self, connection: Connection, broker: Broker, currency: str) -> None:
        self._connection, self._currency = connection, currency
        self._household = connection if isinstance(connection, Household) else None
        self._id, self._prefix = slug(connection.node.name), broker.discovery_prefix
        self.base = broker.topic or f"bidtree/{self._id}"
        self.availability, self.birth = f"{self.base}/availability", f"{self._prefix}/status"
        self.sensors: dict[str, Sensor] = {
            "/".join([self.base, *[slug(device)] * (device != OWN), reading]): (device, reading)
            for device, reading in connection.readings
        }
        self._commands = {
            f"{self.base}/{slug(device)}/{name}"
            for device in (self._household.controllers if self._household else ())
            for name in ("setpoint", *(each.name for each in self._outputs(device, 0.0)))
        }

    def discovery(self) -> dict[str, str]:
        power = {"device_class": "power", "unit_of_measurement": "kW", "state_class": "measurement"}
        configs = [
            self._sensor("cap", "Cap", **power),
            self._sensor("export_cap", "Export cap", **power),
            self._sensor("metered", "Metered power", **power),
            self._sensor("warning", "Warning"),
        ]
        if not self._household:
            return dict(configs)
        price = {"unit_of_measurement": f"{self._currency}/kWh", "state_class": "measurement"}
        configs += [
            self._sensor("price", "Price", json_attributes_topic=f"{self.base}/prices", **price),
            self._sensor("control", "Control"),
        ]
        for device in self._household.controllers:
            own, name = slug(device), f"{device} setpoint"
            plan = f"{self.base}/{own}/plan"
            configs += [
                self._sensor(f"{own}/setpoint", name, json_attributes_topic=plan, **power),
                self._sensor(f"{own}/reason", f"{device} reason"),
            ]
            configs += [self._output(device, each) for each in self._outputs(device, 0.0)]
        return dict(configs)

    def states(self, warnings: Iterable[str] = ()) -> dict[str, str]:
        connection, household, base = self._connection, self._household, self.base
        import_kw, export_kw = connection.cap_kw[:, 0]
        sentences = [*connection.warnings().values(), *warnings, *connection.problems.values()]
        warning = " ".join(sentences)[:_LONGEST_STATE]
        states = {
            f"{base}/cap": _power(import_kw),
            f"{base}/export_cap": _power(export_kw),
            f"{base}/metered": _power(connection.meter.reading_kw),
            f"{base}/warning": warning or _NO_VALUE,
        }
        if not household:
            return states
        plan, latest = household.plan, household.plans[-1] if household.plans else None
        price = f"{plan.price_per_kwh[plan.slot(household.at_s)]:z.5f}" if plan else _NO_VALUE
        states |= {f"{base}/price": price, f"{base}/control": household.control}
        if latest:
            states[f"{base}/prices"] = self._series(latest, "price_per_kwh", latest.price_per_kwh)
        for device, kw in household.setpoints_kw.items():
            own = f"{base}/{slug(device)}"
            if latest and device in latest.kw:
                states[f"{own}/plan"] = self._series(latest, "kw", latest.kw[device])
            if f"{own}/reason" not in self.sensors:  # a plug-in's reading may have that name
                states[f"{own}/reason"] = household.reasons.get(device, household.control)
            states[f"{own}/setpoint"] = _power(kw)
            states |= {f"{own}/{each.name}": _payload(each) for each in self._outputs(device, kw)}
        return states

    def lowers(self, topic: str, payload: str, before: str | None) -> bool:
        """Whether a message tells a device to draw less than the one before it did."""
        if topic not in self._commands:
            return False
        if payload in (_ON, _OFF):
            return payload == _OFF
        return float(payload) < float(before or "inf")

    def _outputs(self, device: str, kw: float) -> list[Output]:
        """A plug-in's reading keeps its topic, whatever outputs the base of its class has."""
        assert self._household is not None
        controller, own = self._household.controllers[device], f"{self.base}/{slug(device)}"
        outputs = controller.setpoint_outputs(kw, self._household.at_s)
        return [each for each in outputs if f"{own}/{each.name}" not in self.sensors]

    def _output(self, device: str, output: Output) -> tuple[str, str]:
        topic, name = f"{slug(device)}/{output.name}", f"{device} {output.name.replace('_', ' ')}"
        kind = {"device_class": output.device_class} if output.device_class else {}
        if isinstance(output.value, bool):
            return self._entity("binary_sensor", topic, name, **kind)
        measured = {"unit_of_measurement": output.unit, "state_class": "measurement"}
        return self._sensor(topic, name, **measured, **kind)

    def _series(self, plan: Plan, key: str, values: list[float]) -> str:
        start = datetime.fromtimestamp(plan.start_s, self._connection.node.horizon.start.tzinfo)
        head = {
            "format": PLAN_FORMAT,
            "start": start.isoformat(),
            "step_minutes": plan.step_s // 60,
        }
        return json.dumps(head | {key: [round(value, 5) + 0.0 for value in values]})

    def _sensor(self, topic: str, name: str, **options: Any) -> tuple[str, str]:
        return self._entity("sensor", topic, name, **options)

    def _entity(self, component: str, topic: str, name: str, **options: Any) -> tuple[str, str]:
        config = {
            "name": name,
            "unique_id": f"bidtree/{self._id}/{topic}",
            "state_topic": f"{self.base}/{topic}",
            "availability_topic": self.availability,
            "device": {"identifiers": [f"bidtree/{self._id}"], "name": self._connection.node.name},
            "origin": {"name": "bidtree"},
        }
        where = f"{self._prefix}/{component}/bidtree_{self._id}/{topic.replace('/', '_')}/config"
        return where, json.dumps(config | options)

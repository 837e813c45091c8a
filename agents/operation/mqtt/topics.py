"""A home's topics and what it publishes on them, Home Assistant's discovery included."""

import json
import re
from datetime import datetime
from hashlib import sha256
from typing import Any

from bidtree.agents.devices.controller import Plan
from bidtree.agents.operation.household import Household, Sensor
from bidtree.agents.settings.broker import Broker

PLAN_FORMAT = 1
ONLINE, OFFLINE = "online", "offline"
# Home Assistant shows a sensor that is sent this as unknown.
_NO_VALUE = "None"


def slug(name: str) -> str:
    """A name in the characters that a discovery topic allows, and still unlike any other."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return name if plain == name else f"{plain}-{sha256(name.encode()).hexdigest()[:6]}"


class Topics:
    def __init__(self, household: Household, broker: Broker, currency: str) -> None:
        self._household, self._currency = household, currency
        self._id, self._prefix = slug(household.home.name), broker.discovery_prefix
        self.base = broker.topic or f"bidtree/{self._id}"
        self.availability, self.birth = f"{self.base}/availability", f"{self._prefix}/status"
        self.sensors: dict[str, Sensor] = {
            f"{self.base}/{slug(device)}/{reading}": (device, reading)
            for device, reading in household.readings
        }

    def discovery(self) -> dict[str, str]:
        power = {"device_class": "power", "unit_of_measurement": "kW", "state_class": "measurement"}
        price = {"unit_of_measurement": f"{self._currency}/kWh", "state_class": "measurement"}
        configs = [
            self._sensor("price", "Price", json_attributes_topic=f"{self.base}/prices", **price),
            self._sensor("control", "Control"),
        ]
        for device in self._household.controllers:
            own, name = slug(device), f"{device} setpoint"
            plan = f"{self.base}/{own}/plan"
            configs.append(
                self._sensor(f"{own}/setpoint", name, json_attributes_topic=plan, **power)
            )
        return dict(configs)

    def states(self) -> dict[str, str]:
        household, base = self._household, self.base
        plan, latest = household.plan, household.plans[-1] if household.plans else None
        price = f"{plan.price_per_kwh[plan.slot(household.at_s)]:z.5f}" if plan else _NO_VALUE
        states = {f"{base}/price": price, f"{base}/control": household.control}
        if latest:
            states[f"{base}/prices"] = self._series(latest, "price_per_kwh", latest.price_per_kwh)
        for device, kw in household.setpoints_kw.items():
            if latest and device in latest.kw:
                states[f"{base}/{slug(device)}/plan"] = self._series(
                    latest, "kw", latest.kw[device]
                )
            states[f"{base}/{slug(device)}/setpoint"] = f"{kw:z.3f}"
        return states

    def _series(self, plan: Plan, key: str, values: list[float]) -> str:
        start = datetime.fromtimestamp(plan.start_s, self._household.home.horizon.start.tzinfo)
        head = {
            "format": PLAN_FORMAT,
            "start": start.isoformat(),
            "step_minutes": plan.step_s // 60,
        }
        return json.dumps(head | {key: [round(value, 5) + 0.0 for value in values]})

    def _sensor(self, topic: str, name: str, **options: Any) -> tuple[str, str]:
        config = {
            "name": name,
            "unique_id": f"bidtree/{self._id}/{topic}",
            "state_topic": f"{self.base}/{topic}",
            "availability_topic": self.availability,
            "device": {"identifiers": [f"bidtree/{self._id}"], "name": self._household.home.name},
            "origin": {"name": "bidtree"},
        }
        where = f"{self._prefix}/sensor/bidtree_{self._id}/{topic.replace('/', '_')}/config"
        return where, json.dumps(config | options)

"""Which readings a home believes. The model stands in for the others."""

from collections.abc import Callable

from bidtree.agents.operation.household import Household
from bidtree.agents.operation.mqtt.payloads import read_payload

Sensor = tuple[str, str]
"""A device, and one of its readings."""

# These are levels, which change while a message lies retained. The others hold until revised.
_PERISHABLE = ("energy_needed", "temperature", "level")


class Sensors:
    def __init__(self, household: Household, stale_s: float, warn: Callable[[str], None]) -> None:
        self._household, self._stale_s, self._warn = household, stale_s, warn
        self.warnings: dict[Sensor, str] = {}

    def hear(self, sensor: Sensor, payload: bytes, retained: bool) -> None:
        """Take a reading at the household's present time."""
        (device, reading), now_s = sensor, self._household.at_s
        model = self._household.models[device]
        heard_s = self._heard_s(device)
        try:
            value, measured_s = read_payload(payload, reading, model, now_s)
            if measured_s is None and retained and reading in _PERISHABLE:
                raise ValueError("it was retained without a time, so its age is unknown")
            measured_s = now_s if measured_s is None else min(measured_s, now_s)
            if now_s - measured_s > self._stale_s:
                raise ValueError(f"it is stale, {(now_s - measured_s) / 60:.0f} minutes old")
            # The broker hands over a retained message again at each connection.
            if not retained or measured_s > heard_s.get(reading, 0.0):
                model.measure(reading, value, now_s)
                heard_s[reading] = measured_s
        except ValueError as error:
            self._lapse(sensor, str(error))
        else:
            self.warnings.pop(sensor, None)
        self._household.reconsider()

    def expire(self) -> None:
        for device in self._household.models:
            for reading, heard_s in list(self._heard_s(device).items()):
                if self._household.at_s - heard_s > self._stale_s:
                    cause = f"it is stale, with nothing new for {self._stale_s / 60:g} minutes"
                    self._lapse((device, reading), cause)
                    self._household.reconsider()

    def _heard_s(self, device: str) -> dict[str, float]:
        """In the device's state, so that a reading grows stale across a restart too."""
        heard_s: dict[str, float] = self._household.states[device].setdefault("heard_s", {})
        return heard_s

    def _lapse(self, sensor: Sensor, cause: str) -> None:
        device, reading = sensor
        self._heard_s(device).pop(reading, None)
        self._household.models[device].lapse(reading, self._household.at_s)
        warning = f"{device}/{reading}: {cause}; the model is used instead."
        if sensor not in self.warnings:
            self._warn(warning)
        self.warnings[sensor] = warning

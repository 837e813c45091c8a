"""Which readings a home believes. The model stands in for the others."""

from collections.abc import Callable

from bidtree.agents.devices.checks import blaming
from bidtree.agents.operation.household import Household, Sensor
from bidtree.agents.operation.mqtt.payloads import read_payload


class Sensors:
    def __init__(self, household: Household, stale_s: float, warn: Callable[[str], None]) -> None:
        self._household, self._stale_s, self._warn = household, stale_s, warn
        self.warnings: dict[Sensor, str] = {}

    def hear(self, sensor: Sensor, payload: bytes, retained: bool) -> None:
        """Take a reading at the household's present time."""
        with blaming(sensor[0], self._household.home.name):
            try:
                self._measure(sensor, payload, retained)
            except ValueError as error:
                self._lapse(sensor, str(error))
            else:
                self.warnings.pop(sensor, None)
        self._household.reconsider()

    def expire(self) -> None:
        for device in self._household.controllers:
            for reading, heard_s in list(self._heard_s(device).items()):
                if self._household.at_s - heard_s > self._stale_s:
                    cause = f"it is stale, with nothing new for {self._stale_s / 60:g} minutes"
                    with blaming(device, self._household.home.name):
                        self._lapse((device, reading), cause)
                    self._household.reconsider()

    def _measure(self, sensor: Sensor, payload: bytes, retained: bool) -> None:
        (device, name), household, now_s = sensor, self._household, self._household.at_s
        reading, heard_s = household.readings[sensor], self._heard_s(device)
        value, measured_s = read_payload(payload, reading, household.home.horizon, now_s)
        if measured_s is None and retained and reading.perishable:
            raise ValueError("it was retained without a time, so its age is unknown")
        measured_s = now_s if measured_s is None else min(measured_s, now_s)
        if now_s - measured_s > self._stale_s:
            raise ValueError(f"it is stale, {(now_s - measured_s) / 60:.0f} minutes old")
        # The broker hands over a retained message again at each connection.
        if not retained or measured_s > heard_s.get(name, 0.0):
            if not reading.least <= value <= reading.most:
                raise ValueError(f"{value:g} is not between {reading.least:g} and {reading.most:g}")
            household.controllers[device].measure(name, value, now_s)
            heard_s[name], household.corrected = measured_s, True

    def _heard_s(self, device: str) -> dict[str, float]:
        """In the device's state, so that a reading grows stale across a restart too."""
        heard_s: dict[str, float] = self._household.states[device].setdefault("heard_s", {})
        return heard_s

    def _lapse(self, sensor: Sensor, cause: str) -> None:
        device, reading = sensor
        self._household.corrected |= self._heard_s(device).pop(reading, None) is not None
        self._household.controllers[device].lapse(reading, self._household.at_s)
        warning = f"{device}/{reading}: {cause}; the model is used instead."
        if sensor not in self.warnings:
            self._warn(warning)
        self.warnings[sensor] = warning

"""Which readings a node believes. The model stands in for the others."""

from collections.abc import Callable
from math import inf

from bidtree.agents.operation.connection import METER, OUTSIDE_LIMITS, OWN, Connection, Sensor
from bidtree.agents.operation.mqtt.payloads import read_payload
from bidtree.agents.settings.broker import Broker
from bidtree.agents.settings.words import plural

_METER_STALE_MINUTES = 2.0


class Sensors:
    def __init__(self, connection: Connection, broker: Broker, warn: Callable[[str], None]) -> None:
        self._connection, self._warn, self._usual_s = connection, warn, 60 * broker.stale_minutes
        meter_minutes = broker.meter_stale_minutes or min(
            broker.stale_minutes, _METER_STALE_MINUTES
        )
        # A limit from outside stands until it is lifted.
        self._stale_s = {METER: 60 * meter_minutes} | dict.fromkeys(OUTSIDE_LIMITS, inf)
        self.warnings: dict[Sensor, str] = {}

    def hear(self, sensor: Sensor, payload: bytes, retained: bool) -> None:
        """Take a reading at the node's present time."""
        try:
            self._measure(sensor, payload, retained)
        except ValueError as error:
            if sensor[0] == OWN:
                # One bad message must not lift a limit, or forget an oven that is on.
                self._complain(sensor, f"{error}; it is ignored.")
            else:
                self._lapse(sensor, str(error))
        else:
            self.warnings.pop(sensor, None)

    def expire(self) -> None:
        connection = self._connection
        for sensor in connection.readings:
            heard_s = connection.heard_s(sensor[0]).get(sensor[1], inf)
            if connection.at_s - heard_s > (stale_s := self._stale_s.get(sensor, self._usual_s)):
                silence = plural(stale_s / 60, "minute")
                self._lapse(sensor, f"it is stale, with nothing new for {silence}")

    def _measure(self, sensor: Sensor, payload: bytes, retained: bool) -> None:
        (device, name), connection, now_s = sensor, self._connection, self._connection.at_s
        reading, heard_s = connection.readings[sensor], connection.heard_s(device)
        value, measured_s = read_payload(payload, reading, connection.node.horizon, now_s)
        if measured_s is None and retained and reading.perishable:
            raise ValueError("it was retained without a time, so its age is unknown")
        measured_s = now_s if measured_s is None else min(measured_s, now_s)
        if now_s - measured_s > self._stale_s.get(sensor, self._usual_s):
            age = plural(round((now_s - measured_s) / 60), "minute")
            raise ValueError(f"it is stale, {age} old")
        # The broker hands over a retained message again at each connection.
        if not retained or measured_s > heard_s.get(name, 0.0):
            if not reading.least <= value <= reading.most:
                bounds = f"{reading.least:g} and {reading.most:g} {reading.unit}".strip()
                raise ValueError(f"{value:g} is not between {bounds}")
            connection.measure(sensor, value)
            heard_s[name], connection.corrected = measured_s, True

    def _lapse(self, sensor: Sensor, cause: str) -> None:
        connection = self._connection
        connection.corrected |= connection.heard_s(sensor[0]).pop(sensor[1], None) is not None
        connection.lapse(sensor)
        self._complain(sensor, f"{cause}; the model is used instead.")

    def _complain(self, sensor: Sensor, cause: str) -> None:
        warning = f"{'/'.join(filter(None, sensor))}: {cause}"
        if sensor not in self.warnings:
            self._warn(warning)
        self.warnings[sensor] = warning

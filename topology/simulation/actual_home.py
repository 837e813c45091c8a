"""A home's devices as they really are. Its control learns of them only as sensors would tell it."""

from collections.abc import Container, Sequence
from dataclasses import replace
from math import inf
from typing import Any

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.checks import blaming
from bidtree.agents.devices.controller import Controller, State
from bidtree.agents.node import Node
from bidtree.agents.operation.states import controllers_of


class ActualHome:
    """It knows nothing of control: setpoints go in, and power and readings come out."""

    def __init__(self, home: Node, devices: Sequence[Device], at_s: float) -> None:
        self._home, self.at_s, self._horizon = home.name, at_s, home.horizon
        self.states: dict[str, State] = {}
        self.controllers: dict[str, Controller[Any]] = controllers_of(
            replace(home, devices=tuple(devices)), self.states, at_s
        )
        self.drawn_kw = dict.fromkeys(self.controllers, 0.0)
        self.until_s = at_s if devices else inf
        """When a device may change its power by itself."""
        self._said: dict[tuple[str, str], float] = {}

    def follow(self, setpoints_kw: dict[str, float], unrestrained: Container[str] = ()) -> None:
        edge_s = self._horizon.edge_before_s(self.at_s) + self._horizon.step_s
        self.until_s = edge_s if self.controllers else inf
        for name, controller in self.controllers.items():
            setpoint_kw = setpoints_kw.get(name, 0.0)
            with blaming(name, self._home):
                if name in unrestrained:
                    setpoint_kw = controller.unrestrained_kw(setpoint_kw)
                self.drawn_kw[name], until_s = controller.simulated_kw(
                    setpoint_kw, self.at_s, edge_s
                )
            self.until_s = min(self.until_s, max(float(until_s), self.at_s + 1e-5))

    def run_to(self, to_s: float) -> None:
        """No further than `until_s`."""
        if to_s > self.at_s:
            for name, controller in self.controllers.items():
                with blaming(name, self._home):
                    controller.advance(self.at_s, to_s, self.drawn_kw[name])
            self.at_s = to_s

    def readings(self) -> dict[tuple[str, str], float]:
        """By device and name, apart from power."""
        readings: dict[tuple[str, str], float] = {}
        for name, controller in self.controllers.items():
            with blaming(name, self._home):
                own = controller.simulated_readings(self.at_s)
            readings |= {(name, reading): value for reading, value in own.items()}
        return readings

    def news(self) -> dict[tuple[str, str], float]:
        """The readings that have changed since it was last asked."""
        said, self._said = self._said, self.readings()
        return {sensor: value for sensor, value in self._said.items() if said.get(sensor) != value}

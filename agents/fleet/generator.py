"""Generated homes, from chosen and not measured distributions: see docs/guides/fleets.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.batch import BatchedDevice, Columns, Matrix
from bidtree.agents.devices.battery import Battery
from bidtree.agents.devices.ev import Ev
from bidtree.agents.devices.heat_pump import HeatPump
from bidtree.agents.devices.load import Load
from bidtree.agents.devices.pv import Pv
from bidtree.agents.devices.water_heater import WaterHeater
from bidtree.agents.settings.fields import Settings, integer, number, series, settings_of
from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.protocol.messages import Vector

# A home's draws depend on the seed and its own number alone, however the fleet is split or grown.
_BLOCK_HOMES, _DRAWS_PER_DEVICE = 1024, 12
# Not the registry: a type's place here picks its draws, so a new order would change every fleet.
_KINDS: dict[str, type[BatchedDevice]] = {
    "ev": Ev,
    "water_heater": WaterHeater,
    "load": Load,
    "pv": Pv,
    "battery": Battery,
    "heat_pump": HeatPump,
}
_CLEAR_DAY = {Clock(3600 * h): max(np.sin(np.pi * (h - 5.5) / 14), 0.0) * 0.8 for h in range(24)}


def _share(device: str, default: float) -> Any:
    return number(f"The share of homes with {device}.", default=default, least=0, most=1)


@dataclass(frozen=True, eq=False)
class FleetDevices:
    """The devices of one type among some homes."""

    name: str
    kind: type[BatchedDevice]
    homes: NDArray[np.intp]
    """For each device, its home's place among them."""
    columns: Columns

    def devices(self) -> Iterator[Device]:
        horizon, settings = self.columns.horizon, settings_of(self.kind)
        for row in range(len(self.homes)):
            values: dict[str, Any] = {}
            for key, setting in settings.items():
                if setting.kind == "series":
                    rows = self.columns[key]
                    values[key] = rows[row % len(rows)] + np.zeros(horizon.slots)
                elif key in self.columns.given:
                    value = float(self.columns[key][row, 0])
                    values[key] = Clock(int(value)) if setting.kind == "moment" else value
            yield self.kind(horizon=horizon, name=self.name, **values)


@dataclass(frozen=True, kw_only=True, eq=False)
class Fleet(Settings):
    """Generated homes, all different, hosted in one process. They are named `NODE-1` and so on."""

    shorthand = "homes"

    horizon: Horizon
    homes: int = integer("How many.", least=1, most=10_000_000)
    seed: int = integer("The same seed gives the same homes.", default=1, least=0)
    ev_share: float = _share("a car", 1.0)
    water_heater_share: float = _share("a water heater", 1.0)
    load_share: float = _share("a household load", 1.0)
    pv_share: float = _share("solar panels", 0.0)
    battery_share: float = _share("a battery", 0.0)
    heat_pump_share: float = _share("a heat pump", 0.0)
    outdoor_c: Vector = series("For the heat pumps.", "°C", default=5.0)
    sunshine: Vector | None = series(
        "Panels' output as a share of their peak. Default: a clear day.", default=None, least=0
    )

    def owned(self, first: int, last: int) -> list[FleetDevices]:
        """The devices of homes `first` up to `last`, counted from 0."""
        blocks = range(first // _BLOCK_HOMES, (last - 1) // _BLOCK_HOMES + 1)
        draws = np.concatenate([_draws(self.seed, block) for block in blocks], axis=2)
        draws = draws[:, :, first % _BLOCK_HOMES :][:, :, : last - first]
        has = {name: draws[n, 0] < getattr(self, f"{name}_share") for n, name in enumerate(_KINDS)}
        # A home needs a device, so one that drew none gets a household load.
        has["load"] |= ~np.any(list(has.values()), axis=0)
        owned = []
        for n, (name, kind) in enumerate(_KINDS.items()):
            if len(homes := np.flatnonzero(has[name])):
                given = getattr(self, f"_{name}")(_Dice(draws[n, 1:][:, homes], self.horizon))
                owned.append(
                    FleetDevices(name, kind, homes, Columns(kind, self.horizon, len(homes), given))
                )
        return owned

    def _ev(self, dice: "_Dice") -> dict[str, Matrix]:
        max_kw, arrive, depart = dice.one_of(3.7, 7.4, 11.0), dice.clock(15, 22), dice.clock(5, 9.5)
        reachable_kwh = 0.8 * max_kw * (depart + 86_400 - arrive) / 3600
        energy_kwh = np.minimum(dice.between(2, 12) + dice.between(0, 1) ** 3 * 25, reachable_kwh)
        return {
            "max_kw": max_kw,
            "arrive": arrive,
            "depart": depart,
            "energy_kwh": energy_kwh.round(4),
        }

    def _water_heater(self, dice: "_Dice") -> dict[str, Matrix]:
        morning_l_per_h = dice.between(20, 80) / 0.5 * dice.window(5.5, 9, hours=0.5)
        evening_l_per_h = dice.between(20, 90) / 1.5 * dice.window(17, 22, hours=1.5)
        return {
            "volume_l": dice.between(120, 300),
            "max_kw": dice.one_of(2.0, 3.0, 4.5),
            "initial_c": dice.between(50, 62),
            "draw_l_per_h": (morning_l_per_h + evening_l_per_h).round(4),
        }

    def _load(self, dice: "_Dice") -> dict[str, Matrix]:
        morning_kw = dice.between(0.2, 0.8) * dice.window(5.5, 8.5, hours=1.5)
        evening_kw = dice.between(0.3, 1.2) * dice.window(15.5, 19.5, hours=4)
        return {"kw": (dice.between(0.1, 0.4) + morning_kw + evening_kw).round(4)}

    def _pv(self, dice: "_Dice") -> dict[str, Matrix]:
        sunshine = self.horizon.daily_mean(_CLEAR_DAY) if self.sunshine is None else self.sunshine
        return {"available_kw": (dice.between(2, 10) * sunshine).round(4)}

    def _battery(self, dice: "_Dice") -> dict[str, Matrix]:
        capacity_kwh = dice.between(5, 15)
        return {
            "capacity_kwh": capacity_kwh,
            "max_kw": (capacity_kwh * dice.between(0.3, 0.5)).round(4),
            "initial_kwh": (capacity_kwh * dice.between(0.2, 0.6)).round(4),
            "wear_cost_per_kwh": dice.between(0.01, 0.04),
        }

    def _heat_pump(self, dice: "_Dice") -> dict[str, Matrix]:
        loss_kw_per_c = dice.between(0.1, 0.3)
        return {
            "loss_kw_per_c": loss_kw_per_c,
            "max_kw": (loss_kw_per_c * dice.between(14, 20)).round(4),
            "capacity_kwh_per_c": dice.between(4, 12),
            "cop": dice.between(2.5, 3.5),
            "initial_c": dice.between(20.5, 22),
            "outdoor_c": self.outdoor_c[None],
        }


class _Dice:
    """Turns uniform draws, one row after another, into a column with a value for each home."""

    def __init__(self, draws: Matrix, horizon: Horizon) -> None:
        self._rows, self._horizon = iter(draws[:, :, None]), horizon

    def between(self, low: float, high: float) -> Matrix:
        values: Matrix = (low + (high - low) * next(self._rows)).round(4)
        return values

    def one_of(self, *options: float) -> Matrix:
        values: Matrix = np.array(options)[(next(self._rows) * len(options)).astype(int)]
        return values

    def clock(self, from_h: float, to_h: float) -> Matrix:
        """Seconds of the day in steps of five minutes, most often midway."""
        hours = (self.between(from_h, to_h) + self.between(from_h, to_h)) / 2
        return (hours * 12).round() * 300

    def window(self, from_h: float, to_h: float, hours: float) -> Matrix:
        """The share of each slot inside a daily window that opens at some time between these."""
        horizon, opens_s = self._horizon, self.clock(from_h, to_h)[:, 0]
        inside_s = horizon.daily_windows(opens_s, opens_s + 3600 * hours, horizon.edges_s)
        return inside_s / (horizon.step_minutes * 60)


@lru_cache(maxsize=2)
def _draws(seed: int, block: int) -> NDArray[np.float64]:
    return np.random.default_rng([seed, block]).random(
        (len(_KINDS), _DRAWS_PER_DEVICE, _BLOCK_HOMES)
    )

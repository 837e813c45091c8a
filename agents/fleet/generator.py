"""Generated homes, from chosen and not measured distributions: see docs/guides/fleets.md."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.batch import BatchedDevice, Columns
from bidtree.agents.devices.draws import Draws
from bidtree.agents.devices.registry import BUILT_IN
from bidtree.agents.settings.amperes import fuse_field, fuses_in_kw, phases_field, volts_field
from bidtree.agents.settings.fields import Restatable, integer, number, series, settings_of
from bidtree.agents.settings.horizon import Clock, Horizon
from bidtree.protocol.messages import Vector

MAX_LIMITED_SLOTS, MAX_STREETS = 1000, 100_000

# A home's draws depend on the seed and its own number alone, however the fleet is split or grown.
_BLOCK_HOMES, _DRAWS_PER_DEVICE = 1024, 12
# Not the registry: a type's place here picks its draws, so a new order would change every fleet.
_TYPES = ("ev", "water_heater", "load", "pv", "battery", "heat_pump")


def _share(device: str, default: float) -> Any:
    return number(f"The share of homes with {device}.", default=default, least=0, most=1)


@dataclass(frozen=True, eq=False)
class FleetDevices:
    """The devices of one type among some homes."""

    name: str
    homes: NDArray[np.intp]
    """For each device, its home's place among them."""
    columns: Columns

    def devices(self) -> Iterator[Device]:
        horizon, settings = self.columns.horizon, settings_of(self.columns.kind)
        for row in range(len(self.homes)):
            values: dict[str, Any] = {}
            for key, setting in settings.items():
                if setting.kind == "series":
                    rows = self.columns[key]
                    values[key] = rows[row % len(rows)] + np.zeros(horizon.slots)
                elif key in self.columns.given:
                    value = float(self.columns.given[key][row, 0])
                    values[key] = Clock(int(value)) if setting.kind == "moment" else value
            yield self.columns.kind(horizon=horizon, name=self.name, **values)


@dataclass(frozen=True, kw_only=True, eq=False)
class Fleet(Restatable):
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
    homes_per_street: int | None = integer(
        "Puts the homes in streets of this many, in their order. Default: no streets.",
        default=None,
        least=1,
    )
    street_limit_kw: Vector | None = series(
        "Each street's import and export limit.", "kW", default=None, least=0, unlimited=inf
    )
    fuse_kw: Vector | None = series(
        "Each home's import and export limit. Default: none.",
        "kW",
        default=None,
        least=0,
        unlimited=inf,
    )
    fuse_amps: float | None = fuse_field("Each home's fuse, on each phase.", "fuse_kw")
    phases: int | None = phases_field("How many `fuse_amps` is for.")
    volts: float | None = volts_field()

    def restated(self, given: Set[str]) -> Self:
        return replace(self, **fuses_in_kw(self))

    def problems(self) -> Iterator[tuple[str, str]]:
        if self.street_limit_kw is not None and self.homes_per_street is None:
            yield "homes_per_street", "missing: street_limit_kw needs it"
        if self.street_limit_kw is None and self.homes_per_street is not None:
            yield "street_limit_kw", "missing: a street without a limit would change nothing"
        for key, given in (("street_limit_kw", self.streets), ("fuse_kw", self.has_fuses)):
            if given and self.horizon.slots > MAX_LIMITED_SLOTS:
                yield key, f"needs a horizon of at most {MAX_LIMITED_SLOTS:,} slots"
        if len(self.streets) > MAX_STREETS:
            yield "homes_per_street", f"gives more streets than the limit of {MAX_STREETS:,}"

    @property
    def has_fuses(self) -> bool:
        return self.fuse_kw is not None and bool(np.isfinite(self.fuse_kw).any())

    @property
    def streets(self) -> range:
        """The number of each one's first home."""
        return range(0, self.homes, self.homes_per_street) if self.homes_per_street else range(0)

    def devices_of(self, first: int, last: int) -> list[FleetDevices]:
        """The devices of homes `first` up to `last`, counted from 0."""
        blocks = range(first // _BLOCK_HOMES, (last - 1) // _BLOCK_HOMES + 1)
        draws = np.concatenate([_draws(self.seed, block) for block in blocks], axis=2)
        draws = draws[:, :, first % _BLOCK_HOMES :][:, :, : last - first]
        has = {name: draws[n, 0] < getattr(self, f"{name}_share") for n, name in enumerate(_TYPES)}
        # A home needs a device, so one that drew none gets a household load.
        has["load"] |= ~np.any(list(has.values()), axis=0)
        found = []
        for n, name in enumerate(_TYPES):
            kind, homes = BUILT_IN[name], np.flatnonzero(has[name])
            assert issubclass(kind, BatchedDevice)
            if len(homes):
                uniform = iter(draws[n, 1:][:, homes, None])
                given = kind.sample(Draws(uniform, self.horizon, self.outdoor_c, self.sunshine))
                columns = Columns(kind, self.horizon, len(homes), given)
                found.append(FleetDevices(name, homes, columns))
        return found


@lru_cache(maxsize=2)
def _draws(seed: int, block: int) -> NDArray[np.float64]:
    return np.random.default_rng([seed, block]).random(
        (len(_TYPES), _DRAWS_PER_DEVICE, _BLOCK_HOMES)
    )

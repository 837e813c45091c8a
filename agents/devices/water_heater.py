"""An electric water heater: a tank, perhaps with hygiene and an element that is on or off."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING

from bidtree.agents.devices.base import Device
from bidtree.agents.devices.controller import (
    Circumstances,
    Claim,
    ClockStep,
    Label,
    Output,
)
from bidtree.agents.devices.tank import (
    HYGIENE_LATE,
    WATER_KWH_PER_L_C,
    Hygiene,
    Tank,
    TankController,
)
from bidtree.agents.settings.fields import number, section
from bidtree.agents.settings.words import plural
from bidtree.agents.solver.program import Linear, Program
from bidtree.protocol.messages import Bid, Vector

if TYPE_CHECKING:
    from bidtree.agents.devices.hygiene_control import HygieneControl
    from bidtree.agents.devices.hygiene_plans import HygienePlans
    from bidtree.agents.devices.relay import Relay

_FULL_KWH = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class WaterHeater(Tank):
    """A fully mixed hot-water tank, which weighs the price against lukewarm water."""

    hygiene: Hygiene | None = section(
        "Reach a temperature at least every so many days. Default: never.", Hygiene, default=None
    )
    min_run_minutes: float | None = number(
        "For an element that can only be on or off: the least time that it stays on, and off, "
        "under a schedule. Default: it takes any power.",
        "min",
        default=None,
        least=1,
        most=240,
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        if problems := list(super().problems()):
            yield from problems
            return
        yield from (("hygiene", cause) for cause in self._hygiene_problems())
        yield from (("min_run_minutes", cause) for cause in self._run_problems())

    def warnings(self) -> Iterator[str]:
        # Under a schedule, the controller reports what is late.
        if self.horizon.shift is None and self._hygiene_plans:
            yield from self._hygiene_plans.warnings()

    @property
    def switching(self) -> "HygienePlans | None":
        """Only while a hygiene cycle falls due, and can be reached, within the horizon."""
        plans = self._hygiene_plans
        return plans if plans and plans.candidates.any() else None

    def bid(self, price_per_kwh: Vector) -> Bid:
        plans = self.switching
        return plans.uncommitted().bid(price_per_kwh) if plans else super().bid(price_per_kwh)

    def constrain(self, program: Program) -> Linear:
        plans = self.switching
        return plans.constrain(program) if plans else super().constrain(program)

    @cached_property
    def _hygiene_plans(self) -> "HygienePlans | None":
        if self.hygiene is None:
            return None
        # Imported here to spare the memory of a home without hygiene.
        from bidtree.agents.devices.hygiene_plans import plans_if_due

        return plans_if_due(self, self.hygiene)

    def _run_problems(self) -> Iterator[str]:
        if self.min_run_minutes is None:
            return
        band_kwh = WATER_KWH_PER_L_C * self.volume_l * (self.max_c - self.min_c)
        if not self.max_kw:
            yield "needs an element, but max_kw is 0"
        elif self.min_run_minutes > (minutes := 60 * band_kwh / self.max_kw):
            yield f"expected at most {minutes:.3g}, which heats the tank from min_c to max_c"

    def _hygiene_problems(self) -> Iterator[str]:
        if (hygiene := self.hygiene) is None:
            return
        hot_c = hygiene.temperature_c
        if not self.min_c <= hot_c <= self.max_c:
            band = f"from min_c ({self.min_c:g}) to max_c ({self.max_c:g})"
            yield f"expected a temperature_c {band}, not {hot_c:g}"
            return
        balance, best_c = self.balance(self.value, 1.0)._replace(wanted_kwh=0.0), self.min_c
        for _ in range(round(hygiene.period_s / 3600)):
            if (best_c := balance.after_c(best_c, self.max_kw)) >= hot_c:
                return
        yield (
            f"{hot_c:g} °C is out of reach: in {plural(hygiene.every_days, 'day')} without a "
            f"draw, max_kw ({self.max_kw:g}) takes the tank from min_c to only {best_c:.1f} °C"
        )


class WaterHeaterController(TankController[WaterHeater], controls=WaterHeater):
    total_labels = (Label("shortfall_kwh", "Hot water short", "kWh"), HYGIENE_LATE)

    def planned(self, at_s: float) -> Device:
        tank, hygiene = super().planned(at_s), self._hygiene(at_s)
        assert isinstance(tank, WaterHeater)
        return replace(tank, hygiene=hygiene.planned()) if hygiene else tank

    def priority(self, at_s: float) -> int:
        return 0 if self._relay and self._relay.must_run else super().priority(at_s)

    def claim_now(self, now: Circumstances) -> Claim:
        claim, hygiene, relay = super().claim_now(now), self._hygiene(now.at_s), self._relay
        meant_kwh, needed_kwh = claim.kw * (now.slot_end_s - now.at_s) / 3600, -inf
        if relay:
            planned_kwh = relay.planned_kwh(now)
            meant_kwh = self.lacking_kwh(self._local_c, now) if planned_kwh is None else planned_kwh
        if hygiene:
            needed_kwh = hygiene.needed_kwh(now, meant_kwh)
            claim = hygiene.claim(claim, now, needed_kwh)
        if not relay:
            return claim
        if "recovering" in self.state:
            needed_kwh = max(needed_kwh, self.lacking_kwh(self.device.min_c, now))
        room_kwh = self.lacking_kwh(self.device.top_c, now)
        return relay.claim(claim, now, meant_kwh, needed_kwh, room_kwh)

    def claim_ahead(self, at_s: float, planned_kw: Vector) -> tuple[Vector, Vector]:
        least_kw, peak_kw = super().claim_ahead(at_s, planned_kw)
        return least_kw, self._relay.peaks_kw(planned_kw) if self._relay else peak_kw

    def undelivered_kw(self, at_s: float, kw: float) -> float:
        """A relay opens, and a cycle that nobody was told of must not count."""
        return 0.0 if self._relay or self.device.hygiene else kw

    def setpoint_outputs(self, setpoint_kw: float, at_s: float) -> Sequence[Output]:
        return [Output("switch", setpoint_kw > 0, device_class="power")] if self._relay else []

    def note_setpoint(self, from_s: float, to_s: float, kw: float) -> None:
        if self._relay:
            self._relay.note_setpoint(to_s - from_s, kw)

    def advance(self, from_s: float, to_s: float, kw: float) -> None:
        hygiene = self._hygiene(from_s)
        super().advance(from_s, to_s, kw)
        if hygiene:
            hygiene.advance(from_s, to_s)
        if self._relay:
            self._relay.advance(to_s - from_s, kw, ends_slot=not self.state["hours"])

    def measure(self, reading: str, value: float, at_s: float) -> None:
        super().measure(reading, value, at_s)
        if hygiene := self._hygiene(at_s):
            hygiene.measure(value, at_s)

    def lapse(self, reading: str, at_s: float) -> None:
        if hygiene := self._hygiene(at_s):
            hygiene.measure(None, at_s)

    def step_clock(self, step: ClockStep) -> None:
        # One that is new to it counts from after the step, which leaves nothing to mend.
        if "hygiene" in self.state and (hygiene := self._hygiene(step.from_s)):
            hygiene.step_clock(step)
        super().step_clock(step)

    def simulated_kw(self, setpoint_kw: float, at_s: float, until_s: float) -> tuple[float, float]:
        if not self._relay:
            return super().simulated_kw(setpoint_kw, at_s, until_s)
        # Switched on, it takes all its power until its own thermostat opens.
        kw, room_kwh = self.device.max_kw, self._lacking_kwh(self.device.top_c, at_s, until_s)
        if setpoint_kw <= 0 or room_kwh < _FULL_KWH:
            return 0.0, until_s
        return kw, min(at_s + 3600 * room_kwh / kw, until_s)

    def durable_state(self) -> object:
        hygiene = self._hygiene(self.start_s) if "hygiene" in self.state else None
        return super().durable_state(), hygiene and hygiene.durable_state()

    def _hygiene(self, at_s: float) -> "HygieneControl | None":
        if self.device.hygiene is None:
            return None
        from bidtree.agents.devices.hygiene_control import HygieneControl

        return HygieneControl(self, self.device.hygiene, at_s)

    @cached_property
    def _relay(self) -> "Relay | None":
        tank = self.device
        if tank.min_run_minutes is None:
            return None
        from bidtree.agents.devices.relay import Relay

        return Relay(self.state, tank.max_kw, 60 * tank.min_run_minutes, tank.horizon.step_s)

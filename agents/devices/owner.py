"""A car's readings in its owner's terms, as changes to its `Stays`. Times are Unix seconds."""

from bidtree.agents.devices.car_battery import likely_share
from bidtree.agents.devices.charger import Stay
from bidtree.agents.devices.controller import CRUMB_KWH, State
from bidtree.agents.devices.ev import Ev
from bidtree.agents.devices.stays import Stays

LEVEL, TARGET, CHARGE_NOW, ENERGY = "level", "target", "charge_now", "energy_needed"


class Owner:
    """It keeps these in the car's state:

    - `level_percent` while that is fresh, and whether the need that was last told came `by_level`.
    - `target_percent`, which takes the place of the file's.
    - `charge_now`, which is missing while the switch is off, and false once it has expired.
    - `stale`, those of the last two that expire when the present stay ends.
    """

    def __init__(self, state: State, car: Ev) -> None:
        self._state, self._car, self._battery = state, car, car.battery
        self.stays = Stays(state, self._usual, car.horizon)

    @property
    def wishes(self) -> tuple[float | None, bool]:
        return self._state.get("target_percent"), self.wants_it_now

    @property
    def wants_it_now(self) -> bool:
        return bool(self._state.get("charge_now"))

    def at_once_kwh(self, stay: Stay, is_next: bool) -> float:
        """The part of a stay's need that must not wait."""
        if is_next and self.wants_it_now:
            return stay.left_kwh
        battery = self._battery
        return battery.at_once_kwh(stay.left_kwh, self._target_percent(stay)) if battery else 0.0

    def is_hurried(self, at_s: float) -> bool:
        if not (self.wants_it_now or self._car.min_percent):
            return False
        stay = self.stays.present(at_s)
        return stay is not None and self.at_once_kwh(stay, is_next=True) > CRUMB_KWH

    def tell(self, reading: str, value: float, at_s: float) -> None:
        state = self._state
        if reading == ENERGY:
            state.pop("by_level", None)
            self.stays.tell_need(value, at_s)
        elif reading == CHARGE_NOW:
            self._switch(bool(value), at_s)
        elif self._battery is None:
            raise ValueError("a percentage needs the car's capacity_kwh in the tree file")
        elif reading == LEVEL:
            state["level_percent"] = value
        elif doubt := likely_share(value):
            raise ValueError(f"it is {doubt}, send that number")
        else:
            self._aim(value, at_s)
        if reading in state.get("stale", ()):
            state["stale"] = [each for each in state["stale"] if each != reading]

    def apply_level(self, at_s: float) -> None:
        """A level says what a car needs once it is here: until then, it may be driven further."""
        level_percent, battery = self._state.get("level_percent"), self._battery
        # Two senders would take turns, and each figure would seem new.
        if level_percent is None or battery is None or ENERGY in self._state.get("heard_s", ()):
            return
        if stay := self.stays.present(at_s):
            self._state["by_level"] = True
            needed_kwh = battery.needed_kwh(level_percent, self._target_percent(stay))
            self.stays.tell_need(needed_kwh, at_s, resolution_kwh=battery.needed_kwh(99, None))

    def lapse(self, reading: str) -> None:
        if reading == LEVEL:
            self._state.pop("level_percent", None)
        else:
            self._state["stale"] = sorted({*self._state.get("stale", ()), reading})

    def expire(self, at_s: float) -> None:
        """A wish that is no longer repeated holds for the stay in which it was made."""
        if not self._state.get("stale") or self.stays.present(at_s):
            return
        stale = self._state.pop("stale")
        if TARGET in stale:
            self._aim(None, at_s)
        if CHARGE_NOW in stale and self.wants_it_now:
            self._state["charge_now"] = False

    def _switch(self, on: bool, at_s: float) -> None:
        # Only a hand on the switch shows that the car is here; a repeated message does not.
        if on and "charge_now" not in self._state:
            self.stays.begin_early(at_s)
        if on:
            self._state["charge_now"] = True
        else:
            self._state.pop("charge_now", None)

    def _aim(self, target_percent: float | None, at_s: float) -> None:
        stay = self.stays.coming(at_s)
        before_percent = self._target_percent(stay)
        self._state["target_percent"] = target_percent
        if self._battery and (after_percent := self._target_percent(stay)) != before_percent:
            kwh = self._battery.raised_kwh(before_percent, after_percent)
            self.stays.raise_needs(
                usual_kwh=kwh * (self._car.target_percent_of(stay) is not None),
                told_kwh=kwh * self._state.get("by_level", False),
            )

    def _target_percent(self, stay: Stay) -> float | None:
        told_percent: float | None = self._state.get("target_percent")
        return self._car.target_percent_of(stay) if told_percent is None else told_percent

    def _usual(self, from_s: float, to_s: float) -> list[Stay]:
        """A need that the file gives without a target is the same under any."""
        stays, told_percent = self._car.stays(from_s, to_s), self._state.get("target_percent")
        if self._battery and told_percent is not None:
            for n, stay in enumerate(stays):
                if (own_percent := self._car.target_percent_of(stay)) is not None:
                    kwh = stay.left_kwh + self._battery.raised_kwh(own_percent, told_percent)
                    stays[n] = stay._replace(left_kwh=kwh)
        return stays

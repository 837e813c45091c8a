"""A car's level in percent, as energy at the meter."""

from typing import NamedTuple

USUAL_EFFICIENCY, FULL_PERCENT = 0.9, 100.0


def likely_share(percent: float) -> str:
    """Words for a percentage that was probably meant as a share of 1. Empty for any other."""
    return f"only {percent:g} %; for {FULL_PERCENT * percent:g} %" if 0 < percent <= 1 else ""


class CarBattery(NamedTuple):
    capacity_kwh: float
    efficiency: float
    min_percent: float
    """Up to this, it is charged at once. No target counts as lower."""

    def needed_kwh(self, level_percent: float, target_percent: float | None) -> float:
        """Negative for a level above the target, which is a full battery if there is none."""
        target_percent = FULL_PERCENT if target_percent is None else target_percent
        missing_percent = max(target_percent, self.min_percent) - level_percent
        return missing_percent / FULL_PERCENT * self.capacity_kwh / self.efficiency

    def at_once_kwh(self, needed_kwh: float, target_percent: float | None) -> float:
        """The part of a need that lies below the minimum."""
        may_wait_kwh = self.needed_kwh(self.min_percent, target_percent)
        return max(needed_kwh - may_wait_kwh, 0.0) if self.min_percent else 0.0

    def raised_kwh(self, old_percent: float | None, new_percent: float | None) -> float:
        """What another target adds to any need."""
        return self.needed_kwh(0.0, new_percent) - self.needed_kwh(0.0, old_percent)

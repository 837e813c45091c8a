"""Currents as power, at a power factor of 1 and with equal current on each phase."""

from typing import Any

import numpy as np

from bidtree.agents.settings.fields import Setting, integer, number, related, settings_of

USUAL_VOLTS = 230.0
_ROUNDING_KW = 1e-6


def phases_field(meaning: str) -> Any:
    return integer(meaning, default=None, least=1, most=3)


def volts_field() -> Any:
    meaning = f"With `phases`: the voltage from a phase to neutral. Default: {USUAL_VOLTS:g}."
    hint = "volts is from a phase to neutral: for 400 V between phases, write 230"
    return Setting("number", meaning, None, "V", least=50, most=350, range_hint=hint).declared()


def fuse_field(meaning: str, instead_of: str) -> Any:
    declared = number(meaning, "A", default=None, least=0)
    return related(declared, instead_of=instead_of, needs="phases")


def fuses_in_kw(holder: Any) -> dict[str, Any]:
    """The changes to settings that restate each `fuse_field` as the series that it stands for."""
    changes: dict[str, Any] = {"phases": None, "volts": None}
    for key, setting in settings_of(holder).items():
        if setting.unit == "A" and setting.instead_of and getattr(holder, key) is not None:
            kw = power_kw(getattr(holder, key), holder.phases, holder.volts)
            changes |= {key: None, setting.instead_of: np.full(holder.horizon.slots, kw)}
    return changes


def power_kw(amps: float, phases: int | None, volts: float | None) -> float:
    """Without `phases` there are no amperes, and this is 0."""
    return amps * (phases or 0) * (volts or USUAL_VOLTS) / 1000


def rounded_down(kw: Any, step_kw: float) -> Any:
    """To whole steps, if there are any. It takes a number or an array."""
    return np.floor((kw + _ROUNDING_KW) / step_kw) * step_kw if step_kw else kw


def rounded_up(kw: Any, step_kw: float) -> Any:
    return 0.0 - rounded_down(-kw, step_kw)

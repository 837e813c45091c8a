"""Time zones by name."""

from datetime import tzinfo
from zoneinfo import ZoneInfo, available_timezones

from bidtree.topology.parsing.validation import nearest


def time_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        cities = {zone.rpartition("/")[2]: zone for zone in zones}
        meant = nearest(name, zones) if "/" in name else cities.get(nearest(name, cities) or "")
        hint = f"did you mean {meant!r}?" if meant else "expected a name such as Europe/Oslo"
        raise ValueError(f"unknown time zone {name!r}; {hint}") from None

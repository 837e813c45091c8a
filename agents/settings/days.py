"""The days of the week, as a tree file names them."""

WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
"""In the order of `date.weekday`."""

Days = tuple[str, ...]
"""Some of `WEEK`, in its order."""


def skips_days(days: Days | None) -> bool:
    """A routine on all seven is the daily one."""
    return days not in (None, WEEK)

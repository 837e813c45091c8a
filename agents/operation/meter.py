"""What a node's meter says about the *other load*: all that it neither commands nor hears of."""

from collections import deque
from math import exp, inf

from bidtree.agents.devices.controller import State

HOLD_S = 60.0
"""Other load counts at once when it rises, and for this long after it has fallen."""
DEADBAND_KW = 0.1
"""A smaller fall is noise."""

_ROUNDING_KW = 0.005
# What a meter last showed is counted on for this long after it has gone stale.
_LAST_SEEN_S = 3600.0
_LASTING_S = 2 * 3600.0
# A meter that has said nothing for this long has been taken away.
_FORGOTTEN_S = 7 * 86_400.0


class Recent:
    """The values that something has had lately, which a meter that lags may still be showing."""

    def __init__(self, lag_s: float) -> None:
        self._lag_s, self.value = lag_s, 0.0
        self.changed_s = -inf
        self._ended: deque[tuple[float, float]] = deque()

    def note(self, value: float, at_s: float) -> None:
        if value != self.value:
            self._forget(at_s)
            self._ended.append((at_s, self.value))
            self.value, self.changed_s = value, at_s

    def range(self, at_s: float) -> tuple[float, float]:
        self._forget(at_s)
        values = [self.value, *(value for _, value in self._ended)]
        return min(values), max(values)

    def step_clock(self, seconds: float) -> None:
        self.changed_s += seconds
        self._ended = deque((at_s + seconds, value) for at_s, value in self._ended)

    def _forget(self, at_s: float) -> None:
        while self._ended and not 0 <= at_s - self._ended[0][0] < self._lag_s:
            self._ended.popleft()


class _Peak:
    def __init__(self, kw: float) -> None:
        self.kw = self._latest_kw = self._next_kw = kw
        self.until_s = inf

    def note(self, kw: float, at_s: float) -> None:
        self._latest_kw = kw
        if kw > self.kw + 1e-9:
            # Noise would otherwise raise it by a few watts at a time.
            step_kw = DEADBAND_KW / 2 if kw > self.kw + _ROUNDING_KW else 0.0
            self.kw, self.until_s = max(kw, self.kw + step_kw), inf
        elif kw > self.kw - DEADBAND_KW:
            self.until_s = inf
        elif self.until_s == inf:
            self._next_kw, self.until_s = kw, at_s + HOLD_S
        else:
            self._next_kw = max(self._next_kw, kw)

    def release(self, at_s: float) -> None:
        if at_s >= self.until_s:
            self.kw, self.until_s = self._next_kw, inf
            self.note(self._latest_kw, at_s)


class Meter:
    def __init__(self, saved: State, margin_kw: float) -> None:
        self.margin_kw = margin_kw
        self.reading_kw: float | None = None
        """The node's net power, while that is fresh."""
        self.other_kw: float | None = None
        self.lasting_kw: float = saved.get("lasting_kw", 0.0)
        """By how much the other load has been above its forecast, over the last hours."""
        self._mean_kw, self._read_s = self.lasting_kw, saved.get("read_s")
        self._peaks: tuple[_Peak, ...] = ()
        self._last_seen: tuple[float, float, float] | None = None
        """Until when it counts, and the peaks by side."""

    def saved(self) -> State:
        return {"lasting_kw": self.lasting_kw, "read_s": self._read_s}

    @property
    def stale(self) -> bool:
        return self.reading_kw is None and self._read_s is not None

    @property
    def until_s(self) -> float:
        last_seen_s = self._last_seen[0] if self._last_seen else inf
        return min([last_seen_s, *(peak.until_s for peak in self._peaks)])

    @property
    def estimates(self) -> tuple[float | None, ...]:
        return self.other_kw, *(peak.kw for peak in self._peaks)

    def read(self, kw: float, at_s: float) -> None:
        self.reading_kw, self._read_s, self._last_seen = kw, at_s, None

    def observe(self, least_kw: float, most_kw: float, forecast_kw: float, at_s: float) -> None:
        """The other load is in this range, which is wide while devices are changing their power."""
        known_kw = forecast_kw if self.other_kw is None else self.other_kw
        kw = min(max(known_kw, least_kw), most_kw)
        if self.other_kw is None or abs(kw - known_kw) >= DEADBAND_KW / 2:
            self.other_kw = kw
        self._peaks = self._peaks or (_Peak(kw), _Peak(-kw))
        for peak, sign in zip(self._peaks, (1, -1), strict=True):
            peak.note(sign * kw, at_s)

    def lapse(self) -> None:
        if self.reading_kw is not None and self._read_s and self._peaks:
            self._last_seen = self._read_s + _LAST_SEEN_S, self._peaks[0].kw, self._peaks[1].kw
        self.reading_kw, self.other_kw, self._peaks = None, None, ()

    def release(self, at_s: float) -> None:
        if self._last_seen and at_s >= self._last_seen[0]:
            self._last_seen = None
        for peak in self._peaks:
            peak.release(at_s)

    def step_clock(self, seconds: float) -> None:
        """What it has seen keeps its age."""
        for peak in self._peaks:
            peak.until_s += seconds
        if self._last_seen:
            self._last_seen = self._last_seen[0] + seconds, *self._last_seen[1:]
        if self.reading_kw is not None and self._read_s is not None:
            self._read_s += seconds

    def note_span(self, seconds: float, forecast_kw: float) -> None:
        if self.other_kw is not None:
            error_kw = self.other_kw - forecast_kw
            self._mean_kw += (error_kw - self._mean_kw) * (1 - exp(-seconds / _LASTING_S))

    def begin_slot(self, at_s: float) -> None:
        if self._read_s is not None and at_s - self._read_s > _FORGOTTEN_S and self.stale:
            self._read_s = None
        if self._read_s is None and self.other_kw is None:
            self._mean_kw = 0.0
        self.lasting_kw = round(self._mean_kw, 1)

    def errors_kw(self, forecast_kw: float) -> tuple[float, float]:
        """By side: how much more than the forecast to count on now."""
        margin_kw, errors_kw = self.margin_kw * self.stale, [self.errors_ahead_kw()]
        seen_kw = [self._last_seen[1:]] if self._last_seen else []
        if self._peaks:
            seen_kw.append((self._peaks[0].kw, self._peaks[1].kw))
            errors_kw *= self.stale
        errors_kw += [
            (high - forecast_kw + margin_kw, low + forecast_kw + margin_kw) for high, low in seen_kw
        ]
        import_kw, export_kw = map(max, zip(*errors_kw, strict=True))
        return import_kw, export_kw

    def errors_ahead_kw(self) -> tuple[float, float]:
        if self.stale:
            return self.margin_kw + max(self.lasting_kw, 0), self.margin_kw - min(
                self.lasting_kw, 0
            )
        return self.lasting_kw, -self.lasting_kw

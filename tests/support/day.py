"""A live tree that notes its powers, and homes to put into it."""

from itertools import pairwise

from support.live_tree import MQTT, LiveTree
from support.trees import feeder, home

NIGHT = [{"price_per_kwh": {"00:00": 0.1, "05:00": 0.25, "17:00": 0.45, "21:00": 0.25}}]
CAR = {"type": "ev", "max_kw": 11, "energy_kwh": 12, "arrive": "18:00", "depart": "07:00"}
HUNGRY = {"type": "ev", "max_kw": 11, "energy_kwh": 60, "arrive": "12:00", "depart": "20:00"}
HOUSE = {"type": "load", "kw": 0.5}
NOW_CHEAP = [{"price_per_kwh": {"12:00": 0.1, "13:00": 0.2, "14:00": 0.3}}]
DAILY = {"daily_at": "12:00"}


class Day(LiveTree):
    """It notes every power that lasted."""

    def begin(self):
        self.spans = []
        self.watchers.append(
            lambda s: self.spans.append((self.now_s, s, {n: self.load_kw(n) for n in self.whole}))
        )
        self.start()
        return self

    def peak_kw(self, name, since_s=0):
        return max(kw[name] for at_s, s, kw in self.spans if at_s + s > since_s)

    def kwh(self, name, from_s=0, to_s=1e9):
        overlaps = ((min(at_s + s, to_s) - max(at_s, from_s), kw) for at_s, s, kw in self.spans)
        return sum(max(s, 0) * kw[name] for s, kw in overlaps) / 3600

    def kw(self, name, device="ev"):
        return self.homes[name].drawn_kw[device]

    def unmet_kwh(self):
        return sum(s.get("unmet_kwh", 0) for h in self.homes.values() for s in h.states.values())

    def changes(self, name, since_s):
        loads_kw = [kw[name] for at_s, s, kw in self.spans if at_s + s > since_s]
        return sum(abs(a - b) > 1e-6 for a, b in pairwise(loads_kw))


def house(name, *devices, **settings):
    return home(name, *devices, **{"mqtt": MQTT} | settings)


def street(*homes, **settings):
    return feeder("street", *homes, **{"mqtt": MQTT} | settings)

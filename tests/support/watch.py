"""What must hold of a live tree at every instant, whatever goes wrong."""

from collections import Counter, defaultdict, deque
from math import inf

from bidtree.agents.operation.site import HANDOVER_S

from support.live_tree import TRIMMABLE

REACTION_S, _LAST_KW = 30, 0.1
"""As the manual states it: this long for all but the last 0.1 kW, and twice as long for that."""
_CHATTER, _CHATTER_S = 30, 300
"""No charger's power changes this often in this time."""
_TRACE_KW, _INSTANT_S, _NOTICEABLE_KWH = 2e-3, 1e-4, 0.1


def _allowed_kw(since_rise_s):
    if since_rise_s <= REACTION_S:
        return inf
    return _LAST_KW if since_rise_s <= 2 * REACTION_S else _TRACE_KW


class Watch:
    def __init__(self, live):
        self.live, self.seen = live, Counter()
        self.outside_kw, self.troubles = {}, 0
        self._calm_s, self._risen_s, self._rising_kw = 0.0, {}, {}
        self._fallen_s, self._drawn_kw, self._doubt_s = 0.0, {}, -inf
        self._cars_kw, self._changes_s = {}, defaultdict(lambda: deque(maxlen=_CHATTER))
        self._unmet_kwh, self._reported = Counter(), set()
        live.watchers += [self._check_limits, self._check_calm, self._check_needs]

    def trouble(self, more=0):
        """A link or a node fails, or with -1 is mended."""
        self.troubles, self._calm_s = self.troubles + more, self.live.now_s
        if self._doubt_s > self.live.now_s:
            self.doubt()

    def doubt(self):
        """A node no longer knows which caps hold, and must first hear from its neighbours."""
        self._calm_s = self.live.now_s
        self._doubt_s = inf if self.troubles else self.live.now_s + REACTION_S

    def _check_calm(self, _):
        for name, own in self.live.homes.items():
            kw, changes_s = own.drawn_kw.get("ev", 0.0), self._changes_s[name]
            if abs(kw - self._cars_kw.get(name, 0.0)) > _TRACE_KW:
                self._cars_kw[name] = kw
                changes_s.append(self.live.now_s)
                often = len(changes_s) == _CHATTER and changes_s[-1] - changes_s[0] < _CHATTER_S
                assert not often, f"the charger of {name} chatters"

    def _check_needs(self, passing_s):
        """A car leaves full, or its home has said during the stay that something is wrong."""
        live = self.live
        for name, own in live.homes.items():
            unmet_kwh = own.states["ev"].get("unmet_kwh", 0.0)
            if (short_kwh := unmet_kwh - self._unmet_kwh[name]) > _NOTICEABLE_KWH:
                assert name in self._reported, f"{name} never said that {short_kwh} kWh are missing"
                self.seen["needs reported"] += 1
            self._unmet_kwh[name] = unmet_kwh
            if not own.controllers["ev"].simulated_readings(own.at_s)["plugged"]:
                self._reported.discard(name)
            elif passing_s >= _INSTANT_S and name not in self._reported and self._warns(name):
                self._reported.add(name)

    def _warns(self, name):
        """Its broker says `offline`, or its `warning` names the car or the clock."""
        if (bridge := self.live.bridges.get(name)) is None:
            return True
        problems = self.live.operations[bridge.process].problems()
        return "ev" in bridge.connection.shortfalls or "clock" in problems

    def _check_limits(self, passing_s):
        if passing_s < _INSTANT_S:
            return
        live, end_s = self.live, self.live.now_s + passing_s
        running = live.homes.keys() & live.bridges.keys()
        caps_kw = {name: live.connection(name).cap_kw[:, 0].tolist() for name in running}
        fixed_kw = {name: self._untrimmable_kw(name) for name in live.whole}
        self._note_rises(fixed_kw)
        self._note_falls(caps_kw)
        for name in running:
            over_kw = live.load_kw(name) - max(caps_kw[name][0], fixed_kw[name])
            assert over_kw <= _allowed_kw(end_s - self._risen_s[name]), f"{name} breaks its cap"
        calm_s = end_s - max(self._calm_s, *self._risen_s.values())
        for name in live.whole:
            limits_kw = self._limits_kw(name)
            homes = [each for each in live.below[name] if each in live.homes]
            if end_s > self._doubt_s and all(each in caps_kw for each in homes):
                for side, kw in enumerate(limits_kw):
                    held_kw = sum(caps_kw[each][side] for each in homes)
                    assert held_kw <= kw + _TRACE_KW, f"the caps below {name} exceed its limit"
            if self.troubles or calm_s <= REACTION_S:
                continue
            load_kw = live.load_kw(name)
            limit_kw = min(limits_kw[0], self.outside_kw.get(name, inf))
            most_kw = max(limit_kw, sum(fixed_kw[each] for each in live.below[name]))
            assert load_kw <= most_kw + _allowed_kw(calm_s), f"{name} is overloaded"
            over_kw = -load_kw - limits_kw[1]
            assert over_kw <= _allowed_kw(end_s - self._fallen_s), f"{name} exports too much"
            self.seen["hours at a limit"] += passing_s / 3600 * (load_kw > limit_kw - 0.2)
        self.seen["hours in trouble"] += passing_s / 3600 * bool(self.troubles)

    def _limits_kw(self, name):
        """Boxes disagree a little on when a slot begins. With a wrong clock it may be any slot."""
        live, node = self.live, self.live.whole[name]
        sides_kw = node.import_limit_kw, node.export_limit_kw
        if abs(live.skew_s[name]) > HANDOVER_S:
            return [kw.max() for kw in sides_kw]
        before, after = (
            live.period.shift_at(live.start_s + max(live.now_s + s, 0))
            for s in (-HANDOVER_S, HANDOVER_S)
        )
        return [max(kw[before], kw[after]) for kw in sides_kw]

    def _untrimmable_kw(self, name):
        """A battery or panels that stop feeding in raise it too, so they count as they are."""
        own = self.live.homes[name].drawn_kw if name in self.live.homes else {}
        fixed_kw = (kw if each in ("load", "appliance") else min(kw, 0) for each, kw in own.items())
        return sum(fixed_kw) + self.live.other_kw[name]

    def _note_rises(self, fixed_kw):
        """So is power that was counted on and does not come, or a run that outlasts its order."""
        live = self.live
        rising_kw = {(name, "load"): kw for name, kw in fixed_kw.items()} | {
            (name, device): live.lacking_kw(name, device)
            for name in live.homes
            for device in ("pv", "battery", "appliance")
        }
        for (name, what), kw in rising_kw.items():
            if kw > self._rising_kw.get((name, what), -inf) + _TRACE_KW:
                self._risen_s[name] = live.now_s
        self._rising_kw = rising_kw

    def _note_falls(self, caps_kw):
        """Power that is no longer drawn is exported, until panels have been told."""
        live = self.live
        drawn_kw = {
            name: live.other_kw[name] + sum(max(kw, 0) for kw in own.drawn_kw.values())
            for name, own in live.homes.items()
        } | {name: kw for name, kw in live.other_kw.items() if name not in live.homes}
        # So is power that a device was told to take and leaves, or was given up on and comes.
        drawn_kw |= {
            (name, device): live.lacking_kw(name, device)
            for name in live.homes
            for device in TRIMMABLE
        }
        # A home keeps its import cap first, while caps that agree are on their way.
        drawn_kw |= {(name, "caps"): min(sum(kw), 0.0) for name, kw in caps_kw.items()}
        if any(kw < self._drawn_kw.get(name, 0) - _TRACE_KW for name, kw in drawn_kw.items()):
            self._fallen_s = live.now_s
        self._drawn_kw = drawn_kw

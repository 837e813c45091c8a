"""Seeded days of wrong forecasts, loss, delay, partitions and restarts, and what must hold."""

import random
from collections import Counter, defaultdict, deque
from math import inf

from bidtree.agents.operation.site import HANDOVER_S

from support.live_tree import MQTT, TRIMMABLE, LiveTree, seldom_keep_alive
from support.trees import feeder, home, tree

REACTION_S, _LAST_KW = 30, 0.1
"""As the manual states it: this long for all but the last 0.1 kW, and twice as long for that."""
_CHATTER, _CHATTER_S = 30, 300
"""No charger's power changes this often in this time."""
DAY_S, _TRACE_KW, _INSTANT_S = 86_400, 2e-3, 1e-4


def _devices(rng, days, slots):
    def stay(day):
        arrive, hours = 14 + rng.uniform(0, 9), rng.uniform(2, 15)
        times = [divmod(round((24 * day + each) * 60), 1440) for each in (arrive, arrive + hours)]
        dates = [f"2025-01-{15 + d}T{m // 60:02}:{m % 60:02}" for d, m in times]
        return {"arrive": dates[0], "depart": dates[1], "energy_kwh": rng.uniform(1, 25)}

    loads_kw = [rng.uniform(0, 1.5) for _ in range(slots)]
    load_kw = loads_kw if rng.random() < 0.25 else loads_kw[0]
    load = {"type": "load", "kw": 0.5, "actual": {"kw": load_kw}}
    car = {"type": "ev", "max_kw": 7, "energy_kwh": 10, "arrive": "18:00", "depart": "07:00"}
    car |= {
        "actual": {
            "sessions": [stay(day) for day in range(days) if rng.random() < 0.5],
            "max_kw": rng.choice([7, 7, 4.5]),
        }
    }
    tank = {"type": "water_heater", "volume_l": 200, "max_kw": 3, "draw_l_per_h": 5}
    others = [
        tank | {"actual": {"draw_l_per_h": {"06:00": 50, "09:00": rng.uniform(0, 9)}}},
        {"type": "battery", "capacity_kwh": 6, "max_kw": 3, "actual": {"efficiency": 0.9}},
        {"type": "appliance", "kw": 2, "minutes": 100, "earliest": "19:00", "latest": "06:00"},
        {"type": "pv", "available_kw": {"12:00": 5, "20:00": 0}},
    ]
    return (
        load,
        car | {"min_kw": rng.choice([0, 0, 1.4])},
        *rng.sample(others, rng.choice([0, 0, 1])),
    )


def bad_tree(rng, days):
    """Two or three homes, one to three links below the root."""
    step_minutes, depth = 480, rng.choice([1, 2, 3])
    homes = [
        home(name, *_devices(rng, days, 3), mqtt=MQTT, import_limit_kw=rng.choice([9, 14, inf]))
        for name in "abc"[: rng.choice([2, 2, 3])]
    ]
    below = homes
    for level in range(depth - 1):
        kept = rng.choice([len(below), len(below), max(len(below) - 1, 1)])
        limits = {
            "import_limit_kw": rng.choice([7, 10, inf]),
            "export_limit_kw": rng.choice([3, inf]),
        }
        pack = not level and rng.random() < 0.15
        below = [feeder(f"f{level}", *below[:kept], mqtt=MQTT, pack=pack, **limits), *below[kept:]]
    prices = [{"price_per_kwh": {"20:00": 0.1, "04:00": 0.2, "12:00": 0.3}, "min_kw": -50}]
    limit_kw = rng.choice([8, 11, {"20:00": 7, "04:00": 12}])
    content = tree(
        *below,
        hours=24,
        step_minutes=step_minutes,
        sources=prices,
        mqtt=MQTT,
        import_limit_kw=limit_kw,
    )
    schedule = rng.choice([{"daily_at": "12:00"}, {"daily_at": "12:00"}, {"every_minutes": 960}])
    return content | {"schedule": schedule, "market": {"max_rounds": 2}}


def _allowed_kw(since_rise_s):
    if since_rise_s <= REACTION_S:
        return inf
    return _LAST_KW if since_rise_s <= 2 * REACTION_S else _TRACE_KW


class Watch:
    def __init__(self, live):
        self.live, self.seen = live, Counter()
        self.outside_kw, self.troubles = {}, 0
        self._calm_s, self._risen_s, self._rising_kw = 0.0, {}, {}
        self._fallen_s, self._drawn_kw = 0.0, {}
        self._cars_kw, self._changes_s = {}, defaultdict(lambda: deque(maxlen=_CHATTER))
        live.watchers += [self._check, self._check_calm]

    def trouble(self, more=0):
        self.troubles, self._calm_s = self.troubles + more, self.live.now_s

    def _untrimmable_kw(self, name):
        """A battery or panels that stop feeding in raise it too, so they count as they are."""
        own = self.live.homes[name].drawn_kw if name in self.live.homes else {}
        fixed_kw = (kw if each in ("load", "appliance") else min(kw, 0) for each, kw in own.items())
        return sum(fixed_kw) + self.live.other_kw[name]

    def _check_calm(self, _):
        for name, own in self.live.homes.items():
            kw, changes_s = own.drawn_kw.get("ev", 0.0), self._changes_s[name]
            if abs(kw - self._cars_kw.get(name, 0.0)) > _TRACE_KW:
                self._cars_kw[name] = kw
                changes_s.append(self.live.now_s)
                often = len(changes_s) == _CHATTER and changes_s[-1] - changes_s[0] < _CHATTER_S
                assert not often, f"the charger of {name} chatters"

    def _check(self, passing_s):
        if passing_s < _INSTANT_S:
            return
        live, now_s = self.live, self.live.now_s
        end_s, running = now_s + passing_s, live.homes.keys() & live.bridges.keys()
        caps_kw = {name: live.connection(name).cap_kw[:, 0].tolist() for name in running}
        fixed_kw = {name: self._untrimmable_kw(name) for name in live.whole}
        # Power from panels or a battery that was counted on and does not come is a rise too.
        rising_kw = {(name, "load"): kw for name, kw in fixed_kw.items()}
        rising_kw |= {
            (name, device): live.lacking_kw(name, device)
            for name in live.homes
            for device in ("pv", "battery")
        }
        for (name, what), kw in rising_kw.items():
            if kw > self._rising_kw.get((name, what), -inf) + _TRACE_KW:
                self._risen_s[name] = now_s
        self._rising_kw = rising_kw
        # Power that is no longer drawn is exported, until panels have been told.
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
            self._fallen_s = now_s
        self._drawn_kw = drawn_kw
        for name in running:
            over_kw = live.load_kw(name) - max(caps_kw[name][0], fixed_kw[name])
            assert over_kw <= _allowed_kw(end_s - self._risen_s[name]), f"{name} breaks its cap"
        calm_s = end_s - max(self._calm_s, *self._risen_s.values())
        # Boxes disagree a little on when a slot begins, and so on when its limit does.
        before, after = (
            live.period.shift_at(live.start_s + max(now_s + s, 0))
            for s in (-HANDOVER_S, HANDOVER_S)
        )
        for name, node in live.whole.items():
            sides_kw = node.import_limit_kw, node.export_limit_kw
            limits_kw = [max(kw[before], kw[after]) for kw in sides_kw]
            homes = [each for each in live.below[name] if each in live.homes]
            if all(each in caps_kw for each in homes):
                for side, kw in enumerate(limits_kw):
                    held_kw = sum(caps_kw[each][side] for each in homes)
                    assert held_kw <= kw + _TRACE_KW, f"the caps below {name} exceed its limit"
            if self.troubles or calm_s <= REACTION_S:
                continue
            load_kw, limit_kw = (
                live.load_kw(name),
                min(limits_kw[0], self.outside_kw.get(name, inf)),
            )
            most_kw = max(limit_kw, sum(fixed_kw[each] for each in live.below[name]))
            assert load_kw <= most_kw + _allowed_kw(calm_s), f"{name} is overloaded"
            over_kw = -load_kw - limits_kw[1]
            assert over_kw <= _allowed_kw(end_s - self._fallen_s), f"{name} exports too much"
            self.seen["hours at a limit"] += passing_s / 3600 * (load_kw > limit_kw - 0.2)
        self.seen["hours in trouble"] += passing_s / 3600 * bool(self.troubles)


def _schedule_day(live, watch, rng, day_s):
    def during(seconds, begin, end):
        from_s = day_s + rng.uniform(0, DAY_S)
        live.at(from_s, begin)
        live.at(from_s + seconds, end)

    def trouble(seconds, begin, end):
        during(seconds, lambda: (watch.trouble(1), begin()), lambda: (end(), watch.trouble(-1)))

    def start(name):
        if name not in live.agents:
            live.start(name)
            # The broker retains a limit.
            for each in live.below[name]:
                live.say(each, "import_limit", watch.outside_kw.get(each, "none"))

    def limit(name, kw):
        watch.outside_kw.pop(name, None) if kw == "none" else watch.outside_kw.update({name: kw})
        watch.trouble()
        live.say(name, "import_limit", kw)

    def lossy(loss, slowest_s):
        copies = lambda: 0 if rng.random() < loss else rng.choice([1, 1, 1, 2])  # noqa: E731
        live.delays_s = lambda: [rng.uniform(0, slowest_s) for _ in range(copies())]

    def sound():
        live.delays_s = lambda: [0.02]
        for name in live.parents.keys() - live.cut:
            live.heal(name)  # in place of the signs of life

    name, kw = rng.choice(sorted(live.metered)), rng.uniform(1, 4)
    if rng.random() < 0.5:
        during(
            rng.choice([30, 3000]), lambda: live.switch(name, kw), lambda: live.switch(name, 0.0)
        )
    seconds = rng.choice([1, 20, 600, 20_000, 20_000, 110_000])
    match rng.choice(["loss", "partition", "restart", "limit", "none"]):
        case "loss":
            loss, slowest_s = rng.choice([0, 0.1, 0.4]), rng.choice([0.1, 2, 6])
            trouble(min(seconds, 20_000), lambda: lossy(loss, slowest_s), sound)
        case "partition":
            child = rng.choice(sorted(live.parents))
            trouble(seconds, lambda: live.partition(child), lambda: live.heal(child))
        case "restart":
            node = rng.choice(sorted(live.nodes))
            trouble(seconds, lambda: live.kill(node), lambda: start(node))
        case "limit":
            limited, limit_kw = rng.choice(sorted(live.whole)), rng.uniform(5.6, 8)
            during(
                min(seconds, 20_000),
                lambda: limit(limited, limit_kw),
                lambda: limit(limited, "none"),
            )


def thin_out(monkeypatch):
    """Fewer signs of life and fewer clearings, neither of which any cap relies on."""
    seldom_keep_alive(monkeypatch)
    monkeypatch.setattr("bidtree.agents.operation.clearing_times.ROOT_EVERY_S", DAY_S)


def play_days(folder, seed, days):
    """Returns how much of what is worth seeing was seen."""
    rng = random.Random(seed)
    content = bad_tree(rng, days)
    with LiveTree(folder, content, days) as live:
        live.metered = {n for n in live.whole if n in live.homes or rng.random() < 0.3}
        live.skew_s.update({name: rng.uniform(0, HANDOVER_S / 2) for name in live.nodes})
        live.counts_down, watch = seed % 4 == 0, Watch(live)
        for day in range(days):
            _schedule_day(live, watch, rng, day * DAY_S)
        live.start()
        try:
            live.run_to(days * DAY_S)
        except BaseException as error:
            error.add_note(f"seed {seed}, after {live.now_s:.3f} s")
            raise
        for name, own in live.homes.items():
            wanted = live.whole[name].actual_devices[1].sessions
            watch.seen["kWh wanted"] += sum(each.energy_kwh for each in wanted)
            watch.seen["kWh unmet"] += own.states["ev"].get("unmet_kwh", 0.0)
        return watch.seen + Counter(days=days)

"""Seeded days of wrong forecasts, failing links, restarts, wrong clocks and failing cards."""

import random
from collections import Counter
from math import inf

from bidtree.agents.operation.site import HANDOVER_S
from bidtree.topology.deployment.lasting_journal import RETRY_S

from support.cards import Cards, flip_a_bit
from support.live_tree import MQTT, LiveTree, seldom_keep_alive
from support.trees import feeder, home, tree
from support.watch import Watch

DAY_S = 86_400
_FAULTS = "loss", "partition", "restart", "limit", "step", "power cut", "full disk", "damage"
_STEPS_S = 100, 17_000, DAY_S, 400 * DAY_S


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


def _schedule_day(live, watch, cards, rng, day_s):
    def during(seconds, begin, end):
        from_s = day_s + rng.uniform(0, DAY_S)
        live.at(from_s, begin)
        live.at(from_s + seconds, end)
        return from_s

    def trouble(seconds, begin, end):
        return during(
            seconds, lambda: (watch.trouble(1), begin()), lambda: (end(), watch.trouble(-1))
        )

    def start(name):
        if name not in live.agents:
            if name in live.unkept or abs(live.skew_s[name]) > HANDOVER_S:
                watch.doubt()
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

    def step(name, seconds):
        # A home that has heard its parent's time keeps to its caps by that.
        watch.trouble() if name in live.homes and not watch.troubles else watch.doubt()
        live.step_clock(name, seconds)

    def fail(name, failing):
        cards.fail(live.journal_path(name), failing)
        live.wake(name, RETRY_S + 1)

    def damage(name):
        live.kill(name)
        live.unkept.add(name)
        flip_a_bit(live.journal_path(name), rng)

    name, kw = rng.choice(sorted(live.metered)), rng.uniform(1, 4)
    if rng.random() < 0.5:
        during(
            rng.choice([30, 3000]), lambda: live.switch(name, kw), lambda: live.switch(name, 0.0)
        )
    seconds = rng.choice([1, 20, 600, 20_000, 20_000, 110_000])
    node, step_s = rng.choice(sorted(live.nodes)), rng.choice(_STEPS_S) * rng.choice([-1, 1])
    match rng.choice(_FAULTS):
        case "loss":
            loss, slowest_s = rng.choice([0, 0.1, 0.4]), rng.choice([0.1, 2, 6])
            trouble(min(seconds, 20_000), lambda: lossy(loss, slowest_s), sound)
        case "partition":
            child = rng.choice(sorted(live.parents))
            trouble(seconds, lambda: live.partition(child), lambda: live.heal(child))
        case "restart":
            trouble(seconds, lambda: live.kill(node), lambda: start(node))
        case "step":
            during(min(seconds, 20_000), lambda: step(node, step_s), lambda: step(node, -step_s))
        case "power cut":
            # The box boots at the time at which it went off, and soon learns the right one.
            from_s = trouble(
                seconds, lambda: (live.kill(node), step(node, -seconds)), lambda: start(node)
            )
            live.at(from_s + seconds + rng.choice([1, 60, 3000]), step, node, seconds)
        case "full disk":
            during(seconds, lambda: fail(node, True), lambda: fail(node, False))
        case "damage":
            trouble(min(seconds, 20), lambda: damage(node), lambda: start(node))
        case "limit":
            limited, limit_kw = rng.choice(sorted(live.whole)), rng.uniform(5.6, 8)
            during(
                min(seconds, 20_000),
                lambda: limit(limited, limit_kw),
                lambda: limit(limited, "none"),
            )


def _thin_out(monkeypatch):
    """Fewer signs of life and fewer clearings, neither of which any cap relies on."""
    seldom_keep_alive(monkeypatch)
    monkeypatch.setattr("bidtree.agents.operation.clearing_times.ROOT_EVERY_S", DAY_S)


def play_days(folder, monkeypatch, seed, days):
    """Returns how much of what is worth seeing was seen."""
    _thin_out(monkeypatch)
    rng, cards = random.Random(seed), Cards(monkeypatch)
    content = bad_tree(rng, days)
    with LiveTree(folder, content, days) as live:
        live.metered = {n for n in live.whole if n in live.homes or rng.random() < 0.3}
        live.skew_s.update({name: rng.uniform(0, HANDOVER_S / 2) for name in live.nodes})
        live.counts_down, watch = seed % 4 == 0, Watch(live)
        for day in range(days):
            _schedule_day(live, watch, cards, rng, day * DAY_S)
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

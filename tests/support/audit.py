"""Checks plans against the documented equations with HiGHS, sharing no code with the product.

It reads trees as `support.trees` and `bidtree expand` write them: series as numbers or lists.
"""

from datetime import datetime, time
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import coo_array

MOST_KW = 200
"""Beyond the load of any node whose export pays more than its import costs."""


class Lp:
    def __init__(self):
        self.costs, self.bounds, self.equalities, self.inequalities = [], [], [], []
        self.switches = set()

    def variable(self, low=None, high=None, cost=0.0):
        self.costs.append(cost)
        self.bounds.append((low, high))
        return len(self.costs) - 1

    def switch(self):
        self.switches.add(column := self.variable(0, 1))
        return column

    def minimum(self):
        def matrix(rows):
            if not rows:
                return None, None
            entries = [(row, *term) for row, (terms, _) in enumerate(rows) for term in terms]
            *places, factors = zip(*entries, strict=True)
            shape = len(rows), len(self.costs)
            return coo_array((factors, places), shape, float), [right for _, right in rows]

        options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        sides = *matrix(self.inequalities), *matrix(self.equalities)
        whole = [column in self.switches for column in range(len(self.costs))]
        options["mip_rel_gap"] = 0
        answer = linprog(self.costs, *sides, self.bounds, options=options, integrality=whole)
        assert answer.status == 0, answer.message
        return answer.fun


class Audit:
    def __init__(self, content):
        self.content = content
        horizon = content["horizon"]
        self.start = datetime.fromisoformat(horizon["start"])
        self.dt = horizon["step_minutes"] / 60
        self.slots = round(horizon["hours"] / self.dt)
        self.penalty = content["market"].get("penalty_per_kwh", 10)

    def series(self, block, key, default=None):
        return np.broadcast_to(np.array(block.get(key, default), dtype=float), self.slots)

    def least_net_cost(self, device, price):
        """The lowest payment plus own costs that a device can reach."""
        lp = Lp()
        for slot, column in enumerate(self._device(lp, device)):
            lp.costs[column] += price[slot] * self.dt
        return lp.minimum()

    def own_cost(self, device, load_kw):
        """The lowest own cost with which a device can follow a load; fails if it cannot."""
        lp = Lp()
        load = self._device(lp, device)
        # HiGHS works to 1e-6 once there are switches, and may take a narrower band for empty.
        slack_kw = 2e-5 if lp.switches else 2e-8 * max(1.0, np.abs(load_kw).max())
        for column, kw in zip(load, load_kw, strict=True):
            lp.inequalities += [([(column, 1)], kw + slack_kw), ([(column, -1)], slack_kw - kw)]
        return lp.minimum()

    def lower_bound(self, sources_kw):
        """What no plan for the whole tree can beat.

        HiGHS takes no quadratic costs here, so each gives way to its tangent at `sources_kw`. That
        is a bound whatever those outputs are, and it is the optimum if they are the optimal ones.
        """
        lp, supply, penalty = Lp(), self.content["supply"], self.penalty * self.dt

        def add(node):
            parts = [self._device(lp, device) for device in node.get("devices", [])]
            for terms in self._battery_rules(node):
                over = lp.variable(0, None, penalty)
                lp.inequalities.append(([*((parts[n][t], f) for n, t, f in terms), (over, -1)], 0))
            parts += [add(child) for child in node.get("children", [])]
            load = [lp.variable() for _ in range(self.slots)]
            for total, *columns in zip(load, *parts, strict=True):
                lp.equalities.append(([(total, -1), *((column, 1) for column in columns)], 0))
            for key, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
                for total, limit_kw in zip(load, self.series(node, key, np.inf), strict=True):
                    if limit_kw < np.inf:
                        over = lp.variable(0, None, penalty)
                        lp.inequalities.append(([(total, sign), (over, -1)], limit_kw))
            if "tariff" in node:
                self._tariff(lp, node["tariff"], load)
            return load

        balances, constant = [[(total, -1)] for total in add(self.content["tree"])], 0.0
        for source, kw in zip(supply["sources"], sources_kw.values(), strict=True):
            quadratic = source.get("quadratic_cost", 0)
            costs = self.dt * (self.series(source, "price_per_kwh", 0) + 2 * quadratic * kw)
            constant -= self.dt * quadratic * kw @ kw
            ranges = self.series(source, "min_kw", 0), self.series(source, "max_kw", np.inf)
            output = list(map(lp.variable, *ranges, costs))
            if (ramp_kw := source.get("ramp_kw_per_hour", np.inf) * self.dt) < np.inf:
                for a, b in pairwise(output):
                    lp.inequalities += [([(a, sign), (b, -sign)], ramp_kw) for sign in (1, -1)]
            for terms, column in zip(balances, output, strict=True):
                terms.append((column, 1))
        for terms, fixed_kw in zip(balances, self._fixed_kw(), strict=True):
            imbalance = [(lp.variable(0, None, penalty), sign) for sign in (1, -1)]
            lp.equalities.append((terms + imbalance, fixed_kw))
        return lp.minimum() + constant

    def check(self, result):
        """Every schedule obeys its equations, loads add up, and the objective is theirs."""
        by_home = {}
        for schedule in result.schedules:
            by_home.setdefault(schedule.home, []).append(schedule.kw)
        size_kw = max(1.0, *(np.abs(schedule.kw).max() for schedule in result.schedules))

        def add(node):
            devices = zip(node.get("devices", []), by_home.get(node["name"], []), strict=True)
            parts = [(kw, self.own_cost(device, kw)) for device, kw in devices]
            broken_kw = sum(
                max(sum(factor * parts[n][0][slot] for n, slot, factor in terms), 0)
                for terms in self._battery_rules(node)
            )
            parts += [add(child) for child in node.get("children", [])]
            load_kw = sum(kw for kw, _ in parts)
            over_kw = np.maximum(load_kw - self.series(node, "import_limit_kw", np.inf), 0)
            over_kw += np.maximum(-load_kw - self.series(node, "export_limit_kw", np.inf), 0)
            reported = result.nodes[node["name"]]
            assert reported.load_kw == pytest.approx(load_kw, abs=1e-9 * size_kw)
            over_kwh = (over_kw.sum() + broken_kw) * self.dt
            assert reported.overload_kwh == pytest.approx(over_kwh, abs=2e-4 * size_kw)
            paid = self.tariff_cost(node.get("tariff", {}), load_kw)
            assert reported.tariff_cost == pytest.approx(paid, abs=1e-8 * size_kw)
            return load_kw, sum(cost for _, cost in parts) + self.penalty * over_kwh + paid

        load_kw, cost = add(self.content["tree"])
        assert result.load_kw == pytest.approx(load_kw, abs=1e-9 * size_kw)
        supply = self.content["supply"]
        short_kw = load_kw + self._fixed_kw()
        generation_cost = 0.0
        for source, kw in zip(supply["sources"], result.sources_kw.values(), strict=True):
            assert np.all(kw >= self.series(source, "min_kw", 0) - 1e-9 * size_kw)
            assert np.all(kw <= self.series(source, "max_kw", np.inf) + 1e-9 * size_kw)
            ramp_kw = source.get("ramp_kw_per_hour", np.inf) * self.dt
            assert np.all(np.abs(np.diff(kw)) <= ramp_kw + 1e-9 * size_kw)
            price = self.series(source, "price_per_kwh", 0)
            generation_cost += self.dt * (price @ kw + source.get("quadratic_cost", 0) * kw @ kw)
            short_kw = short_kw - kw
        assert result.generation_cost == pytest.approx(generation_cost, abs=1e-9 * size_kw)
        cost += generation_cost + self.penalty * self.dt * np.abs(short_kw).sum()
        assert result.objective == pytest.approx(cost, rel=1e-6, abs=1e-5 * size_kw)

    def tariff_cost(self, tariff, load_kw):
        bought = self.series(tariff, "import_per_kwh", 0) @ np.maximum(load_kw, 0)
        sold = self.series(tariff, "export_per_kwh", 0) @ np.maximum(-load_kw, 0)
        peak_kw = max(max(load_kw) - tariff.get("peak_from_kw", 0), 0)
        return self.dt * (bought - sold) + tariff.get("peak_per_kw", 0) * peak_kw

    def _tariff(self, lp, tariff, load):
        peak = lp.variable(0, None, tariff.get("peak_per_kw", 0))
        prices = (self.series(tariff, key, 0) for key in ("import_per_kwh", "export_per_kwh"))
        for total, buying, selling in zip(load, *prices, strict=True):
            bought, sold = (
                lp.variable(0, None, buying * self.dt),
                lp.variable(0, None, -selling * self.dt),
            )
            lp.equalities.append(([(total, -1), (bought, 1), (sold, -1)], 0))
            lp.inequalities.append(([(total, 1), (peak, -1)], tariff.get("peak_from_kw", 0)))
            if selling > buying:
                buys = lp.switch()
                lp.inequalities.append(([(bought, 1), (buys, -MOST_KW)], 0))
                lp.inequalities.append(([(sold, 1), (buys, MOST_KW)], MOST_KW))

    def _battery_rules(self, home):
        """Sums of (device, slot, factor) that must not be positive."""
        devices = list(enumerate(home.get("devices", [])))
        fixed = [n for n, each in devices if each["type"] in ("load", "pv")]
        house = [n for n, each in devices if each["type"] != "battery"]
        spare_kw = sum(
            self.series(each, "available_kw", 0) - self.series(each, "kw", 0)
            for n, each in devices
            if n in fixed
        ) + np.zeros(self.slots)
        for slot, sunny in enumerate(spare_kw > 0):
            if own := [n for n, each in devices if not each.get("may_export", True)]:
                yield [(n, slot, -1) for n in own + ([] if sunny else house)]
            if own := [n for n, each in devices if not each.get("may_charge_from_grid", True)]:
                yield [(n, slot, 1) for n in own + (fixed if sunny else [])]

    def _fixed_kw(self):
        supply = self.content["supply"]
        return self.series(supply, "fixed_load_kw", 0) - self.series(
            supply, "fixed_generation_kw", 0
        )

    def _hours_to(self, when):
        """From the start, to a date and time or, in a horizon of one day, to a clock time."""
        if "T" in when:
            return (datetime.fromisoformat(when) - self.start).total_seconds() / 3600
        assert self.slots * self.dt == 24
        moment = datetime.combine(self.start, time.fromisoformat(when), self.start.tzinfo)
        return (moment - self.start).total_seconds() / 3600 % 24

    def _hours_between(self, from_h, to_h):
        edges_h = np.arange(self.slots + 1) * self.dt
        return np.maximum(np.minimum(edges_h[1:], to_h) - np.maximum(edges_h[:-1], from_h), 0)

    def _plugged_h(self, stay):
        """The hours plugged in, in each slot and in the whole stay."""
        arrive_h = self._hours_to(stay["arrive"]) if "arrive" in stay else 0
        depart_h = self._hours_to(stay["depart"]) if "depart" in stay else self.slots * self.dt
        if "T" in stay.get("arrive", "T"):
            return self._hours_between(arrive_h, depart_h), depart_h - arrive_h
        # A daily routine, of which yesterday's stay may reach into the horizon.
        stay_h = (depart_h - arrive_h) % 24
        return sum(self._hours_between(h, h + stay_h) for h in (arrive_h - 24, arrive_h)), stay_h

    def _device(self, lp, device):
        load = [lp.variable() for _ in range(self.slots)]
        getattr(self, f"_{device['type']}")(lp, device, load)
        return load

    def _load(self, lp, device, load):
        for column, kw in zip(load, self.series(device, "kw"), strict=True):
            lp.bounds[column] = kw, kw

    def _pv(self, lp, device, load):
        for column, kw in zip(load, self.series(device, "available_kw"), strict=True):
            lp.bounds[column] = -kw, 0 if device.get("curtailable", True) else -kw

    def _ev(self, lp, device, load):
        sums = [[(column, -1)] for column in load]
        for stay in device.get("sessions", [device]):
            plugged_h, stay_h = self._plugged_h(stay)
            most_kw = self.series(device, "max_kw") * plugged_h / self.dt
            wanted_kwh = stay["energy_kwh"] * plugged_h.sum() / stay_h
            columns = [lp.variable(0, kw) for kw in most_kw]
            energy_kwh = min(wanted_kwh, most_kw.sum() * self.dt)
            lp.equalities.append(([(column, self.dt) for column in columns], energy_kwh))
            for terms, column in zip(sums, columns, strict=True):
                terms.append((column, 1))
            if device.get("min_kw"):
                self._off_or_above(lp, columns, np.minimum(device["min_kw"], most_kw), most_kw)
        lp.equalities += [(terms, 0) for terms in sums]

    def _off_or_above(self, lp, columns, least_kw, most_kw):
        stops_early = [lp.switch() for _ in columns]
        lp.inequalities.append(([(early, 1) for early in stops_early], 1))
        for column, early, least, most in zip(columns, stops_early, least_kw, most_kw, strict=True):
            on = lp.switch()
            lp.inequalities.append(([(column, 1), (on, -most)], 0))
            lp.inequalities.append(([(column, -1), (on, least), (early, -least)], 0))

    def _appliance(self, lp, device, load):
        earliest_h, latest_h = self._hours_to(device["earliest"]), self._hours_to(device["latest"])
        run_h = device["minutes"] / 60
        runs_kw = {
            lp.switch(): device["kw"] * self._hours_between(start_h, start_h + run_h) / self.dt
            for start_h in np.arange(self.slots) * self.dt
            if earliest_h <= start_h <= latest_h - run_h
        }
        lp.equalities.append(([(chosen, 1) for chosen in runs_kw], 1))
        for slot, column in enumerate(load):
            terms = [(chosen, kw[slot]) for chosen, kw in runs_kw.items()]
            lp.equalities.append(([(column, -1), *terms], 0))

    def _end(self, lp, device, state, kwh_per_unit, final):
        missing = lp.variable(0, None, device.get("end_cost_per_kwh", 0.5))
        lp.inequalities.append(([(state, -kwh_per_unit), (missing, -1)], -kwh_per_unit * final))

    def _water_heater(self, lp, device, load):
        c, dt = 0.001163 * device["volume_l"], self.dt
        loss, initial_c = device.get("loss_per_hour", 0.006) * dt, device.get("initial_c", 55)
        before = lp.variable(initial_c, initial_c)
        for column, draw in zip(load, self.series(device, "draw_l_per_h"), strict=True):
            wanted = 0.001163 * draw * dt * (45 - 12)
            lp.bounds[column] = 0, device["max_kw"]
            tank = lp.variable(None, max(70, initial_c))
            short = lp.variable(0, wanted, device.get("shortfall_cost_per_kwh", 1))
            terms = [(tank, c + c * loss), (before, -c), (column, -dt), (short, -1)]
            lp.equalities.append((terms, c * loss * 20 - wanted))
            lp.inequalities.append(([(tank, -wanted / 33), (short, -1)], -wanted * 45 / 33))
            before = tank
        self._end(lp, device, before, c, device.get("final_c", initial_c))

    def _battery(self, lp, device, load):
        dt, efficiency = self.dt, device["efficiency"]
        initial = device.get("initial_kwh", device["capacity_kwh"] / 2)
        before = lp.variable(initial, initial)
        for column in load:
            into, out = lp.variable(0), lp.variable(0, None, device["wear_cost_per_kwh"] * dt)
            level = lp.variable(min(device["min_kwh"], initial), device["capacity_kwh"])
            lp.equalities.append(([(column, 1), (into, -1), (out, 1)], 0))
            terms = [(level, 1), (before, -1), (into, -dt * efficiency), (out, dt / efficiency)]
            lp.equalities.append((terms, 0))
            ratio = device["max_kw"] / device.get("max_discharge_kw", device["max_kw"])
            lp.inequalities.append(([(into, 1), (out, ratio)], device["max_kw"]))
            before = level
        self._end(lp, device, before, 1, device.get("final_kwh", initial))

    def _heat_pump(self, lp, device, load):
        dt, capacity, loss = self.dt, device["capacity_kwh_per_c"], device["loss_kw_per_c"]
        sign = -1 if device["mode"] == "cool" else 1
        before = lp.variable(device["initial_c"], device["initial_c"])
        series = [self.series(device, *key) for key in (("cop", 3), ("outdoor_c",), ("min_c", 20))]
        for column, cop, outdoor_c, min_c in zip(load, *series, strict=True):
            lp.bounds[column] = 0, device["max_kw"]
            room = lp.variable()
            outside = lp.variable(0, None, device["discomfort_cost_per_c_hour"] * dt)
            terms = [(room, capacity + dt * loss), (before, -capacity), (column, -sign * dt * cop)]
            lp.equalities.append((terms, dt * loss * outdoor_c))
            lp.inequalities.append(([(room, -1), (outside, -1)], -min_c))
            lp.inequalities.append(([(room, 1), (outside, -1)], 23))
            before = room
        self._end(lp, device, before, sign * capacity, device["initial_c"])

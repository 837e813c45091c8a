"""Checks plans against the documented equations with HiGHS, sharing no code with the product.

It reads trees as `support.trees` makes them: series as numbers or lists, and dated sessions.
"""

from datetime import datetime

import numpy as np
import pytest
from scipy.optimize import linprog


class Lp:
    def __init__(self):
        self.costs, self.bounds, self.equalities, self.inequalities = [], [], [], []

    def variable(self, low=None, high=None, cost=0.0):
        self.costs.append(cost)
        self.bounds.append((low, high))
        return len(self.costs) - 1

    def minimum(self):
        def matrix(rows):
            dense = np.zeros((len(rows), len(self.costs)))
            for row, (terms, _) in zip(dense, rows, strict=True):
                for column, factor in terms:
                    row[column] += factor
            return (dense, [right for _, right in rows]) if rows else (None, None)

        options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        sides = *matrix(self.inequalities), *matrix(self.equalities)
        answer = linprog(self.costs, *sides, self.bounds, options=options)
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
        lp, slack_kw = Lp(), 2e-8 * max(1.0, np.abs(load_kw).max())
        for column, kw in zip(self._device(lp, device), load_kw, strict=True):
            lp.inequalities += [([(column, 1)], kw + slack_kw), ([(column, -1)], slack_kw - kw)]
        return lp.minimum()

    def check(self, result):
        """Every schedule obeys its equations, loads add up, and the objective is theirs."""
        by_home = {}
        for schedule in result.schedules:
            by_home.setdefault(schedule.home, []).append(schedule.kw)
        size_kw = max(1.0, *(np.abs(schedule.kw).max() for schedule in result.schedules))

        def add(node):
            devices = zip(node.get("devices", []), by_home.get(node["name"], []), strict=True)
            parts = [(kw, self.own_cost(device, kw)) for device, kw in devices]
            parts += [add(child) for child in node.get("children", [])]
            load_kw = sum(kw for kw, _ in parts)
            over_kw = np.maximum(load_kw - self.series(node, "import_limit_kw", np.inf), 0)
            over_kw += np.maximum(-load_kw - self.series(node, "export_limit_kw", np.inf), 0)
            reported = result.nodes[node["name"]]
            assert reported.load_kw == pytest.approx(load_kw, abs=1e-9 * size_kw)
            assert reported.overload_kwh == pytest.approx(
                over_kw.sum() * self.dt, abs=2e-4 * size_kw
            )
            return load_kw, sum(cost for _, cost in parts) + self.penalty * self.dt * over_kw.sum()

        load_kw, cost = add(self.content["tree"])
        assert result.load_kw == pytest.approx(load_kw, abs=1e-9 * size_kw)
        supply = self.content["supply"]
        short_kw = load_kw + self.series(supply, "fixed_load_kw", 0)
        short_kw = short_kw - self.series(supply, "fixed_generation_kw", 0)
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
            arrive_h, depart_h = (
                (datetime.fromisoformat(stay[key]) - self.start).total_seconds() / 3600
                if key in stay
                else default_h
                for key, default_h in (("arrive", 0), ("depart", self.slots * self.dt))
            )
            edges_h = np.arange(self.slots + 1) * self.dt
            plugged_h = np.maximum(
                np.minimum(edges_h[1:], depart_h) - np.maximum(edges_h[:-1], arrive_h), 0
            )
            most_kw = self.series(device, "max_kw") * plugged_h / self.dt
            wanted_kwh = stay["energy_kwh"] * plugged_h.sum() / (depart_h - arrive_h)
            columns = [lp.variable(0, kw) for kw in most_kw]
            energy_kwh = min(wanted_kwh, most_kw.sum() * self.dt)
            lp.equalities.append(([(column, self.dt) for column in columns], energy_kwh))
            for terms, column in zip(sums, columns, strict=True):
                terms.append((column, 1))
        lp.equalities += [(terms, 0) for terms in sums]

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
        dt, efficiency, initial = self.dt, device["efficiency"], device["initial_kwh"]
        before = lp.variable(initial, initial)
        for column in load:
            into, out = lp.variable(0), lp.variable(0, None, device["wear_cost_per_kwh"] * dt)
            level = lp.variable(min(device["min_kwh"], initial), device["capacity_kwh"])
            lp.equalities.append(([(column, 1), (into, -1), (out, 1)], 0))
            terms = [(level, 1), (before, -1), (into, -dt * efficiency), (out, dt / efficiency)]
            lp.equalities.append((terms, 0))
            ratio = device["max_kw"] / device["max_discharge_kw"]
            lp.inequalities.append(([(into, 1), (out, ratio)], device["max_kw"]))
            before = level
        self._end(lp, device, before, 1, device["final_kwh"])

    def _heat_pump(self, lp, device, load):
        dt, capacity, loss = self.dt, device["capacity_kwh_per_c"], device["loss_kw_per_c"]
        sign = -1 if device["mode"] == "cool" else 1
        before = lp.variable(device["initial_c"], device["initial_c"])
        series = [self.series(device, key) for key in ("cop", "outdoor_c", "min_c")]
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

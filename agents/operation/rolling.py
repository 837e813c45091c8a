"""What one process carries from each clearing to the next, under `node` and `replay` alike."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from bidtree.agents.devices.controller import Plan, State
from bidtree.agents.market.supply import CostCurve, Supply
from bidtree.agents.node import Node
from bidtree.agents.operation.household import Household, bidding
from bidtree.agents.settings.horizon import DAY_S, Horizon
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import Account
from bidtree.protocol.messages import Vector

STATE_FORMAT = 1


class Rolling:
    """Its nodes have their fleets written out, since each home has a state of its own."""

    def __init__(self, node: Node, timetable: Timetable, at_s: float, saved: State) -> None:
        self._timetable, self._horizon = timetable, node.horizon
        homes = saved.get("homes", {})
        self.households = {
            home.name: Household(home, at_s, homes.get(home.name))
            for home in node.walk()
            if home.role == "home"
        }
        self._prices: State = saved.get("prices", {})

    def saved(self) -> State:
        homes = {name: each.saved() for name, each in self.households.items()}
        return {"format": STATE_FORMAT, "homes": homes, "prices": self._prices}

    def know(self, node: Node) -> None:
        for home in node.walk():
            if home.name in self.households:
                self.households[home.name].know(home)

    def basis(self, horizon: Horizon) -> State:
        """All that goes into a clearing beside the settings, as plain values."""
        start_s = horizon.start.timestamp()
        homes = {name: each.outlook(start_s) for name, each in self.households.items()}
        return {"homes": homes, "prices": self._prices}

    def adopt(self, plan: Mapping[str, Any], prices_per_kwh: Mapping[str, Vector]) -> None:
        """Follow a plan as `plan_of` gives it. A home without its own price has the plan's."""
        start_s = datetime.fromisoformat(plan["times"][0]).timestamp()
        horizon = self._horizon.shifted(self._horizon.shift_at(start_s))
        renewal_s = horizon.edge_after_s(self._timetable.next_s(horizon, start_s))
        loads_kw: dict[str, dict[str, list[float]]] = {name: {} for name in self.households}
        for each in plan["schedules"]:
            loads_kw.get(each["home"], {})[each["device"]] = each["kw"]
        for name, household in self.households.items():
            price = np.asarray(prices_per_kwh.get(name, plan["price_per_kwh"])).tolist()
            step_s = plan["step_minutes"] * 60
            household.adopt(Plan(start_s, step_s, renewal_s, loads_kw[name], price))

    def learn(self, horizon: Horizon, accounts: list[Account], wholesale: Vector | None) -> None:
        """Keep what the limits and, at the root, the load added to the price.

        Unlike the price itself, these still hold when the wholesale price has changed.
        """
        own = accounts[0]
        congestion = {
            each.name: each.congestion_per_kwh.tolist()
            for each in accounts
            if each.congestion_per_kwh.any()
        }
        self._prices = {"start_s": horizon.start.timestamp(), "congestion_per_kwh": congestion}
        if wholesale is not None:
            markup = own.price_per_kwh - own.congestion_per_kwh - wholesale
            self._prices["markup_per_kwh"] = markup.tolist()


def wholesale_per_kwh(supply: Supply, market: MarketSettings) -> Vector:
    """The price before the tree draws anything."""
    return CostCurve(supply, market.penalty_per_kwh).opening_offer().price_per_kwh


def node_on(basis: State, node: Node) -> Node:
    """The node as it enters the clearing."""
    if node.role == "home":
        node = bidding(node, basis["homes"][node.name])
    earlier = basis["prices"].get("congestion_per_kwh", {}).get(node.name)
    return replace(
        node,
        children=tuple(node_on(basis, child) for child in node.children),
        warm_congestion_per_kwh=_moved(earlier, basis, node.horizon),
    )


def supply_on(basis: State, supply: Supply) -> Supply:
    markup = _moved(basis["prices"].get("markup_per_kwh"), basis, supply.horizon)
    return replace(supply, warm_markup_per_kwh=markup)


def _moved(earlier: list[float] | None, basis: State, horizon: Horizon) -> Vector | float:
    """A slot that is new takes the value of the same time on an earlier day, if there is one."""
    if earlier is None:
        return 0.0
    passed = round((horizon.start.timestamp() - basis["prices"]["start_s"]) / horizon.step_s)
    slots, day = np.arange(horizon.slots) + passed, max(DAY_S // horizon.step_s, 1)
    slots -= day * np.maximum((slots - len(earlier)) // day + 1, 0)
    return np.where(slots >= 0, np.array(earlier)[np.maximum(slots, 0)], 0.0)

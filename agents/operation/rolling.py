"""What one process carries from each clearing to the next, under `node` and `replay` alike."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from bidtree.agents.devices.controller import Plan, State
from bidtree.agents.market.supply import CostCurve, Supply
from bidtree.agents.node import Node
from bidtree.agents.operation.cap_links import CapLinks
from bidtree.agents.operation.site import Site
from bidtree.agents.operation.states import bidding
from bidtree.agents.own_limit import within_own_limits
from bidtree.agents.settings.horizon import DAY_S, Horizon
from bidtree.agents.settings.market import MarketSettings
from bidtree.agents.settings.timetable import Timetable
from bidtree.agents.settlement import Account
from bidtree.protocol.messages import Vector

STATE_FORMAT = 1


class Rolling:
    def __init__(
        self,
        node: Node,
        timetable: Timetable,
        at_s: float,
        saved: State,
        lag_s: float = 0.0,
        links: CapLinks | None = None,
    ) -> None:
        self._timetable, self._horizon = timetable, node.horizon
        self.site = Site(node, at_s, saved, lag_s, links)
        self.households = self.site.households
        self._children = links.children if links else {}
        self._prices: State = saved.get("prices", {})
        self._adopted: int = saved.get("session", 0)
        self.renewal_s: float | None = None
        """When the next plan should take over from the latest."""

    def saved(self) -> State:
        own = {"format": STATE_FORMAT, "prices": self._prices, "session": self._adopted}
        return own | self.site.saved()

    def know(self, node: Node) -> None:
        for each in node.walk():
            if connection := self.site.connections.get(each.name):
                connection.know(each)

    def enter_clearing(self, session: int) -> None:
        for connection in self.site.connections.values():
            connection.enter_clearing(session)

    def basis(self, horizon: Horizon) -> State:
        """All that goes into a clearing beside the settings, as plain values."""
        start_s, shift = horizon.start.timestamp(), horizon.shift or 0
        limits = {
            name: {"outside_kw": each.outside_kw, "unforeseen_kw": each.unforeseen_kw}
            for name, each in self.site.connections.items()
            if each.keeps_limits and (each.unforeseen_kw or each.outside_kw != [None, None])
        }
        return {
            "homes": {name: each.outlook(start_s) for name, each in self.households.items()},
            "prices": self._prices,
            "limits": limits,
            "peaks_kw": {
                name: each.peaks.free_kw
                for name, each in self.site.connections.items()
                if each.peaks.by_month_kw
            },
            "assumed_kw": {
                n: each.assumed_kw(shift).tolist() for n, each in self._children.items()
            },
        }

    def adopt(self, plan: Mapping[str, Any], prices_per_kwh: Mapping[str, Vector]) -> None:
        """Follow a plan as `plan_of` gives it. A home without its own price has the plan's."""
        start_s, renewal_s = self._times_s(plan)
        self._adopted, self.renewal_s = plan["session"], renewal_s
        loads_kw: dict[str, dict[str, list[float]]] = {name: {} for name in self.households}
        for each in plan["schedules"]:
            loads_kw.get(each["home"], {})[each["device"]] = each["kw"]
        for name, household in self.households.items():
            price = np.asarray(prices_per_kwh.get(name, plan["price_per_kwh"])).tolist()
            step_s = plan["step_minutes"] * 60
            household.adopt(Plan(start_s, step_s, renewal_s, loads_kw[name], price))
        for each in self.site.connections.values():
            if each.pays_for_peak:
                below_kw = [
                    kw for n in each.node.walk() for kw in loads_kw.get(n.name, {}).values()
                ]
                own_kw = plan["load_kw"] if each is self.site.top else np.sum(below_kw, axis=0)
                each.peaks.expect(plan["times"], own_kw)
                each.reconsider()

    def recall(self, plan: Mapping[str, Any]) -> None:
        """The last that was confirmed before a restart, which may have come before its adoption."""
        if plan["session"] > self._adopted:
            self.adopt(plan, {})
        self.renewal_s = self._times_s(plan)[1]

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

    def _times_s(self, plan: Mapping[str, Any]) -> tuple[float, float]:
        """Its start, and its renewal."""
        start_s = datetime.fromisoformat(plan["times"][0]).timestamp()
        horizon = self._horizon.shifted(self._horizon.shift_at(start_s))
        return start_s, horizon.edge_after_s(self._timetable.next_s(horizon, start_s))


def wholesale_per_kwh(supply: Supply, market: MarketSettings) -> Vector:
    """The price before the tree draws anything."""
    return CostCurve(supply, market.penalty_per_kwh).opening_offer().price_per_kwh


def node_on(basis: State, node: Node, market: MarketSettings) -> Node:
    """The node as it enters the clearing."""
    return within_own_limits(as_it_stands(basis, node), market)


def as_it_stands(basis: State, node: Node) -> Node:
    if node.role == "home":
        node = bidding(node, basis["homes"][node.name])
    if limits := basis.get("limits", {}).get(node.name):
        node = _tightened(node, **limits)
    if node.tariff:
        node = replace(
            node, tariff=node.tariff.by_month(basis.get("peaks_kw", {}).get(node.name, {}))
        )
    if assumed_kw := basis.get("assumed_kw", {}).get(node.name):
        node = replace(node, fallback_kw=np.maximum(node.fallback_kw, assumed_kw))
    earlier = basis["prices"].get("congestion_per_kwh", {}).get(node.name)
    return replace(
        node,
        children=tuple(as_it_stands(basis, child) for child in node.children),
        warm_congestion_per_kwh=_moved(earlier, basis, node.horizon),
    )


def _tightened(node: Node, outside_kw: list[float | None], unforeseen_kw: float) -> Node:
    """A limit from outside is planned for as if it lasted, and so is load that no forecast has."""
    limits_kw = [
        np.maximum(np.minimum(own_kw, np.inf if kw is None else kw) - max(less_kw, 0.0), 0.0)
        for own_kw, kw, less_kw in zip(
            (node.import_limit_kw, node.export_limit_kw),
            outside_kw,
            (unforeseen_kw, -unforeseen_kw),
            strict=True,
        )
    ]
    return replace(node, import_limit_kw=limits_kw[0], export_limit_kw=limits_kw[1])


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

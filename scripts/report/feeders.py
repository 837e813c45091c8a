"""Each feeder against its limits, with its local price."""

import numpy as np

from bidtree.scripts.report.charts import BLACK, BLUE, ORANGE, RED, Chart, Line
from bidtree.scripts.report.markup import Html, figure, join, note, section, table
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.sampling import room_for
from bidtree.scripts.report.view import NodeView, PlanView


def feeders(page: Page, plan: PlanView) -> Html:
    uses = {name: _limit_use(node) for name, node in plan.nodes.items()}
    names = [
        name
        for name, node in plan.nodes.items()
        if node.role not in ("home", "central") or uses[name] is not None or node.overload_kwh
    ]
    if not names:
        return join()

    def loading(name: str) -> tuple[float, ...]:
        node = plan.nodes[name]
        return node.overload_kwh, round(uses[name] or 0.0, 3), float(abs(node.load_kw).max())

    shown = sorted(names, key=loading, reverse=True)[: room_for(len(plan.times))]
    headings = [
        "Node",
        "Role",
        "Peak import (kW)",
        "Peak export (kW)",
        "Most use of a limit",
        "Overload (kWh)",
        f"Highest price ({plan.price_unit})",
    ]
    rows = [_row(name, plan.nodes[name], uses[name]) for name in shown]
    which = "Feeders, and other nodes with a limit, the most loaded first."
    if len(shown) < len(names):
        which = (
            f"This page holds the {len(shown):,} most loaded of {len(names):,} feeders and other "
            "nodes with a limit; result.json has them all."
        )
    if any(_may_overload_inside(plan.nodes[name], uses[name]) for name in shown):
        which += (
            " A fleet's overload includes its streets and fuses; "
            "its use of a limit and its price leave them out."
        )
    options = {name: page.charts(*_charts(plan, name)) for name in shown}
    return section(
        "feeders",
        "Feeders and limits",
        note(which, " Where a limit binds, the price below it parts from the root's."),
        table([headings, *rows]),
        page.picker("feeder", "Node", options),
    )


def _limit_use(node: NodeView) -> float | None:
    """The highest load as a share of its limit. A limit of zero is full at any load."""
    shares = []
    for sign, limit_kw in ((1, node.import_limit_kw), (-1, node.export_limit_kw)):
        if limit_kw is not None:
            finite = np.isfinite(limit_kw)
            load_kw, limit_kw = sign * node.load_kw[finite], limit_kw[finite]
            share = np.divide(load_kw, limit_kw, out=np.ones_like(load_kw), where=limit_kw > 0)
            shares.append(float(share.max(initial=0.0)))
    return max(shares, default=None)


def _may_overload_inside(node: NodeView, use: float | None) -> bool:
    # A fleet at the root has the role `central`.
    unexplained = not node.grid and (use is None or use < 1)
    return node.overload_kwh > 0 and (node.role == "fleet" or unexplained)


def _row(name: str, node: NodeView, use: float | None) -> list[str]:
    unlimited = "none of its own" if node.overload_kwh else "no limit"
    unlimited = "see Grids" if node.grid else unlimited
    return [
        name,
        node.role,
        figure(node.load_kw.max(initial=0.0)),
        figure(-node.load_kw.min(initial=0.0)),
        unlimited if use is None else f"{use:,.0%}",
        figure(node.overload_kwh),
        figure(node.price_per_kwh.max(), 4),
    ]


def _charts(plan: PlanView, name: str) -> tuple[Chart, Chart]:
    node = plan.nodes[name]
    load = [Line("load", node.load_kw, BLUE, "area")]
    if node.import_limit_kw is not None:
        load.append(Line("import limit", node.import_limit_kw, RED, "steps", dashed=True))
    if node.export_limit_kw is not None:
        load.append(Line("export limit", -node.export_limit_kw, ORANGE, "steps", dashed=True))
    price = [
        Line("local", node.price_per_kwh, BLUE, "steps"),
        Line("at the root", plan.price_per_kwh, BLACK, "steps", dashed=True),
    ]
    return (
        Chart(f"{name}: load", load, "load (kW)"),
        Chart(f"{name}: price", price, f"price ({plan.price_unit})"),
    )

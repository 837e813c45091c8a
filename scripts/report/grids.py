"""Each grid before and after: voltage along the street, loadings, and who pays for its limits."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bidtree.agents.settings.words import plural
from bidtree.scripts.report.charts import BLACK, BLUE, RED, Across, Chart, Line
from bidtree.scripts.report.grid_layout import Layout, Layouts
from bidtree.scripts.report.markup import Html, figure, join, note, section, table, tag
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.sampling import room_for
from bidtree.scripts.report.view import GridFiguresView, GridView, PlanView

MOST_GRIDS, MOST_DOTS, MOST_ROWS = 10, 300, 10

_NOTICEABLE_MONEY = 0.0005


def grids(page: Page, plan: PlanView, layouts: Layouts) -> Html:
    found = {name: node.grid for name, node in plan.nodes.items() if node.grid}
    if not found:
        return join()
    worst_first = sorted(found, key=lambda n: (found[n].kept, found[n].min_voltage_pu.min()))
    shown = worst_first[: min(MOST_GRIDS, room_for(len(plan.times)))]
    options = {
        name: _Street(plan, name, found[name], layouts.nodes.get(name)).html(page) for name in shown
    }
    words = "From AC power flows of the plan, and of the uncoordinated loads."
    if len(shown) < len(found):
        words += f" This page holds the {len(shown)} most strained of {len(found):,} grids."
    return section("grids", "Grids", note(words), page.picker("grid", "Node", options))


class _Street:
    def __init__(self, plan: PlanView, name: str, grid: GridView, layout: Layout | None) -> None:
        self._plan, self._name, self._grid = plan, name, grid
        self._children = [child for child in grid.child_min_voltage_pu if child in plan.nodes]
        # A layout with other children is left from another run.
        self._layout = layout if layout and list(layout.children) == self._children else None
        self._extra = {child: self._extra_payment(child) for child in self._children}

    def html(self, page: Page) -> Html:
        across, children = self._along()
        payments = [self._extra[child] for child in children]
        money = f"extra payment ({self._plan.currency})"
        line = Line("extra payment", payments, BLUE, "dots")
        payers = join(
            page.charts(Chart("Extra payment along the street", [line], money, across=across)),
            table(self._payers()),
        )
        anybody_pays = any(abs(extra) >= _NOTICEABLE_MONEY for extra in self._extra.values())
        return join(
            note(" ".join(self._verdict())),
            page.charts(*self._voltages_along(across, children), *self._over_time()),
            tag("h3", "Worst loadings"),
            note("The peak of each, sorted by the planned loading, highest first."),
            tag("div", table(self._loadings()), class_="long-names"),
            tag("h3", "Who pays more"),
            note(self._payments_in_words() if anybody_pays else "Nobody: all have the same price."),
            payers if anybody_pays else "",
        )

    def _extra_payment(self, child: str) -> float:
        """What it pays beyond the node's own price. Its own limit's price is not the grid's."""
        own, price_per_kwh = self._plan.nodes[child], self._plan.nodes[self._name].price_per_kwh
        at_node_price = float(price_per_kwh @ own.load_kw) * self._plan.step_minutes / 60
        return round(own.payment - own.congestion_rent - at_node_price, 6)

    def _verdict(self) -> Iterator[str]:
        grid = self._grid
        yield f"The plan {'keeps' if grid.kept else 'exceeds'} this grid's limits."
        for label, figures in self._plans():
            if failed := int(np.isnan(figures.min_voltage_pu).sum()):
                yield (
                    f"In {plural(failed, 'slot')} the grid cannot carry the {label} load at all: "
                    "the power flow has no solution, and the figures here leave that out."
                )
        losses = [
            f"{figure(figures.losses_kw.sum() * self._plan.step_minutes / 60, 1)} kWh {label}"
            for label, figures in self._plans()
            if not np.isnan(figures.losses_kw).any()
        ]
        if losses:
            yield f"Losses, which nobody is charged for, are {' and '.join(losses)}."

    def _plans(self) -> list[tuple[str, GridFiguresView]]:
        before = self._grid.uncoordinated
        return [("planned", self._grid), *([("uncoordinated", before)] if before else [])]

    def _along(self) -> tuple[Across, list[str]]:
        """The axis and its children: all, or the extreme ones and an even sample of the rest."""
        label, places = "children, in the tree file's order", dict[str, float]()
        if self._layout:
            label = "distance from the transformer (m)"
            places = {name: site.distance_m for name, site in self._layout.children.items()}
        places = places or {child: n for n, child in enumerate(self._children, 1)}
        children = sorted(places, key=places.__getitem__)
        kept = set(children[:: len(children) // MOST_DOTS + 1])
        kept |= _extremes(self._extra)
        for _, figures in self._plans():
            kept |= _extremes(figures.child_min_voltage_pu) | _extremes(
                figures.child_max_voltage_pu
            )
        children = [child for child in children if child in kept]
        return Across(label, [places[child] for child in children], hints=children), children

    def _limit(self, key: str, count: int, over_time: bool) -> list[Line]:
        if not self._layout:
            return []
        values = [getattr(self._layout, key)] * count
        return [Line("limit", values, BLACK, "steps" if over_time else "line", dashed=True)]

    def _voltages_along(self, across: Across, children: list[str]) -> Iterator[Chart]:
        for word, key in (("Lowest", "min_voltage_pu"), ("Highest", "max_voltage_pu")):
            lines = [
                Line(label, [getattr(own, f"child_{key}").get(c) for c in children], colour, "dots")
                for label, own, colour in self._drawn()
            ]
            lines += self._limit(key, len(children), over_time=False)
            title = f"{word} voltage along the street"
            yield Chart(title, lines, "voltage (pu)", across=across, scale="tight")

    def _over_time(self) -> Iterator[Chart]:
        def lines(key: str) -> list[Line]:
            own = [
                Line(label, getattr(f, key), colour, "steps") for label, f, colour in self._drawn()
            ]
            return own + self._limit(key, len(self._plan.times), over_time=True)

        yield Chart("Lowest voltage", lines("min_voltage_pu"), "voltage (pu)", scale="tight")
        yield Chart("Highest loading", lines("max_loading_percent"), "current over rating (%)")

    def _drawn(self) -> list[tuple[str, GridFiguresView, str]]:
        """The plan comes last, so that it lies on top."""
        return [(n, own, BLUE if own is self._grid else RED) for n, own in reversed(self._plans())]

    def _loadings(self) -> list[list[str]]:
        plans = {label: own.branch_max_loading_percent for label, own, _ in self._drawn()}
        # Half of the rows for each plan, so that what binds in either is listed.
        worst = [sorted(own, key=lambda name: -(own[name] or 0)) for own in plans.values()]
        names = list(dict.fromkeys(name for row in zip(*worst, strict=False) for name in row))
        # Many sit at the limit, so ties in the figure shown go by the uncoordinated one.
        names = sorted(
            names[:MOST_ROWS],
            key=lambda name: [-round(own.get(name) or 0, 1) for own in reversed(plans.values())],
        )
        rows = [[name, *(_percent(own.get(name)) for own in plans.values())] for name in names]
        headings = [f"{label.capitalize()} (%)" for label in plans]
        return [["Line or transformer", *headings], *rows]

    def _payments_in_words(self) -> str:
        total = f"{figure(sum(self._extra.values()))} {self._plan.currency}"
        return (
            "While a limit binds, each child's price rises by how much its load strains that "
            "limit. So the far end and the busiest phase pay more, and a child that relieves the "
            f"limit pays less. Together they pay {total} more than the same loads would cost at "
            f"the price of {self._name}. That leaves out the cost of moving to dearer hours."
        )

    def _payers(self) -> Sequence[Sequence[str]]:
        money, sites = self._plan.currency, self._layout.children if self._layout else {}
        where = ["Distance (m)", "Phase", "Bus"] if sites else []
        rows = [["Child", f"Extra ({money})", f"Payment ({money})", *where]]
        for child in sorted(self._extra, key=lambda name: -self._extra[name])[:MOST_ROWS]:
            paid = self._plan.nodes[child].payment - self._plan.nodes[child].congestion_rent
            rows.append([child, figure(self._extra[child], 3), figure(paid)])
            if site := sites.get(child):
                rows[-1] += [figure(site.distance_m, 0), site.phase, str(site.bus)]
        return rows


def _percent(loading: float | None) -> str:
    return "no power flow" if loading is None or np.isnan(loading) else figure(loading, 1)


def _extremes(by_child: Mapping[str, float | None]) -> set[str]:
    known = {child: value for child, value in by_child.items() if value is not None}
    ordered = sorted(known, key=known.__getitem__)
    return {*ordered[:1], *ordered[-1:]}

"""The top of the report: what came of the clearing."""

from bidtree.agents.settings.words import plural
from bidtree.scripts.report.charts import BLUE, RED, Chart, Line, colour
from bidtree.scripts.report.markup import Html, figure, join, note, section, tag, warnings
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.view import PlanView
from bidtree.scripts.text import linear_model

MOST_WARNINGS = 100
MOST_SOURCES = 12

_HEADINGS = {
    "optimal": "Optimal plan",
    "round_limit": "Best plan at the round limit",
    "deadline": "Best plan at the deadline",
    "interrupted": "Best plan when interrupted",
    "degraded": "Degraded plan: some nodes were silent",
    "grid_exceeded": "Best plan found, beyond a grid's limits",
    "rounded": "Plan rounded for on/off devices",
}


def heading(plan: PlanView) -> str:
    return _HEADINGS.get(plan.status, f"Plan with status {plan.status}")


def overview(plan: PlanView) -> Html:
    before, money, edges = plan.uncoordinated, plan.currency, plan.edges
    how = "Solved in one piece"
    if plan.rounds:
        how = f"Cleared by method {plan.method} in {plural(plan.rounds, 'round')}"
    proof = "No lower bound is proven."
    if plan.lower_bound is not None and plan.relative_gap is not None:
        grids = sum(1 for node in plan.nodes.values() if node.grid)
        no_plan = f"In {linear_model(grids)}, no plan" if grids else "No plan"
        proof = (
            f"{no_plan} can be below {figure(plan.lower_bound, 4)} {money}, "
            f"a relative gap of {plan.relative_gap:z.1e}."
        )
    count = len(plan.warnings)
    header = tag(
        "header",
        tag("h1", heading(plan), f" ({plural(count, 'warning')})" if count else ""),
        tag(
            "p",
            f"{edges[0]:%Y-%m-%d %H:%M} to {edges[-1]:%Y-%m-%d %H:%M}, in "
            f"{plural(len(plan.times), 'slot')} of {plural(plan.step_minutes, 'minute')}. "
            f"{how}, which took {plan.seconds:,.2f} s.",
        ),
        class_="good" if plan.status == "optimal" and not count else "",
    )
    cards = tag(
        "div",
        *(_card(label, money, *figures) for label, figures in _costs(plan).items()),
        _card("Peak load", "kW", before.peak_kw, plan.peak_kw),
        _card("Peak-to-average", "", before.peak_to_average, plan.peak_to_average),
        class_="cards",
    )
    limited = any(
        node.import_limit_kw is not None or node.export_limit_kw is not None or node.grid
        for node in plan.nodes.values()
    )
    # In a market the first bids are the homes', and a home answers within its own limit.
    ignored = "any limit" if plan.method == "solve" else "any limit but its home's"
    follows = "device follows the opening price"
    if plan.tariff_cost:
        follows = "home follows the opening price and its tariffs"
    meaning = note(
        f"Uncoordinated is what happens if every {follows} on its own"
        f"{f', heedless of {ignored}' if limited else ''}. "
        "The objective, which adds the devices' own costs and any tariffs and penalties to the "
        f"generation cost, is {figure(plan.objective, 4)} {money}. {proof}"
    )
    sentences = plan.warnings[:MOST_WARNINGS]
    if count > MOST_WARNINGS:
        sentences.append(f"{count - MOST_WARNINGS:,} more are in result.json.")
    return join(header, cards, meaning, warnings(sentences))


def _costs(plan: PlanView) -> dict[str, tuple[float | None, float | None]]:
    """Without and with coordination. Beside tariffs, a supply that costs nothing is left out."""
    before = plan.uncoordinated
    supply: dict[str, tuple[float | None, float | None]] = {
        "Generation cost": (before.generation_cost, plan.generation_cost),
        "Payment at the root's price": (before.payment, plan.payment),
    }
    if not (plan.tariff_cost or before.tariff_cost):
        return supply
    tariffs = {"Tariffs": (before.tariff_cost, plan.tariff_cost)}
    return (supply if before.generation_cost or plan.generation_cost else {}) | tariffs


def profiles(page: Page, plan: PlanView) -> Html:
    """The paper's figures 5 and 6."""
    before = plan.uncoordinated
    load = [
        Line("planned", plan.load_kw, BLUE, "area"),
        Line("uncoordinated", before.load_kw, RED, "steps", dashed=True),
    ]
    price = [
        Line("planned", plan.price_per_kwh, BLUE, "steps"),
        Line("uncoordinated", before.price_per_kwh, RED, "steps", dashed=True),
    ]
    charts = [
        Chart("Load of the whole tree", load, "load (kW)"),
    ]
    if plan.price_per_kwh.any() or not plan.tariff_cost:
        charts.append(Chart("Marginal price of that load", price, f"price ({plan.price_unit})"))
    if len(plan.sources_kw) > 1:
        largest = sorted(plan.sources_kw.items(), key=lambda each: -abs(each[1]).sum())
        lines = [
            Line(name, output_kw, colour(n), "steps")
            for n, (name, output_kw) in enumerate(largest[:MOST_SOURCES])
        ]
        which = "each source" if len(lines) == len(largest) else f"the {len(lines)} largest sources"
        charts.append(Chart(f"Planned output of {which}", lines, "output (kW)"))
    return section("profiles", "Load and price, before and after", page.charts(*charts))


def _card(label: str, unit: str, before: float | None, after: float | None) -> Html:
    compared = "" if before is None else f"uncoordinated: {figure(before)}"
    if before is not None and after is not None and before >= 0.005 and after >= 0:
        compared = f"{after / before - 1:+z,.0%} from {figure(before)} uncoordinated"
    value = tag("strong", "none" if after is None else figure(after))
    return tag("div", tag("span", label), value, f" {unit}", tag("span", compared))
